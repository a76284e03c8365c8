"""From a receiver's fixes and headings to packets, with a watch on the computer's clock."""

import time
from collections import Counter, deque
from datetime import UTC, date, datetime
from functools import cached_property

from pydantic import ValidationError

from rtattitude.bus.coarse_packets import HeadingPacket
from rtattitude.bus.packets import GpsPacket, Message, SensorPacket
from rtattitude.config.values import unix_ns

from ..driver import GnssDriver, GnssFix, GnssHeading, Settings
from ..feed import Feed

_ROLLOVER_NS = 1_024 * 7 * 86_400 * 10**9
# A receiver's messages come up to a second after their fix, so only more than this is sure.
_GROSS_OFFSET_S = 2.0


class GnssSettings(Settings):
    earliest_date: date | None = None


class GnssFeed(Feed[GnssDriver]):
    carries = ("headings",)

    @cached_property
    def _seqs(self) -> Counter[str]:
        """By topic."""
        return Counter()

    def begin(self, driver: GnssDriver) -> None:
        super().begin(driver)
        self._offsets_s: deque[float] = deque(maxlen=10)
        earliest = getattr(driver.settings, "earliest_date", None)
        self._earliest_ns = earliest and unix_ns(
            datetime.combine(earliest, datetime.min.time(), UTC)
        )

    def poll(self) -> list[Message]:
        fixes, headings = self._driver.read(), self._driver.take_headings()
        is_gps, packets = self.topic.startswith("gps/"), list[Message]()
        for fix in fixes if is_gps else ():
            if packet := self._packet(GpsPacket, self.topic, fix):
                packets.append(packet)
                self._compare_clocks(self._unrolled(fix.t_ns))
        if topic := self.riders.get("headings") if is_gps else self.topic:
            packets += filter(None, (self._packet(HeadingPacket, topic, each) for each in headings))
        if not (is_gps or packets):
            self._driver.problem = "it has no heading"
        return packets

    def _packet(
        self, kind: type[SensorPacket], topic: str, read: GnssFix | GnssHeading
    ) -> Message | None:
        try:
            packet = kind(
                seq=self._seqs[topic], **read._replace(t_ns=self._unrolled(read.t_ns))._asdict()
            )
        except ValidationError:
            self._driver.counts["impossible_fix"] += 1
            return None
        self._seqs[topic] += 1
        return packet.on(topic)

    def _unrolled(self, t_ns: int) -> int:
        if self._earliest_ns and t_ns < self._earliest_ns:
            return t_ns - (t_ns - self._earliest_ns) // _ROLLOVER_NS * _ROLLOVER_NS
        return t_ns

    def _compare_clocks(self, t_ns: int) -> None:
        self._offsets_s.append((time.time_ns() - t_ns) * 1e-9)
        offset_s = min(self._offsets_s, key=abs)
        self.measures = {"clock_offset_s": offset_s}
        if abs(offset_s) <= _GROSS_OFFSET_S:
            self.problem = None
        elif self.problem is None:
            sent = datetime.fromtimestamp(t_ns // 10**9, UTC)
            rollovers = offset_s * 1e9 / _ROLLOVER_NS
            is_rollover = round(rollovers) > 0 and abs(rollovers - round(rollovers)) < 1e-3
            cure = (
                "That is a week rollover: set earliest_date."
                if is_rollover
                else "One of the two is wrong."
            )
            self.problem = (
                f"its date and time, {sent:%Y-%m-%d %H:%M:%S}, disagree with the computer's clock "
                f"by {abs(offset_s):.0f} s. {cure}"
            )
