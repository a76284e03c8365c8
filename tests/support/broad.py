"""BROAD's trials from their gyro, accelerometer and magnetometer alone, and their scores."""

import itertools
from typing import NamedTuple

import numpy as np
import vqf
from scipy.spatial.transform import Rotation

from rtattitude.config.settings import Config
from rtattitude.sky.observer import Conditions, Observer, Site
from tests.support.flights import ARCSEC, feed, message
from tests.support.hindsight import rebuild, write_log
from tests.support.rigs import BROAD_START_NS, BROAD_STEP_NS

_PER_PACKET = 10
_LAB = Site(52.5, 13.3, 0.0)
# The gyro is as it reads at rest, and the field as the data's notes give it. All else is default.
COARSE_CONFIG = Config(
    gyros={"imu": {"arw_deg_rth": 0.35, "bias_deg_h": 1000.0}},
    accelerometers={"acc": {}},
    magnetometers={"mag": {"field_ned_nt": [15_500, 0, 41_000]}},
    site={"lat_deg": _LAB.lat_deg, "lon_deg": _LAB.lon_deg},
)


class Trial(NamedTuple):
    rates: np.ndarray
    forces: np.ndarray
    fields_nt: np.ndarray
    optical: np.ndarray  # body to east, north and up; some are NaN
    is_scored: np.ndarray


class Scored(NamedTuple):
    total_deg: float  # rms
    tilt_deg: float
    longest_wrong_s: float = 0.0  # over 6 sigma, on any axis
    nees: float = 0.0
    resets: int = 0


def trial(path):
    with np.load(path) as arrays:
        rates, forces, fields = (arrays[f"imu_{k}"].astype(float) for k in ("gyr", "acc", "mag"))
        optical = np.roll(arrays["opt_quat"], -1, axis=1).astype(float)
        is_scored = arrays["movement"].astype(bool).ravel() & np.isfinite(optical).all(axis=1)
    return Trial(rates, forces, fields * 1e3, optical, is_scored)


def coarse_packets(trial):
    for first in range(0, len(trial.rates), _PER_PACKET):
        own = np.arange(first, min(first + _PER_PACKET, len(trial.rates)))
        t_ns = (BROAD_START_NS + own * BROAD_STEP_NS).tolist()
        yield message("accelerometer/acc", t_ns=t_ns, force_m_s2=trial.forces[own].tolist())
        yield message("magnetometer/mag", t_ns=t_ns, field_nt=trial.fields_nt[own].tolist())
        yield message("gyro/imu", t_ns=t_ns, rate_rad_s=trial.rates[own].tolist())


def live(trial, settings, packets):
    flown = feed(settings, packets)
    covariances = flown.column("cov_rad2").reshape(-1, 3, 3)
    scored = _ours(trial, flown.column("t_ns"), flown.column("q"), covariances)
    return scored._replace(resets=flown.attitudes[-1]["resets"])


def smoothed(trial, settings, packets, folder):
    log = write_log(folder / "a.mcap", settings, zip(itertools.count(0, 0.01), packets))
    history = rebuild(log)
    return _ours(
        trial, history["t_ns"], history.attitude.as_quat(), history.covariance_arcsec2 * ARCSEC**2
    )


def peer_online(trial):
    return _peer(trial, vqf.VQF(BROAD_STEP_NS * 1e-9).updateBatch(*_for_peer(trial)))


def peer_offline(trial):
    return _peer(trial, vqf.offlineVQF(*_for_peer(trial), BROAD_STEP_NS * 1e-9))


def _for_peer(trial):
    return map(np.ascontiguousarray, (trial.rates, trial.forces, trial.fields_nt / 1e3))


def _peer(trial, result):
    attitudes = Rotation.from_quat(np.roll(result["quat9D"], -1, axis=1)[trial.is_scored])
    return _errors(attitudes, Rotation.from_quat(trial.optical[trial.is_scored]))


def _ours(trial, t_ns, q, covariances):
    at = (t_ns - BROAD_START_NS) // BROAD_STEP_NS
    assert at[0] * BROAD_STEP_NS < 2e9
    is_seen = np.isfinite(trial.optical[at]).all(axis=1)
    t_ns, at, q, covariances = t_ns[is_seen], at[is_seen], q[is_seen], covariances[is_seen]
    observer = Observer(Conditions(), _LAB)
    horizons = Rotation.from_quat([observer.sky_at(t).q_icrs_from_enu for t in t_ns.tolist()])
    ours, truth = horizons.inv() * Rotation.from_quat(q), Rotation.from_quat(trial.optical[at])

    errors, is_scored = (ours.inv() * truth).as_rotvec(), trial.is_scored[at]
    is_wrong = (errors**2 > 36 * covariances.diagonal(axis1=1, axis2=2)).any(axis=1)
    first, after = np.flatnonzero(np.diff(np.r_[False, is_wrong, False])).reshape(-1, 2).T
    longest_ns = max(t_ns[np.minimum(after, len(t_ns) - 1)] - t_ns[first], default=0)
    nees = (errors * np.linalg.solve(covariances, errors[..., None])[..., 0]).sum(axis=1)
    scored = _errors(ours[is_scored], truth[is_scored])
    return scored._replace(longest_wrong_s=longest_ns * 1e-9, nees=nees[is_scored].mean())


def _errors(ours, truth):
    error = ours * truth.inv()
    tilts = np.arccos(error.apply([0, 0, 1])[:, 2].clip(-1, 1))
    return Scored(*(np.degrees(np.sqrt(np.mean(each**2))) for each in (error.magnitude(), tilts)))
