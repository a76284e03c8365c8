"""What counts as a defect, its size and its cure. docs/diagnose.md has the same table."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from rtattitude.arrays import Floats
from rtattitude.config.settings import CameraConfig
from rtattitude.geometry.vector import ARCSEC
from rtattitude.ground.diagnose.budget import AS_FLOWN, Change
from rtattitude.ground.diagnose.spectrum import SpectralLine, Spectrum
from rtattitude.ground.diagnose.survey import GyroSurvey, RigSurvey, SensorSurvey
from rtattitude.mekf import tuning
from rtattitude.mekf.clock_prior import Clock, after
from rtattitude.mekf.layout import BIAS, SCALE
from rtattitude.mekf.state import State
from rtattitude.navigation.outcome import Verdict
from rtattitude.sensors.camera.lens import CENTRE_X, K1, K2
from rtattitude.service.estimator.calibration import aiding_estimate, gyro_estimate
from rtattitude.service.priors import gyro_of
from rtattitude.service.sensors import lens_of

_LEAST_SHARE = 0.05  # of the variance, for a noise
CLEAR_SIGMAS = 4.0  # for what is estimated
_LEAST_DRIFT, _LEAST_OFFSET_S = 2e-6, 1e-3
_LEAST_DISTORTION_PX = 0.25
_LEAST_VIBRATION_HZ, _LEAST_VIBRATION_ARCSEC = 2.0, 0.5
# Less may be the mark of hard vibration, or of a lens whose axis is off the image's centre.
_LEAST_SCALE_ERROR, _LEAST_TILT_RAD = 0.002, math.radians(0.25)
_SKEW_SHARE, _UNNOTICED_SKEW_PX = 0.3, 0.03  # the first is of the vibration
_LEAST_NOISE_FACTOR = 1.5
LEAST_REJECTED = 0.05
_USUAL_FIXES = 0.95  # the rest have the largest variance, after outages and resets


class Finding(NamedTuple):
    """A defect, or a change that could be made to a sound rig."""

    name: str
    sensor: str
    sizes: dict[str, Any]
    what: str
    cure: str
    share: float  # of the variance across the boresight, which the cure would take away


class Shares:
    """The flight's error budget. With no gyro it has none, and all shares are zero."""

    def __init__(self, survey: RigSurvey) -> None:
        self._of: dict[Change, float] = {}
        self.across_arcsec: float | None = None
        if rows := survey.variances.settled:
            variances = rows["variances"]
            means = variances[variances[:, 0] <= np.quantile(variances[:, 0], _USUAL_FIXES)].mean(0)
            self._of = dict(zip(survey.budget.changes, (means / means[0]).tolist(), strict=True))
            self.across_arcsec = math.sqrt(means[survey.budget.changes.index(AS_FLOWN)]) / ARCSEC

    def __call__(self, name: str, rank: int | None = None) -> float:
        return max(self._of.get(Change(name, rank), 0.0), 0.0)


def defects_of(survey: RigSurvey, shares: Shares) -> list[Finding]:
    """The costliest first."""
    found: list[Finding] = []
    lines = [line for gyro in survey.gyros for line in vibration_lines(gyro.spectrum)]
    shake_rad = max((line.amplitudes.max() for line in lines), default=0.0) * ARCSEC
    for each in survey.sensors:
        found += _rejections(each, shares)
        if each.state:
            found += *_shared_noises(each, shares, shake_rad), *_clock(each, shares)
            found += _lens(each, each.state, shares)
    for gyro in survey.gyros:
        found += *_vibration(gyro, shares), *_bunching(gyro)
        wanders = list(_bias(gyro, gyro.state, shares)) if gyro.state else []
        found += *wanders, *_gyro_noise(gyro, shares, is_explained=bool(wanders))
        found += _gyro_scale(gyro, gyro.state, shares) if gyro.state else ()
    return sorted(found, key=lambda finding: -finding.share)


def upgrades_of(survey: RigSurvey, shares: Shares) -> list[Finding]:
    """What limits a rig that has no defect."""
    lines = [
        ("angle_walk", "the gyro's angle random walk", "use a gyro with half of it"),
        ("interval", "the time between fixes", "take them twice as often"),
        ("latency", "the fixes' latency", "get them to the filter in half the time"),
        ("repeating", "errors that repeat from fix to fix", "see `rtattitude calibrate camera`"),
    ]
    found = [Finding(name, "", {}, what, cure, shares(name)) for name, what, cure in lines]
    for each in survey.sensors:
        is_camera = isinstance(each.settings, CameraConfig)
        what = "centroid noise" if is_camera else "its stated noise"
        cure = "halve it, with more light or a longer lens" if is_camera else "halve it"
        share = shares("own_noise", each.sensor.rank)
        found.append(Finding("own_noise", each.name, {}, what, cure, share))
    return [finding for finding in found if finding.share]


def shared_sizes(each: SensorSurvey) -> tuple[float, float]:
    """The rms jitter in seconds, and scatter in the unit of its name, once they are learned."""
    rows = each.learned.settled
    scatter = math.sqrt(rows["scatter2"].mean()) / each.sensor.scatter.unit
    return math.sqrt(rows["jitter_s2"].mean()), scatter


def vibration_lines(spectrum: Spectrum) -> list[SpectralLine]:
    """From a spectrum of mean rates, with amplitudes of angle in arcseconds. The largest first."""
    lines = []
    for hz, rates in spectrum.lines(_LEAST_VIBRATION_HZ) if spectrum.segments else ():
        lines.append(
            SpectralLine(hz, rates / (2 * math.pi * hz * np.sinc(hz * spectrum.period_s) * ARCSEC))
        )
    lines = [line for line in lines if line.amplitudes.max() > _LEAST_VIBRATION_ARCSEC]
    return sorted(lines, key=lambda line: -line.amplitudes.max())


def arw_deg_rth(spectrum: Spectrum) -> Floats:
    """Each channel's, from its quietest octave: motion is below that, and quantisation above."""
    hz, top_hz = spectrum.frequencies_hz, 1 / (8 * spectrum.period_s)
    tops_hz = [top_hz / 2**k for k in range(8) if k == 0 or top_hz / 2**k >= 2.0]
    octaves = [spectrum.density[(top / 2 <= hz) & (hz <= top)] for top in tops_hz]
    floor = np.min([np.median(octave, axis=0) for octave in octaves], axis=0)
    return np.degrees(np.sqrt(floor / 2)) * 60


def _rejections(each: SensorSurvey, shares: Shares) -> Iterator[Finding]:
    counts = {kind.value: count for kind, count in each.verdicts.items() if not kind.is_good}
    counts = {kind: count for kind, count in counts.items() if count}
    if sum(counts.values()) > LEAST_REJECTED * each.verdicts.total():
        lost, commonest = (
            sum(counts.values()) / each.verdicts.total(),
            max(counts, key=counts.__getitem__),
        )
        cure = {
            Verdict.UNIDENTIFIED.value: "look for cloud, glare, bad focus or too short an exposure",
            Verdict.GATED.value: "look for a loose mount, a stepping clock or false locks",
            Verdict.FROZEN.value: "find why it sends the same again",
        }[commonest]
        what = f"the loss of {lost * 100:.0f} % of its fixes (mostly {commonest})"
        share = shares("rejected_fixes", each.sensor.rank)
        yield Finding("rejected_fixes", each.name, {"lost": lost} | counts, what, cure, share)


def _shared_noises(each: SensorSurvey, shares: Shares, shake_rad: float) -> Iterator[Finding]:
    (jitter_s, scatter), rank = shared_sizes(each), each.sensor.rank
    is_camera = isinstance(each.settings, CameraConfig)
    if (share := shares("stamp_jitter", rank)) > _LEAST_SHARE and not _is_skew(each, shake_rad):
        what = f"stamp jitter of {jitter_s * 1e3:.2g} ms"
        cure = f"trigger the {'camera' if is_camera else 'sensor'} from PPS"
        yield Finding("stamp_jitter", each.name, {"jitter_s": jitter_s}, what, cure, share)
    is_boast = not is_camera and math.hypot(1, scatter) > _LEAST_NOISE_FACTOR
    if (share := shares("scatter", rank)) > _LEAST_SHARE or is_boast:
        name, what = (
            "unstated_noise",
            f"noise of {math.hypot(1, scatter):.2g} times its stated sigma",
        )
        cure = "have it state its true sigma, and look for what shakes it"
        if is_camera:
            name, what = "seeing", f"seeing of {scatter:.2g}″"
            cure = (
                "expose for longer, keep warm air from the lens, and stiffen its mount to the gyro"
            )
        yield Finding(name, each.name, {each.sensor.scatter.name: scatter}, what, cure, share)


def _is_skew(each: SensorSurvey, shake_rad: float) -> bool:
    """A shake too slight for the finder to notice still moves streaks' centroids along them."""
    if not isinstance(each.settings, CameraConfig):
        return False
    most_rad = min(_SKEW_SHARE * shake_rad, _UNNOTICED_SKEW_PX / lens_of(each.settings).focal_px)
    return bool(each.learned.settled["jitter_rad2"].mean() < most_rad**2)


def _clock(each: SensorSurvey, shares: Shares) -> Iterator[Finding]:
    """The two share one cost, which is the drift's if there is one."""
    rows, share = each.learned.settled, shares("clock", each.sensor.rank)
    clocks = [Clock(*values) for values in rows["clock"].tolist()]
    # The first sensor's drift has a prior that favours zero, and so needs fewer sigmas.
    drift, sigma = clocks[-1].drift, math.sqrt(abs(clocks[-1].drift2))
    if abs(drift) > max(CLEAR_SIGMAS * sigma / (2 if each.sensor.rank == 0 else 1), _LEAST_DRIFT):
        sizes = {"drift_ppm": drift * 1e6, "sigma_ppm": sigma * 1e6}
        what, cure = f"clock drift of {drift * 1e6:+.3g} ppm", "stamp it from the gyro's clock"
        yield Finding("clock_drift", each.name, sizes, what, cure, share)
        share = 0.0
    starts = (after(clock, -age_s) for clock, age_s in zip(clocks, rows["age_s"], strict=True))
    start = min(starts, key=lambda clock: clock.offset_s2)
    if abs(start.offset_s) > max(CLEAR_SIGMAS * math.sqrt(abs(start.offset_s2)), _LEAST_OFFSET_S):
        total_s = each.settings.time_offset_s + start.offset_s
        sizes = {"offset_s": total_s, "sigma_s": math.sqrt(abs(start.offset_s2))}
        what, cure = (
            f"a time offset of {total_s * 1e3:+.3g} ms",
            f"set time_offset_s = {total_s:.4f}",
        )
        yield Finding("time_offset", each.name, sizes, what, cure, share)


def _lens(each: SensorSurvey, state: State, shares: Shares) -> Iterator[Finding]:
    if not isinstance(camera := each.settings, CameraConfig):
        return
    (local,), radial = state.local(each.sensor.rank), slice(K1, CENTRE_X)
    terms, covariance = local["mean"][radial], local["covariance"][radial, radial]
    rms_px = _distortion_px(camera, local["mean"][K1], local["mean"][K2])
    is_clear = terms @ np.linalg.pinv(covariance) @ terms > 2 * CLEAR_SIGMAS**2
    if is_clear and rms_px > _LEAST_DISTORTION_PX:
        found = aiding_estimate(each.sensor, camera, state).model_dump()
        sizes = {"rms_px": rms_px} | {key: found[key] for key in ("k1", "k2", "decentre_px")}
        what = f"lens distortion of {rms_px:.2g} px that the config lacks"
        cure = "run `rtattitude calibrate camera`"
        yield Finding("lens", each.name, sizes, what, cure, shares("lens", each.sensor.rank))


def _distortion_px(camera: CameraConfig, k1: float, k2: float) -> float:
    """The rms over the image of what these add, less what another focal length would take up."""
    across = np.linspace(-1, 1, 21)
    radii = np.hypot(*np.meshgrid(across, across * camera.height_px / camera.width_px)).ravel()
    shifts = k1 * radii**3 + k2 * radii**5
    left = shifts - radii * (shifts @ radii) / (radii @ radii)
    return math.sqrt((left**2).mean()) * camera.width_px / 2


def _vibration(gyro: GyroSurvey, shares: Shares) -> Iterator[Finding]:
    if lines := vibration_lines(gyro.spectrum):
        listed = [{"frequency_hz": hz, "amplitude_arcsec": each.tolist()} for hz, each in lines]
        what = " and ".join(f"{each.max():.2g}″ at {hz:.3g} Hz" for hz, each in lines[:3])
        cure = "balance or isolate what turns at that rate"
        share = shares("vibration") * bool(gyro.state)
        yield Finding(
            "vibration", gyro.name, {"lines": listed}, f"vibration of {what}", cure, share
        )


def _bunching(gyro: GyroSurvey) -> Iterator[Finding]:
    if gyro.bunched_hz:
        what, cure = (
            "stamping in bunches",
            "read it with `rtattitude hil`, which sets a low latency",
        )
        yield Finding("bunched_stamps", gyro.name, {"rate_hz": gyro.bunched_hz}, what, cure, 0.0)


def _bias(gyro: GyroSurvey, state: State, shares: Shares) -> Iterator[Finding]:
    found, rows, given = gyro_estimate(state), gyro.learned.settled, gyro.settings
    slopes, sigmas = np.array(found.bias_deg_h_per_c), np.array(found.bias_sigma_deg_h_per_c)
    walk = math.sqrt(np.median(rows["bias_walk"])) * 60 / ARCSEC
    bias_deg_h = np.median(rows["bias_rad_s"], axis=0) / ARCSEC
    bias_sigmas = np.sqrt(state.covariance.diagonal()[BIAS:SCALE]) / ARCSEC
    sizes = {
        "bias_deg_h": bias_deg_h.tolist(),
        "bias_deg_h_per_c": slopes.tolist(),
        "bias_walk_deg_h_rth": walk,
    }
    if np.median(rows["wander_scale"]) > tuning.LEAST_SMOOTHED_WANDER_SCALE:
        what = f"a bias that wanders by {walk:.2g}°/h in an hour"
        cure = "steady its temperature, and send that as temperature_c"
    elif (abs(slopes) > CLEAR_SIGMAS * sigmas).any():
        what = f"a bias that follows the temperature by {abs(slopes).max():.2g}°/h a degree"
        cure = "steady its temperature"
    elif (abs(bias_deg_h) > CLEAR_SIGMAS * np.hypot(given.bias_deg_h, bias_sigmas)).any():
        what = f"a bias of {abs(bias_deg_h).max():.3g}°/h"
        cure = f"raise bias_deg_h from {given.bias_deg_h:g}"
    else:
        return
    yield Finding(
        "gyro_bias", gyro.name, sizes, what, cure, shares("gyro_bias") + shares("thermal")
    )


def _gyro_noise(gyro: GyroSurvey, shares: Shares, is_explained: bool) -> Iterator[Finding]:
    """In its own spectrum; or against the fixes, unless its bias has explained that."""
    given = gyro.settings.arw_deg_rth
    factor = arw_deg_rth(gyro.spectrum).max() / given if gyro.spectrum.segments else 0.0
    cure = "run `rtattitude calibrate gyro`, and look for pickup or broadband vibration"
    if factor < _LEAST_NOISE_FACTOR and gyro.state and not is_explained:
        factor = math.sqrt(np.median(gyro.learned.settled["noise_scale"]))
        cure = "it is not in the gyro's spectrum, so look for flexure between it and the fixes"
    if factor > _LEAST_NOISE_FACTOR:
        sizes = {"arw_deg_rth": factor * given, "factor": factor}
        what, share = f"noise of {factor:.2g} times the config's", shares("gyro_noise")
        yield Finding("gyro_noise", gyro.name, sizes, what, cure, share * bool(gyro.state))


def _gyro_scale(gyro: GyroSurvey, state: State, shares: Shares) -> Iterator[Finding]:
    found, tolerance = gyro_estimate(state), gyro_of(gyro.settings).tolerance
    errors, least = (
        abs(np.array(found.matrix)),
        np.where(np.eye(3), _LEAST_SCALE_ERROR, _LEAST_TILT_RAD).ravel(),
    )
    is_clear = errors > np.maximum(CLEAR_SIGMAS * np.hypot(found.matrix_sigma, tolerance), least)
    if is_clear.any():
        sizes = {"scale_ppm": found.scale_ppm, "turn_arcsec": found.turn_arcsec}
        what = f"a scale or alignment error of {errors[is_clear].max() * 1e6:.0f} ppm"
        cure = "run `rtattitude calibrate align`"
        yield Finding("gyro_scale", gyro.name, sizes, what, cure, shares("gyro_scale"))
