"""The live filter, over the flight in time order. It finds the fixes that can be believed.

A blind solution, a gate and a reset mean here just what they do in flight. But while a sensor's
fixes all fare alike, only one every few seconds is tried, and the second pass takes up the rest.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import count
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array
from rtattitude.detection.streaks.smear import unrolled
from rtattitude.geometry import quaternion
from rtattitude.geometry.vector import ZERO, norm, vector_at
from rtattitude.ground.reconstruct.flight import Flight, Rates, Window
from rtattitude.ground.reconstruct.inputs.coarse_fixes import CoarseFixes
from rtattitude.ground.reconstruct.inputs.gyro_track import GyroTrack
from rtattitude.ground.reconstruct.passes.findings import Findings
from rtattitude.ground.reconstruct.passes.onboard_hints import OnboardHints
from rtattitude.ground.reconstruct.pieces.threads import in_parallel
from rtattitude.mekf.readout import output_estimate
from rtattitude.mekf.records import NEVER_NS
from rtattitude.mekf.state import State
from rtattitude.navigation.dead_reckoning import DeadReckoning
from rtattitude.navigation.fusion import Fusion
from rtattitude.navigation.gyro_buffer import GyroBuffer
from rtattitude.navigation.outcome import Outcome, Verdict
from rtattitude.sensors.aiding import OPERATOR
from rtattitude.sensors.camera.fix import BlindSolution, StarFix
from rtattitude.sensors.coarse.fix import CoarseFix
from rtattitude.sensors.fix import Fix
from rtattitude.sensors.gyro.model import ABSENT
from rtattitude.sensors.time_offset import drifted_ns
from rtattitude.service.identifier.blind_solver import BlindSolver, Seen
from rtattitude.service.sensors import limits_of

# After this many alike, a sensor's fixes are tried only as often as the gyro walks this far.
_ALIKE, _WALK_PX, _TRY_EVERY_LIMITS_S = 30, 0.15, (1.0, 5.0)
# With no gyro, it is as often as the body can stray this share of the field from a steady turn.
_STRAY_SHARE = 0.01
# But so many at the start are all tried, to learn the noise and the clocks. So are any while a
# sensor's clock costs this share of the attitude's sigma.
_LEARNING_FIXES, _TIMED_SHARE = 600, 0.5
_STRIDE_NS = 100_000_000  # of the covariance, as nothing is published between the samples
# A fix waits this long for the gyro's samples to reach it.
_PATIENCE_NS = 5 * 10**9
# After such a pause in them, the attitude may have to be found anew.
_PAUSE_NS = 800_000_000


class _Pending(NamedTuple):
    t_ns: int
    rank: int
    row: int
    rows: Array
    is_copy: bool
    moved_ns: int = 0


@dataclass
class _Streak:
    """Of one sensor's verdicts."""

    verdict: Verdict | None = None
    length: int = 0
    tried_ns: int = 0
    is_learning: bool = False
    passed_over: list[_Pending] = field(default_factory=list)


class FirstPass:
    def __init__(
        self, flight: Flight, track: GyroTrack, findings: Findings, tries_all: bool = False
    ) -> None:
        self._flight, self._track, self._findings = flight, track, findings
        self._limits, self._names = limits_of(flight.config.filter), list(flight.cameras)
        self._fusion = Fusion(flight.sensors, self._limits.coast_after_ns)
        self._buffer = GyroBuffer(ABSENT, self._limits.acceleration_rad_s2, _STRIDE_NS)
        self._solver = BlindSolver(flight.config, flight.cameras)
        self._hints = OnboardHints(flight)
        self._state: State | None = None
        self._reckoning, self._fused, self._fused_ns = DeadReckoning(), 0, -NEVER_NS
        self._due: deque[_Pending] = deque()
        self._streaks = [_Streak() for _ in range(flight.precise)]
        self._coarse, self._coarse_due = CoarseFixes(flight), deque[CoarseFix]()
        every_ns = _try_every_s(flight) * 1e9 * (not tries_all)
        # By rank. A sensor that seemed silent would lose its authority over those below it.
        self._try_every_ns = [min(every_ns, self._limits.coast_after_ns / 2) for _ in flight.aiding]
        self._try_every_ns[-1:] = [every_ns]

    def run(self, advance: Callable[[], None]) -> None:
        end_ns = None
        for window, rates, due in in_parallel(self._load, self._flight.windows()):
            if window.start_ns != end_ns:
                self._apply_all()
            self._add(due)
            end_ns = window.end_ns
            self._observer, _ = self._flight.observer(window.start_ns - 2 * _PATIENCE_NS, end_ns)
            self._coarse_due += self._coarse.within(window, self._observer)
            for batch in self._track.batches(window, rates):
                self._buffer.switch(batch.noise_model)
                if batch.t_ns.item(0) - self._buffer.end_ns > _PAUSE_NS:
                    self._try_each_again()
                self._buffer.extend(
                    batch.t_ns,
                    batch.channel_rates,
                    batch.spans_gaps,
                    batch.extras_rad2_s,
                    batch.warming_c_s,
                )
                self._apply_until(self._buffer.end_ns)
            self._apply_until(window.end_ns - _PATIENCE_NS)
            self._forget_before(min(window.end_ns, self._buffer.end_ns) - 2 * _PATIENCE_NS)
            self._findings.end_window(window, self._state)
            advance()
        self._apply_all()
        self._findings.finish(self._state)

    def _apply_all(self) -> None:
        """At the end of the data, or of a stretch of it."""
        self._apply_until(NEVER_NS)
        # The last that was passed over shows whether the rest still fared alike.
        last = (each.passed_over.pop() for each in self._streaks if each.passed_over)
        self._due += sorted(
            each for each in last if not self._state or each.t_ns >= self._state.t_ns
        )
        self._try_each_again()
        self._apply_until(NEVER_NS)

    def _load(self, window: Window) -> tuple[Window, list[Rates], list[_Pending]]:
        flight = self._flight
        hints = flight.records(flight.intake.onboard, window.start_ns, window.end_ns)
        sources = {OPERATOR: (hints, np.zeros(len(hints), bool))}
        sources |= {rank: flight.fixes(rank, window) for rank in range(flight.precise)}
        due = [
            _Pending(t_ns, rank, row, rows, is_copy)
            for rank, (rows, are_copies) in sources.items()
            for row, t_ns, is_copy in zip(count(), rows["t_ns"].tolist(), are_copies.tolist())
        ]
        return window, [flight.rates(k, window) for k in range(len(flight.gyros))], sorted(due)

    def _add(self, due: list[_Pending]) -> None:
        """Less what each clock has drifted by, if that is much."""
        moves_ns = {rank: drifted_ns(self._state, rank) for rank in range(len(self._streaks))}
        if self._state and any(moves_ns.values()):
            moved = (each._replace(moved_ns=moves_ns.get(each.rank, 0)) for each in due)
            due = [*self._due, *(each._replace(t_ns=each.t_ns - each.moved_ns) for each in moved)]
            due = sorted(each for each in due if each.t_ns >= self._state.t_ns)
            self._due.clear()
        self._due += due

    def _apply_until(self, t_ns: int) -> None:
        while self._coarse_due and self._coarse_due[0].t_ns <= t_ns:
            self._apply_precise_until((fix := self._coarse_due.popleft()).t_ns)
            if not self._state or self._state.t_ns <= fix.t_ns:
                outcome = self._fusion.apply(self._state, fix, self._buffer)
                self._findings.take_coarse(fix, outcome)
                self._state = outcome.state
        self._apply_precise_until(t_ns)

    def _apply_precise_until(self, t_ns: int) -> None:
        while self._due and self._due[0].t_ns <= t_ns:
            due = self._due.popleft()
            if due.rank == OPERATOR:
                self._take_hint(due)
                continue
            streak = self._streaks[due.rank]
            is_soon = due.t_ns - streak.tried_ns < self._try_every_ns[due.rank]
            if streak.length >= _ALIKE and is_soon and not streak.is_learning:
                streak.passed_over.append(due)
                if streak.verdict is Verdict.UNIDENTIFIED and due.rows[due.row]["count"]:
                    self._remember(self._star_fix(due, None))
                continue
            fix, outcome, by_gyro = self._try(due)
            verdict = outcome.verdict
            can_be_skipped = by_gyro or not verdict.is_good or self._stands_alone(fix, outcome)
            is_alike = verdict is streak.verdict and can_be_skipped
            if streak.passed_over and not is_alike:
                self._go_back(due)
                continue
            if streak.verdict and not streak.verdict.is_good:
                self._findings.failed(
                    due.rank, [each.t_ns + each.moved_ns for each in streak.passed_over]
                )
            length = streak.length + 1 if is_alike else 1
            self._commit(fix, outcome)
            is_learning = length >= _ALIKE and verdict is Verdict.FUSED and self._is_learning(fix)
            self._streaks[due.rank] = _Streak(verdict, length, due.t_ns, is_learning)

    def _stands_alone(self, fix: Fix, outcome: Outcome) -> bool:
        """With no gyro, the second pass finds a fix like this from only a rough attitude."""
        if self._flight.has_gyro or not isinstance(fix, StarFix):
            return not self._flight.has_gyro
        # A rolling shutter needs the rate, and so the very next frames.
        return fix.is_explained_by(outcome.pairs) and not fix.camera.line_time_s

    def _is_learning(self, fix: Fix) -> bool:
        """Whether each of this sensor's fixes is still worth what it adds to the calibration."""
        if not (state := self._state) or self._fused < _LEARNING_FIXES:
            return True
        if not self._flight.has_gyro:
            return False
        speed = norm(vector_at(state.aux["motion"]["sensitivity_rad_s"], 0))
        timed_rad2 = speed**2 * fix.sensor.clock_in(state).offset_s2
        return (
            timed_rad2
            > _TIMED_SHARE**2 * output_estimate(*state.arrays).covariance.diagonal().min()
        )

    def _try_each_again(self) -> None:
        for streak in self._streaks:
            streak.length = 0

    def _go_back(self, due: _Pending) -> None:
        """Something has changed since the last try, so all that was passed over is tried too."""
        since_ns = self._state.t_ns if self._state else -NEVER_NS
        missed = [
            each for streak in self._streaks for each in streak.passed_over if each.t_ns >= since_ns
        ]
        self._due.extendleft(sorted([*missed, due], reverse=True))
        for streak in self._streaks:
            streak.length, streak.passed_over = 0, []

    def _try(self, due: _Pending) -> tuple[Fix, Outcome, bool]:
        """It changes nothing of the filter. The last is whether the gyro carried it there."""
        state, by_gyro = None, self._buffer.covers(due.t_ns) and due.t_ns <= self._buffer.end_ns
        if self._state:
            by_gyro = self._buffer.advance(state := self._state.copy(), due.t_ns)

        def outcome_of(fix: Fix) -> Outcome:
            return self._fusion.apply(state and state.copy(), fix, self._buffer)

        if due.rank >= len(self._names):
            reading = due.rows[due.row : due.row + 1]
            other = Fix(
                due.t_ns, self._flight.sensors[due.rank], reading, due.is_copy, due.moved_ns
            )
            return other, outcome_of(other), by_gyro
        fix = self._star_fix(due, state)
        outcome = outcome_of(fix)
        is_settled = outcome.verdict is Verdict.FUSED and fix.is_explained_by(outcome.pairs)
        # Stars found in windows lie near predicted ones by construction, and so prove nothing.
        if is_settled or outcome.verdict is Verdict.FROZEN or due.rows[due.row]["guided"]:
            return fix, outcome, by_gyro
        solved = self._solved_blind(fix, state, is_lost=not outcome.verdict.is_good)
        return (solved, outcome_of(solved), by_gyro) if solved else (fix, outcome, by_gyro)

    def _commit(self, fix: Fix, outcome: Outcome) -> None:
        self._findings.take(fix, self._state, outcome)
        self._state = outcome.state
        if outcome.state and outcome.verdict.is_good:
            self._fused, self._fused_ns = self._fused + 1, fix.t_ns
            if outcome.state.statuses[fix.rank].agreements <= _ALIKE:
                self._track.note_bias(outcome.state)
            self._track.bank.judge(outcome.state)

    def _star_fix(self, due: _Pending, state: State | None) -> StarFix:
        row, name = due.rows[due.row], self._names[due.rank]
        camera, stars = self._flight.cameras[name], row["stars"][: row["count"]].astype(np.float64)
        rate = ZERO
        if camera.line_time_s:  # for a blind solve, which has no motion of its own
            if state := state or self._reckoning.at(due.t_ns, self._buffer, self._state):
                back = quaternion.inverse(camera.q_body_from_camera)
                rate = quaternion.rotate(back, vector_at(state.aux["rate"], 0))
            unrolled(stars, camera.lens, rate, camera.line_time_s)
        return StarFix(
            t_ns=due.t_ns,
            camera=camera,
            sensor=camera.sensor,
            reading=stars,
            searched_px2=float(row["searched_px2"]),
            observer=self._observer,
            is_stacked=bool(row["stacked"]),
            is_copy=due.is_copy,
            moved_ns=due.moved_ns,
            exposure_s=float(row["exposure_s"]),
            stamp_s2=float(row["stamp_s2"]),
            unrolled_rad_s=rate,
        )

    def _solved_blind(self, fix: StarFix, state: State | None, is_lost: bool) -> StarFix | None:
        name = self._names[fix.rank]
        answer = self._solver.solve(name, fix.reading, fix.t_ns)
        if isinstance(answer, BlindSolution):
            return replace(fix, blind=answer)
        self._findings.reasons[fix.rank] = answer
        if not (is_lost and self._remember(fix)):
            return None
        if harder := self._solver.try_harder(name):
            return replace(fix, blind=harder.solution, reading=harder.stars)
        near = self._hints.solve(fix, self._solver.together(name), state) if state else None
        return near and replace(fix, blind=near)

    def _remember(self, fix: StarFix) -> bool:
        """For pooling, and for solving the cameras together. False if that could be of no use."""
        is_recent = fix.t_ns - self._fused_ns <= self._limits.coast_after_ns
        is_recent &= not self._hints.is_joining(fix.t_ns)
        if is_recent or fix.is_stacked or fix.is_copy or not len(fix.reading):
            return False
        seen = Seen(fix.t_ns, fix.reading, None, None)
        if reckoned := self._reckoning.at(fix.t_ns, self._buffer, self._state):
            attitude = quaternion.multiply(reckoned.q_icrs_from_body, fix.camera.q_body_from_camera)
            seen = Seen(fix.t_ns, fix.reading, self._reckoning.run, attitude)
        self._solver.remember(self._names[fix.rank], seen)
        return True

    def _take_hint(self, due: _Pending) -> None:
        if hint := self._hints.fix_of(due.rows[due.row], self._state):
            self._state = self._fusion.apply(self._state, hint, self._buffer).state

    def _forget_before(self, t_ns: int) -> None:
        if self._state and self._state.t_ns < t_ns:
            self._buffer.advance(self._state, t_ns)
        self._buffer.forget_before(min(t_ns, self._state.t_ns if self._state else t_ns))


def _try_every_s(flight: Flight) -> float:
    if not flight.has_gyro:
        fov_deg = min((each.lens.fov_deg for each in flight.cameras.values()), default=math.inf)
        steady_s = math.sqrt(8 * _STRAY_SHARE * fov_deg / flight.config.filter.acceleration_deg_s2)
        return min(steady_s, _TRY_EVERY_LIMITS_S[1])
    focal_px = max((each.lens.focal_px for each in flight.cameras.values()), default=1.0)
    walk = max(each.angle_walk_rad_rts for each in flight.gyros)
    return np.clip((_WALK_PX / focal_px / walk) ** 2, *_TRY_EVERY_LIMITS_S).item()
