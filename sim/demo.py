"""Broker, service, simulator and monitor in one process."""

import asyncio
import contextlib
import os
import sys
import threading
import webbrowser

from rich.console import Console
from rich.live import Live

from rtattitude.bus.access import Bus
from rtattitude.bus.broker import EmbeddedBroker, free_port
from rtattitude.bus.playback import play
from rtattitude.bus.subscriber import Subscriber
from rtattitude.cli.signals import until_stopped
from rtattitude.config.address import Address
from rtattitude.config.settings import Config
from rtattitude.ground.monitor.server import serving
from rtattitude.service.live import chosen_actors, running_service

from .broker_faults import striking
from .demo_view import DemoView
from .simulation import Simulation

_LAST_PACKETS_S = 0.7  # long enough for the service's next status


def can_open_browser() -> bool:
    """With no display, `webbrowser` would start a text browser in our terminal."""
    return sys.platform != "linux" or bool(
        {"DISPLAY", "WAYLAND_DISPLAY", "BROWSER"} & {*os.environ}
    )


def run_demo(simulation: Simulation, config: Config, speed: float, opens_browser: bool) -> DemoView:
    view = DemoView(simulation.scenario)
    console = Console(stderr=True, highlight=False, soft_wrap=True)
    bus = Bus(Address("127.0.0.1", free_port()), config.vehicle)

    async def fly_and_serve(broker: EmbeddedBroker) -> None:
        async with serving(config, bus) as address:
            console.print(f"The monitor is at {address}", markup=False)
            if opens_browser:
                threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()
            await _fly(simulation, speed, bus, broker, view, console)

    with EmbeddedBroker(bus) as broker, running_service(config, bus, chosen_actors(config, [])):
        console.print(f"The bus is at {bus.address}, under {bus.prefix}", markup=False)
        until_stopped(fly_and_serve(broker))
    return view


async def _fly(
    simulation: Simulation,
    speed: float,
    bus: Bus,
    broker: EmbeddedBroker,
    view: DemoView,
    console: Console,
) -> None:
    watching = asyncio.create_task(Subscriber(bus, view.topics, view.take).run())
    showing = asyncio.create_task(_show(view, console))
    try:
        while not view.status.ready:  # noqa: ASYNC110 - it is set by a plain callback
            await asyncio.sleep(0.02)
        with striking(simulation.scenario, bus, speed, broker):
            await play(simulation.messages(), bus, speed)
        await asyncio.sleep(_LAST_PACKETS_S)
    finally:
        for task in (showing, watching):
            task.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await task


async def _show(view: DemoView, console: Console) -> None:
    if console.is_terminal:
        with Live(view, console=console, auto_refresh=False, redirect_stdout=False) as live:
            while True:
                await asyncio.sleep(0.2)
                live.refresh()
    while True:
        await asyncio.sleep(2.0)
        console.print(view.line(), markup=False)
