"""The `hil` command. The main command line finds it through an entry point."""

import asyncio
import logging
import time
from contextlib import ExitStack
from typing import TYPE_CHECKING, Annotated

import typer

from rtattitude.cli.options import ConfigName, Url
from rtattitude.cli.signals import until_stopped
from rtattitude.errors import InputError

if TYPE_CHECKING:
    from rtattitude.config.settings import Config

    from .adapter import Adapter
    from .devices import Device

_BROKER_WAIT_S = 2.0

log = logging.getLogger("rtattitude.hil")


def hil(
    config: ConfigName,
    check: Annotated[
        bool,
        typer.Option("--check", help="Only try each device, with no bus, and say how it does."),
    ] = False,
    only: Annotated[
        list[str] | None, typer.Option(metavar="SENSOR", help="Just this one, such as gyros.imu.")
    ] = None,
    duration: Annotated[
        float | None, typer.Option(metavar="S", min=0, max=1e9, help="Stop after this long.")
    ] = None,
    url: Url = None,
) -> None:
    """Put the config's devices on the bus, until Ctrl-C."""
    from rtattitude.bus.access import Bus
    from rtattitude.config.settings import config_path, load_config
    from rtattitude.service.latency import tune_for_latency
    from rtattitude.service.warm_up import warm_up

    from .adapter import Adapter
    from .devices import devices_of

    settings = load_config(config)
    devices = devices_of(settings, config_path(config))
    for name in only or ():
        if not any(name in (each.feed.sensor, each.feed.name) for each in devices):
            known = ", ".join(each.feed.sensor for each in devices)
            raise InputError(f"--only: there is no device {name}. There are {known}.")
    devices = [each for each in devices if not only or {each.feed.sensor, each.feed.name} & {*only}]
    if check:
        raise typer.Exit(_check(settings, devices, 5.0 if duration is None else duration))

    bus = Bus.of(settings, url)
    adapters = [Adapter(device, bus, speaks_up=device is devices[0]) for device in devices]
    if any(getattr(device.settings, "find_stars", False) for device in devices):
        warm_up(settings)
    tune_for_latency()
    with ExitStack() as stack:
        hosts = [stack.enter_context(adapter.host) for adapter in adapters]
        deadline_s = time.monotonic() + _BROKER_WAIT_S
        while time.monotonic() < deadline_s and not all(host.is_connected for host in hosts):
            time.sleep(0.005)
        for adapter in adapters:
            stack.enter_context(adapter.worker)
        log.info("driving %s onto %s", ", ".join(d.feed.sensor for d in devices), bus.address)
        until_stopped(_watch(adapters, duration))
    if all(adapter.worker.has_given_up for adapter in adapters):
        raise InputError(f"{devices[0].feed.sensor}: {adapters[0].worker.fault}")


async def _watch(adapters: list["Adapter"], duration_s: float | None) -> None:
    from rtattitude.service.watchdog import watch

    watching = asyncio.create_task(watch([each.host for each in adapters]))
    began_s = time.monotonic()
    while duration_s is None or time.monotonic() - began_s < duration_s:
        if all(each.worker.has_given_up for each in adapters):
            break
        await asyncio.sleep(0.1)
    watching.cancel()


def _check(config: "Config", devices: list["Device"], duration_s: float) -> int:
    from .check import check

    log.info("reading for %g s", duration_s)
    findings = check(config, devices, duration_s)
    for device, found in zip(devices, findings, strict=True):
        verdict = "PROBLEMS" if found.problems else "good"
        print(f"{device.feed.sensor} ({device.settings.driver}): {verdict}")
        for label, text in [*found.lines.items(), *(("problem", each) for each in found.problems)]:
            print(f"  {label:<13}{text}")
    return int(any(found.problems for found in findings))
