"""From a receiver's fixes to packets, with a watch on the computer's clock."""

import time
from collections import deque
from datetime import UTC, date, datetime

from pydantic import ValidationError

from rtattitude.bus.packets import GpsPacket, Message
from rtattitude.config.values import unix_ns

from ..driver import GnssDriver, Settings
from ..feed import Feed

_ROLLOVER_NS = 1_024 * 7 * 86_400 * 10**9
# A receiver's messages come up to a second after their fix, so only more than this is sure.
_GROSS_OFFSET_S = 2.0


class GnssSettings(Settings):
    earliest_date: date | None = None


class GnssFeed(Feed[GnssDriver]):
    _seq = 0

    def begin(self, driver: GnssDriver) -> None:
        super().begin(driver)
        self._offsets_s: deque[float] = deque(maxlen=10)
        earliest = getattr(driver.settings, "earliest_date", None)
        self._earliest_ns = earliest and unix_ns(
            datetime.combine(earliest, datetime.min.time(), UTC)
        )

    def poll(self) -> list[Message]:
        packets = []
        for fix in self._driver.read():
            if self._earliest_ns and fix.t_ns < self._earliest_ns:
                rollovers = -((fix.t_ns - self._earliest_ns) // _ROLLOVER_NS)
                fix = fix._replace(t_ns=fix.t_ns + rollovers * _ROLLOVER_NS)
            try:
                packets.append(GpsPacket(seq=self._seq, **fix._asdict()).on(self.topic))
            except ValidationError:
                self._driver.counts["impossible_fix"] += 1
                continue
            self._seq += 1
            self._compare_clocks(fix.t_ns)
        return packets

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
