"""`rtattitude monitor` and `rtattitude watch`."""

import asyncio
import itertools
import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtattitude.cli.options import ConfigName, Port, Url
from rtattitude.cli.signals import until_stopped

if TYPE_CHECKING:
    from rtattitude.bus.access import Bus
    from rtattitude.ground.monitor.latest import LatestValues

OnlyDownlink = Annotated[bool, typer.Option("--downlink", help="Subscribe to the downlink alone.")]

_PATIENT_TURNS = 6

log = logging.getLogger(__name__)


def monitor(
    config: ConfigName,
    port: Port = None,
    listen: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Any but loopback needs a token.")
    ] = None,
    commands: Annotated[
        bool, typer.Option("--commands", help="Let those who have the token send commands.")
    ] = False,
    downlink: OnlyDownlink = False,
    url: Url = None,
) -> None:
    """Serve the ground station's page, until Ctrl-C."""
    from rtattitude.bus.access import Bus
    from rtattitude.config.operations import MonitorSettings
    from rtattitude.config.settings import load_config
    from rtattitude.config.toml_file import as_model
    from rtattitude.ground.monitor.server import serving

    settings = load_config(config)
    given = {"port": port, "listen": listen, "commands": commands}
    fields = settings.monitor.model_dump() | {key: value for key, value in given.items() if value}
    settings = settings.model_copy(
        update={"monitor": as_model(fields, MonitorSettings, Path("--listen"))}
    )
    bus = Bus.of(settings, url)

    async def serve() -> None:
        async with serving(settings, bus, downlink) as address:
            log.info("the monitor is at %s, watching %s", address, bus.address)
            await asyncio.Event().wait()

    until_stopped(serve())


def watch(
    config: ConfigName,
    once: Annotated[
        bool, typer.Option("--once", help="Print it once; exit 1 if there is no attitude.")
    ] = False,
    downlink: OnlyDownlink = False,
    url: Url = None,
) -> None:
    """Watch the flight in this terminal, until Ctrl-C."""
    from rtattitude.bus.access import Bus
    from rtattitude.config.settings import load_config
    from rtattitude.ground.monitor.latest import LatestValues

    settings = load_config(config)
    is_live = until_stopped(_watch(LatestValues(settings, downlink), Bus.of(settings, url), once))
    raise typer.Exit(is_live is False)


async def _watch(latest: "LatestValues", bus: "Bus", once: bool) -> bool:
    from rich.console import Console
    from rich.live import Live

    from rtattitude.bus.subscriber import Subscriber
    from rtattitude.ground.monitor.scene import headline, live_attitude
    from rtattitude.ground.monitor.terminal import view

    link = Subscriber(bus, latest.topics, latest.take, deliver_stored=latest.take_stored)
    console = Console(highlight=False)
    listening = asyncio.create_task(link.run())
    try:
        if console.is_terminal and not once:
            with Live(console=console, auto_refresh=False, screen=True) as live:
                while True:
                    live.update(view(latest, link.loss), refresh=True)
                    await asyncio.sleep(0.25)
        for turn in itertools.count(1):
            await asyncio.sleep(2.0)
            # A slow camera or link may take longer than that to give its first.
            is_unknown = headline(latest, link.loss)["mode"] == "no data" and turn < _PATIENT_TURNS
            if not (once and is_unknown):
                console.print(view(latest, link.loss))
                if once:
                    break
        return live_attitude(latest) is not None
    finally:
        listening.cancel()
