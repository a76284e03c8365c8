"""`calibrate gyro`: the noise settings, from a log at rest."""

import math
from functools import partial
from pathlib import Path

import numpy as np

from rtattitude.arrays import Floats
from rtattitude.config.settings import Config, GyroConfig
from rtattitude.formats.logs.reader import FlightLog
from rtattitude.formats.report_page import ReportPage
from rtattitude.ground.calibrate.flights import channel_rates, longest_flight, read_flight
from rtattitude.ground.calibrate.gyro.allan import (
    FLICKER_FLOOR,
    NoiseTerms,
    allan_deviation,
    fit_noise,
    longest_rest,
)
from rtattitude.ground.calibrate.result import NoCalibration, Result

_LEAST_S, _LEAST_SAMPLES = 0.5, 200
_MOST_BIAS_RAD_S = math.radians(5.0)
_DEG_H = math.degrees(3600.0)
_EARTH_DEG_H = 15.05
_LEAST_DRIFT_S = 100.0  # in less, what looks like drift is the mount settling
_MOST_MISFIT = 6.0
# The name of each of `Noise`'s terms, and what takes it to that unit.
_TERMS = {
    "quantum_arcsec": _DEG_H,
    "arw_deg_rth": math.degrees(60.0),
    "instability_deg_h": _DEG_H,
    "bias_walk_deg_h_rth": _DEG_H * 60,
}


def calibrate_gyro(logs: FlightLog, config: Config, name: str, folder: Path) -> Result:
    alone = Config(vehicle=config.vehicle).model_copy(update={"gyros": {name: config.gyros[name]}})
    with read_flight(logs, alone, folder) as (intake, _):
        t_ns, rates = channel_rates(longest_flight(intake))
    rest, whole_s = longest_rest(t_ns, rates), (t_ns[-1] - t_ns[0]) * 1e-9
    still_ns, still = t_ns[rest], rates[rest]
    span_s = float(still_ns[-1] - still_ns[0]) * 1e-9 if len(still) else 0.0
    if span_s < _LEAST_S or len(still) < _LEAST_SAMPLES:
        raise NoCalibration(
            f"the gyro is at rest for only {span_s:.1f} s and {len(still)} samples on end, in "
            f"{whole_s:.1f} s. Record it at rest: a minute for its noise, hours for its drift."
        )
    if abs(means := still.mean(axis=0)).max() > _MOST_BIAS_RAD_S:
        raise NoCalibration(
            f"it reads a steady {np.degrees(abs(means).max()):.3g}°/s, which is no bias. "
            "Record it standing still, and check that its rates are in rad/s."
        )
    if (flat := np.flatnonzero(np.ptp(still, axis=0) == 0)).size:
        raise NoCalibration(
            f"axis {flat[0]} never changes: it is stuck, or too coarse to show noise"
        )

    steps_ns = np.diff(still_ns)  # a lost sample is passed over, and its neighbours joined
    tau_s, deviations = allan_deviation(
        still, steps_ns[steps_ns < 1.5 * np.median(steps_ns)].mean() * 1e-9
    )
    noises = [fit_noise(tau_s, each, span_s) for each in deviations.T]
    result, from_s = Result(f"gyros.{name}"), (still_ns[0] - t_ns[0]) * 1e-9
    text = f"{span_s:.1f} s from {from_s:.1f} s into the log's {whole_s:.1f} s"
    result.summary.append(("at rest", f"{text}, at {1 / tau_s[0]:.4g} Hz"))
    result.settings = {
        "gyros": {name: _settings(result, noises, means, config.gyros[name], span_s)}
    }
    if (misfit := max(each.misfit for each in noises)) > _MOST_MISFIT:
        result.summary.append(
            ("warning", f"a hump of {misfit:.0f} sigma in the curve shows vibration or sway")
        )
    result.sections.append(partial(_draw, tau_s, deviations, noises, still, span_s))
    return result


def _settings(
    result: Result, noises: list[NoiseTerms], means: Floats, given: GyroConfig, span_s: float
) -> dict[str, float]:
    """The filter has one figure for all the axes, so each is the worst."""
    found = np.array([each[:4] for each in noises]) * np.array(list(_TERMS.values()))[:, None]
    values, is_clear = found[..., 0], found[..., 0] > 3 * found[..., 1]
    for axis in range(len(noises)):
        for k, term in enumerate(_TERMS):
            result.note(f"axis{axis}_{term}", values[axis, k], found[axis, k, 1], is_clear[axis, k])
    _, arw, instability, walk = values.T
    cure = "Record it for longer, on something solid"
    if not is_clear[:, 1].any():
        raise NoCalibration(f"in {span_s:.1f} s, rounding or motion hides its noise. {cure}.")
    for axis in np.flatnonzero(~is_clear[:, 1]).tolist():
        result.undetermined.append(f"the noise of axis {axis}, under rounding or motion. {cure}")
    worst = arw[is_clear[:, 1]].max()
    settings = {"arw_deg_rth": float(f"{worst:.3g}")}
    result.summary.append(("arw_deg_rth", ", ".join(f"{v:.3g} ± {s:.1g}" for v, s in found[:, 1])))

    # The filter has no flicker noise. This walk gives its curve the same floor, in hours.
    as_walk = (FLICKER_FLOOR * instability) ** 2 * 3**0.5 / (2 * worst)
    walks = np.maximum(walk * is_clear[:, 3], as_walk * is_clear[:, 2])
    if walks.any() and span_s > _LEAST_DRIFT_S:
        settings["bias_walk_deg_h_rth"] = float(f"{walks.max():.3g}")
        result.summary.append(("bias walk", f"{walks.max():.3g} °/h per √h, with any flicker"))
    else:
        result.undetermined.append(
            f"bias_walk_deg_h_rth, which is left as it is: {max(20 * span_s / 3600, 2):.0f} h "
            "at rest, at a steady temperature, should show it"
        )

    means_deg_h = means * _DEG_H
    result.summary.append(("mean, °/h", ", ".join(f"{each:.4g}" for each in means_deg_h)))
    if (beyond := abs(means_deg_h).max() - _EARTH_DEG_H) > given.bias_deg_h:
        settings["bias_deg_h"] = float(f"{beyond:.3g}")
    result.undetermined.append(
        f"bias_deg_h, {'raised to cover this run' if 'bias_deg_h' in settings else 'left as it is'}"
        ": it is the spread of the mean over many switch-ons, less the Earth's 15 °/h"
    )
    return settings


def _draw(
    tau_s: Floats,
    deviations: Floats,
    noises: list[NoiseTerms],
    rates: Floats,
    span_s: float,
    page: ReportPage,
) -> None:
    page.section(
        "Allan deviation", "Points are measured, and lines are the fits. Below is their ratio."
    )
    with page.plots("the Allan deviation of each axis", 2, 1, 2.8) as (curves, ratios):
        for axis, (measured, noise) in enumerate(zip(deviations.T, noises, strict=True)):
            fitted, colour = noise.deviation(tau_s), f"C{axis}"
            errors = measured * np.sqrt(tau_s / (2 * span_s))
            curves.errorbar(
                tau_s, measured * _DEG_H, errors * _DEG_H, fmt=f".{colour}", label=f"axis {axis}"
            )
            curves.loglog(tau_s, fitted * _DEG_H, colour)
            ratios.errorbar(tau_s, measured / fitted, errors / fitted, fmt=f".-{colour}")
        curves.set(ylabel="°/h")
        ratios.set(xlabel="averaging time, s", ylabel="measured over fitted")
    page.section("The rates", "Means of equal parts of the time at rest, less their own.")
    size = max(len(rates) // 400, 1)
    means = rates[: len(rates) // size * size].reshape(-1, size, rates.shape[1]).mean(axis=1)
    with page.plots("the rates at rest", 1, 1, 2.4) as (panel,):
        panel.plot(
            np.linspace(0, span_s, len(means)), (means - means.mean(axis=0)) * _DEG_H, linewidth=0.7
        )
        panel.set(xlabel="s", ylabel="°/h")
