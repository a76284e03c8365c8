"""The device actor: one device's packets and health onto the bus, and a camera's commands to it."""

from collections.abc import Iterator

from rtattitude.bus.access import Bus
from rtattitude.bus.internal import ReportPacket
from rtattitude.bus.operations import Command, Level, SetCamera
from rtattitude.bus.packets import Message
from rtattitude.service.actor import Actor
from rtattitude.service.commands import CommandHandler
from rtattitude.service.host import host_for

from .cameras.feed import CameraFeed
from .devices import Device
from .worker import Worker


class Adapter(Actor):
    """Enter `host`, then `worker`. Each has its own connections, so frames hold up no gyro."""

    def __init__(self, device: Device, bus: Bus, speaks_up: bool) -> None:
        super().__init__()
        feed = device.feed
        self.name, self.topics = f"device.{feed.sensor}", ()
        self._camera = feed if isinstance(feed, CameraFeed) else None
        if self._camera:
            self.topics = (f"command/cameras/{feed.name}", "motion", f"guide/{feed.name}")
        self._commands = CommandHandler({"set_camera": SetCamera}, self._obey)
        self.host = host_for(self, bus, speaks_up)
        self.worker = Worker(device, self.host.post, self._on_fault)

    def react(self, kind: str, sensor: str, payload: bytes) -> Iterator[Message]:
        if kind == "command":
            yield self._commands.answer(payload, self.tally.arrived_ns).on("ack")
        elif self._camera:
            self._camera.hints.append(Message(f"{kind}/{sensor}".rstrip("/"), payload))

    def health(self) -> ReportPacket:
        report, feed = super().health(), self.worker.feed
        if self.worker.fault:
            report.faults[feed.topic] = self.worker.fault
        report.devices[feed.topic] = feed.measures | self.worker.counts
        return report

    def _obey(self, command: Command) -> str:
        assert self._camera and isinstance(command, SetCamera)
        done = self._camera.obey(command)
        self.tell("command", Level.YELLOW, f"by command, {done}")
        return done

    def _on_fault(self, fault: str | None) -> None:
        level, text = (Level.RED, fault) if fault else (Level.GREEN, "it is working")
        self.host.post([self.event("device", level, f"{self.worker.feed.sensor}: {text}")])
