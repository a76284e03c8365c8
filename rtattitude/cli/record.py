"""`rtattitude record`."""

import asyncio
import logging
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from rtattitude.cli.options import ConfigName, Frames, Url, with_recording
from rtattitude.cli.signals import until_stopped
from rtattitude.errors import InputError

log = logging.getLogger(__name__)


def record(
    config: ConfigName,
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", metavar="LOG", help="In place of the config's record.path."),
    ] = None,
    frames: Frames = None,
    url: Url = None,
    duration: Annotated[
        float | None, typer.Option(metavar="S", min=0, help="Stop after this long.")
    ] = None,
) -> None:
    """Record the bus as a flight log, until Ctrl-C."""
    from rtattitude.bus.access import Bus
    from rtattitude.config.settings import load_config
    from rtattitude.service.host import host_for
    from rtattitude.service.recorder import Recorder
    from rtattitude.service.watchdog import watch

    settings = with_recording(load_config(config), output, frames)
    if settings.record.path is None:
        raise InputError("there is nowhere to record to. Give -o LOG, or set path under [record].")
    bus = Bus.of(settings, url)
    recorder = Recorder(settings, bus, settings.record.path)

    async def until_done() -> None:
        watching, is_announced = asyncio.create_task(watch([host])), False
        with suppress(TimeoutError):
            async with asyncio.timeout(duration):
                while not recorder.recording.failure:
                    if host.is_connected and not is_announced:
                        is_announced = True
                        log.info("recording %s to %s", bus.prefix, recorder.recording.path)
                    await asyncio.sleep(0.02)
                await asyncio.sleep(1.0)  # for the alarm to go out
        watching.cancel()

    with recorder.recording, host_for(recorder, bus, speaks_up=True) as host:
        until_stopped(until_done())
    counts = recorder.health().counts.get("log", {})
    lost = counts.get("dropped", 0)
    log.info("recorded %d messages, and lost %d", counts.get("received", 0) - lost, lost)
    if failure := recorder.recording.failure:
        log.error("%s", failure)
        raise typer.Exit(1)
