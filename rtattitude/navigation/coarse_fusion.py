"""What becomes of a coarse sensor's fix (theory.md, "Coarse sensors").

It has the same gate and update as any other. But no one such sensor can reset the filter, and none
has any say while a camera or a tracker holds the attitude.
"""

import math

from rtattitude.geometry import quaternion
from rtattitude.geometry.vector import ZERO, norm
from rtattitude.mekf import tuning
from rtattitude.mekf.layout import MOUNT
from rtattitude.mekf.records import NEVER_NS
from rtattitude.mekf.state import AidStatus, Rejected, State
from rtattitude.navigation import rejections
from rtattitude.navigation.coarse_start import Consensus, consensus
from rtattitude.navigation.coarse_trial import CoarseMemory, Linearised, linearised
from rtattitude.navigation.gyro_buffer import GyroBuffer
from rtattitude.navigation.outcome import Outcome, Verdict
from rtattitude.navigation.rate import follow_rate
from rtattitude.sensors.coarse.fix import CoarseFix
from rtattitude.sensors.fix import Observation


class CoarseFusion:
    def __init__(self, precise: int, authority_ns: int) -> None:
        """So many sensors come before the coarse ones."""
        self._precise, self._authority_ns = range(precise), authority_ns

    def start(self, state: State, fix: CoarseFix, buffer: GyroBuffer) -> Outcome:
        """`state` has all but an attitude."""
        if fix.own.reference is None:
            return Outcome(None, Verdict.DARK)
        state.aux["rate_sigma"] = tuning.UNKNOWN_RATE
        found = None if fix.is_early else consensus(state, fix, buffer)
        if not (found and fix.rank in found.measurements):
            return Outcome(None, Verdict.UNIDENTIFIED)
        return _adopted(found, fix)._replace(by_gyro=buffer.around(fix.t_ns)[1][0] < fix.t_ns)

    def judge(self, state: State, fix: CoarseFix, buffer: GyroBuffer, by_gyro: bool) -> Outcome:
        if fix.own.reference is None:
            return Outcome(state, Verdict.DARK)
        status, has_stars = state.status(fix.rank), self._has_stars(state, self._authority_ns)
        if not has_stars and state.attitude_sigma_rad > 2 * tuning.LOST:
            found = consensus(state, fix, buffer)
            is_better = found and found.state.attitude_sigma_rad < state.attitude_sigma_rad / 2
            if found and is_better and fix.rank in found.measurements:
                cause = "the coarse sensors have found the attitude after it was lost"
                return _adopted(found, fix, cause * by_gyro)._replace(by_gyro=by_gyro)

        tried = linearised(state, fix.own, fix.q_icrs_from_enu, buffer)
        innovation = tried.innovation
        if innovation.nis <= tuning.NIS_GATE:
            outcome = self._fused(state, tried, innovation.nis, has_stars, by_gyro)
        elif math.isfinite(innovation.nis):
            memory = tried.memory._replace(
                noise=tried.memory.noise.after(tried.trial, innovation.nis, None),
                gated_ns=tried.memory.gated_ns or fix.t_ns,
            )
            state.statuses[fix.rank] = status._replace(coarse=memory)
            outcome = (
                self._outranked(state, fix) if has_stars else self._disputed(state, fix, buffer)
            )
        else:
            return Outcome(state, Verdict.GATED)
        return outcome._replace(coarse=innovation, by_gyro=by_gyro)

    def _fused(
        self, state: State, tried: Linearised, nis: float, has_stars: bool, by_gyro: bool
    ) -> Outcome:
        rank, (measurement,) = tried.sensor.rank, tried.measurement
        before, noise = state.status(rank), tried.memory.noise.after(tried.trial, nis, measurement)
        about, predicted = state.q_icrs_from_body, None if by_gyro else state.copy()
        tried.fuse_into(state)
        if predicted and has_stars:  # it is their fixes that give the rate
            for name in ("unmeasured_s", "unmeasured_rad"):
                state.aux[name] = predicted.aux[name]
        elif predicted:
            follow_rate(predicted, state)

        correction = state.local(rank)["mean"][0] - measurement["mean"]
        correction[:MOUNT] = quaternion.rotvec_between(about, state.q_icrs_from_body)
        left = measurement["residual"] - measurement["jacobian"] @ correction
        noise = noise.corrected(left[: len(tried.trial.residual)])
        state.statuses[rank] = _agreeing(before, state.t_ns, has_stars)._replace(
            coarse=CoarseMemory(noise, tried.memory.held, None, tried.heading_rad2)
        )
        if state.dispute and state.t_ns - state.dispute.t_ns > tuning.DISPUTE:
            state.dispute = None
        if state.rejected and state.t_ns - state.rejected.t_ns > tuning.DISPUTE:
            state.rejected = None
        state.is_assumed &= len(self._agreeing_ranks(state)) < 2
        return Outcome(state, Verdict.FUSED, Observation(tried.measurement, False))

    def _outranked(self, state: State, fix: CoarseFix) -> Outcome:
        """What the stars contradict for long is calibrated anew; sooner if they never agreed."""
        status = state.status(fix.rank)
        patience_ns = tuning.RECALIBRATE_AFTER if status.is_mounted else tuning.UNVERIFIED_SLIP
        if fix.t_ns - status.coarse.gated_ns < patience_ns:
            return Outcome(state, Verdict.GATED)
        fix.own.sensor.loosen(state)
        state.statuses[fix.rank] = AidStatus(is_mounted=True)
        return Outcome(state, Verdict.GATED, remounted_rad=0.0)

    def _disputed(self, state: State, fix: CoarseFix, buffer: GyroBuffer) -> Outcome:
        """The filter gives way to sensors that agree among themselves, and keep to their story.

        That is quick if two or more contradict it, and slow if only one does.
        """
        status, loyal = state.status(fix.rank), self._agreeing_ranks(state)
        is_outvoted = len(fix.latest) - len(loyal) >= 2
        patience_ns = tuning.OUTVOTED_PATIENCE if is_outvoted else tuning.TIED_PATIENCE
        if self._has_stars(state, math.inf):
            patience_ns = tuning.STARRED_PATIENCE if is_outvoted else NEVER_NS
        last_ns = status.rejections[-1].t_ns if status.rejections else status.coarse.gated_ns
        if (fix.t_ns - last_ns) * tuning.REJECTIONS_TO_RESET < patience_ns:
            return Outcome(state, Verdict.GATED)

        found, q = consensus(state, fix, buffer), state.q_icrs_from_body
        if not (found and fix.rank in found.measurements and len(found.measurements) > len(loyal)):
            state.statuses[fix.rank] = status._replace(
                rejections=(Rejected(fix.t_ns, fix.rank, ZERO),)
            )
            return Outcome(state, Verdict.GATED)
        rotvec = quaternion.rotate(q, quaternion.rotvec_between(q, found.state.q_icrs_from_body))
        told = [each for each in status.rejections if each.rotvec_icrs_rad != ZERO]
        run = (*told, Rejected(fix.t_ns, fix.rank, rotvec))[-tuning.REJECTIONS_TO_RESET :]
        if (drift := rejections.steady_drift(run)) is None:
            state.statuses[fix.rank] = status._replace(rejections=run)
            return Outcome(state, Verdict.GATED)
        rejections.reset_bias(found.state, min(norm(drift), tuning.MOST_DRIFT))
        if not (is_outvoted and loyal):  # or else it is plain that one of those was lying
            found.state.dispute = rejections.dispute_after(state.dispute, run[-1])
        cause = (
            f"the coarse sensors agree that the filter was {math.degrees(norm(rotvec)):.3g}° off"
        )
        return _adopted(found, fix, cause)

    def _has_stars(self, state: State, within_ns: float) -> bool:
        times_ns = (state.status(rank).fused_ns for rank in self._precise)
        return any(t_ns is not None and state.t_ns - t_ns < within_ns for t_ns in times_ns)

    def _agreeing_ranks(self, state: State) -> set[int]:
        return {
            rank
            for rank, each in state.statuses.items()
            if rank >= len(self._precise)
            and each.fused_ns is not None
            and not (each.coarse and each.coarse.gated_ns)
            if state.t_ns - each.fused_ns <= tuning.COMPANION_AGE
        }


def _agreeing(before: AidStatus, t_ns: int, has_stars: bool) -> AidStatus:
    return AidStatus(t_ns, before.agreements + 1, is_mounted=before.is_mounted or has_stars)


def _adopted(found: Consensus, fix: CoarseFix, cause: str = "") -> Outcome:
    state = found.state
    state.is_assumed, state.rejected = False, None
    for rank in found.measurements:
        state.statuses[rank] = _agreeing(state.status(rank), fix.t_ns, has_stars=False)
    seen = Observation(found.measurements[fix.rank], True)
    return Outcome(state, Verdict.RESET if cause else Verdict.FUSED, seen, cause)
