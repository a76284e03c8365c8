"""Why a frame has no solution, and what to try."""

import math

from rtattitude.arrays import Floats
from rtattitude.compiled import inner_kernel
from rtattitude.detection.diagnosis import Diagnosis
from rtattitude.detection.stars import X, Y
from rtattitude.starid.lost_in_space.blind import LEAST_STARS

NARROWEST_DEG = 1.8  # for the built-in catalogue
_SATURATED_SHARE = 0.2


def why_unsolved(
    stars: int,
    fov_deg: float | tuple[float, float],
    frame: Diagnosis | None = None,
    is_deep: bool = False,
) -> str:
    """`fov_deg` is the field, or the range that was tried. `frame` is what its pixels show."""
    found = f"found {stars} star{'' if stars == 1 else 's'}"
    if stars < LEAST_STARS:
        what = f"{found}, and a blind solve needs {LEAST_STARS}."
        advice = "Check the focus, or try a longer exposure."
    elif isinstance(fov_deg, tuple):
        fields = "any field from {:.3g}° to {:.3g}° wide".format(*fov_deg)
        what = f"{found}, but no pattern among them matches the sky at {fields}."
        advice = "Check that they are stars. If the field is narrower, give its width."
    else:
        what = f"{found}, but no pattern among them matches the sky at a field {fov_deg:.3g}° wide."
        advice = "Check the field's width, and that they are stars."
        if fov_deg < NARROWEST_DEG and not is_deep:
            advice = (
                f"The built-in stars, to G = 10, are too few below about {NARROWEST_DEG:g}°. "
                "`solve` takes a deeper catalogue: give --catalogue, or install astrometry.net's "
                "index (on Debian, astrometry-data-tycho2-07)."
            )

    if frame and frame.saturated_share > _SATURATED_SHARE:
        advice = (
            f"The frame is {100 * frame.saturated_share:.0f} % saturated; try a shorter exposure."
        )
    elif frame and frame.trail_px:
        length_px = math.hypot(*frame.trail_px)
        advice = f"The stars are trailed by {length_px:.0f} px; try a shorter exposure."
    return f"{what} {advice}"


def why_misplaced(stars: Floats, width_px: float, height_px: float) -> str | None:
    """A list with another origin would solve, and be wrong by the offset."""
    outside = _count_outside(stars, width_px, height_px)
    if 5 * outside <= len(stars):
        return None
    return (
        f"{outside} of {len(stars)} stars lie outside the {width_px:.0f} × {height_px:.0f} image. "
        "Check its size, and that pixel (0, 0) is the first pixel, not the centre."
    )


@inner_kernel
def _count_outside(stars: Floats, width_px: float, height_px: float) -> int:
    outside = 0
    for star in range(len(stars)):
        outside += not (-3 < stars[star, X] < width_px + 2 and -3 < stars[star, Y] < height_px + 2)
    return outside


def why_mirrored(configured: bool) -> str:
    """Which axis is flipped decides the mount, and the stars can't tell. So the user must."""
    return f"the stars match only in a mirror. Set mirrored = {str(not configured).lower()}."
