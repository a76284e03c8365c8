"""What faults do to a sensor's packets on their way to the bus."""

import heapq
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any

import msgpack
import numpy as np

from rtattitude.bus.packets import Message

from .faults import BadTime, PacketFault, SensorFault
from .timing import Due

_COARSE = ("field_nt", "force_m_s2", "angle_rad", "direction", "heading_deg")
_PICTURE = ("pixels", "q", "x_px", "y_px", "flux", "sigma_px", *_COARSE, "pitch_deg")
_MEASURES = ("rate_rad_s", "counts", "x_px", "q", "lat_deg", "exposure_s", *_COARSE)
_SIZED = ("rate_rad_s", "counts", "pixels", "x_px", "q", "velocity_ned_m_s", *_COARSE)


class Tamperer:
    def __init__(
        self, faults: Sequence[SensorFault], start_ns: int, rng: np.random.Generator
    ) -> None:
        self._faults, self._start_ns, self._rng = faults, start_ns, rng
        self._spent: set[int] = set()  # the faults that strike only once, and have
        self._picture: dict[str, Any] = {}
        self._seq = 0

    def apply(self, stream: Iterator[Due]) -> Iterator[Due]:
        delayed: list[tuple[float, int, Due]] = []
        before_s = 0.0
        for number, (arrival_s, make) in enumerate(stream):
            interval_s, before_s = arrival_s - before_s, arrival_s
            while delayed and delayed[0][0] <= arrival_s:
                yield heapq.heappop(delayed)[-1]
            kinds = self._kinds_at(arrival_s)
            if "dead" in kinds or "reboot" in kinds:
                self._seq = 0 if "reboot" in kinds else self._seq
                continue
            due = Due(arrival_s, cache(partial(self._spoiled, make, arrival_s, self._seq, kinds)))
            self._seq += 1
            if "lost" in kinds:
                continue
            if "reordered" in kinds:
                late_s = arrival_s + self._rng.uniform(1.1, 3.9) * interval_s
                heapq.heappush(delayed, (late_s, number, due._replace(arrival_s=late_s)))
            else:
                yield from [due] * (2 if "duplicated" in kinds else 1)
        yield from (due for *_, due in sorted(delayed))

    def _kinds_at(self, t_s: float) -> set[str]:
        return {
            fault.kind
            for fault in self._faults
            if fault.holds_at(t_s)
            and (not isinstance(fault, PacketFault) or self._rng.random() < fault.share)
        }

    def _spoiled(
        self, make: Callable[[], Message], arrival_s: float, seq: int, kinds: set[str]
    ) -> Message:
        topic, payload = make()
        fields = msgpack.unpackb(payload)
        if "seq" in fields:
            fields["seq"] = seq
        if "frozen" not in kinds or not self._picture:
            self._picture = {key: fields[key] for key in _PICTURE if key in fields}
        fields |= self._picture
        self._restamp(fields, arrival_s)
        if "wrong_size" in kinds:
            key = _first_of(_SIZED, fields)
            fields[key] = (fields[key][:-1] if np.ndim(fields[key]) or key == "pixels" else []) or [
                1.0
            ]
        if "nan" in kinds:
            key = _first_of(_MEASURES, fields)
            fields[key] = np.full(np.shape(fields[key]) or (), math.nan).tolist() or math.nan
        if "wrong_type" in kinds:
            fields["t_ns"] = str(fields["t_ns"])
        if "newer_version" in kinds:
            fields["v"] += 1
        payload = msgpack.packb(fields)
        if "truncated" in kinds:
            payload = payload[: self._rng.integers(len(payload))]
        if "random_bytes" in kinds:
            payload = self._rng.bytes(len(payload))
        return Message(f"{topic}-unknown" if "unknown_sensor" in kinds else topic, payload)

    def _restamp(self, fields: dict[str, Any], arrival_s: float) -> None:
        t_ns = np.array(fields["t_ns"])
        t_s = (t_ns - self._start_ns) * 1e-9
        for number, fault in enumerate(self._faults):
            if not isinstance(fault, BadTime) or number in self._spent:
                continue
            if fault.kind == "clock_step":
                t_ns = t_ns + fault.holds_in(t_s) * round(fault.by_s * 1e9)
            elif fault.holds_at(arrival_s):
                t_ns = t_ns + round(fault.by_s * 1e9)
                self._spent.add(number)
        fields["t_ns"] = t_ns.tolist()


def _first_of(keys: Sequence[str], fields: dict[str, Any]) -> str:
    return next(key for key in keys if key in fields)
