"""Plays a scenario against the outside world: onto the bus, as devices, or after a truth."""

import asyncio
import logging
import time
from contextlib import AsyncExitStack
from datetime import UTC, datetime, timedelta
from pathlib import Path

from rtattitude.bus.access import Bus
from rtattitude.bus.link import connected
from rtattitude.bus.playback import play
from rtattitude.bus.subscriber import Subscriber
from rtattitude.config.settings import Config

from .broker_faults import striking
from .followed import FollowedFlight, Truths, until_truth_ends
from .scenario import Scenario
from .simulation import Simulation
from .stand_in import standing_in

_LEAD_S = 3.0  # for the sensors to be made ready, and for drivers to find their ports
_UNIX_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

log = logging.getLogger("rtattitude.sim")


async def fly(
    scenario: Scenario, bus: Bus, speed: float, devices: tuple[Config, Path] | None, follows: bool
) -> float:
    """`devices` is a config and its folder. Returns how far behind it ended, in seconds."""
    async with AsyncExitStack() as stack:
        divert = stack.enter_context(standing_in(scenario, *devices)) if devices else None
        if follows:
            # Made once beforehand, so that the catalogue is loaded before anyone is waiting.
            Simulation(scenario.model_copy(update={"duration_s": 1.0}))
            truths = Truths()
            await stack.enter_async_context(connected(Subscriber(bus, ["truth"], truths.take)))
            log.info("waiting for %struth", bus.prefix)
            while truths.first_ns is None:  # noqa: ASYNC110 - it is set by a plain callback
                await asyncio.sleep(0.002)
            scenario = _starting_at(scenario, truths.first_ns)
            messages = until_truth_ends(
                Simulation(scenario, FollowedFlight(scenario, truths)).messages()
            )
            stack.enter_context(striking(scenario, bus, 1.0))
            await play(messages, bus, float("inf"), is_eager=True, divert=divert)
            return 0.0
        if devices:
            # Drivers stamp what they read by the computer's clock, so the flight must be now.
            scenario = _starting_at(scenario, time.time_ns() + round(_LEAD_S * 1e9))
        messages, start_ns = Simulation(scenario).messages(), scenario.start_ns if devices else None
        stack.enter_context(striking(scenario, bus, speed))
        return await play(messages, bus, speed, start_ns=start_ns, divert=divert)


def _starting_at(scenario: Scenario, t_ns: int) -> Scenario:
    start = _UNIX_EPOCH + timedelta(microseconds=-(-t_ns // 1000))
    return scenario.model_copy(update={"start": start})
