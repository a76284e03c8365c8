"""A focal-plane survey, as on SIRTF: each row of a grid between visits to reference sensors."""

import csv
import io
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import erfa
import numpy as np
from scipy.optimize import fsolve
from scipy.spatial.transform import Rotation

from rtattitude.arrays import Floats

from .earth import Earth
from .rng import stream
from .sandwich_plan import SensorTruth, SurveyPlan
from .scenario import Scenario
from .timing import stamp_ns

_REFERENCE_FRAMES = 2
_GRID_REACH = 0.8  # of the way to the array's edge
_COLUMNS = "t_ns,manoeuvre,sensor,ra_deg,dec_deg,x_px,y_px,sigma_px,mirror_arcsec"


class _Stop(NamedTuple):
    manoeuvre: int
    name: str
    start_s: float
    mirror_arcsec: list[float]  # for each of its frames
    icrs_from_body: Rotation


class Sandwiches:
    """The body holds still for each stop's frames, and slews smoothly to the next."""

    def __init__(self, scenario: Scenario, plan: SurveyPlan) -> None:
        self.earth, self._scenario, self._plan = Earth(scenario), scenario, plan
        self._sensors = {**plan.references, plan.science.name: plan.science}
        self._stops = list(self._planned())
        self._attitudes = Rotation.concatenate([each.icrs_from_body for each in self._stops])
        self._starts_s = np.array([each.start_s for each in self._stops])

    def icrs_from_body(self, t_s: Floats) -> Rotation:
        coming = np.searchsorted(self._starts_s, t_s).clip(max=len(self._stops) - 1)
        before, after = self._attitudes[(coming - 1).clip(0)], self._attitudes[coming]
        share = (1 - (self._starts_s[coming] - t_s) / self._plan.slew_s).clip(0, 1)
        eased = share - np.sin(2 * np.pi * share) / (2 * np.pi)
        return before * Rotation.from_rotvec((before.inv() * after).as_rotvec() * eased[:, None])

    def body_from_telescope(self, t_s: float) -> Rotation:
        plan, hours = self._plan, t_s / 3600
        drift = (
            np.array(plan.drift_arcsec_h) * hours + np.array(plan.drift_arcsec_h2) * hours**2 / 2
        )
        return Rotation.from_rotvec((plan.alignment_arcsec + drift) * erfa.DAS2R)

    def direction_at(self, name: str, place_px: Floats, mirror_rad: float = 0.0) -> Floats:
        """What is seen at a pixel, in the telescope's axes. It is not of unit length."""
        sensor, science = self._sensors[name], self._plan.science
        w, v = angles = sensor.flip @ (
            (place_px - sensor.centre_px) * sensor.pixel_arcsec * erfa.DAS2R
        )
        frame = Rotation.from_quat(sensor.mount)
        if sensor is science:
            (a, b, c), axis = science.plate, np.array(science.mirror_axis)
            scale = [[1 + a, c], [c, 1 + b]] + math.degrees(mirror_rad) * np.array(
                science.mirror_plate_per_deg
            )
            w, v = scale @ angles + np.degrees(science.distortion_per_deg) @ [w * w, w * v, v * v]
            frame = frame * Rotation.from_rotvec(
                axis / np.linalg.norm(axis) * science.mirror_scale * mirror_rad
            )
        return frame.apply([1.0, v, w])

    def as_csv(self) -> bytes:
        """The centroids. Those that fall off their sensor are not recorded."""
        scenario = self._scenario
        plan = self._plan
        rng = stream(self._scenario.seed, "centroids")
        writer = csv.writer(text := io.StringIO(), lineterminator="\n")
        writer.writerow(_COLUMNS.split(","))
        for number, (manoeuvre, name, start_s, angles_arcsec, _) in enumerate(self._stops):
            sensor = self._sensors[name]
            sigma_px = sensor.sigma_arcsec / math.sqrt(math.prod(sensor.pixel_arcsec))
            for frame, mirror_arcsec in enumerate(angles_arcsec):
                t_s = start_s + frame * plan.frame_s
                place_px = self._place_px(
                    name, t_s, mirror_arcsec
                ) + sigma_px * rng.standard_normal(2)
                if t_s < scenario.duration_s and (abs(place_px / sensor.centre_px - 1) < 1).all():
                    cells = [f"{each:.5f}" for each in place_px]
                    if sensor is plan.science and plan.science.is_slit:
                        cells[(number + frame) % 2] = ""
                    facts = (
                        stamp_ns(scenario.start_ns, t_s),
                        manoeuvre,
                        name,
                        plan.ra_deg,
                        plan.dec_deg,
                    )
                    writer.writerow([*facts, *cells, f"{sigma_px:.5g}", mirror_arcsec])
        return text.getvalue().encode()

    def _planned(self) -> Iterator[_Stop]:
        """The survey repeats until the flight is over."""
        plan, rng, t_s = self._plan, stream(self._scenario.seed, "survey"), self._plan.slew_s
        rows, columns = (
            np.linspace(-1, 1, count) * _GRID_REACH * (count > 1) for count in plan.grid
        )
        references = [(name, np.zeros(2)) for name in plan.references]
        aim = Rotation.from_euler("ZYX", [plan.ra_deg, -plan.dec_deg, plan.roll_deg], degrees=True)
        for manoeuvre, down in enumerate(itertools.cycle(rows.tolist()), start=1):
            filling = [(plan.science.name, np.array([across, down])) for across in columns]
            for name, offset in [*references, *filling, *references[:1]]:
                place_px = (1 + offset) * self._sensors[name].centre_px
                wanted = self.body_from_telescope(t_s).apply(self.direction_at(name, place_px))
                turn = Rotation.align_vectors([aim.inv().apply(self._source(t_s))], [wanted])[0]
                miss = Rotation.from_rotvec(rng.normal(0, plan.aim_arcsec * erfa.DAS2R, 3))
                angles = (
                    plan.mirror_arcsec if name == plan.science.name else [0.0] * _REFERENCE_FRAMES
                )
                yield _Stop(manoeuvre, name, t_s, angles, aim * turn * miss)
                t_s += (len(angles) - 1) * plan.frame_s + plan.slew_s
                if t_s > self._scenario.duration_s:
                    return

    def _source(self, t_s: float) -> Floats:
        ra, dec = np.radians([[self._plan.ra_deg], [self._plan.dec_deg]])
        return self.earth.seen_icrs(t_s, ra, dec)[0]

    def _place_px(self, name: str, t_s: float, mirror_arcsec: float) -> Floats:
        telescope = self.icrs_from_body(np.array([t_s]))[0] * self.body_from_telescope(t_s)
        source = telescope.inv().apply(self._source(t_s))

        def residuals_arcsec(place_px: Floats) -> Floats:
            seen = self.direction_at(name, place_px, mirror_arcsec * erfa.DAS2R)
            return (seen[1:] / seen[0] - source[1:] / source[0]) * erfa.DR2AS

        sensor: SensorTruth = self._sensors[name]
        return fsolve(residuals_arcsec, sensor.centre_px, full_output=True)[0]
