"""The attitude at any instant near the latest ones (library.md, "Between packets")."""

import bisect
import math
from dataclasses import replace
from numbers import Integral
from operator import attrgetter

import numpy as np
from scipy.spatial.transform import Rotation

from rtattitude.arrays import Floats
from rtattitude.errors import InputError
from rtattitude.library.attitude import Attitude

PAST_NS, AHEAD_NS = 10 * 10**9, 10**9
_TRIALS = 8  # of the prediction, on the attitudes before it
_time_of = attrgetter("t_ns")


class RecentAttitudes:
    def __init__(self, acceleration_deg_s2: float) -> None:
        self._acceleration_rad_s2 = math.radians(acceleration_deg_s2)
        self._kept: list[Attitude] = []  # in the order of their times

    @property
    def latest(self) -> Attitude | None:
        return self._kept[-1] if self._kept else None

    def add(self, attitude: Attitude) -> None:
        """If the clock was set back, those that it has overtaken are dropped."""
        kept = self._kept
        kept[bisect.bisect_left(kept, attitude.t_ns, key=_time_of) :] = [attitude]
        if attitude.t_ns - kept[0].t_ns > PAST_NS + AHEAD_NS:
            del kept[: max(self._after(attitude.t_ns - PAST_NS) - 1, 0)]

    def at(self, t_ns: int) -> Attitude:
        if not isinstance(t_ns, Integral):
            raise InputError("t_ns must be whole nanoseconds, as from time.time_ns()")
        if not (kept := self._kept):
            raise InputError("there is no attitude yet")
        t_ns, last = int(t_ns), kept[-1]
        if not (start_ns := max(kept[0].t_ns, last.t_ns - PAST_NS)) <= t_ns <= last.t_ns + AHEAD_NS:
            raise InputError(
                f"that time is {(t_ns - last.t_ns) * 1e-9:+.6g} s from the latest attitude, and "
                f"only {(start_ns - last.t_ns) * 1e-9:+.6g} s to +{AHEAD_NS * 1e-9:g} s are known"
            )
        place = self._after(t_ns)
        if (before := kept[place - 1]).t_ns == t_ns:
            return before
        if place < len(kept) and _are_joined(before, kept[place]):
            return self._interpolated(before, kept[place], t_ns)
        return self._predicted(place - 1, t_ns)

    def _after(self, t_ns: int) -> int:
        return bisect.bisect_right(self._kept, t_ns, key=_time_of)

    def _interpolated(self, before: Attitude, after: Attitude, t_ns: int) -> Attitude:
        """A steady rate misses by what the rates at the two ends differ from it."""
        share, step_s = _share(before, after, t_ns), (after.t_ns - before.t_ns) * 1e-9
        rates = np.array([before.rate_rad_s, after.rate_rad_s])
        unsteady = rates - _rates_between([before, after])
        bow_s = share * (1 - share) * step_s
        noise = unsteady.T @ unsteady / 2 + (self._acceleration_rad_s2 * step_s / 2) ** 2 * np.eye(
            3
        )
        covariance = (1 - share) * before.covariance_rad2 + share * after.covariance_rad2
        return replace(
            _along(before, after, t_ns),
            cov_rad2=(covariance + bow_s**2 * noise).ravel().tolist(),
            rate_rad_s=(np.array([1 - share, share]) @ rates).tolist(),
        )

    def _predicted(self, place: int, t_ns: int) -> Attitude:
        """At the mean rate over as long a time before, in which noise and vibration average out.

        Its error is measured: it is how much such a mean has lately differed from the next.
        """
        last, steps = self._kept[place], [self._kept[place]]
        ahead_ns = t_ns - last.t_ns
        while len(steps) < _TRIALS + 2 and (place := self._after(steps[0].t_ns - ahead_ns)):
            if not _are_joined(self._kept[place - 1], last):
                break
            steps.insert(0, self._kept[place - 1])
        if len(steps) == 1:
            steps.insert(0, _just_before(last))

        ahead_s, rates = ahead_ns * 1e-9, _rates_between(steps)
        changes = np.diff(rates, axis=0)
        noise = changes.T @ changes / max(len(changes), 1)
        noise += (self._acceleration_rad_s2 * ahead_s / 2) ** 2 * np.eye(3)
        back = Rotation.from_rotvec(-rates[-1] * ahead_s).as_matrix()
        covariance = back @ last.covariance_rad2 @ back.T + ahead_s**2 * noise
        return replace(_along(steps[-2], last, t_ns), cov_rad2=covariance.ravel().tolist())


def _are_joined(a: Attitude, b: Attitude) -> bool:
    """Not across a reset, or a restart of the service."""
    return a.resets == b.resets and a.seq < b.seq


def _share(a: Attitude, b: Attitude, t_ns: int) -> float:
    return (t_ns - a.t_ns) / (b.t_ns - a.t_ns)


def _rates_between(attitudes: list[Attitude]) -> Floats:
    rotations = Rotation.from_quat([each.q for each in attitudes])
    steps_s = np.diff([each.t_ns - attitudes[0].t_ns for each in attitudes]) * 1e-9
    return (rotations[:-1].inv() * rotations[1:]).as_rotvec() / steps_s[:, None]


def _just_before(last: Attitude) -> Attitude:
    """By its own rate, for want of another. Of the horizon and the Sun it knows nothing."""
    back = Rotation.from_rotvec(np.multiply(last.rate_rad_s, -1e-3))
    moved = _pointing(_rotations(last) * back, last)
    return replace(moved, t_ns=last.t_ns - 10**6, az_deg=None, el_deg=None, sun_angle_deg=None)


def _along(a: Attitude, b: Attitude, t_ns: int) -> Attitude:
    """`b`, moved to that time at the steady rate that joins the two."""
    share, first, second = _share(a, b, t_ns), _rotations(a), _rotations(b)
    turns = Rotation.from_rotvec((first.inv() * second).as_rotvec() * (share - 1))
    az_deg = el_deg = sun_angle_deg = None
    if (start := _horizon(a)) is not None and (end := _horizon(b)) is not None:
        turn, _ = Rotation.align_vectors(end, start)
        north, east, up = Rotation.from_rotvec(turn.as_rotvec() * (share - 1)).apply(end).tolist()
        az_deg = math.degrees(math.atan2(east, north)) % 360
        el_deg = math.degrees(math.atan2(up, math.hypot(east, north)))
    if a.sun_angle_deg is not None and b.sun_angle_deg is not None:
        sun_angle_deg = min(abs(a.sun_angle_deg + share * (b.sun_angle_deg - a.sun_angle_deg)), 180)
    moved = _pointing(second * turns, b)
    return replace(moved, t_ns=t_ns, az_deg=az_deg, el_deg=el_deg, sun_angle_deg=sun_angle_deg)


def _rotations(attitude: Attitude) -> Rotation:
    """That of `q`, and that of its angles, which differs by aberration and refraction."""
    angles_deg = attitude.ra_deg, -attitude.dec_deg, attitude.roll_deg
    seen = Rotation.from_euler("ZYX", angles_deg, degrees=True)
    return Rotation.from_quat([attitude.q, seen.as_quat()])


def _pointing(rotations: Rotation, near: Attitude) -> Attitude:
    """Undoes `_rotations`. It holds at the poles too, where only RA ± roll means anything."""
    q, seen = rotations.as_quat()[0], rotations.as_matrix()[1]
    ra_rad = math.atan2(seen[1, 0], seen[0, 0])
    east = np.array([-math.sin(ra_rad), math.cos(ra_rad), 0.0])
    return replace(
        near,
        q=(q * math.copysign(1, q @ near.q)).tolist(),
        ra_deg=math.degrees(ra_rad) % 360,
        dec_deg=math.degrees(math.atan2(seen[2, 0], math.hypot(*seen[:2, 0]))),
        roll_deg=math.degrees(math.atan2(-east @ seen[:, 2], east @ seen[:, 1])) % 360,
    )


def _horizon(attitude: Attitude) -> Floats | None:
    """+X in north, east and up."""
    if attitude.az_deg is None or attitude.el_deg is None:
        return None
    az, el = math.radians(attitude.az_deg), math.radians(attitude.el_deg)
    return np.array([math.cos(el) * math.cos(az), math.cos(el) * math.sin(az), math.sin(el)])
