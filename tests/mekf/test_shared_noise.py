"""The bank of candidates, on innovations whose noise is known."""

import numpy as np
import pytest

from rtattitude.mekf.records import INNOVATION
from rtattitude.mekf.shared_noise import SharedNoise
from rtattitude.sensors.camera.measurement import StarCamera
from tests.support.flights import ARCSEC

RATE = np.radians([0.0, 0.0, 1.0])
OWN = np.array([5.0, 0.6, 0.6]) * ARCSEC


def learned(*spans, start=(None, None)):
    """The sizes after each fix. A span has its fixes, their jitter and seeing, and a lie."""
    rng, shared, sizes = (
        np.random.default_rng(0),
        SharedNoise.start(StarCamera.scatter, *start, 0.0),
        [],
    )
    for fixes, jitter_s, seeing_arcsec, added_arcsec in spans:
        for _ in range(fixes):
            innovation = np.zeros(1, INNOVATION)
            innovation["own"], innovation["per_jitter"] = np.diag(OWN**2), np.outer(RATE, RATE)
            innovation["per_scatter"] = np.diag([0, 1, 1])
            shift = np.r_[0, rng.normal(0, seeing_arcsec, 2)] + added_arcsec
            innovation["rotvec_rad"] = (
                rng.normal(0, OWN) + RATE * rng.normal(0, jitter_s) + shift * ARCSEC
            )
            shared = shared.after(len(sizes) * 250_000_000, innovation)
            sizes.append((shared.jitter_s2**0.5, shared.scatter2**0.5 / ARCSEC))
    return np.array(sizes)


@pytest.mark.parametrize("sizes", [(0.005, 0), (0, 2.0), (0.002, 1.0), (0.03, 20.0)])
def test_each_size_is_learned_and_not_taken_for_the_other(sizes):
    jitter_s, seeing = np.median(learned((500, *sizes, 0.0))[250:], axis=0)
    assert jitter_s == pytest.approx(sizes[0], rel=0.15, abs=1e-4)
    assert seeing == pytest.approx(sizes[1], rel=0.15, abs=0.1)


def test_a_clean_sensor_is_given_no_noise_whatever_the_config_began_with():
    for start in ((None, None), (0.005, 3 * ARCSEC)):
        assert (learned((500, 0, 0, 0.0), start=start)[100:].mean(axis=0) < (2e-5, 0.05)).all()


def test_a_noise_that_begins_is_followed_within_seconds_and_so_is_its_end():
    seeing = learned((400, 0, 0, 0.0), (200, 0, 4.0, 0.0), (100, 0, 0, 0.0))[:, 1]
    assert seeing[399] < 0.1 and seeing[420:600].min() > 2.5 and seeing[-40:].max() < 0.5


@pytest.mark.parametrize("fixes", [1, 200], ids=["an outlier", "a steady lie"])
def test_what_is_not_noise_is_not_learned(fixes):
    sizes = learned((300, 0, 0, 0.0), (fixes, 0, 0, 20.0), (50, 0, 0, 0.0))
    assert (sizes[300:].max(axis=0) < (1e-4, 0.3)).all()
