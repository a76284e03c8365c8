"""`plan camera`: what a camera will do, and at what exposure it does best."""

import math
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Floats
from rtattitude.config.settings import CameraConfig, GyroConfig
from rtattitude.errors import InputError
from rtattitude.geometry.camera import focal_sigma
from rtattitude.geometry.vector import ARCSEC
from rtattitude.ground.plan.camera.coverage import Patch, filtered_rad, patches_of_sky, reach_of
from rtattitude.ground.plan.camera.sensitivity import Design
from rtattitude.ground.plan.outputs import Record
from rtattitude.ground.plan.rig import zero_point_e_s
from rtattitude.service.priors import gyro_of
from rtattitude.service.sensors import index_of, lens_of

_PATCHES, _SWEEP_STRIDE = 1_000, 5
_EXPOSURES_S = [float(f"{m}e{e}") for e in range(-4, 1) for m in (1, 2, 3, 5)] + [10.0]
# An exposure may give up this much of the sky, or of the accuracy, and still count as the best.
_SPARE_PERCENT, _SPARE_ACCURACY = 1.0, 1.03
_MOST_WELL_SHARE = 0.7
_CATALOGUE_MAG = 10.0
_NO_ROLL = 1e4  # times the error across the boresight, in place of an infinite one
_FIGURES = (
    "limiting_mag",
    "saturating_mag",
    "stars",
    "frame_across_arcsec",
    "frame_roll_arcsec",
    "across_arcsec",
    "roll_arcsec",
)
_SHARES = ("blind_percent", "tracking_percent")


class Scenery(NamedTuple):
    sky_mag_arcsec2: float
    sky_e_s: float | None  # in place of that
    scan_deg_s: float


class Study:
    def __init__(self, camera: CameraConfig, gyro: GyroConfig | None, sky: Scenery) -> None:
        optics, lens = camera.optics, lens_of(camera)
        if (electrons_s := zero_point_e_s(optics)) is None:
            raise InputError(
                "nothing says how much light the camera gathers. Give --aperture-mm, or "
                "--focal-mm with --f-number, or set aperture_mm in its optics table."
            )
        self._optics, self._gyro = optics, gyro_of(gyro) if gyro else None
        self._pixel_arcsec = 1 / lens.focal_px / ARCSEC
        sky_e_s = electrons_s * 10 ** (-0.4 * sky.sky_mag_arcsec2) * self._pixel_arcsec**2
        self.design = Design(
            lens=lens,
            zero_point_e_s=electrons_s,
            sky_e_s=sky_e_s if sky.sky_e_s is None else sky.sky_e_s,
            scan_rad_s=math.radians(sky.scan_deg_s),
            **optics.model_dump(include=set(Design._fields) - {"zero_point_e_s"}),
        )
        self._index = index_of(camera)
        self._focal_sigma = focal_sigma(camera.fov_deg, camera.fov_error_deg)
        self._patches = patches_of_sky(self._index, lens, _PATCHES)

    def record(self) -> Record:
        design, sweep = self.design, self.sweep()
        about = {
            "fov_deg": _short(design.lens.fov_deg, 4),
            "pixel_arcsec": _short(self._pixel_arcsec),
            "zero_point_e_s": _short(design.zero_point_e_s),
            "sky_e_s": _short(design.sky_e_s),
        }
        figures = self.figures(design.exposure_s)
        extras = {
            "best_exposure_s": _best(sweep),
            "notes": self._notes(figures, sweep),
            "exposures": sweep,
        }
        return about | figures | extras

    def figures(self, exposure_s: float, patches: list[Patch] | None = None) -> Record:
        """Errors are those of the median field, and None where it has no fix."""
        design = self.design._replace(exposure_s=exposure_s)
        record: Record = {
            "exposure_s": exposure_s,
            "streak_px": round(design.streak_px, 1),
            "well_percent": round(min(100 * design.well_share, 100.0), 1),
        }
        if design.why_useless:
            return record | dict.fromkeys(_FIGURES) | dict.fromkeys(_SHARES, 0.0)
        reach = reach_of(design, patches or self._patches, self._index, self._focal_sigma)
        across_rad, roll_rad = _median(reach.across_rad), _median(reach.roll_rad)
        filtered = self._filtered_rad(across_rad, roll_rad, exposure_s)
        errors = [_short(each / ARCSEC) for each in (across_rad, roll_rad, *filtered)]
        magnitudes = round(design.limiting_mag, 2), round(design.saturating_mag, 2)
        values = [*magnitudes, int(_median(reach.stars)), *errors]
        shares = (round(100 * float(each.mean()), 1) for each in reach[1:3])
        return record | dict(zip((*_FIGURES, *_SHARES), (*values, *shares), strict=True))

    def sweep(self) -> list[Record]:
        """On a share of the sky, at each exposure that would see anything."""
        rows: list[Record] = []
        for exposure_s in _EXPOSURES_S:
            design = self.design._replace(exposure_s=exposure_s)
            if not (design.why_useless or design.well_share > _MOST_WELL_SHARE):
                rows.append(self.figures(exposure_s, self._patches[::_SWEEP_STRIDE]))
        return [row for row in rows if row["tracking_percent"]]

    def _filtered_rad(self, across: float, roll: float, exposure_s: float) -> tuple[float, float]:
        """From one frame's errors. With one star in the field, only the scan could show roll."""
        if not (self._gyro and math.isfinite(across)):
            return math.inf, math.inf
        optics, frame_rad = self._optics, np.array([min(roll, _NO_ROLL * across), across, across])
        timing = max(1 / optics.rate_hz, exposure_s), optics.latency_s + exposure_s / 2
        x, y, z = filtered_rad(frame_rad, self._gyro, self.design.scan_rad_s, *timing)
        return math.sqrt((y**2 + z**2) / 2), x if math.isfinite(roll) else math.inf

    def _notes(self, figures: Record, sweep: list[Record]) -> list[str]:
        notes = [f"At this exposure {why}."] if (why := self.design.why_useless) else []
        if (figures["limiting_mag"] or 0.0) > _CATALOGUE_MAG:
            notes.append(f"It sees past the catalogue, which ends at G = {_CATALOGUE_MAG:g}.")
        if self.design.exposure_s > 1 / self._optics.rate_hz:
            notes.append(
                "The exposure is longer than the frame period, so frames come more slowly."
            )
        if not sweep:
            notes.append("No exposure shows it enough stars.")
        impostors = (self.design._replace(exposure_s=e["exposure_s"]).impostors()[0] for e in sweep)
        if any(count > max(row["stars"], 1) for count, row in zip(impostors, sweep, strict=True)):
            notes.append("Hot pixels hinder blind solves at some exposures. See hot_pixel_share.")
        if self._gyro is None:
            notes.append("Give a gyro, as with --arw, for the filter's accuracy.")
        return notes


def _best(sweep: list[Record]) -> float | None:
    """Most sky solved blind, then most tracked, then the least error; of equals, the shortest."""
    for key in _SHARES:
        most = max((row[key] for row in sweep), default=0.0)
        sweep = [row for row in sweep if row[key] >= most - _SPARE_PERCENT]
    errors = [row["across_arcsec"] or row["frame_across_arcsec"] or math.inf for row in sweep]
    good = (row for row, e in zip(sweep, errors, strict=True) if e <= _SPARE_ACCURACY * min(errors))
    return next((row["exposure_s"] for row in good), None)


def _median(values: Floats) -> float:
    """One of the values, as some are infinite."""
    return float(np.sort(values)[len(values) // 2])


def _short(value: float, digits: int = 3) -> float | None:
    return float(f"{value:.{digits}g}") if math.isfinite(value) else None
