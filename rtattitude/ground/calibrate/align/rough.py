"""The first half of `calibrate align`: a config that is near enough for the filter to refine."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from rtattitude.arrays import Array, Floats
from rtattitude.ground.calibrate.align.axes import Angles, Axes, Pairs, find_axes
from rtattitude.ground.calibrate.flights import channel_rates
from rtattitude.ground.calibrate.result import NoCalibration
from rtattitude.ground.reconstruct.flight import Flight
from rtattitude.sensors.camera.fix import BlindSolution
from rtattitude.service.identifier.blind_solver import BlindSolver

_MOST_PAIRS, _LEAST_PAIRS = 1_500, 12
_PAIR_S, _LONGEST_PAIR_S = 0.8, 15.0
# Over a larger turn, a channel's sum is no longer a part of the rotation vector.
_MOST_TURN_RAD = 0.35
# With less, the fixes' noise would shrink an axis by more than the filter can take up.
_LEAST_LIKENESS = 0.9
_USUAL_FACTORS = {
    "its rates may be in degrees a second, not radians": math.degrees(1),
    "its rates may have been turned into radians twice": math.radians(1),
    "its rates may be in milliradians a second": 1e3,
}


class Rough(NamedTuple):
    rows_body: Floats | None  # the gyro's axes, if the first sensor could find them
    mounts: dict[int, Rotation]  # by rank, for those that could
    late_s: Floats  # by rank, beyond the configured offsets
    records: dict[int, tuple[Pairs, Axes]]


def rough_alignment(flight: Flight, most_offset_s: float) -> Rough:
    t_ns, rates = channel_rates(flight)
    t_s = (t_ns - t_ns[0]) * 1e-9
    steps_s = np.diff(t_s, prepend=0.0)
    gyro = Angles(t_s, (rates * steps_s[:, None]).cumsum(axis=0))
    if (flat := np.flatnonzero(np.ptp(rates, axis=0) == 0)).size:
        raise NoCalibration(f"the gyro's axis {flat[0]} never changes. Check that it is working.")
    gaps_s = t_s[steps_s > max(5 * np.median(steps_s), 0.05)]

    names, records = list(flight.config.aiding), {}
    for rank in (each.rank for each in flight.sensors if each.gives_attitude):
        pairs = _pairs(flight, rank, t_ns.item(0))
        edges = np.searchsorted(gaps_s, [pairs.start_s - 0.1, pairs.end_s + 0.1])
        is_covered = (edges[0] == edges[1]) & (pairs.start_s > 0) & (pairs.end_s < t_s[-1])
        if is_covered.sum() >= _LEAST_PAIRS:
            pairs = Pairs(*(each[is_covered] for each in pairs))
            records[rank] = pairs, find_axes(pairs, gyro, most_offset_s)
    if 0 not in records:
        return Rough(None, {}, np.zeros(len(names)), {})

    first, (pairs, axes) = Rotation.from_quat(flight.sensors[0].q_body_from_sensor), records[0]
    if axes.likeness[-1] < _LEAST_LIKENESS:
        raise NoCalibration(_why_unlike(axes, first, names[0], most_offset_s))
    _check_scales(np.linalg.norm(axes.rows, axis=1))
    rows_body, mounts, late_s = first.apply(axes.rows), {}, np.zeros(len(names))
    for rank, (pairs, own) in records.items():
        if own.likeness[1] >= _LEAST_LIKENESS:
            sums = gyro.over(pairs, own.late_s)[own.is_kept] @ np.linalg.pinv(rows_body).T
            rotvecs = pairs.rotvecs_rad[own.is_kept]
            mounts[rank] = Rotation.align_vectors(
                sums - sums.mean(axis=0), rotvecs - rotvecs.mean(axis=0)
            )[0]
            late_s[rank] = own.late_s
    return Rough(rows_body, mounts | {0: first}, late_s, records)


def named_direction(direction: Floats, is_signed: bool = True) -> str:
    """Such as +Y, or its three parts if it is not near an axis."""
    unit, nearest = direction / np.linalg.norm(direction), int(abs(direction).argmax())
    if abs(unit[nearest]) > math.cos(math.radians(15)):
        return "+-"[int(unit[nearest] < 0)] * is_signed + "XYZ"[nearest]
    unit = unit if is_signed else unit * np.sign(unit[nearest])
    return f"[{', '.join(f'{part:.2f}' for part in unit.round(2) + 0.0)}]"


def _pairs(flight: Flight, rank: int, zero_ns: int) -> Pairs:
    """Each is as long as it may be, so that the turn stands far above the fixes' noise."""
    starts, ends, rotvecs = [], [], []
    for t_ns, q in _fixes(flight, rank):
        t_s, attitudes, first = (t_ns - zero_ns) * 1e-9, Rotation.from_quat(q), 0
        path_rad = np.r_[0.0, (attitudes[:-1].inv() * attitudes[1:]).magnitude().cumsum()]
        while first < len(t_s) - 1:
            by_time = np.searchsorted(t_s, t_s[first] + _PAIR_S)
            by_turn = np.searchsorted(path_rad, path_rad[first] + _MOST_TURN_RAD / 3) - 1
            last = max(min(by_time, by_turn, len(t_s) - 1), first + 1)
            is_near = path_rad[last] - path_rad[first] < _MOST_TURN_RAD
            if is_near and t_s[last] - t_s[first] < _LONGEST_PAIR_S:
                starts.append(t_s[first])
                ends.append(t_s[last])
                rotvecs.append((attitudes[first].inv() * attitudes[last]).as_rotvec())
            first = last
    step = len(starts) // _MOST_PAIRS + 1
    return Pairs(
        np.array(starts[::step]), np.array(ends[::step]), np.reshape(rotvecs[::step], (-1, 3))
    )


def _fixes(flight: Flight, rank: int) -> Iterator[tuple[Array, Array]]:
    """A sensor's own attitudes, in runs of two or more, from all over the flight."""
    solver, names = BlindSolver(flight.config, flight.cameras), list(flight.cameras)
    every = max(len(flight.aiding[rank].table) // (10 * _MOST_PAIRS), 1)
    for window in list(flight.windows())[::every]:
        rows, is_copy = flight.fixes(rank, window)
        rows = rows[~is_copy]
        if rank < len(names):
            solved: list[Any] = []
            for row in rows[rows["stacked"] == 0]:
                stars, t_ns = row["stars"][: row["count"]].astype(np.float64), int(row["t_ns"])
                if isinstance(found := solver.solve(names[rank], stars, t_ns), BlindSolution):
                    solved.append((t_ns, found.pose.q_icrs_from_camera))
            rows = np.array(solved, [("t_ns", "i8"), ("q", "f8", 4)])
        if len(rows) > 1:
            yield rows["t_ns"], rows["q"]


def _why_unlike(axes: Axes, mount: Rotation, sensor: str, most_offset_s: float) -> str:
    cure = "Rock the body back and forth about each of its axes in turn, by a degree or more"
    if axes.likeness[0] < _LEAST_LIKENESS:
        return (
            f"the gyro and {sensor} show no motion in common. {cure}: a steady rate is not enough. "
            f"If their clocks may be over {most_offset_s:g} s apart, raise --most-offset."
        )
    if axes.likeness[1] < _LEAST_LIKENESS:
        return f"the rate changes about only one axis, so the gyro's can't be told apart. {cure}."
    about = named_direction(mount.apply(axes.worst_direction), is_signed=False)
    return (
        f"the rate about the body's {about} hardly changes, so that axis of the gyro could be "
        "reversed and not show. Rock the body back and forth about it, by a degree or more."
    )


def _check_scales(scales: Floats) -> None:
    if (wrong := np.flatnonzero((scales < 0.55) | (scales > 1.8))).size:
        scale = scales[wrong[0]]
        causes = (cause for cause, factor in _USUAL_FACTORS.items() if 0.9 < scale / factor < 1.1)
        cause = next(causes, "check its units, and rad_per_count if it has one")
        raise NoCalibration(
            f"the gyro's axis {wrong[0]} reads {scale:.4g} times the true rate: {cause}."
        )
