"""The gondola's true attitude: an azimuth and elevation programme, swung beneath the balloon."""

import itertools
import math
from typing import Protocol

import erfa
import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.signal import fftconvolve
from scipy.spatial.transform import Rotation

from rtattitude.arrays import Floats

from .earth import Earth
from .rng import stream
from .scenario import Hold, Leg, Scan, Scenario, Slew, Spin

_STEP_S = 0.1
_DEG_PER_M_S2 = np.degrees([-1.0, 1.0, 0.0]) / 9.75
_SPARE_S = 65.0  # past either end, for exposures and the smoothing
_AXES = {"east": 0, "north": 1, "up": 2}


class TrueMotion(Protocol):
    """All that the sensors need of a flight."""

    earth: Earth

    def icrs_from_body(self, t_s: Floats) -> Rotation: ...


class Trajectory:
    def __init__(self, scenario: Scenario) -> None:
        self.earth = Earth(scenario)
        self._plan = plan = scenario.flight
        rng = stream(scenario.seed, "flight")
        az_deg = rng.uniform(0, 360)
        start = np.array([az_deg if plan.az_deg is None else plan.az_deg, plan.el_deg])
        self._phases = rng.uniform(0, 2 * math.pi, len(plan.pendulum))
        self._shake_phases = rng.uniform(0, 2 * math.pi, (len(plan.vibration), 3))

        spare_s = _SPARE_S + plan.turnaround_s
        command = self._commanded(start, scenario.duration_s + spare_s)
        # Continuing the first leg backward puts the flight under way at its first instant.
        lead = np.arange(-round(spare_s / _STEP_S), 0)
        command = np.vstack([command[0] + lead[:, None] * (command[1] - command[0]), command])
        # A real drive can't turn a corner: smoothing spreads each over the turnaround time.
        window = np.hanning(2 * round(plan.turnaround_s / _STEP_S / 2) + 3)
        smooth = fftconvolve(command, (window / window.sum())[:, None], mode="valid", axes=0)
        t_s = (np.arange(len(smooth)) + lead[0] + len(window) // 2) * _STEP_S
        self.az_el_deg = make_interp_spline(t_s, smooth, k=3)

    def swing(self, t_s: Floats) -> Rotation:
        """The flight train's, about east, north and up. It leans into the wind's acceleration."""
        tilt_deg = self.earth.acceleration_m_s2(t_s)[:, [1, 0, 2]] * _DEG_PER_M_S2
        for swing, phase in zip(self._plan.pendulum, self._phases, strict=True):
            angle = 2 * math.pi * t_s / swing.period_s + phase
            tilt_deg[:, _AXES[swing.axis]] += swing.amplitude_deg * np.sin(angle)
        return Rotation.from_rotvec(tilt_deg, degrees=True)

    def enu_from_body(self, t_s: Floats) -> Rotation:
        az_deg, el_deg = self.az_el_deg(t_s).T
        aim = Rotation.from_euler("ZY", np.column_stack([90 - az_deg, -el_deg]), degrees=True)
        swung = self.swing(t_s) * aim
        if not self._plan.vibration:
            return swung
        shake_arcsec = sum(
            line.amplitude_arcsec * np.sin(2 * math.pi * line.frequency_hz * t_s[:, None] + phases)
            for line, phases in zip(self._plan.vibration, self._shake_phases, strict=True)
        )
        return swung * Rotation.from_rotvec(shake_arcsec * erfa.DAS2R)

    def icrs_from_body(self, t_s: Floats) -> Rotation:
        return self.earth.icrs_from_enu(t_s) * self.enu_from_body(t_s)

    def _commanded(self, start: Floats, duration_s: float) -> Floats:
        """Azimuth and elevation at every step. The legs repeat until the flight is over."""
        pieces, steps, legs = [start[None]], 0, itertools.cycle(self._plan.legs)
        while (left_s := duration_s - steps * _STEP_S) > 0:
            pieces.append(self._fly(next(legs), pieces[-1][-1], steps * _STEP_S, left_s))
            steps += len(pieces[-1])
        return np.vstack(pieces)

    def _fly(self, leg: Leg, start: Floats, start_s: float, left_s: float) -> Floats:
        if isinstance(leg, Slew):
            target = np.array([leg.az_deg, leg.el_deg])
            duration_s = np.linalg.norm(_shorter_way(start - target)) / leg.rate_deg_s
            t_s = _steps(min(float(duration_s), left_s))
            return _approach(start, np.tile(target, (len(t_s), 1)), leg.rate_deg_s * t_s)

        t_s = _steps(min(leg.duration_s, left_s))
        if isinstance(leg, Hold):
            return start + np.outer(t_s, [0.0, 0.0])
        if isinstance(leg, Spin):
            return start + np.outer(t_s, [leg.rate_deg_s, 0.0])
        if isinstance(leg, Scan):
            along = (leg.rate_deg_s * t_s + leg.width_deg / 2) % (2 * leg.width_deg)
            return start + np.outer(leg.width_deg / 2 - np.abs(along - leg.width_deg), [1.0, 0.0])
        star = erfa.s2c(math.radians(leg.ra_deg), math.radians(leg.dec_deg))
        east, north, up = self.earth.icrs_from_enu(start_s + t_s).inv().apply(star).T
        path = np.degrees(np.column_stack([np.unwrap(np.arctan2(east, north)), np.arcsin(up)]))
        return _approach(start, path, leg.rate_deg_s * t_s)


def _steps(duration_s: float) -> Floats:
    steps = max(math.ceil(duration_s / _STEP_S - 1e-9), 1)
    return np.linspace(_STEP_S, steps * _STEP_S, steps)


def _shorter_way(offset: Floats) -> Floats:
    return np.array([(offset[0] + 180) % 360 - 180, offset[1]])


def _approach(start: Floats, path: Floats, travelled_deg: Floats) -> Floats:
    """Follow `path`, closing the gap to it from `start` at a steady rate."""
    gap = _shorter_way(start - path[0])
    left = np.maximum(1 - travelled_deg / max(float(np.linalg.norm(gap)), 1e-12), 0.0)
    return path - path[0] + start - np.outer(1 - left, gap)
