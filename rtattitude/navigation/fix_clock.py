"""The times of cameras and trackers. They keep the filter's time only while there is no gyro."""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

from rtattitude.mekf import tuning


class _Strays(NamedTuple):
    """A run of packets that keep to a time of their own, while no better sensor is heard."""

    first_ns: int
    last_ns: int
    packets: int
    others: tuple[int, ...]


@dataclass
class _Sensor:
    last_ns: int | None = None  # of those that were accepted
    interval_ns: int = 0
    newest: tuple[int, int] | None = None  # seq and time
    unanswered_ns: int | None = None  # its first since the gyro last spoke
    strays: _Strays | None = None


class FixClock:
    def __init__(self) -> None:
        self._sensors: defaultdict[int, _Sensor] = defaultdict(_Sensor)  # by rank
        self.alone_ns = 0  # for how long fixes have surely run on without the gyro

    def hear_gyro(self) -> None:
        self.alone_ns = 0
        for sensor in self._sensors.values():
            sensor.unanswered_ns = None

    def accept(self, rank: int, t_ns: int, gyro_ns: int) -> None:
        """Time is counted on the sensor's own clock. A leap counts once the next bears it out."""
        sensor = self._sensors[rank]
        last_ns, sensor.last_ns, sensor.strays = sensor.last_ns, t_ns, None
        if sensor.unanswered_ns is None:
            sensor.unanswered_ns = t_ns
        if last_ns is not None and t_ns > last_ns:
            sure_ns = (
                t_ns if t_ns - last_ns <= max(3 * sensor.interval_ns, tuning.SILENCE) else last_ns
            )
            self.alone_ns = max(self.alone_ns, sure_ns - max(sensor.unanswered_ns, gyro_ns))
            sensor.interval_ns = t_ns - last_ns

    def is_outranked(self, rank: int) -> bool:
        return bool(self._better_times(rank))

    def goes_back(self, rank: int, seq: int | None, t_ns: int) -> bool:
        """Whether this packet was sent after the sensor's newest, but is stamped before it."""
        if seq is None:
            return False
        sensor = self._sensors[rank]
        newest_seq, newest_ns = sensor.newest or (seq, t_ns)
        if t_ns >= newest_ns:
            sensor.newest = seq, t_ns
        return seq > newest_seq and t_ns < newest_ns

    def persists(self, rank: int, t_ns: int, span_ns: int, gyro_ns: int) -> bool:
        """Note a stray. True once enough have come in order, over this long, with no objection."""
        sensor, others = self._sensors[rank], (gyro_ns, *self._better_times(rank))
        run = sensor.strays
        if run and t_ns > run.last_ns and others == run.others:
            run = run._replace(last_ns=t_ns, packets=run.packets + 1)
        else:
            run = _Strays(t_ns, t_ns, 1, others)
        sensor.strays = run
        return run.packets >= tuning.STEP_PACKETS and t_ns - run.first_ns >= span_ns

    def _better_times(self, rank: int) -> list[int]:
        return [s.last_ns for r, s in self._sensors.items() if r < rank and s.last_ns is not None]
