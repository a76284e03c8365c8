"""The page of a diagnosis."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from rtattitude.formats.report_page import AXES, DOTS, ReportPage, TimeAxis
from rtattitude.geometry.vector import ARCSEC
from rtattitude.ground.diagnose.coarse import draw_coarse
from rtattitude.ground.diagnose.defects import arw_deg_rth, shared_sizes, vibration_lines
from rtattitude.ground.diagnose.job import RigDiagnosis
from rtattitude.ground.diagnose.survey import CoarseSurvey, GyroSurvey, SensorSurvey
from rtattitude.mekf.clock_prior import Clock
from rtattitude.service.estimator.calibration import gyro_estimate

_SCATTERS = {"seeing_arcsec": "seeing, ″", "unstated_noise": "unstated noise, in sigmas"}


def summary_of(found: RigDiagnosis) -> Iterator[tuple[str, str]]:
    across = f", {found.across_arcsec:.2g}″ across the boresight" if found.across_arcsec else ""
    yield "flight", f"{found.duration_s:.0f} s, {found.resets} resets{across}"
    for each in found.defects:
        yield each.name, f"{each.sensor}: {each.what} ({_percent(each.share)})"
    if not found.defects:
        yield "defects", "none found"
    if found.advice:
        yield "best change", found.advice
    yield from (("caution", text) for text in found.cautions)


def write_page(page: ReportPage, found: RigDiagnosis) -> None:
    survey = found.survey
    heard = [each for each in survey.aiding if each.innovations.rows]
    time = TimeAxis(np.concatenate([each.innovations.rows["t_ns"] for each in heard]))
    page.table(summary_of(found))
    if found.budget:
        _budget(page, found)
    for each in heard:
        if isinstance(each, CoarseSurvey):
            draw_coarse(page, each, time)
            continue
        _innovations(page, each, time)
        if each.state:
            _clock_and_scatter(page, each, time)
    for gyro in survey.gyros:
        if gyro.spectrum.segments:
            _gyro_spectrum(page, gyro)
        if gyro.state:
            _gyro_bias(page, gyro, time)
    if found.events:
        page.section("Events", "The first that the filter told of, other than changes of mode.")
        page.table((str(np.datetime64(e.t_ns or "NaT", "ns"))[:23], e.text) for e in found.events)


def _budget(page: ReportPage, found: RigDiagnosis) -> None:
    page.section(
        "Error budget",
        "The share of the variance across the boresight that each change would take away, by "
        "itself. They don't add up: with less of one noise, the filter leans less on the other.",
    )
    with page.plots("The error budget", 1, height_in=0.3 + 0.25 * len(found.budget)) as (panel,):
        colours = ["tab:red" if each in found.defects else "tab:blue" for each in found.budget]
        panel.barh(range(len(colours)), [each.share * 100 for each in found.budget], color=colours)
        panel.set_yticks(range(len(colours)), [each.name for each in found.budget])
        panel.set(xlabel="% of the variance; defects are red", xlim=(0, 100))
        panel.invert_yaxis()
    lines = [(e.name, e.sensor, e.what, e.cure, _percent(e.share)) for e in found.budget]
    page.table(lines, ("Name", "Sensor", "Source", "Change", "Saves"))


def _innovations(page: ReportPage, each: SensorSurvey, time: TimeAxis) -> None:
    rows, settled = each.innovations.rows, each.innovations.settled
    t, is_fused = time(rows["t_ns"]), rows["is_fused"]
    counts = ", ".join(f"{count} {kind.value}" for kind, count in each.verdicts.items() if count)
    nis = settled["nis_per_dof"][settled["is_fused"]]
    page.section(
        f"{each.name}: innovations",
        f"Each fix less the filter's prediction, with 2 sigma. Of its fixes: {counts}."
        + (f" The mean NIS is {nis.mean():.2f} a degree of freedom." if len(nis) else ""),
    )
    with page.plots(f"The innovations of {each.name}", 3, height_in=1.5) as panels:
        for axis, (panel, label) in enumerate(zip(panels, AXES, strict=True)):
            values, bound = (
                rows["rotvec_rad"][:, axis] / ARCSEC,
                2 * rows["sigma_rad"][:, axis] / ARCSEC,
            )
            reach = 3 * np.quantile(settled["sigma_rad"][:, axis], 0.9) * 2 / ARCSEC
            panel.fill_between(t, -bound, bound, alpha=0.25, linewidth=0)
            panel.plot(t[is_fused], values[is_fused], **DOTS)
            if not is_fused.all():
                shown = values[~is_fused].clip(-0.95 * reach, 0.95 * reach)
                panel.plot(t[~is_fused], shown, "x", color="tab:red", label="rejected")
            panel.set(ylabel=f"{label}, ″", ylim=(-reach, reach))
        panels[-1].set(xlabel=time.label)
    if (spectrum := each.spectrum).segments:
        with page.plots(f"The spectrum of the innovations of {each.name}", 1) as (panel,):
            # The lowest two have lost power to the removal of each segment's trend.
            relative = spectrum.density[2:] / (2 * spectrum.period_s)
            panel.semilogy(spectrum.frequencies_hz[2:], relative, label=AXES)
            panel.axhline(1.0, color="black", linestyle=":", label="white, as it should be")
            panel.set(xlabel="Hz", ylabel="power, over white", ylim=(0.03, max(30, relative.max())))


def _clock_and_scatter(page: ReportPage, each: SensorSurvey, time: TimeAxis) -> None:
    rows, label = each.learned.rows, _SCATTERS[each.sensor.scatter.name]
    clock, t, (jitter_s, scatter) = Clock(*rows["clock"].T), time(rows["t_ns"]), shared_sizes(each)
    plots: list[tuple[str, Any, Any]] = [
        (
            "time offset, ms",
            (each.settings.time_offset_s + clock.offset_s) * 1e3,
            clock.offset_s2 * 1e6,
        ),
        ("drift, ppm", clock.drift * 1e6, clock.drift2 * 1e12),
        ("stamp jitter, ms", np.sqrt(rows["jitter_s2"]) * 1e3, 0 * t),
        (label, np.sqrt(rows["scatter2"]) / each.sensor.scatter.unit, 0 * t),
    ]
    page.section(f"{each.name}: clock and noise", "As the filter learned them, with one sigma.")
    last = [
        f"{values[-1]:+.2f} ± {abs(variances[-1]) ** 0.5:.2f}" for _, values, variances in plots[:2]
    ]
    page.table([(*last, f"{jitter_s * 1e3:.2f}", f"{scatter:.2f}")], [name for name, *_ in plots])
    later = slice(-len(each.learned.settled["t_ns"]), None)
    with page.plots(f"The clock and the noise of {each.name}", len(plots), height_in=1.3) as panels:
        for panel, (name, values, variances) in zip(panels, plots, strict=True):
            low, high = values - np.sqrt(abs(variances)), values + np.sqrt(abs(variances))
            panel.fill_between(t, low, high, alpha=0.25, linewidth=0)
            panel.plot(t, values, **DOTS)
            least, most = min(low[later].min(), 0.0), max(high[later].max(), 0.0)
            margin = 0.2 * (most - least) + 0.05
            panel.set(ylabel=name.replace(", ", ",\n"), ylim=(least - margin, most + margin))
        panels[-1].set(xlabel=time.label)


def _gyro_spectrum(page: ReportPage, gyro: GyroSurvey) -> None:
    spectrum, given = gyro.spectrum, gyro.settings.arw_deg_rth
    channels, measured = (
        [f"axis {k}" for k in range(len(gyro.settings.axes))],
        arw_deg_rth(spectrum),
    )
    floors = ", ".join(f"{each:.3g}" for each in measured)
    page.section(
        f"{gyro.name}: noise and vibration",
        f"The floor of the spectrum is the angle random walk: {floors} °/√h, against the config's "
        f"{given:g}. Below a few hertz it is the vehicle's own motion.",
    )
    with page.plots(f"The spectrum of {gyro.name}", 1, height_in=3.0) as (panel,):
        floor = np.degrees(np.sqrt(spectrum.density[1:] / 2)) * 60
        panel.loglog(
            spectrum.frequencies_hz[1:], floor.clip(given / 100), label=channels, linewidth=0.8
        )
        panel.axhline(given, color="black", linestyle=":", label="config")
        panel.set(xlabel="Hz", ylabel="as an angle random walk, °/√h")
    if lines := vibration_lines(spectrum):
        cells = [(f"{hz:.2f}", *(f"{size:.2f}" for size in sizes)) for hz, sizes in lines]
        page.table(cells, ("Line, Hz", *(f"{name}, ″" for name in channels)))


def _gyro_bias(page: ReportPage, gyro: GyroSurvey, time: TimeAxis) -> None:
    assert gyro.state
    rows, found = gyro.learned.settled, gyro_estimate(gyro.state)
    page.section(f"{gyro.name}: against the fixes", "In body axes.")
    pairs = {
        "bias per degree, °/h": (found.bias_deg_h_per_c, found.bias_sigma_deg_h_per_c),
        "scale error, ppm": (found.scale_ppm, found.scale_sigma_ppm),
        "misalignment, ″": (found.turn_arcsec, found.turn_sigma_arcsec),
    }
    page.table(
        (
            (name, *(_estimate(mean, sigma) for mean, sigma in zip(*pair, strict=True)))
            for name, pair in pairs.items()
        ),
        ("", *"XYZ"),
    )
    with page.plots(f"The bias and the noise of {gyro.name}", 2, height_in=1.5) as (bias, noise):
        bias.plot(time(rows["t_ns"]), rows["bias_rad_s"] / ARCSEC, label=list("XYZ"), **DOTS)
        bias.set(ylabel="bias, °/h")
        noise.plot(time(rows["t_ns"]), np.sqrt(rows["noise_scale"]), **DOTS)
        noise.set(ylabel="noise, over\nthe config's", xlabel=time.label, ylim=(0, None))


def _percent(share: float) -> str:
    return f"{math.floor(share * 100 + 0.5)} %"


def _estimate(mean: float, sigma: float) -> str:
    """To two figures of its sigma."""
    places = max(1 - math.floor(math.log10(sigma)), 0) if sigma else 0
    return f"{mean:+.{places}f} ± {sigma:.{places}f}"
