"""A real MEMS gyro, with its optical reference as a tracker: once a second, and 0.3 s late."""

import itertools

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from rtattitude.config.settings import Config
from tests.support.flights import feed, message

START_NS, STEP_NS = 1_600_000_000 * 10**9, 3_500_000
FIX_EVERY, FIX_LATE_BY, PER_PACKET = 286, 86, 2
# At rest this gyro scatters by 0.0017 rad/s a sample, and reads 0.2°/s.
CONFIG = Config(
    gyros={"imu": {"arw_deg_rth": 0.35, "bias_deg_h": 1000.0}}, trackers={"optical": {}}
)


def packets(rates, optical, fixes):
    due = {fix + FIX_LATE_BY: fix for fix in fixes}
    for first in range(0, len(rates) - PER_PACKET, PER_PACKET):
        samples = range(first, first + PER_PACKET)
        for fix in (due[k] for k in samples if k in due):
            fields = {"q": optical[fix].tolist(), "sigma_rad": [0.002] * 3}
            yield message("tracker/optical", t_ns=START_NS + fix * STEP_NS, **fields)
        t_ns = [START_NS + k * STEP_NS for k in samples]
        yield message("gyro/imu", t_ns=t_ns, rate_rad_s=rates[samples].tolist())


@pytest.mark.parametrize(
    "trial",
    [
        pytest.param("02_undisturbed_slow_rotation_B", marks=pytest.mark.monte_carlo),
        "07_undisturbed_fast_rotation_B",
    ],
)
def test_between_fixes_it_beats_plain_integration_from_the_last_fix(trial, data):
    with np.load(data / f"gyro/broad/{trial}.npz") as arrays:
        rates, optical = arrays["imu_gyr"].astype(float), np.roll(arrays["opt_quat"], -1, axis=1)
    seen = np.isfinite(optical).all(axis=1)
    fixes = np.array([k for k in range(0, len(rates), FIX_EVERY) if seen[k]])
    flown = feed(CONFIG, packets(rates, optical, fixes.tolist()))

    at = (flown.column("t_ns") - START_NS) // STEP_NS
    ours, at = Rotation.from_quat(flown.column("q")[seen[at]]), at[seen[at]]
    truth = Rotation.from_quat(optical[at])
    steps = Rotation.from_rotvec(rates * STEP_NS * 1e-9)
    turned = Rotation.concatenate(list(itertools.accumulate(steps, Rotation.__mul__)))

    def rms_deg(estimate):
        return np.degrees(np.sqrt(np.mean((estimate.inv() * truth).magnitude() ** 2)))

    # From the last fix that had come, and even from the last one taken.
    for late_by in (FIX_LATE_BY, 0):
        last = fixes[np.maximum(np.searchsorted(fixes, at - late_by, "right") - 1, 0)]
        plain = Rotation.from_quat(optical[last]) * turned[last].inv() * turned[at]
        print(f"{trial}: {rms_deg(ours):.3f}° against {rms_deg(plain):.3f}°")
        assert rms_deg(ours) < rms_deg(plain)
    assert not flown.column("resets").any()
