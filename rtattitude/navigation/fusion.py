"""What becomes of any sensor's fix: fused, gated, or the cause of a reset (theory.md, "Gates")."""

import math
from collections.abc import Sequence

import numpy as np

from rtattitude.geometry import quaternion
from rtattitude.geometry.vector import ZERO, Vector, norm
from rtattitude.mekf import tuning
from rtattitude.mekf.adaptation import adapt, adapt_noise
from rtattitude.mekf.layout import (
    ATTITUDE,
    BIAS,
    FROZEN,
    INTRINSICS,
    MOUNT,
    SCALE,
    THERMAL,
    TIME_OFFSET,
)
from rtattitude.mekf.state import AidStatus, Rejected, State
from rtattitude.navigation import rejections
from rtattitude.navigation.coarse_fusion import CoarseFusion
from rtattitude.navigation.gyro_buffer import GyroBuffer
from rtattitude.navigation.outcome import Innovation, Outcome, Verdict
from rtattitude.navigation.rate import learn_rate
from rtattitude.sensors.aiding import OPERATOR, AidingSensor, SensorCalibration, layout_of
from rtattitude.sensors.coarse.fix import CoarseFix
from rtattitude.sensors.fix import Fix, Observation
from rtattitude.sensors.time_offset import may_be_late
from rtattitude.starid.association import PLENTY

_ATTITUDE, _BIAS, _SCALE = slice(ATTITUDE, BIAS), slice(BIAS, SCALE), slice(SCALE, THERMAL)


class Fusion:
    def __init__(self, sensors: Sequence[AidingSensor], authority_ns: int) -> None:
        """A sensor's last fused fix outranks lesser sensors for `authority_ns`."""
        self.sensors, self._layout, self._authority_ns = sensors, layout_of(sensors), authority_ns
        self.calibrations: dict[int, SensorCalibration] = {}  # by rank: what a state starts from
        self.inherited: State | None = None  # or all of this but its attitude, after a restart
        self.precise = [each for each in sensors if not each.is_coarse]
        self._coarse = CoarseFusion(len(self.precise), authority_ns)

    def apply(self, state: State | None, fix: Fix, buffer: GyroBuffer) -> Outcome:
        """`state` is from before the fix, and is not used again by the caller."""
        if state is None:
            return self._start(fix, buffer)
        by_gyro = buffer.advance(state, fix.t_ns)
        if isinstance(fix, CoarseFix):
            return self._coarse.judge(state, fix, buffer, by_gyro)
        buffer.time_fix(state, fix)
        outcome = self._judge(state, fix, by_gyro)
        if outcome.verdict is Verdict.GATED and (
            slip := self._slip(state, fix, outcome.observation)
        ):
            fix.sensor.reset_mount(moved := state.copy(), slip)
            if (again := self._judge(moved, fix, by_gyro)).verdict.is_good:
                return again._replace(remounted_rad=norm(slip))
        return outcome

    def _start(self, fix: Fix, buffer: GyroBuffer) -> Outcome:
        if self.inherited:
            state = self.inherited.carried_over(fix.t_ns, buffer.model_at(fix.t_ns))
        else:
            state = State.initial(fix.t_ns, self._layout, buffer.model_at(fix.t_ns))
            for sensor in self.sensors:
                sensor.prime(state, self.calibrations.get(sensor.rank))
        if isinstance(fix, CoarseFix):
            return self._coarse.start(state, fix, buffer)
        buffer.time_fix(state, fix)
        seen = fix.observe(state, attitude_known=False)
        if seen is None or not seen.is_finite:
            return Outcome(None, Verdict.GATED if seen else Verdict.UNIDENTIFIED)
        if fix.rank == OPERATOR:
            return Outcome(_assume(state, seen), Verdict.FUSED)
        state.aux["rate_sigma"] = tuning.UNKNOWN_RATE
        return self._acquired(state, fix, seen)

    def _judge(self, state: State, fix: Fix, by_gyro: bool) -> Outcome:
        status = state.status(fix.rank)
        if fix.is_copy and status.noisy_fixes >= tuning.NOISY_FIXES:
            return Outcome(state, Verdict.FROZEN)
        if (seen := fix.observe(state, attitude_known=True)) is None:
            unidentified = status.unidentified + (len(fix.reading) > 0)
            state.statuses[fix.rank] = status._replace(unidentified=unidentified)
            return Outcome(state, Verdict.UNIDENTIFIED)
        if not seen.is_finite:
            return Outcome(state, Verdict.GATED)
        if fix.rank == OPERATOR:
            return Outcome(_assume(state, seen), Verdict.RESET, cause="it was set by hand")

        cause = ""
        if state.is_assumed:
            cause = "the first fix has replaced the attitude that was given"
        elif by_gyro and state.attitude_sigma_rad > 2 * tuning.LOST:
            cause = "a fix has come after the attitude was lost"
        if cause and seen.is_absolute:
            return self._acquired(state, fix, seen, cause)

        parts = state.innovation(seen.measurement, fix.rank)
        if fix.stamp_s2:
            parts["own"] += fix.stamp_s2 * parts["per_jitter"]
        if by_gyro and fix.shows_noise and status.shared:
            # The noise model is the first suspect, so the fix is judged with what it has taught.
            shared = status.shared.after(fix.t_ns, parts)
            status = state.statuses[fix.rank] = status._replace(shared=shared)
            state.aux["allowance"] = shared.allowance(parts[0])
            seen.measurement["jitter_s2"], seen.measurement["scatter2"] = (
                shared.jitter_s2 + fix.stamp_s2,
                shared.scatter2,
            )
        nis, dof = (fused := state.copy()).update(seen.measurement, fix.rank)
        innovation = Innovation(parts, status.shared, nis, dof)
        if not (dof and nis <= tuning.NIS_GATE):
            return self._rejected(state, fix, seen, by_gyro)._replace(innovation=innovation)
        for sensor in self.precise[1:]:
            _allow_for_curvature(state, fused, sensor.rank)
        if by_gyro:
            _note_nis(fused, nis / dof)
            if status.fused_ns is not None:
                before = state.q_icrs_from_body, state.covariance
                adapt(
                    fused.auxiliary, fused.covariance, *before, (fix.t_ns - status.fused_ns) * 1e-9
                )
                _temper_calibration(fused)
        elif state.aux["unmeasured_s"] > 0:
            learn_rate(state, fused)
        if status.noisy_fixes < tuning.NOISY_FIXES:
            is_noisy = nis > tuning.LEAST_NOISY_NIS and not fix.is_copy
            fused.statuses[fix.rank] = status._replace(
                noisy_fixes=(status.noisy_fixes + 1) * is_noisy
            )
        return self._accepted(fused, fix, seen, cause)._replace(innovation=innovation)

    def _rejected(self, state: State, fix: Fix, seen: Observation, by_gyro: bool) -> Outcome:
        q = state.q_icrs_from_body
        status = state.status(fix.rank)
        is_verified = fix.sensor.is_verified
        rotvec = quaternion.rotvec_between(q, seen.q_icrs_from_body)
        rejected = Rejected(fix.t_ns, fix.rank, quaternion.rotate(q, rotvec))
        if fix.is_copy and by_gyro and is_verified and status.agreements and not status.rejections:
            # The gyro has moved on, and the picture hasn't.
            state.statuses[fix.rank] = status._replace(noisy_fixes=tuning.NOISY_FIXES)
            state.rejected = state.rejected if self._is_outranked(state, fix) else rejected
            return Outcome(state, Verdict.FROZEN)

        run = (*status.rejections, rejected)[-tuning.REJECTIONS_TO_RESET :]
        state.statuses[fix.rank] = status._replace(rejections=run)
        if self._is_outranked(state, fix):
            return Outcome(state, Verdict.GATED, seen)
        if seen.is_absolute and not by_gyro:
            # With no gyro, nothing was contradicted but a guess at the motion.
            state.aux["rate_sigma"] = tuning.UNKNOWN_RATE
            return self._reset(state, fix, seen, drift_rad_s=0.0)
        # Rejected fixes must bear each other out, if they may be noise or nothing vouches for them.
        may_be_noise = bool(status.shared and status.shared.is_rising)
        is_erratic = (may_be_noise or not is_verified) and rejections.steady_drift(run) is None
        is_enough = len(run) == tuning.REJECTIONS_TO_RESET
        _note_nis(state, math.inf)
        if not (may_be_noise or (is_erratic and is_enough)):
            adapt_noise(state.auxiliary, math.inf)
        if is_erratic or not (is_enough and seen.is_absolute):
            state.rejected = rejected
            return Outcome(state, Verdict.GATED, seen)

        if not is_verified:
            state.dispute = rejections.dispute_after(state.dispute, rejected)
        state.statuses[fix.rank] = status._replace(agreements=0)
        sound = () if status.fused_ns is None else (Rejected(status.fused_ns, fix.rank, ZERO),)
        drift = rejections.steady_drift((*sound, *run)[-tuning.REJECTIONS_TO_RESET :])
        if drift and norm(drift) > tuning.MOST_DRIFT:
            # This is beyond what the filter's small angles could learn.
            state.mean[_BIAS] -= quaternion.rotate(quaternion.inverse(seen.q_icrs_from_body), drift)
        # S may be right, or have been learned from the fault, or be further off still.
        scale = state.mean[_SCALE]
        state.reset_covariance(_SCALE, state.gyro["scale_prior"] + np.outer(scale, scale))
        if may_be_late(state.aux, rotvec):
            fix.sensor.reset_clock(state, fix.moved_ns * 1e-9)
        by_deg = math.degrees(norm(rotvec))
        cause = f"{len(run)} fixes in a row contradicted the filter, by {by_deg:.3g}°"
        return self._reset(
            state, fix, seen, rejections.bias_to_explain(state, rejected, len(self.precise)), cause
        )

    def _slip(self, state: State, fix: Fix, seen: Observation | None) -> Vector | None:
        """The rotation of its mount that would explain a gated fix, if that is the likely cause."""
        if not (fix.sensor.loose_mount_rad and seen and seen.is_absolute):
            return None
        status = state.status(fix.rank)
        rotvec = quaternion.rotvec_between(state.q_icrs_from_body, seen.q_icrs_from_body)
        if norm(rotvec) > tuning.LOST or state.rejected or not self._is_outranked(state, fix):
            return None
        is_due = (
            fix.sensor.is_verified or fix.t_ns - (status.fused_ns or 0) > tuning.UNVERIFIED_SLIP
        )
        is_shown = is_due and rejections.is_constant(status.rejections)
        return rotvec if is_shown or not status.agreements else None

    def _is_outranked(self, state: State, fix: Fix) -> bool:
        return any(
            rank < fix.rank and fused_ns is not None and fix.t_ns - fused_ns < self._authority_ns
            for rank, (fused_ns, *_) in state.statuses.items()
        )

    def _reset(
        self, state: State, fix: Fix, seen: Observation, drift_rad_s: float, cause: str = ""
    ) -> Outcome:
        """Start again from the fix. The bias or a lens may have been wrong, so all are reset."""
        rejections.reset_bias(state, drift_rad_s)
        for sensor in self.sensors:
            sensor.reset_intrinsics(state)
        return self._acquired(state, fix, seen, cause)

    def _acquired(self, state: State, fix: Fix, seen: Observation, cause: str = "") -> Outcome:
        """Take the attitude from the fix."""
        is_enough, remounted = seen.pairs is None or len(seen.pairs) >= PLENTY, None
        if fix.sensor.loose_mount_rad and is_enough and not state.status(fix.rank).is_mounted:
            # A sensor that gives it alone has no need of its typed mount, and no check on it.
            fix.sensor.reset_mount(state)
            remounted = 0.0
        state.aux["innovation_mean"] = state.aux["suspected_rad2"] = 0.0
        state.reset_covariance(_ATTITUDE, tuning.LOST**2 * np.eye(3))
        state.aux["q"] = seen.measurement["q"][0]
        if (status := state.status(fix.rank)).shared:
            state.statuses[fix.rank] = status._replace(shared=status.shared._replace(last=None))
        state.update(seen.measurement, fix.rank)
        return self._accepted(state, fix, seen, cause)._replace(remounted_rad=remounted)

    def _accepted(self, state: State, fix: Fix, seen: Observation, reset: str = "") -> Outcome:
        before = state.status(fix.rank)
        state.statuses[fix.rank] = AidStatus(
            fused_ns=fix.t_ns,
            agreements=before.agreements + 1,
            noisy_fixes=before.noisy_fixes,
            is_mounted=True,
            noise=seen.noise,
            shared=before.shared,
        )
        state.is_assumed, last, dispute = False, state.rejected, state.dispute
        if last and (fix.rank <= last.rank or fix.t_ns - last.t_ns > self._authority_ns):
            state.rejected = None
        if dispute and (fix.rank != dispute.rank or fix.t_ns - dispute.t_ns > tuning.DISPUTE):
            state.dispute = None
        return Outcome(state, Verdict.RESET if reset else Verdict.FUSED, seen, reset)


def _assume(state: State, seen: Observation) -> State:
    given, aux = seen.measurement[0], state.aux
    whitened = given["jacobian"][:, _ATTITUDE] / given["sigma"][:, None]
    state.reset_covariance(_ATTITUDE, np.linalg.inv(whitened.T @ whitened))
    aux["q"], aux["unmeasured_s"], aux["unmeasured_rad"] = given["q"], 0.0, 0.0
    state.is_assumed, state.rejected, state.dispute = True, None, None
    return state


def _note_nis(state: State, per_dof: float) -> None:
    aux = state.aux
    aux["mean_nis"] += tuning.CHI2_WEIGHT * (min(per_dof, tuning.MOST_CHI2) - aux["mean_nis"])


def _temper_calibration(state: State) -> None:
    """A gyro that proves noisier than ever may have been so all along, and taught too much."""
    factor = state.aux["noise_scale"] / state.aux["vetted_scale"]
    if factor > tuning.TEMPERING_STEP:
        clocks = state.layout.states[:, TIME_OFFSET:INTRINSICS]
        states = np.r_[_SCALE, clocks[clocks != FROZEN]]
        prior = np.diag(state.layout.prior_variances[states])
        prior[: THERMAL - SCALE, : THERMAL - SCALE] = state.gyro["scale_prior"]
        state.temper(states, prior, factor)
        state.aux["vetted_scale"] = state.aux["noise_scale"]


def _allow_for_curvature(before: State, after: State, rank: int) -> None:
    """An update that turns a mount by a degree is wrong by the square of that, as is S."""
    mount = after.indices(rank, MOUNT, TIME_OFFSET)
    if (angle := math.dist(before.mean[mount], after.mean[mount])) > tuning.CURVED_MOUNT_STEP:
        own = np.r_[_SCALE, mount]
        after.covariance[own, own] += angle**4 * (after.covariance[own, own] > 0)
