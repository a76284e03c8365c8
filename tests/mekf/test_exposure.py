"""The mean attitude over an exposure, against a fine integration of a known motion."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rtattitude.mekf.layout import CORE_SIZE
from rtattitude.mekf.records import LOCAL, ROW_KNOTS, SAMPLE
from rtattitude.sensors.exposure import follow_exposures
from tests.support.flights import ARCSEC

STEP_S, MIDDLE_S = 0.005, 0.5012


def angles_rad(t_s):
    """So small that their order doesn't matter: a scan, and two lines on each axis."""
    t_s = np.asarray(t_s)[..., None]
    lines = sum(np.sin(2 * np.pi * hz * t_s + np.array([0.3, 1.9, 4.0]) * hz) for hz in (7.3, 23))
    return (30 * lines + np.array([0.0, 100.0, 900.0]) * t_s) * ARCSEC


def mean_rad(middle_s, exposure_s):
    return angles_rad(middle_s + exposure_s * (np.arange(2000) - 999.5) / 2000).mean(axis=0)


def motion(exposure_s, readout_s=0.0, jitter_s=0.0):
    samples, estimates = np.zeros(200, SAMPLE), np.zeros(1, LOCAL)
    ends_s = np.arange(200) * STEP_S
    samples["t_ns"] = (ends_s * 1e9).round()
    samples["rate"] = (angles_rad(ends_s) - angles_rad(ends_s - STEP_S)) / STEP_S
    samples["acceleration"] = np.gradient(samples["rate"], STEP_S, axis=0)
    estimates["jitter_s2"] = jitter_s**2
    times_ns = (np.array([round(each * 1e9)]) for each in (MIDDLE_S, exposure_s))
    follow_exposures(estimates, samples, np.zeros(CORE_SIZE), *times_ns, round(readout_s * 1e9))
    return estimates["motion"][0]


@pytest.mark.parametrize("exposure_s", [0.0, 0.013, 0.05, 0.3])
def test_the_blur_takes_the_middle_of_the_exposure_to_its_mean(exposure_s):
    wanted = mean_rad(MIDDLE_S, exposure_s) - angles_rad(MIDDLE_S)
    assert_allclose(motion(exposure_s)["blur_rad"], wanted, atol=0.2 * ARCSEC)
    assert exposure_s == 0 or abs(wanted).max() > 3 * ARCSEC


@pytest.mark.parametrize("readout_s", [0.03, -0.03])
def test_each_row_of_a_rolling_shutter_has_its_own_mean(readout_s):
    rows_s = MIDDLE_S + readout_s * np.linspace(-0.5, 0.5, ROW_KNOTS)
    wanted = [mean_rad(row_s, 0.02) - mean_rad(MIDDLE_S, 0.02) for row_s in rows_s]
    assert_allclose(motion(0.02, readout_s)["row_lags_rad"], wanted, atol=0.2 * ARCSEC)


def test_the_sensitivity_and_the_curvature_are_what_an_error_in_time_does():
    found, late_s = motion(0.05, jitter_s=0.002), np.random.default_rng(0).normal(0, 0.002, 2000)
    moved = np.array([mean_rad(MIDDLE_S + each, 0.05) for each in late_s]) - mean_rad(
        MIDDLE_S, 0.05
    )
    left = moved - np.outer(late_s, found["sensitivity_rad_s"])
    assert (left.std(axis=0) < 0.15 * moved.std(axis=0)).all()
    # It is exact for a steady acceleration, and of the right size for lines as fast as these.
    assert 0.7 < np.linalg.norm(found["curvature_rad"]) / np.sqrt((left**2).mean(0).sum()) < 2.5


def test_where_the_gyro_does_not_cover_it_a_fix_is_still_sensitive_to_its_time():
    samples, estimates = np.zeros(3, SAMPLE), np.zeros(1, LOCAL)
    samples["t_ns"], estimates["rate"] = [0, 10**7, 2 * 10**7], [0.0, 0.01, 0.02]
    follow_exposures(estimates, samples, np.zeros(CORE_SIZE), *np.array([[10**7], [10**8]]), 0)
    assert estimates["motion"]["sensitivity_rad_s"].tolist() == [[0.0, 0.01, 0.02]]
