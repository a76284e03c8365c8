"""The filter as a whole: gyro samples and fixes in, estimates out. It knows only packet time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from rtattitude.arrays import Floats, Ints
from rtattitude.estimation.cameras import Camera
from rtattitude.estimation.clock import LEAP_NS, Strays
from rtattitude.estimation.fixes import Fix
from rtattitude.estimation.fusion import Fusion, Verdict
from rtattitude.estimation.gyro import NO_GYRO, Gyro
from rtattitude.estimation.motion import SILENCE_NS, Motion
from rtattitude.estimation.state import BIAS, Q, State
from rtattitude.estimation.timeline import Applied, Timeline
from rtattitude.geometry.quaternion import IDENTITY, Quaternion

# The past is dropped in steps, and a little after it is due, to allow for the time in the service.
_FORGET_STEP_NS = 250_000_000
_MOST_WAITING = 2000
# This many stray packets show that the clock has stepped. Against a running gyro it takes far more,
# since a camera that flushes its buffer looks just the same.
_STEP_PACKETS, _STEP_PACKETS_AGAINST_GYRO = 3, 100


class Mode(StrEnum):
    SEARCHING = "searching"
    TRACKING = "tracking"
    COASTING = "coasting"
    STARS_ONLY = "stars_only"


class Refusal(StrEnum):
    """Why a sound packet has no effect, or no answer."""

    REPEATED = "repeated"
    TOO_LATE = "too_late"
    TOO_EARLY = "too_early"
    OVERTAKEN = "overtaken"  # it was used, but a later attitude has been published already


class Estimate(NamedTuple):
    state: State  # valid until the next packet
    mode: Mode
    resets: int


class Reckoning(NamedTuple):
    t_ns: int
    q_start_from_body: Quaternion
    run: int  # rises whenever the start is a new one
    by_gyro: bool


@dataclass(frozen=True)
class Tuning:
    max_latency_ns: int
    coast_after_ns: int
    acceleration_rad_s2: float


class Navigator:
    """`on_fix` hears of each fix when it is first applied, and again if its verdict changes."""

    def __init__(
        self,
        gyro: Gyro | None,
        cameras: Sequence[Camera],
        tuning: Tuning,
        on_fix: Callable[[Applied], None] = lambda _: None,
    ) -> None:
        self._gyro, self._tuning, self._on_fix = gyro, tuning, on_fix
        self._fusion = Fusion(gyro or NO_GYRO, cameras, tuning.coast_after_ns)
        self.resets = self.stray_gyro_packets = self._run = 0
        # A live host lowers this while gyro packets are arriving, however far the fixes run ahead.
        self.may_give_up_on_gyro = True
        self._begin()

    def _begin(self) -> None:
        self._motion = Motion(self._gyro or NO_GYRO, self._tuning.acceleration_rad_s2)
        self._timeline = Timeline(self._motion, self._fusion)
        self._gyro_is_silent = self._gyro is None
        self._unanswered_ns: int | None = None  # the first fix since the gyro last spoke
        self._latest_fix_ns = -(2**63)
        self._strays = Strays()  # by rank; the gyro's is None
        self._held: tuple[Ints, Floats] | None = None
        self._now_ns: int | None = None
        self._fused_ns = self._published_ns = -(2**63)
        self._reckoned: State | None = None
        self.mode = Mode.SEARCHING

    @property
    def state(self) -> State | None:
        return self._timeline.head

    @property
    def now_ns(self) -> int:
        return self._now_ns or 0

    @property
    def fixes_ahead_s(self) -> float | None:
        """How far the latest fix is past the gyro, if there have been both."""
        if (
            not self._motion.covers(self._motion.end_ns)
            or self._latest_fix_ns < self._motion.end_ns
        ):
            return None
        return (self._latest_fix_ns - self._motion.end_ns) * 1e-9

    def dead_reckoning(self) -> Reckoning | None:
        """The gyro's own attitude, which needs no fix and never jumps; failing that, the head's."""
        head, end_ns, state = self._timeline.head, self._motion.end_ns, self._reckoned
        if self._gyro_is_silent:
            self._reckoned = None
            return Reckoning(head.t_ns, head.q_icrs_from_body, -1, by_gyro=False) if head else None
        if not self._motion.covers(end_ns):
            return None
        if state is None or not self._motion.covers(state.t_ns):
            self._reckoned, self._run = (state := State.zero(end_ns, cameras=0)), self._run + 1
            state.track[Q : Q + 4] = IDENTITY
        if head:
            state.mean[BIAS : BIAS + 3] = head.mean[BIAS : BIAS + 3]
        self._motion.advance(state, end_ns)
        return Reckoning(end_ns, state.q_icrs_from_body, self._run, by_gyro=True)

    def add_gyro(self, t_ns: Ints, channel_rates: Floats) -> list[Estimate] | Refusal:
        """The estimate at the last sample, once there is an attitude."""
        last_ns = t_ns.item(-1)
        refusal = self._check_clock(None, last_ns, self._motion.end_ns - SILENCE_NS)
        if refusal or last_ns <= self._motion.end_ns:
            return refusal or Refusal.REPEATED

        # A jump ahead is a gap or a bad stamp, and only the next packet can say which.
        held, self._held = self._held, None
        estimates = []
        if held and t_ns.item(0) > held[0].item(-1):
            estimates = [each._replace(state=each.state.copy()) for each in self._take_gyro(*held)]
        if self._motion.is_jump(t_ns):
            self._held = t_ns.copy(), channel_rates.copy()
            return estimates
        estimates += self._take_gyro(t_ns, channel_rates)
        if held and t_ns.item(0) <= held[0].item(-1):
            self.stray_gyro_packets += 1
        return Refusal.OVERTAKEN if not estimates and last_ns <= self._published_ns else estimates

    def _take_gyro(self, t_ns: Ints, channel_rates: Floats) -> list[Estimate]:
        last_ns = t_ns.item(-1)
        if t_ns.item(0) <= self._motion.end_ns:
            new = t_ns > self._motion.end_ns
            t_ns, channel_rates = t_ns[new], channel_rates[new]
        self._motion.extend(t_ns, channel_rates)
        self._gyro_is_silent, self._unanswered_ns = False, None
        self._strays.clear()  # while the gyro keeps time, no other sensor can move the clock
        self._run_to(last_ns)
        state = self._timeline.head
        if state is None or state.t_ns != last_ns or last_ns <= self._published_ns:
            return []
        fresh = last_ns - self._fused_ns < self._tuning.coast_after_ns and state.doubt is None
        return [self._estimate(state, Mode.TRACKING if fresh else Mode.COASTING)]

    def add_fix(self, fix: Fix) -> list[Estimate] | Refusal:
        """With a gyro a fix shows in the next estimate. Without one it gives its own."""
        if refusal := self._check_clock(fix.rank, fix.t_ns, self._timeline.horizon_ns):
            return refusal
        if fix.t_ns > self._motion.end_ns and self._timeline.waiting >= _MOST_WAITING:
            return Refusal.TOO_EARLY
        if not self._timeline.insert(fix):
            return Refusal.REPEATED

        if self._unanswered_ns is None:
            self._unanswered_ns = fix.t_ns
        self._latest_fix_ns = fix.t_ns
        return self.poll()

    def poll(self) -> list[Estimate]:
        """Apply the fixes that can be: all of them, once they have run on without the gyro."""
        if self._unanswered_ns is None:
            return []
        if self.may_give_up_on_gyro:
            waited_ns = self._latest_fix_ns - max(self._unanswered_ns, self._motion.end_ns)
            self._gyro_is_silent |= waited_ns >= SILENCE_NS
        if not self._gyro_is_silent:
            self._run_to(self._motion.end_ns)
            return []
        return [
            self._estimate(outcome.state, Mode.STARS_ONLY)
            for fix, outcome, _ in self._run_to(self._latest_fix_ns)
            if outcome.state and outcome.verdict.is_good and fix.t_ns > self._published_ns
        ]

    def reconsider_from(self, t_ns: int) -> None:
        """Something that the fixes since then depend on has changed."""
        self._timeline.unsettle_from(t_ns)

    def _check_clock(self, rank: int | None, t_ns: int, horizon_ns: int) -> Refusal | None:
        """Refuse a stray time, but start afresh if a sensor keeps to it: the clock has stepped."""
        if self._now_ns is None:
            self._now_ns = t_ns
        if horizon_ns < t_ns < self._now_ns + LEAP_NS:
            self._strays.end(rank)
            return None
        is_unopposed = rank is None or self._gyro_is_silent
        if not self._strays.persist(
            rank, t_ns, _STEP_PACKETS if is_unopposed else _STEP_PACKETS_AGAINST_GYRO
        ):
            return Refusal.TOO_LATE if t_ns <= horizon_ns else Refusal.TOO_EARLY
        self.resets += self._timeline.head is not None
        self._begin()
        self._now_ns = t_ns
        return None

    def _run_to(self, t_ns: int) -> list[Applied]:
        applied = self._timeline.run_to(t_ns)
        if applied:
            self._take_note(applied, t_ns)
        self._now_ns = t_ns if self._now_ns is None else max(self._now_ns, t_ns)
        due_ns = t_ns - self._tuning.max_latency_ns - _FORGET_STEP_NS
        if due_ns - self._timeline.horizon_ns >= _FORGET_STEP_NS:
            self._timeline.forget_before(due_ns)
        return applied

    def _take_note(self, applied: list[Applied], now_ns: int) -> None:
        new_resets = 0
        for news in applied:
            verdict, earlier = news.outcome.verdict, news.earlier
            if verdict != earlier:
                self._on_fix(news)
            if verdict.is_good and not (earlier and earlier.is_good):
                self._fused_ns = now_ns
            # When fixes are applied again a reset may move to another, but it is still one jump.
            new_resets += (verdict == Verdict.RESET) - (earlier == Verdict.RESET)
        self.resets += max(new_resets, 0)

    def _estimate(self, state: State, mode: Mode) -> Estimate:
        self._published_ns, self.mode = state.t_ns, mode
        return Estimate(state, mode, self.resets)
