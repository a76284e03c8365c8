"""The plots of a camera's calibration."""

from dataclasses import replace
from typing import Any

import numpy as np

from rtattitude.arrays import Array, Floats
from rtattitude.formats.report_page import ReportPage
from rtattitude.ground.calibrate.camera.lens_fit import LensFit
from rtattitude.ground.calibrate.camera.star_shapes import CELLS, Cell
from rtattitude.ground.calibrate.camera.zero_point import ZeroPoint

_MOST_ARROWS, _PHASE_BINS = 1_500, 10


def draw_lens(seen: Array, fit: LensFit, page: ReportPage) -> None:
    distortion, kept = fit.distortion, np.flatnonzero(fit.is_kept)
    page.section(
        "The lens",
        "On the left is what the calibration does beyond the field and k1. On the right is what is "
        "left at each star, which should show no pattern.",
    )
    with page.plots("the correction and the residuals across the image", 1, 2, 4.0) as (
        left,
        right,
    ):
        across, down = np.meshgrid(np.linspace(0, 2, 21), np.linspace(0, 2, 16))
        grid = np.column_stack([across.ravel(), down.ravel()]) * distortion.centre_px
        _arrows(
            left, grid, replace(distortion, phase_px=0 * distortion.phase_px).corrected(grid) - grid
        )
        shown = kept[:: -(-len(kept) // _MOST_ARROWS)]
        _arrows(right, seen["place_px"][shown], fit.residuals_px[shown])

    page.section(
        "Within a pixel",
        "The centroids' bias against where they fall in a pixel: the stars' mean, and the fit.",
    )
    places_px, weights = seen["place_px"][kept], 1 / fit.variances_px2[kept]
    biases_px = fit.residuals_px[kept] - (distortion.phases(places_px) * distortion.phase_px).sum(
        axis=2
    )
    phases = np.linspace(0, 1, 100)
    curves = -(distortion.phases(np.column_stack([phases, phases])) * distortion.phase_px).sum(
        axis=2
    )
    with page.plots("the bias within a pixel", 1, 2, 2.6) as panels:
        for axis, panel in enumerate(panels):
            bins = (places_px[:, axis] % 1 * _PHASE_BINS).astype(np.int64)
            totals = np.bincount(bins, weights, _PHASE_BINS) + 1e-9
            means = np.bincount(bins, weights * biases_px[:, axis], _PHASE_BINS) / totals
            middles = (np.arange(_PHASE_BINS) + 0.5) / _PHASE_BINS
            panel.errorbar(middles, means, np.minimum(totals**-0.5, 0.3), fmt="o")
            panel.plot(phases, curves[:, axis])
            panel.set(xlabel=f"{'xy'[axis]}, from a pixel's centre", ylabel="px")

    page.section(
        "Residuals", "Along the radius against colour, and along the columns against flux."
    )
    outward = places_px - distortion.centre_px
    radial_px = (fit.residuals_px[kept] * outward).sum(axis=1) / np.hypot(*outward.T).clip(1)
    with page.plots("residuals against colour and flux", 1, 2, 2.6) as (left, right):
        left.plot(seen["colour"][kept], radial_px, ".", markersize=2)
        left.set(xlabel="BP − RP, from the Sun's", ylabel="px")
        right.semilogx(seen["flux"][kept], fit.residuals_px[kept, 1], ".", markersize=2)
        right.set(xlabel="flux", ylabel="px")


def draw_psf(cells: list[Cell], page: ReportPage) -> None:
    page.section(
        "The PSF", "The median star in each part of the image, with its widths at half height."
    )
    with page.plots("the PSF in nine parts of the image", CELLS, CELLS, 2.2) as panels:
        for panel in panels:
            panel.set_axis_off()
        for cell in cells:
            panel = panels[CELLS * cell.row + cell.column]
            panel.imshow(np.sqrt(cell.stamp.clip(0)), cmap="magma")
            panel.set_title(
                f"{cell.major_px:.2f} × {cell.minor_px:.2f} px, {cell.stars} stars",
                fontsize="small",
            )


def draw_photometry(seen: Array, found: ZeroPoint, page: ReportPage) -> None:
    page.section(
        "The zero point",
        f"How much fainter each star is than the fit has it. They scatter by "
        f"{found.scatter_mag:.2f} mag, and saturated ones curl up on the left.",
    )
    with page.plots("magnitude residuals", 1, 1, 2.6) as (panel,):
        panel.plot(seen["magnitude"], found.residuals_mag, ".", markersize=2)
        panel.set(xlabel="G", ylabel="mag", ylim=(-1.5, 1.5))


def _arrows(panel: Any, places_px: Floats, shifts_px: Floats) -> None:
    size_px = float(f"{max(np.percentile(np.hypot(*shifts_px.T), 90), 1e-3):.1g}")
    scale = size_px / (0.04 * np.ptp(places_px[:, 0]))
    arrows = panel.quiver(
        *places_px.T, *shifts_px.T, angles="xy", scale_units="xy", scale=scale, width=0.002
    )
    panel.quiverkey(arrows, 0.05, 1.03, size_px, f"{size_px:g} px", labelpos="E")
    panel.set_title(" ")
    panel.set_aspect("equal")
    panel.invert_yaxis()
