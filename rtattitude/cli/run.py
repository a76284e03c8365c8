"""`rtattitude run`."""

import logging
from contextlib import ExitStack
from typing import Annotated

import typer

from rtattitude.cli.options import ConfigName, Frames, Record, with_recording
from rtattitude.cli.signals import until_stopped
from rtattitude.errors import InputError

log = logging.getLogger(__name__)


def run(
    config: ConfigName,
    only: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ACTORS",
            help="Just these: estimator, identifier, camera.NAME, status, recorder, downlink.",
        ),
    ] = None,
    record: Record = None,
    frames: Frames = None,
) -> None:
    """Run the service until Ctrl-C: sensor packets in, attitude out."""
    from rtattitude.bus.access import Bus
    from rtattitude.bus.broker import EmbeddedBroker
    from rtattitude.config.settings import load_config
    from rtattitude.service.live import chosen_actors, running_service
    from rtattitude.service.watchdog import watch

    settings = with_recording(load_config(config), record, frames)
    names, bus = chosen_actors(settings, only or []), Bus.of(settings)
    if only and settings.bus.url is None:
        raise InputError("--only needs a broker that all the parts share. Set url under [bus].")
    if record and "recorder" not in names:
        names.append("recorder")
    with ExitStack() as stack:
        if settings.bus.url is None:
            stack.enter_context(EmbeddedBroker(bus, settings.bus.listen))
        log.info("the bus is at %s, under %s", bus.address, bus.prefix)
        until_stopped(watch(stack.enter_context(running_service(settings, bus, names))))
    log.info("stopped")
