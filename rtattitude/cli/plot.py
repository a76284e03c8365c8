"""The picture that `solve --plot` draws."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from rtattitude.arrays import Array
from rtattitude.detection.pixels import as_pixels
from rtattitude.extras import needed
from rtattitude.formats.atomic import writing
from rtattitude.solution import MatchedStars, Solution
from rtattitude.starid.match import MOST_STARS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LARGEST_SIDE_PX = 1600
# Told apart by shape as well as by colour.
_MATCHED = {"marker": "o", "edgecolors": "#2ee66b", "facecolors": "none", "s": 110}
_UNMATCHED = {"marker": "s", "edgecolors": "#ffb000", "facecolors": "none", "s": 60}
_MISSED = {"marker": "x", "c": "#ff5ad5", "s": 60}


def draw(path: Path, name: str, image: Array, solution: Solution) -> None:
    stars = solution.stars
    figure = needed("matplotlib.figure", "--plot").Figure(figsize=(14, 8.5), layout="constrained")
    panels = figure.subplot_mosaic("FFFR;FFFM" if stars else "F")
    _draw_frame(panels["F"], image, solution)
    if stars:
        _draw_fit(panels["R"], panels["M"], stars)
        title = (
            f"RA {solution.ra_deg:.4f}°  Dec {solution.dec_deg:+.4f}°  "
            f"roll {solution.roll_deg:.3f}°  field {solution.fov_deg:.3f}°  "
            f"{solution.rms_arcsec:.1f}″ rms"
        )
    else:
        title = f"No solution: {solution.reason}"
    figure.suptitle(f"{name}\n{title}", parse_math=False, fontsize=11)
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=110, format="png")


def _draw_frame(axes: "Axes", image: Array, solution: Solution) -> None:
    grey = as_pixels(image).array
    (height, width), step = grey.shape, -(-max(grey.shape) // _LARGEST_SIDE_PX)
    # The brightest of each block, so that shrinking loses no star.
    rows, columns = height // step, width // step
    shown = (
        grey[: rows * step, : columns * step].reshape(rows, step, columns, step).max(axis=(1, 3))
    )
    low, high = np.percentile(shown, [2, 99.9])
    extent = (-0.5, columns * step - 0.5, rows * step - 0.5, -0.5)
    axes.imshow(shown, cmap="gray", vmin=low, vmax=max(high, low + 1), extent=extent)

    groups = []
    if stars := solution.stars:
        groups.append(("matched", np.column_stack([stars.x_px, stars.y_px]), _MATCHED))
        typical_px = max(float(np.hypot(stars.residual_x_px, stars.residual_y_px).mean()), 1e-3)
        times = float(f"{0.025 * width / typical_px:.1g}")
        tips = stars.x_px + times * stars.residual_x_px, stars.y_px + times * stars.residual_y_px
        lines = axes.plot(
            [stars.x_px, tips[0]], [stars.y_px, tips[1]], color="#4cc9ff", linewidth=1.2
        )
        lines[0].set_label(f"residuals × {times:g}")
    if work := solution._workings:
        groups.append(("found, not matched", work.unmatched_px(), _UNMATCHED))
        groups.append(("in the catalogue, missed", work.missed_px(), _MISSED))
    elif solution._unsolved is not None:
        groups.append(("found, not matched", solution._unsolved[:MOST_STARS], _UNMATCHED))
    for label, places, style in groups:
        axes.scatter(places[:, 0], places[:, 1], label=f"{label} ({len(places)})", **style)  # type: ignore[arg-type]
    axes.set(xlim=(-0.5, width - 0.5), ylim=(height - 0.5, -0.5), xlabel="x, px", ylabel="y, px")
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=4, frameon=False)


def _draw_fit(residuals: "Axes", magnitudes: "Axes", stars: MatchedStars) -> None:
    reach = 1.15 * max(np.abs([stars.residual_x_px, stars.residual_y_px]).max(), 0.01)
    residuals.scatter(stars.residual_x_px, stars.residual_y_px, s=14)
    residuals.set(xlim=(-reach, reach), ylim=(reach, -reach), aspect="equal")
    residuals.set(title="Residuals", xlabel="x, px", ylabel="y, px")
    magnitudes.scatter(stars.catalogue_mag, stars.measured_mag, s=14)
    magnitudes.axline((stars.catalogue_mag[0],) * 2, slope=1, color="grey", linewidth=0.8)
    magnitudes.set(title="Magnitudes", xlabel="Gaia G", ylabel="measured")
    for axes in (residuals, magnitudes):
        axes.grid(alpha=0.3)
