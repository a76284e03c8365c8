"""A history as the columns that are written out. See docs/reconstruction.md."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from rtattitude.arrays import Array, Floats, Ints, taken
from rtattitude.formats.histories.columns import (
    BIAS,
    BIAS_SIGMA,
    DRIFT,
    DRIFT_SIGMA,
    P_VALUES,
    PLACE,
    Rows,
)
from rtattitude.geometry.quaternion import Quaternion
from rtattitude.ground.reconstruct.flight import Window
from rtattitude.ground.reconstruct.history import History
from rtattitude.ground.reconstruct.inputs.places import places_at
from rtattitude.ground.reconstruct.outputs.describe import NAMES, described
from rtattitude.ground.reconstruct.passes.findings import Dispute
from rtattitude.ground.reconstruct.pieces.runner import Runner, Task
from rtattitude.ground.reconstruct.records import Flag
from rtattitude.mekf import layout as states
from rtattitude.mekf.backward import UNKNOWN
from rtattitude.mekf.records import NEVER_NS

_DEG_H = np.degrees(3600.0)
_SHOWN = sum(Flag)
_DRIFT_UNITS = np.array([1.0, 1.0, np.degrees(1.0)])


class RowFormat(NamedTuple):
    """What the rows are of, and which columns they have besides the usual."""

    q_body_from_frame: Quaternion
    mount_rad2: Floats  # the covariance of that, in body axes
    has_p_values: bool
    has_drift: bool


class Finished(NamedTuple):
    history: History
    disputes: list[Dispute]
    drifts: Array
    setups: list[str]  # of each of the gyro's noise models


def own_rows(
    finished: Finished, layout: RowFormat, runner: Runner
) -> Iterator[tuple[Window, Rows | None]]:
    """A window at a time, at each of the gyro's samples for which there is an attitude."""
    windows = list(finished.history.flight.windows())
    tasks = (Task(partial(_own_rows, window=each, layout=layout), finished) for each in windows)
    return zip(windows, runner.each(tasks), strict=True)


def _own_rows(finished: Finished, window: Window, layout: RowFormat) -> Rows | None:
    if not len(t_ns := finished.history.times_in(window)):
        return None
    rows = rows_at(finished, t_ns, layout)
    if not (is_known := rows["flags"] & UNKNOWN == 0).all():
        rows = {name: column[is_known] for name, column in rows.items()}
    return rows if is_known.any() else None


def event_rows(flights: list[Finished], t_ns: Ints, layout: RowFormat, runner: Runner) -> Rows:
    """In the order given. A time that the clock gave twice gets its first attitude, and a flag."""
    order = t_ns.argsort(kind="stable")
    rows = _unknown(flights[0], t_ns, layout)
    for finished in flights:
        nodes, window_ns = finished.history.nodes, finished.history.flight.window_ns
        ends = [nodes.read(range(k, k + 1))["t_ns"].item() for k in (0, len(nodes) - 1)]
        inside = order[(t_ns[order] >= ends[0]) & (t_ns[order] <= ends[1])]
        groups = np.split(inside, np.flatnonzero(np.diff(t_ns[inside] // window_ns)) + 1)
        groups = list(filter(len, groups))
        tasks = (
            Task(partial(rows_at, t_ns=t_ns[each], layout=layout), finished) for each in groups
        )
        for group, found in zip(groups, runner.each(tasks), strict=True):
            is_known, is_free = found["flags"] & UNKNOWN == 0, rows["flags"][group] & UNKNOWN != 0
            rows["flags"][group[is_known & ~is_free]] |= Flag.TIME_REPEATS
            for name, column in found.items():
                rows[name][group[is_known & is_free]] = column[is_known & is_free]
    return rows


def rows_at(finished: Finished, t_ns: Ints, layout: RowFormat) -> Rows:
    """For times that don't fall, within one window."""
    flight = finished.history.flight
    carried, nodes = finished.history.at(t_ns)
    _widen(carried, t_ns, finished.disputes)
    if layout.mount_rad2.any():
        carried["covariance"] += layout.mount_rad2
    skies = flight.skies(int(t_ns[0]), int(t_ns[-1]))
    rows = {"t_ns": t_ns, "flags": carried["flags"] & _SHOWN}
    rows |= zip(NAMES, described(t_ns, carried, skies, layout.q_body_from_frame), strict=True)
    if not flight.has_position:
        del rows["az_deg"], rows["el_deg"]

    node = carried["node"].copy()
    by_node = dict(zip(BIAS, nodes["core"].T[states.BIAS : states.SCALE] * _DEG_H, strict=True))
    by_node |= zip(BIAS_SIGMA, np.sqrt(nodes["bias_variance"].T.clip(0)) * _DEG_H, strict=True)
    if layout.has_p_values:
        by_node |= zip(P_VALUES, nodes["p_values"].T, strict=True)
    rows |= {name: column[node] for name, column in by_node.items()}
    if len(flight.places):
        sites, is_filled = places_at(flight.places, t_ns)
        rows |= zip(PLACE, sites.T[:3], strict=True)
        rows["flags"] |= Flag.GPS_FILLED * is_filled
    if layout.has_drift:
        rows |= _drift_at(finished.drifts, t_ns)
    _judge(rows, finished, nodes, node)
    return rows


def _unknown(finished: Finished, t_ns: Ints, layout: RowFormat) -> Rows:
    names = rows_at(finished, finished.history.nodes.read(range(1))["t_ns"].copy(), layout)
    rows = {name: np.full(len(t_ns), np.nan) for name in names}
    return rows | {"t_ns": t_ns.copy(), "flags": np.full(len(t_ns), UNKNOWN)}


def _widen(carried: Array, t_ns: Ints, disputes: list[Dispute]) -> None:
    for start_ns, end_ns, rotvec_icrs_rad in disputes:
        if len(inside := np.flatnonzero((t_ns >= start_ns) & (t_ns < end_ns))):
            rotvecs = Rotation.from_quat(taken(carried, inside)["q"]).inv().apply(rotvec_icrs_rad)
            carried["covariance"][inside] += rotvecs[:, :, None] * rotvecs[:, None, :]
            carried["flags"][inside] |= Flag.DISPUTED


def _judge(rows: Rows, finished: Finished, nodes: Array, node: Ints) -> None:
    config, t_ns = finished.history.flight.config, rows["t_ns"]
    is_on_node = t_ns == nodes["t_ns"][node]
    following, far_ns = (
        np.minimum(node + ~is_on_node, len(nodes) - 1),
        config.filter.coast_after_s * 1e9,
    )
    before_ns, after_ns = nodes["fix_before_ns"][node], nodes["fix_after_ns"][following]
    is_coasting = np.minimum(t_ns - before_ns, after_ns - t_ns) >= far_ns
    rows["flags"] |= Flag.COASTING * is_coasting
    if config.coarse:
        precise_ns = nodes["precise_before_ns"][node], nodes["precise_after_ns"][following]
        is_starless = np.minimum(t_ns - precise_ns[0], precise_ns[1] - t_ns) >= far_ns
        rows["flags"] |= Flag.COARSE * (is_starless & ~is_coasting)
    rows["flags"] |= Flag.EXTRAPOLATED * ((before_ns == -NEVER_NS) | (after_ns == NEVER_NS))
    across = np.maximum(rows["sigma_y_arcsec"], rows["sigma_z_arcsec"])
    is_vague = across > config.limits.sigma_across_arcsec[0]
    is_vague |= rows["sigma_x_arcsec"] > config.limits.sigma_roll_arcsec[0]
    rows["flags"] |= Flag.UNCERTAIN * is_vague


def _drift_at(drifts: Array, t_ns: Ints) -> Rows:
    """Empty where the lights have not been seen for a while on either side."""
    table = np.full((6, len(t_ns)), np.nan)
    if len(drifts):
        known_s, t_s = ((each - t_ns[0]) * 1e-9 for each in (drifts["t_ns"], t_ns))
        after = np.searchsorted(known_s, t_s).clip(max=len(drifts) - 1)
        nearest_s = np.minimum(abs(known_s[after] - t_s), abs(known_s[(after - 1).clip(0)] - t_s))
        near = slice(max(after[0] - 1, 0), after[-1] + 1)
        values = np.hstack([drifts[name][near] * _DRIFT_UNITS for name in ("drift", "sigma")])
        table = np.array([np.interp(t_s, known_s[near], column) for column in values.T])
        table[:, nearest_s > drifts["span_ns"][0] * 1.5e-9] = np.nan
    return dict(zip((*DRIFT, *DRIFT_SIGMA), table, strict=True))
