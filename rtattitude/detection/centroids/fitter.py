"""Chooses the model that a frame's stars are fitted with, if any."""

import math
from dataclasses import dataclass

import numpy as np

from rtattitude.arrays import Floats, Singles
from rtattitude.detection.centroids.centroid import Optics
from rtattitude.detection.centroids.model_fit import (
    FITTED_WIDTH,
    CentroidMethod,
    PsfModel,
    fit_stars,
)
from rtattitude.detection.centroids.psf import psf_from_stars
from rtattitude.detection.pixels import Pixels
from rtattitude.geometry.median import median

# Stars of less variance than this, 1.7 px wide, are so coarsely sampled that a fit does better
# than windowed moments. It takes five times as long, so a coarse search goes without.
_SHARP_WIDTH = 0.6
_SURVEYED_STARS = 15
_NO_PSF = np.empty((0, 0))


@dataclass(frozen=True)
class Fitter:
    method: CentroidMethod = CentroidMethod.AUTO
    psf: PsfModel | None = None
    shot: float | None = None  # counts per electron, if known

    def is_wanted(self, optics: Optics, coarse: bool) -> bool:
        is_sharp = (optics.minor + optics.major) / 2 < _SHARP_WIDTH
        return self.method != CentroidMethod.AUTO or (is_sharp and not coarse)

    def model_for_frame(
        self, pixels: Pixels, stars: Floats, noise_map: Singles, optics: Optics
    ) -> PsfModel:
        # Coma and aliasing pass for shot noise. No real sky's noise is under two electrons.
        shot = optics.shot if self.shot else min(optics.shot, float(noise_map.mean()) / 2)
        if self.psf is not None:
            return self.psf._replace(shot=shot)
        # The pixels' own width adds a twelfth to the variance that moments see.
        width_px = math.sqrt((optics.minor + optics.major) / 2 - 1 / 12)
        model = PsfModel(_NO_PSF, 1.0, width_px, 0.5, shot)
        if len(stars):
            brightest = fit_stars(pixels, stars[:_SURVEYED_STARS], noise_map, model, False)
            width_px = median(brightest[:, FITTED_WIDTH].copy())
            model = model._replace(width_px=width_px, width_freedom=0.1)
        if self.method != CentroidMethod.PSF:
            return model
        fitted = fit_stars(pixels, stars, noise_map, model, False)
        return psf_from_stars(pixels, fitted, noise_map, model)

    def model_for_one_star(self, pixels: Pixels, width_px: float) -> PsfModel:
        model = self.psf or PsfModel(_NO_PSF, 1.0, width_px, 1.0, 0.0)
        return model._replace(shot=(self.shot or 0.0) / pixels.unit)

    def fitted(
        self, pixels: Pixels, stars: Floats, noise_map: Singles, model: PsfModel | None
    ) -> Floats:
        if model is None:
            return stars
        table = fit_stars(pixels, stars, noise_map, model, self.method == CentroidMethod.MOMENT)
        return table[:, :FITTED_WIDTH]
