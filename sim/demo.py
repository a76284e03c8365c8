"""Broker, service and simulator in one process, with a view of how they are doing."""

import asyncio
import contextlib

from rich.console import Console
from rich.live import Live

from rtattitude.bus.broker import embedded_broker, free_port
from rtattitude.bus.link import Bus, Link
from rtattitude.cli.signals import until_stopped
from rtattitude.config.settings import Config
from rtattitude.service.host import running_service

from .demo_view import DemoView
from .playback import play
from .simulation import Simulation

_LAST_PACKETS_S = 0.7  # long enough for the service's next status


def run_demo(simulation: Simulation, config: Config, speed: float) -> DemoView:
    view = DemoView(simulation.scenario)
    with embedded_broker(free_port()) as address:
        bus = Bus(address, config.vehicle)
        with running_service(config, bus):
            console = Console(stderr=True, highlight=False, soft_wrap=True)
            console.print(f"The bus is at {address}, under {bus.prefix}", markup=False)
            until_stopped(_fly(simulation, bus, speed, view, console))
    return view


async def _fly(
    simulation: Simulation, bus: Bus, speed: float, view: DemoView, console: Console
) -> None:
    watching = asyncio.create_task(Link(bus, view.topics, view.take).run())
    showing = asyncio.create_task(_show(view, console))
    try:
        while not view.status.ready:  # noqa: ASYNC110 - it is set by a plain callback
            await asyncio.sleep(0.02)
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
