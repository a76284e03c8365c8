"""What the first pass leaves for the others: its fixes, and what it has learned of each sensor."""

from collections import Counter, deque
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, Ints, in_time_order, joined, taken
from rtattitude.geometry.quaternion import as_quaternion, inverse, perturbed, rotate
from rtattitude.geometry.vector import ZERO, Vector, norm, plus, vector_at
from rtattitude.ground.reconstruct.flight import Flight, Window
from rtattitude.ground.reconstruct.passes.calibration import CalibrationHistory
from rtattitude.ground.reconstruct.pieces.scratch import Scratch
from rtattitude.ground.reconstruct.pieces.spool import Timetable
from rtattitude.mekf import tuning
from rtattitude.mekf.forward import STEP, as_steps
from rtattitude.mekf.layout import BIAS, INTRINSICS, TIME_OFFSET
from rtattitude.mekf.records import MEASUREMENT, NEVER_NS
from rtattitude.mekf.state import AidStatus, Rejected, State
from rtattitude.navigation.outcome import Outcome, Verdict
from rtattitude.sensors.camera.noise import StarNoise
from rtattitude.sensors.fix import Fix, Observation

_RECANTED = 0.3  # the most that a jump back leaves of a jump
_WHY_UNUSED = {
    Verdict.GATED: "it contradicts the filter",
    Verdict.DARK: "the Sun is down",
    Verdict.UNIDENTIFIED: "no other coarse sensor fixes an attitude with it, and agrees",
}
_FAILED = np.dtype([("t_ns", "i8"), ("rank", "i8")])


class SensorNoise(NamedTuple):
    white: float
    repeating_px2: float
    is_noisy: float  # 1 once it has shown noise, so that an exact copy of a fix is a fault
    jitter_s2: float
    scatter2: float


class Dispute(NamedTuple):
    """A tracker jumped, and nothing says whether it or the gyro was wrong."""

    start_ns: int
    end_ns: int
    rotvec_icrs_rad: Vector


class _Jump(NamedTuple):
    rank: int
    t_ns: int
    rotvec_icrs_rad: Vector
    rotvec_body_rad: Vector

    def undoes(self, earlier: "_Jump") -> bool:
        """A tracker's error may be fixed on the sky, or in its own axes."""
        left_rad = min(
            norm(plus(self.rotvec_icrs_rad, earlier.rotvec_icrs_rad, 1.0)),
            norm(plus(self.rotvec_body_rad, earlier.rotvec_body_rad, 1.0)),
        )
        return self.rank == earlier.rank and left_rad < _RECANTED * norm(earlier.rotvec_icrs_rad)


class Findings:
    def __init__(self, flight: Flight, scratch: Scratch) -> None:
        self._flight, self.calibration = flight, CalibrationHistory(flight)
        self._fixes, self._failed = Timetable(scratch, STEP), Timetable(scratch, _FAILED)
        self._new: list[Array] = []
        self._gated = [deque[Array](maxlen=2) for _ in flight.aiding]  # the latest run
        self._noises = np.full((len(flight), len(flight.aiding), len(SensorNoise._fields)), np.nan)
        self._jump: _Jump | None = None  # the last that nothing has undone
        self._lies: list[tuple[int, int, int]] = []  # a rank and a span
        self.disputes: list[Dispute] = []
        self._alone_ns = -NEVER_NS  # of the last coarse fix that was kept with no gyro
        self.offered = Counter[int]()  # each coarse sensor's windows, by rank
        self.last: State | None = None
        self.reasons: dict[int, str] = {}  # by rank: why it was last not solved

    def __len__(self) -> int:
        return len(self._fixes)

    def take(self, fix: Fix, before: State | None, outcome: Outcome) -> None:
        gated, (state, verdict, seen, *_) = self._gated[fix.rank], outcome
        self.calibration.take(fix, before, outcome)
        if not verdict.is_good:
            self.failed(fix.rank, [fix.t_ns + fix.moved_ns])
        if seen is None or state is None:
            return
        if verdict is Verdict.GATED:
            gated.append(_as_step(fix, seen, state))
            return
        # The fixes that led to a reset were right all along.
        vindicated = list(gated) if verdict is Verdict.RESET and before and before.rejected else []
        self._new += [*vindicated, _as_step(fix, seen, state)]
        gated.clear()
        since_ns = vindicated[0]["t_ns"].item() if vindicated else fix.t_ns + fix.moved_ns
        disputed = before.dispute if before else None
        self._follow_dispute(disputed, state, since_ns, verdict is Verdict.RESET)

    def take_coarse(self, fix: Fix, outcome: Outcome) -> None:
        """The smoother has these as the first pass weighed them."""
        state, verdict, seen, *_ = outcome
        self.calibration.take_coarse(fix, outcome)
        self.offered[fix.rank] += 1
        if not (state and seen and verdict.is_good):
            self.reasons[fix.rank] = _WHY_UNUSED[verdict]
            return
        step = as_steps(seen.measurement, fix.t_ns, fix.rank)
        if verdict is Verdict.RESET:
            step["is_restart"] = True
        if not outcome.by_gyro:
            # Nothing joins it to the others of its time, so it stands for them all.
            if self._has_stars(state) or fix.t_ns - self._alone_ns < tuning.COARSE_WINDOW // 2:
                return
            step, self._alone_ns = _as_attitude(state, seen, fix.rank), fix.t_ns
        self._new.append(step)

    def _has_stars(self, state: State) -> bool:
        within_ns = self._flight.config.filter.coast_after_s * 1e9
        times_ns = (state.status(rank).fused_ns for rank in range(self._flight.precise))
        return any(t_ns is not None and state.t_ns - t_ns < within_ns for t_ns in times_ns)

    def failed(self, rank: int, times_ns: list[int]) -> None:
        self._failed.add(np.array([(t_ns, rank) for t_ns in times_ns], _FAILED))

    def end_window(self, window: Window, state: State | None) -> None:
        self._note(window.number, state)

    def finish(self, state: State | None) -> None:
        self._note(-1, state)
        self.last = state
        self._fixes.finish()
        self._failed.finish()
        self.calibration.finish()
        # Before a sensor's first fixes, its noise is taken to be what those showed.
        later = np.array(
            [_noise_of(AidStatus(shared=each.shared)) for each in self._flight.sensors]
        )
        for noises in self._noises[::-1]:
            later = noises[:] = np.where(np.isnan(noises), later, noises)

    def fixes_in(self, window: Window) -> Array:
        """Like all that follows, these are at their true times."""
        steps = self._within(self._fixes, window)
        for name in ("jitter_s2", "scatter2"):  # it may have been learned only after them
            learned = self._noises[window.number, steps["rank"], SensorNoise._fields.index(name)]
            steps[name] = np.maximum(steps[name], learned)
        return taken(steps, ~self.is_lie(steps["rank"], steps["t_ns"]))

    def failed_in(self, rank: int, window: Window) -> Ints:
        failed = self._within(self._failed, window)
        return failed["t_ns"][failed["rank"] == rank]

    def is_lie(self, rank: Ints | int, t_ns: Ints) -> Array:
        is_lie = np.zeros(len(t_ns), bool)
        for liar, *span_ns in self._lies:
            start_ns, end_ns = self._flight.clocks.true_ns(liar, np.array(span_ns))
            is_lie |= (rank == liar) & (t_ns >= start_ns) & (t_ns < end_ns)
        return is_lie

    def noise(self, rank: int, window: Window) -> SensorNoise:
        return SensorNoise(*self._noises[window.number, rank].tolist())

    def _within(self, table: Timetable, window: Window) -> Array:
        rows = table.between(*self._flight.clocks.stamps_round(*window[1:]))
        t_ns = rows["t_ns"]
        for rank in range(len(self._gated)):
            is_own = rows["rank"] == rank
            t_ns[is_own] = self._flight.clocks.true_ns(rank, t_ns[is_own])
        return in_time_order(taken(rows, (t_ns >= window.start_ns) & (t_ns < window.end_ns)))

    def _note(self, number: int, state: State | None) -> None:
        self.calibration.note(state)
        self._fixes.add(joined([np.empty(0, STEP), *self._new]))
        self._new = []
        for rank, status in state.statuses.items() if state else ():
            if status.agreements > 1 or (status.noise and status.noise.frames > 2):
                self._noises[number, rank] = _noise_of(status)

    def _follow_dispute(
        self, before: Rejected | None, state: State, t_ns: int, is_reset: bool
    ) -> None:
        now = state.dispute
        if before is now:
            return
        self._end_dispute(t_ns)
        if not (is_reset and (jumper := now or before)):
            return
        new, old = (each.rotvec_icrs_rad if each else ZERO for each in (now, before))
        rotvec = plus(new, old, -1.0)
        jump = _Jump(jumper.rank, t_ns, rotvec, rotate(inverse(state.q_icrs_from_body), rotvec))
        if self._jump and jump.undoes(self._jump):
            # However long it took, it was the tracker that was wrong.
            self._lies.append((jump.rank, self._jump.t_ns, t_ns))
            self.disputes = [each for each in self.disputes if each.start_ns < self._jump.t_ns]
            self._jump = None
        else:
            self._jump = jump
            self.disputes += [Dispute(t_ns, NEVER_NS, now.rotvec_icrs_rad)] if now else []

    def _end_dispute(self, t_ns: int) -> None:
        if self.disputes and self.disputes[-1].end_ns == NEVER_NS:
            self.disputes[-1] = self.disputes[-1]._replace(end_ns=t_ns)


def _noise_of(status: AidStatus) -> SensorNoise:
    noise, shared = status.noise or StarNoise(), status.shared
    sizes = (shared.jitter_s2, shared.scatter2) if shared else (0.0, 0.0)
    return SensorNoise(
        noise.white, noise.repeating_px2, status.noisy_fixes >= tuning.NOISY_FIXES, *sizes
    )


def _as_step(fix: Fix, seen: Observation, state: State) -> Array:
    """At the middle of the exposure, and not the stamp."""
    stars = 0 if seen.pairs is None else len(seen.pairs)
    step = as_steps(seen.measurement, fix.t_ns + fix.moved_ns, fix.rank, stars)
    step["q"] = perturbed(as_quaternion(step["q"][0]), vector_at(state.aux["motion"]["lag_rad"], 0))
    step["mean"][:, TIME_OFFSET:INTRINSICS] = 0.0
    return step


def _as_attitude(state: State, seen: Observation, rank: int) -> Array:
    """The filter's whole attitude, as one measurement."""
    measurement = np.zeros(1, MEASUREMENT)
    measurement["q"], measurement["sigma"], measurement["is_coarse"] = state.aux["q"], 1.0, True
    measurement["zenith"] = seen.measurement["zenith"]
    measurement["jacobian"][0, :BIAS, :BIAS] = np.linalg.inv(
        np.linalg.cholesky(state.covariance[:BIAS, :BIAS])
    )
    return as_steps(measurement, state.t_ns, rank)
