"""Decides what becomes of a fix: fused, gated out, or the cause of a reset or of a new mount."""

import math
from collections.abc import Sequence
from enum import StrEnum
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Floats
from rtattitude.geometry import quaternion
from rtattitude.geometry.vector import ZERO, Vector, chord, norm, plus, scaled
from rtattitude.mekf import kalman
from rtattitude.mekf.adaptation import adapt_noise, watch_bias
from rtattitude.mekf.layout import (
    BIAS,
    LEAN,
    MATRIX,
    RATE,
    RATE_SIGMA,
    SENSORS,
    SUSPECTED,
    TURN,
    UNMEASURED_RAD,
    UNMEASURED_S,
    Q,
)
from rtattitude.mekf.state import AidStatus, Rejected, State
from rtattitude.navigation.gyro_buffer import GyroBuffer
from rtattitude.sensors.aiding import OPERATOR, AidingSensor, SensorCalibration
from rtattitude.sensors.camera.measurement import PLENTY
from rtattitude.sensors.time_offset import may_be_late
from rtattitude.sensors.tracker import Fix, Observation

# χ² with five degrees of freedom passes this once in a million frames.
GATE = 36.0
# A sensor restarts the filter after this many contradictions in a row, or two this far apart.
_PATIENCE, _PATIENCE_NS = 3, 900_000_000
_STRAIGHTNESS = 0.2  # how far from a line they may lie, as a share of their size
# A tracker's jump away from this many fixes of its own is disputed, for this long.
_ESTABLISHED, _DISPUTE_NS = 5, 60 * 10**9

# Nothing vouches for a tracker, so its mount is found anew only after this long.
_TRACKER_PATIENCE_NS = 30 * 10**9
# Beyond this an attitude is as good as unknown, and the filter's small angles no longer hold.
LOST_RAD = 0.1
_UNKNOWN_RATE_RAD_S = math.radians(5.0)
MOST_DRIFT_RAD_S = math.radians(2.0)

# A sensor has noise once this many fixes have been at least this surprising.
NOISY_FIXES, _LEAST_SURPRISE = 5, 1e-3

_ATTITUDE, _BIASES = slice(TURN, TURN + 3), slice(BIAS, BIAS + 3)


class Verdict(StrEnum):
    FUSED = "fused"
    RESET = "reset"
    GATED = "gated"
    UNIDENTIFIED = "unidentified"
    FROZEN = "frozen"

    @property
    def is_good(self) -> bool:
        return self in (Verdict.FUSED, Verdict.RESET)


class Outcome(NamedTuple):
    state: State | None  # None while there is still no attitude
    verdict: Verdict
    reading: Observation | None = None
    cause: str = ""  # of a reset
    reseated_rad: float | None = None  # if the sensor's mount was forgotten, how far it was off

    @property
    def pairs(self) -> Floats | None:
        """The stars that were named."""
        return self.reading.pairs if self.reading else None


class Fusion:
    def __init__(self, seats: Sequence[AidingSensor], authority_ns: int) -> None:
        """A sensor's last fused fix outranks lesser sensors for `authority_ns`."""
        self.seats, self._authority_ns = seats, authority_ns
        self.learned: dict[int, SensorCalibration] = {}  # by rank: what a new state starts from
        self.inherited: State | None = None  # or all of this but its attitude, after a restart

    def start(self, fix: Fix, motion: GyroBuffer) -> Outcome:
        noise_model = motion.noise_model_at(fix.t_ns)
        if self.inherited:
            state = self.inherited.carried_over(fix.t_ns, noise_model)
        else:
            state = State.zero(fix.t_ns, len(self.seats), noise_model)
            for seat in self.seats:
                seat.prime(state, self.learned.get(seat.rank))
        _time(state, fix, motion)
        reading = fix.read(state, attitude_known=False)
        if reading is None:
            return Outcome(None, Verdict.UNIDENTIFIED)
        if not _is_finite(reading):
            return Outcome(None, Verdict.GATED)
        if fix.rank == OPERATOR:
            return Outcome(_assume(state, reading), Verdict.FUSED)
        state.track[RATE_SIGMA] = _UNKNOWN_RATE_RAD_S
        return self._acquired(state, fix, reading)

    def apply(self, state: State, fix: Fix, motion: GyroBuffer, by_gyro: bool) -> Outcome:
        """`state` is at the fix's time, and is not used again by the caller.

        Unless it came there `by_gyro`, it was extrapolated.
        """
        _time(state, fix, motion)
        outcome = self._judge(state, fix, by_gyro)
        if outcome.verdict is Verdict.GATED and (turn := self._slip(state, fix, outcome.reading)):
            fix.seat.loosen(moved := state.copy(), turn)
            if may_be_late(moved.track, turn):
                fix.seat.reopen_offset(moved)
                _time(moved, fix, motion)
            if (again := self._judge(moved, fix, by_gyro)).verdict.is_good:
                return again._replace(reseated_rad=norm(turn))
        return outcome

    def _judge(self, state: State, fix: Fix, by_gyro: bool) -> Outcome:
        standing = state.statuses.get(fix.rank, AidStatus())
        if fix.is_copy and standing.noisy_fixes >= NOISY_FIXES:
            return Outcome(state, Verdict.FROZEN)
        reading = fix.read(state, attitude_known=True)
        if reading is None:
            state.statuses[fix.rank] = standing._replace(misses=standing.misses + (fix.size > 0))
            return Outcome(state, Verdict.UNIDENTIFIED)
        if not _is_finite(reading):
            return Outcome(state, Verdict.GATED)
        if fix.rank == OPERATOR:
            return Outcome(_assume(state, reading), Verdict.RESET, cause="it was set by hand")

        cause = ""
        if state.is_assumed:
            cause = "the first fix has replaced the attitude that was given"
        elif by_gyro and state.attitude_sigma_rad > 2 * LOST_RAD:
            cause = "a fix has come after the attitude was lost"
        if cause and reading.stands_alone:
            return self._acquired(state, fix, reading, cause)

        fused = state.copy()
        nis = kalman.update(fused.track, fused.mean, fused.covariance, reading.measurement)
        if not nis <= GATE:
            return self._contradicted(state, fix, reading, by_gyro)
        for seat in self.seats[1:]:
            seat.allow_for_curvature(state, fused)
        if by_gyro:
            adapt_noise(fused.track, nis / np.count_nonzero(reading.measurement.rows.any(axis=1)))
            if standing.fused_ns is not None:
                interval_s = max((fix.t_ns - standing.fused_ns) * 1e-9, 0.1)
                watch_bias(state.track, state.covariance, fused.track, fused.covariance, interval_s)
        elif (since_s := state.track[UNMEASURED_S]) > 0:
            _learn_rate(state, fused, since_s)
        if standing.noisy_fixes < NOISY_FIXES:
            is_noisy = nis > _LEAST_SURPRISE and not fix.is_copy
            fused.statuses[fix.rank] = standing._replace(
                noisy_fixes=(standing.noisy_fixes + 1) * is_noisy
            )
        return self._accepted(fused, fix, reading, cause)

    def _contradicted(self, state: State, fix: Fix, reading: Observation, by_gyro: bool) -> Outcome:
        q, standing = state.q_icrs_from_body, state.statuses.get(fix.rank, AidStatus())
        turn = quaternion.rotvec_between(q, reading.measurement.q_icrs_from_body)
        doubt, is_tracker = Rejected(fix.t_ns, fix.rank, quaternion.rotate(q, turn)), not fix.size
        was_believed = standing.agreements and not standing.contradictions
        if fix.is_copy and by_gyro and was_believed and not is_tracker:
            # The gyro has moved on, and the picture hasn't.
            state.statuses[fix.rank] = standing._replace(noisy_fixes=NOISY_FIXES)
            state.doubt = state.doubt if self._is_outranked(state, fix) else doubt
            return Outcome(state, Verdict.FROZEN)

        run = (*standing.contradictions, doubt)[-_PATIENCE:]
        state.statuses[fix.rank] = standing._replace(contradictions=run)
        if self._is_outranked(state, fix):
            return Outcome(state, Verdict.GATED, reading)
        if reading.stands_alone and not by_gyro:
            # With no gyro, nothing was contradicted but a guess at the motion.
            state.track[RATE_SIGMA] = _UNKNOWN_RATE_RAD_S
            return self._restarted(state, fix, reading, drift_rad_s=0.0)
        # Nothing vouches for a tracker, so its contradictions must at least bear each other out.
        is_erratic = is_tracker and _steady_drift(run) is None
        if not (is_erratic and len(run) == _PATIENCE):
            adapt_noise(state.track, math.inf)
        is_enough = len(run) == _PATIENCE or fix.t_ns - run[0].t_ns >= _PATIENCE_NS
        if not (reading.stands_alone and is_enough) or is_erratic:
            state.doubt = doubt
            return Outcome(state, Verdict.GATED, reading)

        if is_tracker:
            state.dispute = _dispute(state.dispute, standing, doubt)
        state.statuses[fix.rank] = standing._replace(agreements=0)
        sound = () if standing.fused_ns is None else (Rejected(standing.fused_ns, fix.rank, ZERO),)
        drift = _steady_drift((*sound, *run)[-_PATIENCE:])
        if drift and norm(drift) > MOST_DRIFT_RAD_S:
            # This is beyond what the filter's small angles could learn.
            body_from_icrs = quaternion.inverse(reading.measurement.q_icrs_from_body)
            state.mean[_BIASES] -= quaternion.rotate(body_from_icrs, drift)
            reading.measurement.mean[_BIASES] = state.mean[_BIASES]
        # S may be right, or have been learned from the fault, or be further off still.
        matrix = state.mean[MATRIX:SENSORS]
        state.reopen(
            slice(MATRIX, SENSORS), state.noise_model.matrix_prior + np.outer(matrix, matrix)
        )
        if may_be_late(state.track, turn):
            fix.seat.reopen_offset(state)
        cause = (
            f"{len(run)} fixes in a row contradicted the filter, by {math.degrees(norm(turn)):.3g}°"
        )
        return self._restarted(state, fix, reading, _drift_rad_s(state, doubt), cause)

    def _slip(self, state: State, fix: Fix, reading: Observation | None) -> Vector | None:
        """The turn of its mount that would explain a gated fix, if that is the likely cause."""
        if not (fix.seat.loose_mount_rad and reading and reading.stands_alone):
            return None
        standing = state.statuses[fix.rank]
        turn = quaternion.rotvec_between(
            state.q_icrs_from_body, reading.measurement.q_icrs_from_body
        )
        if norm(turn) > LOST_RAD or state.doubt or not self._is_outranked(state, fix):
            return None
        if not standing.agreements:
            return turn
        *earlier, last = (each.rotvec_icrs_rad for each in standing.contradictions)
        is_level = all(chord(each, last) < norm(last) / 2 for each in earlier)
        is_due = fix.size or fix.t_ns - (standing.fused_ns or 0) > _TRACKER_PATIENCE_NS
        return turn if len(earlier) + 1 == _PATIENCE and is_level and is_due else None

    def _is_outranked(self, state: State, fix: Fix) -> bool:
        return any(
            rank < fix.rank and fused_ns is not None and fix.t_ns - fused_ns < self._authority_ns
            for rank, (fused_ns, *_) in state.statuses.items()
        )

    def _acquired(self, state: State, fix: Fix, reading: Observation, cause: str = "") -> Outcome:
        """Take the attitude from `reading`, and keep the rest unless it contradicts that too."""
        kept = state.copy()
        loosened = _loosen_if_untried(kept, fix, reading)
        if _take_attitude(kept, reading) > GATE:
            return self._restarted(state, fix, reading, 0.0, cause)
        return self._accepted(kept, fix, reading, cause)._replace(reseated_rad=loosened)

    def _restarted(
        self, state: State, fix: Fix, reading: Observation, drift_rad_s: float, cause: str = ""
    ) -> Outcome:
        """Start again from `reading`. The bias or a lens may have been wrong, so all are opened."""
        state.reopen(_BIASES, state.noise_model.bias_covariance + drift_rad_s**2 * np.eye(3))
        for seat in self.seats:
            seat.reopen_lens(state)
        loosened = _loosen_if_untried(state, fix, reading)
        _take_attitude(state, reading)
        return self._accepted(state, fix, reading, cause)._replace(reseated_rad=loosened)

    def _accepted(self, state: State, fix: Fix, reading: Observation, reset: str = "") -> Outcome:
        before = state.statuses.get(fix.rank, AidStatus())
        state.statuses[fix.rank] = AidStatus(
            fused_ns=fix.t_ns,
            agreements=before.agreements + 1,
            noisy_fixes=before.noisy_fixes,
            is_seated=True,
            star_noise=reading.star_noise,
        )
        state.is_assumed, doubt, dispute = False, state.doubt, state.dispute
        if doubt and (fix.rank <= doubt.rank or fix.t_ns - doubt.t_ns > self._authority_ns):
            state.doubt = None
        if dispute and (fix.rank != dispute.rank or fix.t_ns - dispute.t_ns > _DISPUTE_NS):
            state.dispute = None
        return Outcome(state, Verdict.RESET if reset else Verdict.FUSED, reading, reset)


def _is_finite(reading: Observation) -> bool:
    q, *arrays = reading.measurement[:4]
    return math.isfinite(sum(q) + sum(each.sum() for each in arrays))


def _time(state: State, fix: Fix, motion: GyroBuffer) -> None:
    if fix.seat.prior.offset_s:
        motion.time_fix(state, fix.rank)


def _loosen_if_untried(state: State, fix: Fix, reading: Observation) -> float | None:
    """A sensor that gives the attitude alone has no need of its typed mount, and no check on it."""
    is_enough = reading.pairs is None or len(reading.pairs) >= PLENTY
    is_untried = not state.statuses.get(fix.rank, AidStatus()).is_seated
    if not (fix.seat.loose_mount_rad and is_enough and is_untried):
        return None
    fix.seat.loosen(state)
    return 0.0


def _take_attitude(state: State, reading: Observation) -> float:
    state.track[LEAN : SUSPECTED + 3] = 0.0
    state.reopen(_ATTITUDE, LOST_RAD**2 * np.eye(3))
    state.track[Q : Q + 4] = reading.measurement.q_icrs_from_body
    return kalman.update(state.track, state.mean, state.covariance, reading.measurement)


def _assume(state: State, reading: Observation) -> State:
    rows = reading.measurement.rows[:, _ATTITUDE]
    state.reopen(_ATTITUDE, np.linalg.inv(rows.T @ rows))
    state.track[Q : Q + 4] = reading.measurement.q_icrs_from_body
    state.track[UNMEASURED_S] = state.track[UNMEASURED_RAD] = 0.0
    state.is_assumed, state.doubt, state.dispute = True, None, None
    return state


def _steady_drift(run: Sequence[Rejected]) -> Vector | None:
    """The rate at which three disagreements grow, in ICRS axes, if they lie on a line."""
    if len(run) < 3:
        return None
    turns = [quaternion.from_rotation_vector(each.rotvec_icrs_rad) for each in run]
    early, late = (quaternion.rotvec_between(*pair) for pair in pairwise(turns))
    early_s, late_s = (max(b.t_ns - a.t_ns, 1) * 1e-9 for a, b in pairwise(run))
    miss = chord(late, scaled(early, late_s / early_s))
    is_steady = miss < _STRAIGHTNESS * max(norm(run[-1].rotvec_icrs_rad), norm(late))
    return scaled(late, 1 / late_s) if is_steady else None


def _dispute(
    standing_dispute: Rejected | None, standing: AidStatus, jump: Rejected
) -> Rejected | None:
    """A tracker and a gyro can't say which of them jumped, so the covariance covers both."""
    turn = jump.rotvec_icrs_rad
    if standing_dispute:
        # If it has jumped back, this leaves next to nothing.
        total = plus(standing_dispute.rotvec_icrs_rad, turn, 1.0)
        return jump._replace(rotvec_icrs_rad=total) if norm(total) > 0.1 * norm(turn) else None
    # A wrong bias shows as a disagreement that grows, and the filter can settle that.
    is_level = chord(standing.contradictions[-1].rotvec_icrs_rad, turn) < _STRAIGHTNESS * norm(turn)
    return jump if is_level and standing.agreements >= _ESTABLISHED else None


def _drift_rad_s(state: State, doubt: Rejected) -> float:
    """The bias error that would explain a disagreement."""
    fused_ns = max(standing.fused_ns or -(2**63) for standing in state.statuses.values())
    since_s = max((state.t_ns - fused_ns) * 1e-9, 1e-3)
    return min(norm(doubt.rotvec_icrs_rad) / since_s, MOST_DRIFT_RAD_S)


def _learn_rate(predicted: State, fused: State, since_s: float) -> None:
    """With no gyro, the rate follows from the corrections, as in an alpha-beta filter."""
    turn = np.array(quaternion.rotvec_between(predicted.q_icrs_from_body, fused.q_icrs_from_body))
    rate_variance = predicted.track[RATE_SIGMA] ** 2
    measured_variance = 2 * fused.covariance.diagonal()[_ATTITUDE] / since_s**2
    gain = rate_variance / (rate_variance + measured_variance)
    fused.track[RATE : RATE + 3] += gain * turn / since_s
    # That is the mean rate since the last fix. It may have changed by half the growth since.
    fused.track[RATE_SIGMA] = math.sqrt(rate_variance * max(1 - gain.min(), 0.1))
