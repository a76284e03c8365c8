"""A coarse sensor's window as a fix."""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

from rtattitude.arrays import Array
from rtattitude.geometry.quaternion import Quaternion
from rtattitude.geometry.vector import Vector
from rtattitude.mekf import tuning
from rtattitude.sensors.coarse.accelerometer import Accelerometer
from rtattitude.sensors.coarse.sensor import CoarseSensor
from rtattitude.sensors.coarse.wind import WindTracker
from rtattitude.sensors.coarse.windows import Cut
from rtattitude.sensors.fix import Fix
from rtattitude.sky.astrometry import Sky
from rtattitude.sky.observer import Site


class Sensed(NamedTuple):
    """A window, with what the sensor should have seen."""

    t_ns: int  # of its last reading
    sensor: CoarseSensor
    readings: Array
    interval_s: float
    reference: Vector | None


@dataclass(frozen=True, kw_only=True)
class CoarseFix(Fix):
    own: Sensed
    latest: tuple[Sensed, ...]  # of each sensor, and this one. Together they may give an attitude.
    q_icrs_from_enu: Quaternion
    is_early: bool  # it is its sensor's first, and others have yet to be heard


class CoarseFixMaker:
    def __init__(self, sensors: int) -> None:
        self._sensors = sensors
        self._latest: dict[int, Sensed] = {}  # by rank
        self._winds = defaultdict[int, WindTracker](WindTracker)

    def fix_of(self, sensor: CoarseSensor, cut: Cut, sky: Sky, site: Site) -> CoarseFix:
        """With the sky and the site of its last reading."""
        t_ns, readings = cut.t_ns, sensor.conditioned(cut.readings)
        reference = sensor.reference(t_ns, sky, site)
        if isinstance(sensor, Accelerometer) and reference:
            north_m_s, east_m_s, _ = site.velocity_ned_m_s
            level = self._winds[sensor.rank].acceleration(t_ns, east_m_s, north_m_s)
            reference = level.real, level.imag, reference[2]
        is_early = sensor.rank not in self._latest and len(self._latest) + 1 < self._sensors
        own = self._latest[sensor.rank] = Sensed(t_ns, sensor, readings, cut.interval_s, reference)
        latest = tuple(
            each
            for each in self._latest.values()
            if each.reference and 0 <= t_ns - each.t_ns <= tuning.COMPANION_AGE
        )
        return CoarseFix(
            t_ns,
            sensor,
            readings,
            own=own,
            latest=latest,
            q_icrs_from_enu=sky.q_icrs_from_enu,
            is_early=is_early,
        )
