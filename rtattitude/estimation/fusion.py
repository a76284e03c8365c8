"""Decides what becomes of a fix: fused, gated out, or the cause of a reset."""

import math
from collections.abc import Sequence
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Floats
from rtattitude.estimation import mekf
from rtattitude.estimation.cameras import Camera
from rtattitude.estimation.fixes import Fix, Reading
from rtattitude.estimation.gyro import Gyro
from rtattitude.estimation.state import (
    BIAS,
    NOISE_SCALE,
    RATE,
    RATE_SIGMA,
    TURN,
    Doubt,
    Q,
    Standing,
    State,
)
from rtattitude.geometry import quaternion
from rtattitude.geometry.vector import Vector, norm
from rtattitude.identify.pose import K1_SIGMA

# χ² with five degrees of freedom passes this once in a million frames.
_GATE = 36.0
# A sensor restarts the filter after this many contradictions in a row, or two this far apart.
_PATIENCE, _PATIENCE_NS = 3, 900_000_000

_OPEN_ATTITUDE_RAD = 0.1
_UNKNOWN_RATE_RAD_S = math.radians(5.0)
_MOST_DRIFT_RAD_S = math.radians(2.0)

# Innovations that run this far above their sigmas show that the gyro is worse than stated.
_TOLERATED_SURPRISE = 1.4
_MOST_NOISE_SCALE = 1e6


class Verdict(StrEnum):
    FUSED = "fused"
    RESET = "reset"
    GATED = "gated"
    UNIDENTIFIED = "unidentified"

    @property
    def is_good(self) -> bool:
        return self in (Verdict.FUSED, Verdict.RESET)


class Outcome(NamedTuple):
    state: State | None  # None while there is still no attitude
    verdict: Verdict
    pairs: Floats | None = None  # the stars that were named


class Fusion:
    def __init__(self, gyro: Gyro, cameras: Sequence[Camera], authority_ns: int) -> None:
        """A sensor's last fused fix outranks lesser sensors for `authority_ns`."""
        self._gyro, self._cameras, self._authority_ns = gyro, cameras, authority_ns

    def apply(self, state: State | None, fix: Fix, since_s: float | None) -> Outcome:
        """`state` is at the fix's time, and is not used again by the caller.

        `since_s` is how long it was extrapolated for, or None if the gyro carried it there.
        """
        if state is None:
            return self._start(fix)
        reading = fix.read(state, attitude_known=True)
        if reading is None:
            return Outcome(state, Verdict.UNIDENTIFIED)

        fused = state.copy()
        surprise = mekf.update(fused.track, fused.mean, fused.covariance, reading.sighting)
        if surprise > _GATE:
            return self._contradicted(state, fix, reading, by_gyro=since_s is None)
        if since_s is None:
            _adapt_noise(fused, surprise / np.count_nonzero(reading.sighting.rows.any(axis=1)))
        elif since_s > 0:
            _learn_rate(state, fused, since_s)
        return self._accepted(fused, fix, reading, Verdict.FUSED)

    def _start(self, fix: Fix) -> Outcome:
        state = State.zero(fix.t_ns, len(self._cameras))
        state.track[NOISE_SCALE], state.track[RATE_SIGMA] = 1.0, _UNKNOWN_RATE_RAD_S
        reading = fix.read(state, attitude_known=False)
        if reading is None:
            return Outcome(None, Verdict.UNIDENTIFIED)
        self._reopen(state, reading, drift_rad_s=0.0)
        return self._accepted(state, fix, reading, Verdict.FUSED)

    def _contradicted(self, state: State, fix: Fix, reading: Reading, by_gyro: bool) -> Outcome:
        standing = state.standings.get(fix.rank, Standing())
        since_ns = standing.contradicted_since_ns if standing.contradictions else fix.t_ns
        count = standing.contradictions + 1
        state.standings[fix.rank] = standing._replace(
            contradictions=count, contradicted_since_ns=since_ns
        )
        if self._is_outranked(state, fix):
            return Outcome(state, Verdict.GATED, reading.pairs)

        turn = quaternion.turn_between(state.q_icrs_from_body, reading.sighting.q_icrs_from_body)
        if reading.stands_alone and not by_gyro:
            # With no gyro, nothing was contradicted but a guess at the motion.
            state.track[RATE_SIGMA] = _UNKNOWN_RATE_RAD_S
            self._reopen(state, reading, drift_rad_s=0.0)
            return self._accepted(state, fix, reading, Verdict.FUSED)
        _adapt_noise(state, math.inf)
        if reading.stands_alone and (count >= _PATIENCE or fix.t_ns - since_ns >= _PATIENCE_NS):
            self._reopen(state, reading, _drift_rad_s(state, turn))
            return self._accepted(state, fix, reading, Verdict.RESET)
        state.doubt = Doubt(fix.t_ns, fix.rank, turn)
        return Outcome(state, Verdict.GATED, reading.pairs)

    def _is_outranked(self, state: State, fix: Fix) -> bool:
        return any(
            rank < fix.rank and fused_ns is not None and fix.t_ns - fused_ns < self._authority_ns
            for rank, (fused_ns, *_) in state.standings.items()
        )

    def _reopen(self, state: State, reading: Reading, drift_rad_s: float) -> None:
        """Start again from `reading`. Any state may have been the wrong one, so all are opened."""
        covariance = state.covariance
        covariance[:] = 0.0
        covariance[TURN : TURN + 3, TURN : TURN + 3] = _OPEN_ATTITUDE_RAD**2 * np.eye(3)
        covariance[BIAS : BIAS + 3, BIAS : BIAS + 3] = (
            self._gyro.bias_rad_s** 2 * self._gyro.dilution + drift_rad_s** 2 * np.eye(3)
        )
        for camera in self._cameras:
            lens = camera.lens_states
            covariance[lens, lens] = np.diag([camera.focal_sigma**2, K1_SIGMA**2])
        state.track[Q : Q + 4] = reading.sighting.q_icrs_from_body
        mekf.update(state.track, state.mean, covariance, reading.sighting)

    def _accepted(self, state: State, fix: Fix, reading: Reading, verdict: Verdict) -> Outcome:
        state.standings[fix.rank] = Standing(fix.t_ns, star_noise=reading.star_noise)
        doubt = state.doubt
        if doubt and (fix.rank <= doubt.rank or fix.t_ns - doubt.t_ns > self._authority_ns):
            state.doubt = None
        return Outcome(state, verdict, reading.pairs)


def _adapt_noise(state: State, surprise: float) -> None:
    """Raise the process noise while innovations run high, and let it back down when they don't."""
    state.surprise += 0.1 * (min(surprise, _GATE / 3) - state.surprise)
    scale = state.track[NOISE_SCALE] * (state.surprise / _TOLERATED_SURPRISE) ** 0.3
    state.track[NOISE_SCALE] = min(max(scale, 1.0), _MOST_NOISE_SCALE)


def _drift_rad_s(state: State, turn: Vector) -> float:
    """The bias error that would explain a disagreement."""
    fused_ns = max(standing.fused_ns or -(2**63) for standing in state.standings.values())
    return min(norm(turn) / max((state.t_ns - fused_ns) * 1e-9, 1e-3), _MOST_DRIFT_RAD_S)


def _learn_rate(predicted: State, fused: State, since_s: float) -> None:
    """With no gyro, the rate follows from the corrections, as in an alpha-beta filter."""
    turn = np.array(quaternion.turn_between(predicted.q_icrs_from_body, fused.q_icrs_from_body))
    rate_variance = predicted.track[RATE_SIGMA] ** 2
    measured_variance = 2 * fused.covariance.diagonal()[TURN : TURN + 3] / since_s**2
    gain = rate_variance / (rate_variance + measured_variance)
    fused.track[RATE : RATE + 3] += gain * turn / since_s
    # That is the mean rate since the last fix. It may have changed by half the growth since.
    fused.track[RATE_SIGMA] = math.sqrt(rate_variance * max(1 - gain.min(), 0.1))
