"""`rtattitude replay` and `rtattitude inspect`."""

import logging
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from datetime import UTC, datetime
from hashlib import sha256
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtattitude.cli.options import From, InputKind, Logs, Speed, Url, check_speed
from rtattitude.cli.signals import until_stopped
from rtattitude.errors import InputError
from rtattitude.formats.atomic import check_output

if TYPE_CHECKING:
    from rtattitude.bus.packets import Message
    from rtattitude.config.settings import Config

# A longer pause, as between two recordings or at a step of the clock, is cut to this.
_LONGEST_PAUSE_NS = 60 * 10**9

log = logging.getLogger(__name__)


def replay(
    logs: Logs,
    config: Annotated[
        str | None, typer.Option(metavar="FILE", help="In place of the config inside the log.")
    ] = None,
    url: Url = None,
    speed: Speed = 1.0,
    everything: Annotated[
        bool, typer.Option("--all", help="Also the service's own output, for a monitor to show.")
    ] = False,
    source: From = InputKind.AUTO,
    offline: Annotated[
        bool, typer.Option("--offline", help="Run it through the core with no bus, at full speed.")
    ] = False,
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", metavar="LOG", help="Offline, and keep what comes out."),
    ] = None,
) -> None:
    """Put a flight log's sensor packets on the bus, or run them through the core."""
    from rtattitude.bus.access import Bus
    from rtattitude.bus.playback import play
    from rtattitude.config.address import is_loopback
    from rtattitude.config.settings import Config, load_config
    from rtattitude.formats.logs.reader import FlightLog
    from rtattitude.service.replay import inputs_of

    check_speed(speed)
    flight = FlightLog(logs)
    settings = load_config(config) if config else flight.config()
    vehicle = settings.vehicle if settings else flight.vehicle_for(Config().vehicle)
    messages = inputs_of(flight, vehicle, source.is_frames)
    if offline or output:
        if settings is None:
            raise InputError(f"{logs[0]} has no config inside. Give one with --config.")
        if output:
            check_output(output, (file.path for file in flight.files))
        raise typer.Exit(0 if _run_offline(settings, _some(messages, logs[0]), output) else 1)

    settings = settings or Config(vehicle=vehicle)
    if not (config or url or is_loopback(settings.bus.address.host)):
        raise InputError(
            f"the log was made on {settings.bus.address}, where a replay could mislead a live "
            "flight. Name the broker with --url or --config."
        )
    if url and not config:  # the log's login is for its own broker
        settings = Config(vehicle=vehicle)
    if everything:
        messages = (each[1:] for each in flight.messages(vehicle))
    bus = Bus.of(settings, url)
    log.info("replaying onto %s, under %s", bus.address, bus.prefix)
    until_stopped(play(_paced(_some(messages, logs[0])), bus, speed))


def inspect(
    logs: Logs,
    show_config: Annotated[
        bool, typer.Option("--config", help="Print the config inside, and nothing else.")
    ] = False,
) -> None:
    """Show what a flight log holds."""
    from rtattitude.formats.logs.reader import FlightLog

    flight = FlightLog(logs)
    if show_config:
        text = next((file.label.config for file in flight.files if file.label.config), None)
        if text is None:
            raise InputError(f"{logs[0]} has no config inside")
        print(text, end="")
        return
    counts, sizes, first_ns, last_ns = Counter[str](), Counter[str](), None, 0
    for _, (last_ns, topic, payload) in flight.entries():
        first_ns = last_ns if first_ns is None else first_ns
        counts[topic] += 1
        sizes[topic] += len(payload)
    for file in flight.files:
        print(
            f"{file.path}: {'whole' if file.is_whole and not file.damaged_bytes else 'not whole'}"
        )
    if first_ns is None:
        print("no messages")
        raise typer.Exit(1)
    start = datetime.fromtimestamp(first_ns // 10**9, UTC)
    print(f"{(last_ns - first_ns) * 1e-9:.1f} s from {start:%Y-%m-%d %H:%M:%S} UTC")
    for topic in sorted(counts):
        name = topic if topic.isprintable() else ascii(topic)
        print(f"{counts[topic]:>10} {sizes[topic] / 1e6:>10.2f} MB  {name}")


def _some(messages: Iterator[tuple[int, "Message"]], path: Path) -> Iterator[tuple[int, "Message"]]:
    if (first := next(messages, None)) is None:
        raise InputError(f"{path} has no sensor packets in msgpack. See `rtattitude inspect`.")
    return chain([first], messages)


def _paced(messages: Iterable[tuple[int, "Message"]]) -> Iterator[tuple[float, "Message"]]:
    elapsed_ns, before_ns = 0, None
    for arrived_ns, message in messages:
        pause_ns = 0 if before_ns is None else arrived_ns - before_ns
        elapsed_ns, before_ns = elapsed_ns + min(max(pause_ns, 0), _LONGEST_PAUSE_NS), arrived_ns
        yield elapsed_ns * 1e-9, message


def _run_offline(
    config: "Config", messages: Iterable[tuple[int, "Message"]], output: Path | None
) -> int:
    """Returns the number of attitudes."""
    from rtattitude.bus import internal
    from rtattitude.config.export import as_toml
    from rtattitude.formats.logs.layout import Label
    from rtattitude.formats.logs.writer import whole_log
    from rtattitude.service.latency import tune_for_latency
    from rtattitude.service.offline import Core, build_actors
    from rtattitude.service.warm_up import warm_up

    actors, digest = build_actors(config), sha256()
    warm_up(config)
    tune_for_latency()
    core, attitudes, first_ns, arrived_ns, start_s = Core(actors), 0, 0, 0, time.perf_counter()
    with ExitStack() as stack:
        label, prefix = (
            Label("replay", "none", as_toml(config, output)),
            f"rtattitude/{config.vehicle}/",
        )
        writer = output and stack.enter_context(whole_log(output, prefix, label))
        for arrived_ns, message in messages:
            first_ns = first_ns or arrived_ns
            for answer in core.answers(message):
                if answer.topic == "attitude":
                    attitudes += 1
                    digest.update(answer.payload)
                if writer and answer.topic.partition("/")[0] not in internal.TOPICS:
                    writer.add(arrived_ns, answer)
    flown_s, taken_s = (arrived_ns - first_ns) * 1e-9, time.perf_counter() - start_s
    log.info(
        "%.1f s of flight in %.2f s: %.0f times real time", flown_s, taken_s, flown_s / taken_s
    )
    print(f"{attitudes} attitudes, sha256 {digest.hexdigest()}")
    if not attitudes and (news := actors[0].health().filter):
        log.error("no attitude: %s", news.reason)
    return attitudes
