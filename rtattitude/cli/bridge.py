"""`rtattitude bridge` and `rtattitude export`."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from rtattitude.cli.options import ConfigName, Url, check_within, option
from rtattitude.cli.signals import until_stopped
from rtattitude.errors import InputError
from rtattitude.formats.atomic import check_output

bridge = typer.Typer(no_args_is_help=True, help="The live bus, for other tools, until Ctrl-C.")
_Duration = Annotated[float | None, typer.Option(metavar="S", min=0, help="Stop after this long.")]

log = logging.getLogger(__name__)


@bridge.command()
def dirfile(
    config: ConfigName,
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="DIRFILE", help="To make, or to go on with.")
    ],
    url: Url = None,
    duration: _Duration = None,
) -> None:
    """Write a dirfile that KST follows as it grows."""
    from rtattitude.bridges.dirfile import DirfileBridge
    from rtattitude.bridges.pump import pump
    from rtattitude.bus.access import Bus
    from rtattitude.config.settings import load_config

    check_output(output, ())
    bus = Bus.of(settings := load_config(config), url)
    until_stopped(pump(DirfileBridge(settings, output), bus, duration))


@bridge.command()
def foxglove(
    config: ConfigName,
    port: Annotated[int, typer.Option(metavar="N", min=1, max=65_535, help="Its port.")] = 8765,
    listen: Annotated[str, option("Where it listens. It has no login.", "ADDRESS")] = "127.0.0.1",
    frames: Annotated[
        bool, typer.Option("--frames", help="Also whole frames, and not only their previews.")
    ] = False,
    url: Url = None,
    duration: _Duration = None,
) -> None:
    """Serve Foxglove's WebSocket, with ROS 2's standard messages."""
    from rtattitude.bridges.pump import pump
    from rtattitude.bridges.ros.foxglove import FoxgloveBridge
    from rtattitude.bus.access import Bus
    from rtattitude.config.address import is_loopback
    from rtattitude.config.settings import load_config

    bus = Bus.of(settings := load_config(config), url)
    if not is_loopback(listen):
        log.warning("anyone who can reach %s can now watch, with no login", listen)
    until_stopped(pump(FoxgloveBridge(settings, listen, port, frames), bus, duration))


@bridge.command()
def mavlink(
    config: ConfigName,
    link: Annotated[
        str, option("udpout:, udpin:, tcp: or tcpin:HOST:PORT; or DEVICE,BAUD.", "WHERE")
    ] = "udpout:127.0.0.1:14550",
    system: Annotated[int, typer.Option(metavar="N", min=1, max=255, help="The vehicle's id.")] = 1,
    rate: Annotated[float, option("The most attitudes a second.", "HZ")] = 50.0,
    sensor: Annotated[
        list[str] | None, option("A sensor of the config that the autopilot gives.", "NAME")
    ] = None,
    url: Url = None,
    duration: _Duration = None,
) -> None:
    """Send the attitude over MAVLink, and take an autopilot's sensors."""
    from rtattitude.bridges.mavlink.bridge import MavlinkBridge
    from rtattitude.bridges.pump import pump
    from rtattitude.bus.access import Bus
    from rtattitude.config.settings import load_config

    check_within("--rate", rate, 0.01, 10_000)
    bus = Bus.of(settings := load_config(config), url)
    if not settings.gps and settings.site.lat_deg is None:
        raise InputError(
            "north and down need a position. "
            "Add a [gps.<name>] table, or give lat_deg and lon_deg under [site]."
        )
    until_stopped(
        pump(MavlinkBridge(settings, bus, link, system, rate, sensor or ()), bus, duration)
    )


def export(
    source: Annotated[Path, typer.Argument(metavar="LOG", help="Its first part brings the rest.")],
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="DIR", help="The bag's folder.")
    ],
    config: Annotated[str | None, option("In place of the config inside the log.")] = None,
) -> None:
    """Make a ROS 2 bag of a flight log, which Foxglove and PlotJuggler open."""
    from rtattitude.bridges.ros.export import export as write_bag
    from rtattitude.config.settings import load_config
    from rtattitude.formats.logs.reader import FlightLog

    flight = FlightLog([source])
    if (settings := load_config(config) if config else flight.config()) is None:
        raise InputError(f"{source} has no config inside. Give one with --config.")
    check_output(output, ())
    for topic, count in sorted(write_bag(flight, settings, output).items()):
        print(f"{count:>10}  {topic}")
