"""The report of a reconstruction."""

from collections.abc import Sequence

import numpy as np

from rtattitude.arrays import Floats
from rtattitude.formats.histories.columns import (
    BIAS,
    BIAS_SIGMA,
    DRIFT,
    DRIFT_SIGMA,
    P_VALUES,
    SIGMAS,
    Rows,
)
from rtattitude.formats.report_page import AXES, DOTS, ReportPage, TimeAxis
from rtattitude.ground.reconstruct.outputs.digest import Digest
from rtattitude.ground.reconstruct.outputs.intervals import Interval
from rtattitude.ground.reconstruct.outputs.star_table import Star
from rtattitude.ground.reconstruct.records import Flag

_MOST_LINES = 40


def write_report(
    page: ReportPage,
    summary: Sequence[tuple[str, str]],
    digest: Digest,
    intervals: list[Interval],
    stars: list[Star],
    sensors: list[str],
) -> None:
    rows, time = digest.rows.rows, TimeAxis(digest.rows.rows["t_ns"])
    page.table(summary)
    _pointing(page, rows, time)
    _quality(page, rows, time, intervals, digest)
    if fixes := digest.fixes.rows:
        _fixes(page, fixes, time, sensors)
    if "p_x" in rows:
        page.section(
            "Goodness of fit", "A value near zero says that a line is too simple for that window."
        )
        _series(page, rows, time, [("p-value", P_VALUES, ("X", "Y", "Z", "combined"))])
    if np.any([rows[name] for name in BIAS]):
        page.section("Gyro bias", "In body axes, with one sigma.")
        _banded(page, rows, time, BIAS, BIAS_SIGMA, [f"{axis}, °/h" for axis in "XYZ"])
    if DRIFT[0] in rows:
        page.section("The instrument's drift", "From the fiducial lights, with one sigma.")
        _banded(page, rows, time, DRIFT, DRIFT_SIGMA, ["dy, mm", "dz, mm", "dtheta, °"])
    if stars:
        _stars(page, stars)
    if "lat_deg" in rows:
        _track(page, rows, time)


def _series(
    page: ReportPage,
    rows: Rows,
    time: TimeAxis,
    plots: Sequence[tuple[str, Sequence[str], Sequence[str]]],
) -> None:
    with page.plots(", ".join(label for label, _, _ in plots), len(plots)) as panels:
        for panel, (label, names, legend) in zip(panels, plots, strict=True):
            for name, entry in zip(names, legend, strict=True):
                panel.plot(time(rows["t_ns"]), rows[name], label=entry, **DOTS)
            panel.set(ylabel=label)
            panel.ticklabel_format(axis="y", useOffset=False)
        panels[-1].set(xlabel=time.label)


def _banded(
    page: ReportPage,
    rows: Rows,
    time: TimeAxis,
    names: Sequence[str],
    sigmas: Sequence[str],
    labels: Sequence[str],
) -> None:
    with page.plots(", ".join(labels), len(names), height_in=1.5) as panels:
        for panel, name, sigma, label in zip(panels, names, sigmas, labels, strict=True):
            t = time(rows["t_ns"])
            panel.fill_between(
                t, rows[name] - rows[sigma], rows[name] + rows[sigma], alpha=0.25, linewidth=0
            )
            panel.plot(t, rows[name], **DOTS)
            panel.set(ylabel=label)
        panels[-1].set(xlabel=time.label)


def _pointing(page: ReportPage, rows: Rows, time: TimeAxis) -> None:
    page.section("Pointing")
    views = [
        ("ra_deg", "dec_deg", "RA, °", "Dec, °"),
        ("az_deg", "el_deg", "azimuth, °", "elevation, °"),
    ]
    views = [view for view in views if view[0] in rows]
    with page.plots("The boresight's path", 1, len(views), height_in=3.6) as panels:
        for panel, (across, up, x_label, y_label) in zip(panels, views, strict=True):
            dots = panel.scatter(
                _unsplit(rows[across]), rows[up], c=time(rows["t_ns"]), s=3, linewidths=0
            )
            panel.set(xlabel=x_label, ylabel=y_label)
            panel.ticklabel_format(useOffset=False)
        panels[0].invert_xaxis()
        panels[-1].figure.colorbar(dots, ax=panels[-1], label=time.label.partition(" from")[0])
    angles = {name: _unsplit(rows[f"{name}_deg"]) for name in ("ra", "roll")}
    rates = [f"rate_{axis}_deg_s" for axis in "xyz"]
    plots = [("RA, °", ["ra"], [""]), ("Dec, °", ["dec_deg"], [""]), ("roll, °", ["roll"], [""])]
    _series(page, rows | angles, time, [*plots, ("rate, °/s", rates, AXES)])


def _quality(
    page: ReportPage, rows: Rows, time: TimeAxis, intervals: list[Interval], digest: Digest
) -> None:
    page.section(
        "Uncertainty and quality",
        "Each point has the worst sigma, and all the flags, of the rows near it.",
    )
    flags, t = sorted(digest.flagged), time(rows["t_ns"])
    with page.plots("Sigmas, flags and intervals", 2, height_in=2.3) as (sigmas, marks):
        for name, axis in zip(SIGMAS, AXES, strict=True):
            sigmas.plot(t, rows[name], label=axis, **DOTS)
        sigmas.set(yscale="log", ylabel="sigma, ″")
        for line, kind in enumerate(("good", "stable")):
            spans = [(time(a), time(b) - time(a)) for each, a, b, *_ in intervals if each == kind]
            marks.broken_barh(spans, (line - 0.3, 0.6), color="tab:green")
        for line, flag in enumerate(flags, 2):
            marked = t[rows["flags"] & flag != 0]
            marks.plot(marked, np.full(len(marked), line), "|", color="tab:red")
        names = ["good time", "stable", *(str(flag.name).lower() for flag in flags)]
        marks.set(
            yticks=range(len(names)),
            yticklabels=names,
            ylim=(len(names) - 0.4, -0.6),
            xlabel=time.label,
        )
    aspect = [each for each in intervals if each.kind == "aspect"]
    more = f"These are the longest of {len(aspect)}." * (len(aspect) > _MOST_LINES)
    page.section(
        "Intervals",
        f"Each has one mode and configuration. {more}",
    )
    longest = sorted(sorted(aspect, key=lambda each: each.start_ns - each.stop_ns)[:_MOST_LINES])
    lines = [
        (str(np.datetime64(a, "ns"))[:23], f"{(b - a) * 1e-9:.1f}", *rest[:3])
        for _, a, b, *rest in longest
    ]
    page.table(lines, ("From (UTC)", "Seconds", "Mode", "Gyro", "Fixes from"))


def _fixes(page: ReportPage, fixes: Rows, time: TimeAxis, sensors: list[str]) -> None:
    page.section(
        "Fixes",
        "Each fix's own attitude, less the history's. A pattern points to a mount or a clock.",
    )
    columns = {**{axis: f"{axis.upper()}, ″" for axis in "xyz"}, "stars": "stars used"}
    with page.plots("The fixes' residuals and star counts", len(columns), height_in=1.5) as panels:
        for panel, (name, label) in zip(panels, columns.items(), strict=True):
            for rank in np.unique(fixes["rank"]).tolist():
                own, entry = fixes["rank"] == rank, sensors[rank] if name == "x" else ""
                panel.plot(time(fixes["t_ns"][own]), fixes[name][own], label=entry, **DOTS)
            panel.set(ylabel=label)
        panels[-1].set(xlabel=time.label)


def _stars(page: ReportPage, stars: list[Star]) -> None:
    suspects = [star for star in stars if star.suspect]
    page.section("Stars", f"{len(stars)} were named, and {len(suspects)} are suspect.")
    with page.plots("Each star's offset and magnitude", 1, 2, height_in=3.6) as (
        places,
        brightness,
    ):
        for group, style in (
            (stars, DOTS),
            (
                suspects,
                {"linestyle": "none", "marker": "x", "color": "tab:red", "label": "suspect"},
            ),
        ):
            if not group:
                continue
            magnitudes = np.array([star.catalogue_mag for star in group])
            places.plot(
                [star.east_arcsec for star in group], [star.north_arcsec for star in group], **style
            )
            brightness.plot(magnitudes, [star.observed_mag for star in group] - magnitudes, **style)
        places.set(xlabel="mean offset to the east, ″", ylabel="to the north, ″")
        brightness.set(xlabel="catalogue magnitude, G", ylabel="observed, less the catalogue's")
    if suspects:
        lines = [
            (
                s.camera,
                f"{s.ra_deg:.5f}",
                f"{s.dec_deg:.5f}",
                f"{s.catalogue_mag:.2f}",
                f"{s.observed_mag:.2f}",
                f"{np.hypot(s.east_arcsec, s.north_arcsec):.1f}",
                s.suspect,
            )
            for s in suspects[:_MOST_LINES]
        ]
        page.table(lines, ("Camera", "RA", "Dec", "G", "Observed", "Offset, ″", "Why"))


def _track(page: ReportPage, rows: Rows, time: TimeAxis) -> None:
    page.section("Track")
    is_filled, lon = rows["flags"] & Flag.GPS_FILLED != 0, _unsplit(rows["lon_deg"])
    with page.plots("The ground track and the height", 1, 2, height_in=3.2) as (ground, height):
        for own, label in ((~is_filled, "GPS"), (is_filled, "filled")):
            if own.any():
                ground.plot(lon[own], rows["lat_deg"][own], label=label, **DOTS)
                height.plot(time(rows["t_ns"][own]), rows["height_m"][own] / 1000, **DOTS)
        ground.set(xlabel="longitude, °", ylabel="latitude, °")
        height.set(xlabel=time.label, ylabel="height, km")
        for panel in (ground, height):
            panel.ticklabel_format(useOffset=False)
            panel.locator_params(axis="x", nbins=5)


def _unsplit(angles_deg: Floats) -> Floats:
    """On whichever of 0 to 360 and -180 to 180 keeps them closer together."""
    return min(
        (angles_deg + 180) % 360 - 180, angles_deg % 360, key=lambda each: round(np.ptp(each), 6)
    )
