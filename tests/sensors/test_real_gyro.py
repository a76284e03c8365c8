"""A real MEMS gyro, with its optical reference as a tracker: once a second, and 0.3 s late."""

import itertools

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tests.support.flights import feed
from tests.support.rigs import (
    BROAD_CONFIG,
    BROAD_START_NS,
    BROAD_STEP_NS,
    broad_packets,
    broad_trial,
)

FIX_EVERY, FIX_LATE_BY = 286, 86


@pytest.mark.parametrize(
    "trial",
    [
        pytest.param("02_undisturbed_slow_rotation_B", marks=pytest.mark.monte_carlo),
        "07_undisturbed_fast_rotation_B",
    ],
)
def test_between_fixes_it_beats_plain_integration_from_the_last_fix(trial, data):
    rates, optical = broad_trial(data / f"gyro/broad/{trial}.npz")
    seen = np.isfinite(optical).all(axis=1)
    fixes = np.array([k for k in range(0, len(rates), FIX_EVERY) if seen[k]])
    flown = feed(BROAD_CONFIG, broad_packets(rates, optical, fixes.tolist(), FIX_LATE_BY))

    at = (flown.column("t_ns") - BROAD_START_NS) // BROAD_STEP_NS
    ours, at = Rotation.from_quat(flown.column("q")[seen[at]]), at[seen[at]]
    truth = Rotation.from_quat(optical[at])
    steps = Rotation.from_rotvec(rates * BROAD_STEP_NS * 1e-9)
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


def test_a_tap_on_a_real_gyro_causes_no_reset(data):
    """At 151 s it repeats a sample three times, and then leaps by 2.5 rad/s."""
    rates, optical = (
        each[38_000:46_000] for each in broad_trial(data / "gyro/broad/24_disturbed_tapping_A.npz")
    )
    flown = feed(BROAD_CONFIG, broad_packets(rates, optical, range(38, len(rates), 143), 29))
    assert not flown.column("resets").any() and "gated" not in flown.counts("tracker/optical")
