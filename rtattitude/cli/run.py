"""`rtattitude run`."""

import asyncio
import logging
from contextlib import ExitStack
from typing import Annotated

import typer

from rtattitude.cli.signals import until_stopped

log = logging.getLogger(__name__)


def run(
    config: Annotated[
        str,
        typer.Argument(
            metavar="CONFIG", help="A config file, or the name of a ready one, such as float."
        ),
    ],
) -> None:
    """Run the service until Ctrl-C: sensor packets in, attitude out."""
    from rtattitude.bus.broker import embedded_broker
    from rtattitude.bus.link import Bus
    from rtattitude.config.settings import load_config
    from rtattitude.service.host import running_service

    settings = load_config(config)
    bus = Bus(settings.bus.address, settings.vehicle)
    with ExitStack() as stack:
        if settings.bus.url is None:
            stack.enter_context(embedded_broker(settings.bus.port))
        log.info("the bus is at %s, under %s", bus.address, bus.prefix)
        stack.enter_context(running_service(settings, bus))
        until_stopped(asyncio.Event().wait())
    log.info("stopped")
