"""The `score` command. The main command line finds it through an entry point."""

import asyncio
import json
import logging
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rtattitude.cli.options import Url
from rtattitude.cli.signals import until_stopped
from rtattitude.errors import InputError

if TYPE_CHECKING:
    from rtattitude.bus.access import Bus

    from .verdict import AttitudeStream


_ENDED_AFTER_S = 3.0

log = logging.getLogger("rtattitude.sim")


def _limit(unit: str, meaning: str) -> Any:
    return typer.Option(metavar=unit, min=0, help=meaning, rich_help_panel="Limits")


def score(
    logs: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[LOG]…", help="With none, it listens on the bus."),
    ] = None,
    config: Annotated[
        str | None, typer.Option(metavar="FILE", help="For the bus and vehicle.")
    ] = None,
    url: Url = None,
    topic: Annotated[str, typer.Option(help="The stream to judge, below the prefix.")] = "attitude",
    duration: Annotated[
        float | None,
        typer.Option(metavar="S", min=0, help="Listen this long, or until truth ends."),
    ] = None,
    settle: Annotated[float, typer.Option(metavar="S", min=0, help="Leave out the start.")] = 0.0,
    max_age: Annotated[
        float, typer.Option(metavar="S", min=0, help="An older attitude is not available.")
    ] = 0.5,
    max_across: Annotated[float | None, _limit("ARCSEC", "rms, on the worse axis.")] = None,
    max_roll: Annotated[float | None, _limit("ARCSEC", "rms.")] = None,
    max_error: Annotated[float | None, _limit("ARCSEC", "The worst, across the boresight.")] = None,
    min_nees: Annotated[float | None, _limit("N", "An honest covariance gives 3.")] = None,
    max_nees: Annotated[float | None, _limit("N", "Likewise.")] = None,
    max_latency: Annotated[float | None, _limit("S", "At the 99th percentile.")] = None,
    min_availability: Annotated[float | None, _limit("SHARE", "From 0 to 1.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="One object, for programs.")] = False,
) -> None:
    """Compare an attitude stream with the truth. The exit status is 1 if a limit is broken."""
    from rtattitude.bus.access import Bus
    from rtattitude.config.settings import Config, load_config
    from rtattitude.formats.logs.reader import FlightLog

    from .verdict import AttitudeStream, figures

    if {*topic} & {*"+#"} or not topic.isprintable() or topic in ("", "truth"):
        raise InputError("--topic must be one topic with no wildcard, and not truth")
    settings = load_config(config) if config else None
    streams = {"truth": AttitudeStream(), topic: AttitudeStream()}
    if logs:
        flight = FlightLog(logs)
        for _, arrived_ns, message in flight.messages(
            (settings or flight.config() or Config()).vehicle
        ):
            if message.topic in streams:
                streams[message.topic].take(arrived_ns, message)
    else:
        until_stopped(_listen(Bus.of(settings or Config(), url), streams, duration))

    found = figures(streams["truth"], streams[topic], settle, max_age)
    limits = {
        "rms_across_arcsec": (None, max_across),
        "rms_roll_arcsec": (None, max_roll),
        "worst_across_arcsec": (None, max_error),
        "mean_nees": (min_nees, max_nees),
        "p99_latency_s": (None, max_latency),
        "availability": (min_availability, None),
        "malformed": (None, 0),
    }
    failures = [
        text for name, pair in limits.items() if (text := _broken(name, found.get(name), *pair))
    ]
    if not found.get("attitudes"):
        failures = [f"no {topic} packet is of the truth's time" if found else "no truth came"]
    if as_json:
        print(json.dumps(found | {"passed": not failures, "failures": failures}))
    else:
        print(*(f"{name:<22}{value:.6g}" for name, value in found.items()), sep="\n")
        print(*([f"FAILED: {each}" for each in failures] or ["passed"]), sep="\n")
    raise typer.Exit(bool(failures))


def _broken(name: str, value: float | None, least: float | None, most: float | None) -> str | None:
    if value is None:
        return None if least is None and most is None else f"the stream gives no {name}"
    if least is not None and not value >= least:
        return f"{name} is {value:.4g}, under {least:g}"
    return (
        f"{name} is {value:.4g}, over {most:g}" if most is not None and not value <= most else None
    )


async def _listen(
    bus: "Bus", streams: dict[str, "AttitudeStream"], duration_s: float | None
) -> None:
    from rtattitude.bus.link import connected
    from rtattitude.bus.subscriber import Subscriber

    link = Subscriber(
        bus, list(streams), lambda each: streams[each.topic].take(time.time_ns(), each)
    )
    async with connected(link):
        log.info("listening under %s", bus.prefix)
        began_s, arrivals_ns = time.monotonic(), streams["truth"].arrived_ns
        while duration_s is None or time.monotonic() - began_s < duration_s:
            if arrivals_ns and time.time_ns() - arrivals_ns[-1] > _ENDED_AFTER_S * 1e9:
                break
            await asyncio.sleep(0.1)
