"""Lateral colour: a lens has its own scale for each star (Stephenson 2016, equation 4)."""

from rtattitude.arrays import Floats
from rtattitude.compiled import inner_kernel
from rtattitude.geometry.camera import Lens
from rtattitude.starid.chart import COLOUR
from rtattitude.starid.pose import PAIR_STAR, PAIR_X, PAIR_Y


@inner_kernel
def decolour(pairs: Floats, chart_stars: Floats, lens: Lens, scale_per_mag: float) -> None:
    """Move each named star to where it would be if it had the Sun's colour."""
    for pair in range(len(pairs)):
        excess = scale_per_mag * chart_stars[int(pairs[pair, PAIR_STAR]), COLOUR]
        pairs[pair, PAIR_X] -= excess * (pairs[pair, PAIR_X] - (lens.width_px - 1) / 2)
        pairs[pair, PAIR_Y] -= excess * (pairs[pair, PAIR_Y] - (lens.height_px - 1) / 2)
