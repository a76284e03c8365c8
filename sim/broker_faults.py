"""The faults that strike the broker itself, played out beside a flight."""

import asyncio
import contextlib
from collections.abc import Iterator

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion

from rtattitude.bus.access import Bus
from rtattitude.bus.broker import EmbeddedBroker

from .faults import BrokerFault
from .scenario import LONGEST_FLIGHT_S, Scenario


@contextlib.contextmanager
def striking(
    scenario: Scenario, bus: Bus, speed: float, broker: EmbeddedBroker | None = None
) -> Iterator[None]:
    """On the running event loop. Only a `broker` of our own is really killed."""
    faults = [each for each in scenario.faults if isinstance(each, BrokerFault)]
    tasks = [asyncio.create_task(_strike(fault, bus, speed, broker)) for fault in faults]
    try:
        yield
    finally:
        for task in tasks:
            task.cancel()


async def _strike(
    fault: BrokerFault, bus: Bus, speed: float, broker: EmbeddedBroker | None
) -> None:
    await asyncio.sleep(fault.start_s / speed)
    lasts_s = min(fault.duration_s or LONGEST_FLIGHT_S, LONGEST_FLIGHT_S) / speed
    if fault.kind == "stalled_subscriber":
        with contextlib.suppress(OSError), stalled_subscriber(bus):
            await asyncio.sleep(lasts_s)
    elif broker:
        broker.knock_out(lasts_s)


@contextlib.contextmanager
def stalled_subscriber(bus: Bus) -> Iterator[None]:
    """It asks for everything, and never reads a byte."""
    client = paho.Client(CallbackAPIVersion.VERSION2, "stalled")
    if bus.login:
        client.username_pw_set(bus.login.username, bus.login.password)
    if bus.tls:
        client.tls_set_context(bus.tls)
    client.connect(bus.address.host, bus.address.port, keepalive=65_535)
    try:
        client.loop(1.0)
        client.subscribe(f"{bus.prefix}#")
        yield
    finally:
        client.disconnect()
