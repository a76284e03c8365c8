"""What the sensors said for as long as the clock ran forward, a window of time at a time."""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import EMPTY, Array, Floats, Ints
from rtattitude.geometry import quaternion
from rtattitude.ground.reconstruct.clocks import Clocks
from rtattitude.ground.reconstruct.inputs import gyro_edit
from rtattitude.ground.reconstruct.inputs.intake import Intake
from rtattitude.ground.reconstruct.inputs.places import places_at
from rtattitude.ground.reconstruct.inputs.skies import KNOT_NS, Skies
from rtattitude.ground.reconstruct.inputs.streams import Stream
from rtattitude.mekf import tuning
from rtattitude.mekf.records import NEVER_NS
from rtattitude.sensors.camera.model import Camera
from rtattitude.sensors.gyro.counter import Counter
from rtattitude.sensors.gyro.joining import groups_of, joined
from rtattitude.sensors.gyro.model import Gyro
from rtattitude.service import priors, sensors
from rtattitude.sky.astrometry import EARTH_RATE_RAD_S, flattened
from rtattitude.sky.observer import Observer, Site

# A window holds about this many of the busiest sensor's fixes.
_FIXES_PER_WINDOW, _WINDOW_LIMITS_S = 600, (5, 120)
# The windows are grouped into about so many pieces, but none has more than this.
_PIECES, _MOST_WINDOWS = 16, 30
_GYRO_MARGIN_NS = 3 * 10**9


class Window(NamedTuple):
    number: int
    start_ns: int
    end_ns: int  # which belongs to the next


class Rates(NamedTuple):
    t_ns: Ints
    channel_rates: Floats
    is_edited: Array
    is_counted: bool
    temperatures_c: Floats  # empty if the unit has no thermometer


def flights_of(intake: Intake) -> list["Flight"]:
    """One, unless the clock was set back. The busiest sensor says when, a gyro if any."""
    lead = max(intake.streams, key=lambda s: (s in intake.gyros and len(s.table) > 0, len(s.table)))
    edges = [0, *lead.verdicts.steps_back, NEVER_NS]
    places = intake.places
    return [Flight(intake, places, range(*orders)) for orders in pairwise(edges)]


class Flight:
    def __init__(self, intake: Intake, places: Array, orders: range) -> None:
        self.config, self.places = intake.config, places
        self.intake, self._orders = intake, orders
        self.name = f"flight{orders.start}"  # among those of the log
        self.gyros = [priors.gyro_of(each) for each in self.config.gyros.values()]
        self._lights = [sensors.lights_of(self.config, name) for name in self.config.cameras]
        self.aiding, self.precise = intake.aiding, len(self.config.precise)  # by rank; those first
        self.window_ns = self._window_ns()
        self._numbers = self._windows_with_data()
        self.sensors = priors.aiding_of(self.config)
        self.clocks = Clocks.steady(np.zeros(len(self.sensors)))  # as they have been found to be

    @cached_property
    def cameras(self) -> dict[str, Camera]:
        return sensors.cameras_of(self.config)

    def __getstate__(self) -> dict[str, object]:
        """Each process maps the cameras' charts for itself."""
        return {name: value for name, value in vars(self).items() if name != "cameras"}

    def __len__(self) -> int:
        return len(self._numbers)

    def windows(self) -> Iterator[Window]:
        for number, each in enumerate(self._numbers.tolist()):
            yield Window(number, each * self.window_ns, (each + 1) * self.window_ns)

    def pieces(self) -> list[list[Window]]:
        """The smoother's result doesn't depend on these."""
        windows, size = list(self.windows()), min(len(self) // _PIECES + 1, _MOST_WINDOWS)
        return [windows[first : first + size] for first in range(0, len(self), size)]

    @property
    def lead_gyro(self) -> Gyro:
        """The one that drives the filter, unless it fails."""
        return joined([self.gyros[k] for k in groups_of(self.gyros)[0]])

    @property
    def has_gyro(self) -> bool:
        return any(len(each.table) for each in self.intake.gyros)

    @property
    def has_position(self) -> bool:
        return len(self.places) > 0 or self.config.site.lat_deg is not None

    def records(self, stream: Stream, start_ns: int, end_ns: int) -> Array:
        return stream.between(start_ns, end_ns, self._orders)

    def fixes(self, rank: int, window: Window) -> tuple[Array, Array]:
        """A sensor's records, less any fiducial lights; and which are copies of the one before."""
        start_ns, end_ns = self.clocks.stamps_round(*window[1:])
        rows = self.records(self.aiding[rank], start_ns - 10**9, end_ns)
        rows["t_ns"] = self.clocks.true_ns(rank, rows["t_ns"])
        is_camera = rank < len(self.cameras)
        # A real sensor's noise never repeats.
        seen = (
            rows["stars"][:, :4, :2]
            if is_camera
            else rows[next(iter(self.sensors[rank].READING.fields or ()))]
        )
        is_copy = np.r_[False, (seen[1:] == seen[:-1]).all(tuple(range(1, seen.ndim)))][: len(rows)]
        inside = slice(*np.searchsorted(rows["t_ns"], window[1:]))
        rows, is_copy = rows[inside], is_copy[inside]
        if not is_camera:
            return rows, is_copy
        if lights := self._lights[rank]:
            stars = rows["stars"]
            is_star = ~lights.are_at(stars) & (np.arange(stars.shape[1]) < rows["count"][:, None])
            order = np.argsort(~is_star, axis=1, kind="stable")[..., None]
            rows["stars"], rows["count"] = np.take_along_axis(stars, order, 1), is_star.sum(axis=1)
        return rows, (is_copy | (rows["copied"] > 0)) & (rows["count"] > 0)

    def rates(self, number: int, window: Window) -> Rates:
        """One unit's, edited."""
        stream, gyro = self.intake.gyros[number], self.gyros[number]
        rows = self.records(
            stream, window.start_ns - _GYRO_MARGIN_NS, window.end_ns + _GYRO_MARGIN_NS
        )
        is_counted = bool(len(rows)) and rows["is_counted"].mean() > 0.5
        is_kept = rows["is_counted"] == is_counted
        t_ns, values = rows["t_ns"][is_kept], rows["values"][is_kept]
        if is_counted:
            restarts_ns = stream.verdicts.reboots_ns + stream.verdicts.steps_ahead_ns
            t_ns, values = _rates_of_counts(gyro, t_ns, values.view(np.int64), restarts_ns)
        period_s = max(float(np.median(np.diff(t_ns))) * 1e-9, 1e-6) if len(t_ns) > 1 else 1.0
        is_edited = gyro_edit.edit(t_ns, values, gyro.angle_walk_rad_rts / period_s**0.5)
        inside = slice(*np.searchsorted(t_ns, window[1:]))
        temperatures_c = EMPTY
        if not np.isnan(rows["temperature_c"]).all():
            temperatures_c = rows["temperature_c"][np.searchsorted(rows["t_ns"], t_ns)].astype(
                float
            )
        parts = t_ns[inside], values[inside], is_edited[inside]
        return Rates(*parts, bool(is_counted), temperatures_c[inside])

    def observer(self, start_ns: int, end_ns: int) -> tuple[Observer, Ints]:
        """With the knots at which it knows the place, which cover that time."""
        observer = sensors.observer_of(self.config.site)
        knots_ns = np.arange(start_ns // KNOT_NS, end_ns // KNOT_NS + 2) * KNOT_NS
        if len(self.places):
            sites = places_at(self.places, knots_ns).sites.tolist()
            for t_ns, (lat, lon, height_m, north, east, down) in zip(
                knots_ns.tolist(), sites, strict=True
            ):
                observer.add_fix(t_ns, Site(lat, lon, max(height_m, -1e3), (north, east, down)))
        return observer, knots_ns

    def skies(self, start_ns: int, end_ns: int) -> Skies:
        observer, knots_ns = self.observer(start_ns, end_ns)
        flat = []
        for sky, later in pairwise(map(observer.sky_at, knots_ns.tolist())):
            horizon = sky.q_icrs_from_enu
            rotvec = quaternion.rotate(
                horizon, quaternion.rotvec_between(horizon, later.q_icrs_from_enu)
            )
            x, y, z = (part / (EARTH_RATE_RAD_S * KNOT_NS * 1e-9) for part in rotvec)
            flat.append(flattened(sky._replace(pole=(x, y, z))))
        return Skies(int(knots_ns[0]), np.array(flat))

    def _window_ns(self) -> int:
        periods_ns = (
            np.ptp(s.table.spans_ns, axis=1).sum() / len(s.table)
            for s in self.aiding[: self.precise]
            if len(s.table)
        )
        span_s = _FIXES_PER_WINDOW * min(periods_ns, default=np.inf) * 1e-9
        return round(np.clip(span_s, *_WINDOW_LIMITS_S)) * 10**9

    def _windows_with_data(self) -> Ints:
        spans = (
            np.vstack([stream.table.spans_ns for stream in self.intake.streams]) // self.window_ns
        )
        return np.unique(np.concatenate([[], *(np.arange(a, b + 1) for a, b in spans)])).astype(
            np.int64
        )


def _rates_of_counts(
    gyro: Gyro, t_ns: Ints, counts: Ints, restarts_ns: list[int]
) -> tuple[Ints, Floats]:
    counter, intervals_ns = Counter(gyro.rad_per_count, gyro.count_bits), np.diff(t_ns)
    is_gap = intervals_ns > tuning.GAP_PERIODS * (
        np.median(intervals_ns) if len(intervals_ns) else 0
    )
    parts = []
    for start, stop in pairwise([0, *(np.flatnonzero(is_gap) + 1).tolist(), len(t_ns)]):
        if t_ns[start] in restarts_ns:
            counter.restart()
        parts.append(counter.rates(t_ns[start:stop], counts[start:stop]))
    return np.concatenate([t for t, _ in parts]), np.vstack([rates for _, rates in parts])
