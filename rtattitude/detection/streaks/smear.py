"""How a turning camera moves the stars across its image."""

import math
from typing import NamedTuple

from rtattitude.arrays import Floats
from rtattitude.compiled import inner_kernel, kernel
from rtattitude.detection.stars import X, Y
from rtattitude.geometry import camera
from rtattitude.geometry.camera import Lens
from rtattitude.geometry.vector import Vector


class Smear(NamedTuple):
    lens: Lens
    rotvec_rad: Vector  # about the camera's axes, during the exposure
    x0_px: float = 0.0  # where on the sensor the image starts
    y0_px: float = 0.0

    @classmethod
    def uniform(cls, x_px: float, y_px: float) -> "Smear":
        """The same streak everywhere: a slight turn of a very long lens."""
        return cls(Lens(1.0, 1.0, 1e9, 0.0, 1.0), (y_px / 1e9, -x_px / 1e9, 0.0))

    def longest_px(self, width_px: int, height_px: int) -> float:
        corners = ((x, y) for x in (0.0, float(width_px)) for y in (0.0, float(height_px)))
        return max(math.hypot(*streak_at(self, x, y)) for x, y in corners)


@kernel
def streak_at(smear: Smear, x_px: float, y_px: float) -> tuple[float, float]:
    """From one end to the other, for a star whose middle is at this pixel of the image."""
    ray = camera.back_project(smear.lens, x_px + smear.x0_px, y_px + smear.y0_px)
    of_x, of_y = camera.pixel_gradients(smear.lens, ray)
    x, y, z = smear.rotvec_rad
    return of_x[0] * x + of_x[1] * y + of_x[2] * z, of_y[0] * x + of_y[1] * y + of_y[2] * z


@inner_kernel
def unrolled(stars: Floats, lens: Lens, rate_rad_s: Vector, line_time_s: float) -> None:
    """For a rolling shutter: move each star to where it was when the middle row was exposed."""
    per_second = Smear(lens, rate_rad_s, 0.0, 0.0)
    for star in range(len(stars)):
        speed_x, speed_y = streak_at(per_second, stars[star, X], stars[star, Y])
        late_s = (stars[star, Y] - (lens.height_px - 1) / 2) * line_time_s
        stars[star, X] -= speed_x * late_s
        stars[star, Y] -= speed_y * late_s
