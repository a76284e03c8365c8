"""A config's camera, whose images are prepared as the service prepares its frames."""

import math

import numpy as np
from numpy.typing import ArrayLike

from rtattitude.config.settings import Config
from rtattitude.detection.finder import Finder
from rtattitude.detection.pixels import Pixels, as_pixels
from rtattitude.errors import InputError
from rtattitude.formats.images.reader import as_counts
from rtattitude.service.camera.frames import FrameReader
from rtattitude.service.sensors import distortion_of, lens_of


class CalibratedCamera:
    def __init__(self, config: Config, name: str | None) -> None:
        names = list(config.cameras)
        if not names:
            raise InputError("the config has no camera. Add a [cameras.<name>] table.")
        if name not in names and (name is not None or len(names) > 1):
            cause = "several cameras" if name is None else f"no cameras.{name:.64}"
            raise InputError(
                f"the config has {cause}. Name one of its cameras: {', '.join(names)}."
            )
        self.settings = settings = config.cameras[name or names[0]]
        self.lens, self.distortion = lens_of(settings), distortion_of(settings)
        self._reader = FrameReader(name or names[0], settings)

    def pixels_of(
        self, image: ArrayLike, exposure_s: float | None, temperature_c: float | None
    ) -> Pixels:
        """With no exposure, the dark is taken as it is."""
        given = self.settings.pixels
        if not given.corrects_counts:
            return as_pixels(image)
        if exposure_s is not None and not 0 <= exposure_s < math.inf:
            raise InputError(f"exposure_s must be zero or more; got {exposure_s!r}")
        exposure_s = (given.dark_exposure_s or 0.0) if exposure_s is None else exposure_s
        return self._reader.pixels_of(as_counts(np.asarray(image)), exposure_s, temperature_c)

    def new_finder(self, most_stars: int) -> Finder:
        finder = self._reader.new_finder(most_stars)
        finder.avoid(self._reader.bad_places_px)
        return finder
