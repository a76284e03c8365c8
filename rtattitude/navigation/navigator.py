"""The filter as a whole: gyro samples and fixes in, estimates out. It knows only packet time."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from rtattitude.mekf import tuning
from rtattitude.mekf.records import NEVER_NS
from rtattitude.mekf.state import GyroNoiseModel, State
from rtattitude.navigation.aiding_now import AidingNow
from rtattitude.navigation.fix_clock import FixClock
from rtattitude.navigation.fusion import Fusion
from rtattitude.navigation.gyro_buffer import GyroBuffer
from rtattitude.navigation.out_of_sequence import Applied, FixHistory
from rtattitude.navigation.outcome import Verdict
from rtattitude.sensors.aiding import OPERATOR, AidingSensor
from rtattitude.sensors.fix import Fix
from rtattitude.sensors.gyro.clock import Break, Refusal
from rtattitude.sensors.gyro.model import ABSENT
from rtattitude.sensors.gyro.unit import Batch
from rtattitude.sensors.time_offset import drifted_ns


class Mode(StrEnum):
    SEARCHING = "searching"
    TRACKING = "tracking"
    COASTING = "coasting"
    STARS_ONLY = "stars_only"
    COARSE = "coarse"


class Estimate(NamedTuple):
    state: State  # valid until the next packet
    mode: Mode
    resets: int
    aiding: tuple[int, ...]  # the ranks of the sensors that are being fused
    flags: int = 0  # the gyro's


@dataclass(frozen=True)
class FilterLimits:
    max_latency_ns: int
    coast_after_ns: int
    acceleration_rad_s2: float


class Navigator:
    """`on_fix` hears of each fix when it is first applied, and again if its verdict changes.

    `on_reset` hears of each reset's cause and number.
    """

    def __init__(
        self,
        has_gyro: bool,
        sensors: Sequence[AidingSensor],
        limits: FilterLimits,
        on_fix: Callable[[Applied], None],
        on_reset: Callable[[str, int], None],
    ) -> None:
        self._has_gyro, self._limits = has_gyro, limits
        self._on_fix, self._on_reset = on_fix, on_reset
        self.fusion = Fusion(sensors, limits.coast_after_ns)
        self.resets, self.mode = 0, Mode.SEARCHING
        self._begin(ABSENT)

    def _begin(self, noise_model: GyroNoiseModel, start: State | None = None) -> None:
        self.buffer = GyroBuffer(noise_model, self._limits.acceleration_rad_s2)
        self._history = FixHistory(self.buffer, self.fusion, start)
        self._fix_clock = FixClock()
        self.gyro_is_silent = not self._has_gyro
        self._has_unanswered = False  # a fix has come since the gyro last spoke
        self._beyond_ns: int | None = None  # the earliest that is well past its last sample
        self._now_ns: int | None = None
        self._latest_fix_ns = self._published_ns = -NEVER_NS
        self.fused_ns = -NEVER_NS  # when a fix that was not coarse last was
        self.aiding = AidingNow(self._limits.coast_after_ns)

    @property
    def state(self) -> State | None:
        return self._history.head

    @property
    def now_ns(self) -> int:
        return self._now_ns or 0

    @property
    def fixes_ahead_s(self) -> float | None:
        """How far the latest fix is past the gyro, if there have been both."""
        if not self.buffer.covers(self.buffer.end_ns) or self._latest_fix_ns < self.buffer.end_ns:
            return None
        return (self._latest_fix_ns - self.buffer.end_ns) * 1e-9

    def add_gyro(self, batch: Batch) -> Estimate | Refusal | None:
        """The estimate at the packet's last sample, once there is an attitude."""
        end_ns = batch.end_ns
        if batch.after is not Break.NONE:
            self._cross(batch)
        elif self.gyro_is_silent and end_ns <= self._history.horizon_ns:
            self._restart("the fixes had run far ahead of the gyro's clock")
        buffer = self.buffer
        buffer.switch(batch.noise_model)
        if len(batch.t_ns) and batch.t_ns.item(0) <= buffer.end_ns:
            batch = batch.later_than(buffer.end_ns)
        if len(batch.t_ns):
            buffer.extend(
                batch.t_ns,
                batch.channel_rates,
                batch.spans_gaps,
                batch.extras_rad2_s,
                batch.warming_c_s,
            )
            if self._has_unanswered:
                self._fix_clock.hear_gyro()
            self.gyro_is_silent, self._has_unanswered, self._beyond_ns = False, False, None
            self._now_ns = buffer.end_ns
            self._run_to(buffer.end_ns)

        state = self._history.head
        if end_ns <= self._published_ns:
            return Refusal.OVERTAKEN
        if state is None or state.t_ns > end_ns or self.gyro_is_silent:
            return None
        if state.t_ns < end_ns:
            # Samples that may be a glitch are guessed at, until the next packet settles it.
            buffer.advance(state := state.copy(), end_ns)
            state.widen(batch.withheld_rad)
        aiding = self.aiding.ranks_at(end_ns)
        mode = Mode.COARSE if aiding and aiding[-1] >= len(self.fusion.precise) else Mode.COASTING
        if self._has_stars(end_ns) and state.rejected is None and not state.is_assumed:
            mode = Mode.TRACKING
        return self._estimate(state, mode, aiding, batch.flags)

    def add_fix(
        self, fix: Fix, seq: int | None = None, gyro_is_coming: bool = False
    ) -> list[Estimate] | Refusal:
        """With a gyro a fix shows in the next estimate. Without one it gives its own.

        If `gyro_is_coming`, the fix waits for it, however far ahead it is.
        """
        fix = fix.moved(drifted_ns(self.state, fix.rank))
        if refusal := self._check_clock(fix, seq):
            return refusal
        end_ns = self.buffer.end_ns
        is_early = fix.t_ns > end_ns + self._limits.max_latency_ns
        if is_early and self._history.waiting >= tuning.MOST_WAITING_FIXES:
            return Refusal.TOO_EARLY
        if self._history.count_near(fix.t_ns, 500_000_000) >= tuning.MOST_FIXES_A_SECOND:
            return Refusal.TOO_FAST
        if not self._history.insert(fix):
            return Refusal.REPEATED

        self._has_unanswered = True
        self._fix_clock.accept(fix.rank, fix.t_ns, end_ns)
        if fix.t_ns > end_ns + tuning.FORGET_STEP:
            self._beyond_ns = min(self._beyond_ns or fix.t_ns, fix.t_ns)
        self._latest_fix_ns = fix.t_ns
        return self.poll(gyro_is_coming)

    def assume(self, fix: Fix) -> None:
        """An attitude given by hand, at a recent time. It shows in the next estimate."""
        self._history.insert(fix)
        self._run_to(self.now_ns)

    def poll(self, gyro_is_coming: bool = False) -> list[Estimate]:
        """Apply the fixes that can be: all of them, once they have run on without the gyro."""
        if not self._has_unanswered:
            return []
        self.gyro_is_silent |= not gyro_is_coming and self._fix_clock.alone_ns >= tuning.SILENCE
        if not self.gyro_is_silent:
            self._run_to(self.buffer.end_ns)
            return []
        applied, now_ns = self._run_to(self._latest_fix_ns), self._latest_fix_ns
        aiding, has_stars = self.aiding.ranks_at(now_ns), self._has_stars(now_ns)
        return [
            self._estimate(state, Mode.COARSE if fix.sensor.is_coarse else Mode.STARS_ONLY, aiding)
            for fix, (state, verdict, *_), _ in applied
            if state and verdict.is_good and not state.is_assumed and fix.t_ns > self._published_ns
            if not (fix.sensor.is_coarse and has_stars)
        ]

    def reconsider_from(self, t_ns: int) -> None:
        """Something that the fixes since then depend on has changed."""
        self._history.unsettle_from(t_ns)

    def _has_stars(self, now_ns: int) -> bool:
        return now_ns - self.fused_ns < self._limits.coast_after_ns

    def _restart(self, cause: str) -> None:
        """Forget the attitude and the packets so far, but not what they showed of the sensors."""
        if self.state is not None:
            self.fusion.inherited = self.state
            self._count_reset(cause)
        self._begin(self.buffer.model)
        self.mode = Mode.SEARCHING

    def _cross(self, batch: Batch) -> None:
        """The gyro's time has jumped. Follow it, and keep the attitude if it can be vouched for."""
        first_ns, head = batch.t_ns.item(0) if len(batch.t_ns) else batch.end_ns, self.state
        end_ns, period_ns = self.buffer.end_ns, max(self.buffer.period_ns, 1)
        if batch.after is Break.REBOOT or self._fixes_ran_on_to(first_ns):
            return
        jump_ns = first_ns - period_ns - end_ns
        cause = f"the clock stepped by {jump_ns * 1e-9:+.6g} s"
        if head is None or head.t_ns != end_ns or batch.after is Break.RESTART:
            self._restart(cause)
            return
        # A clock that steps ahead looks just like a gyro that pauses, so allow for the pause.
        pause_s, speed = max(jump_ns, 0) * 1e-9, math.hypot(*head.aux["rate"])
        unseen_rad = (speed + self._limits.acceleration_rad_s2 * pause_s / 2) * pause_s
        if unseen_rad > tuning.LOST:
            self._restart(cause)
            return
        state, fused_ago_ns, aiding = (
            head.copy(),
            end_ns - self.fused_ns,
            self.aiding.moved(jump_ns),
        )
        state.t_ns, state.rejected = first_ns - period_ns, None
        state.statuses = {
            rank: each._replace(fused_ns=None, rejections=(), coarse=None)
            for rank, each in state.statuses.items()
        }
        state.widen(unseen_rad)
        self._count_reset(cause)
        self._begin(self.buffer.model, state)
        self.fused_ns, self.aiding = state.t_ns - fused_ago_ns, aiding

    def _fixes_ran_on_to(self, t_ns: int) -> bool:
        """If so the gyro was only silent, whatever its `seq` says."""
        end_ns, beyond_ns = self.buffer.end_ns, self._beyond_ns
        is_near = abs(t_ns - self._latest_fix_ns) <= tuning.LONGEST_OUTAGE
        if beyond_ns is None or t_ns <= end_ns or not is_near:
            return False
        is_within = beyond_ns < end_ns + tuning.FIXES_WITHIN_GAP * (t_ns - end_ns)
        return is_within or not self.buffer.covers(end_ns)

    def _check_clock(self, fix: Fix, seq: int | None) -> Refusal | None:
        """Refuse a stray time, but start afresh if a sensor keeps to it and no gyro objects."""
        if self._now_ns is None:
            self._now_ns = fix.t_ns
        clock, is_alone = self._fix_clock, self.gyro_is_silent
        is_outranked = is_alone and clock.is_outranked(fix.rank)
        is_inside = self._history.horizon_ns < fix.t_ns < self._now_ns + tuning.LONGEST_OUTAGE
        is_early = fix.t_ns > self._now_ns + self._limits.max_latency_ns
        is_ahead = is_inside and is_outranked and is_early
        goes_back = is_inside and is_alone and clock.goes_back(fix.rank, seq, fix.t_ns)
        if is_inside and not (is_ahead or goes_back):
            return None
        # If a gyro or a better sensor ran until just now, this one may be flushing its buffer.
        is_opposed, span_ns = is_outranked or not is_alone, tuning.STEP_SPAN * (not goes_back)
        if is_ahead or is_opposed:
            span_ns = tuning.SILENCE if is_ahead else tuning.OPPOSED_STEP_SPAN
        if not clock.persists(fix.rank, fix.t_ns, span_ns, self.buffer.end_ns):
            return Refusal.TOO_LATE if fix.t_ns < self._now_ns else Refusal.TOO_EARLY
        if is_ahead:
            return None  # all were silent for a while, and only this one is back
        self._restart(f"the clock stepped by {(fix.t_ns - self._now_ns) * 1e-9:+.6g} s")
        self._now_ns = fix.t_ns
        return None

    def _run_to(self, t_ns: int) -> list[Applied]:
        applied = self._history.run_to(t_ns)
        if self._now_ns is None or t_ns > self._now_ns:
            self._now_ns = t_ns
        if applied:
            self._take_note(applied, t_ns)
        due_ns = t_ns - self._limits.max_latency_ns - tuning.FORGET_STEP
        if due_ns - self._history.horizon_ns >= tuning.FORGET_STEP:
            self._history.forget_before(due_ns)
        return applied

    def _take_note(self, applied: list[Applied], now_ns: int) -> None:
        new_resets, cause = 0, ""
        for news in applied:
            verdict, earlier = news.outcome.verdict, news.earlier
            if verdict != earlier:
                self._on_fix(news)
            if verdict.is_good and not (earlier and earlier.is_good):
                if news.fix.rank != OPERATOR:
                    self.aiding.note(news.fix.rank, now_ns)
                if not news.fix.sensor.is_coarse:
                    self.fused_ns = now_ns
            # When fixes are applied again a reset may move to another, but it is still one jump.
            new_resets += (verdict == Verdict.RESET) - (earlier == Verdict.RESET)
            cause = news.outcome.cause or cause
        if new_resets > 0:
            self._count_reset(cause)

    def _count_reset(self, cause: str) -> None:
        self.resets += 1
        self._on_reset(cause, self.resets)

    def _estimate(
        self, state: State, mode: Mode, aiding: tuple[int, ...], flags: int = 0
    ) -> Estimate:
        self._published_ns, self.mode = state.t_ns, mode
        return Estimate(state, mode, self.resets, aiding, flags)
