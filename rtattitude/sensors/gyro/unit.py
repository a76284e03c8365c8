"""One gyro unit from its packets to clean samples, with what the filter is to believe of them."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import EMPTY, Array, Floats, Ints
from rtattitude.geometry.vector import ZERO
from rtattitude.mekf import tuning
from rtattitude.mekf.state import Gaussian, GyroNoiseModel, State
from rtattitude.sensors.gyro.bad_axis import Trial, named_by_parity
from rtattitude.sensors.gyro.clock import Break, GyroClock, Readings
from rtattitude.sensors.gyro.conditioner import GAP, GLITCH, INCONSISTENT, SATURATED, Conditioner
from rtattitude.sensors.gyro.counter import Counter
from rtattitude.sensors.gyro.delay import Advance
from rtattitude.sensors.gyro.model import Gyro, with_fault
from rtattitude.sensors.gyro.thermometer import Thermometer


class Batch(NamedTuple):
    """What one packet comes to. The arrays hold until the unit's next, and may be empty."""

    t_ns: Ints
    channel_rates: Floats
    end_ns: int  # of the packet, whose last samples may have been held back
    withheld_rad: float
    noise_model: GyroNoiseModel
    flags: int = 0
    after: Break = Break.NONE
    spans_gaps: bool = False  # from counts, so a rate is the mean since the sample before
    extras_rad2_s: Floats = EMPTY  # these two are for each sample, or are empty if all zero
    warming_c_s: Floats = EMPTY

    def later_than(self, t_ns: int) -> "Batch":
        """With arrays of its own."""
        rest = slice(np.searchsorted(self.t_ns, t_ns, "right"), None)
        names = "t_ns", "channel_rates", "extras_rad2_s", "warming_c_s"
        return self._replace(**{name: getattr(self, name)[rest].copy() for name in names})


class Disagreement(NamedTuple):
    """With another unit."""

    rate_rad_s: float  # by which this one may be wrong
    is_proved: bool  # the fixes side with the other


class GyroUnit:
    """`count` hears of what becomes of packets and samples, and `tell` of changes in `trouble`."""

    def __init__(
        self,
        gyro: Gyro,
        acceleration_rad_s2: float,
        count: Callable[[str, int], object],
        tell: Callable[[str | None], object],
        name: str = "",
        channel_names: Sequence[str] = (),
    ) -> None:
        self.gyro, self._acceleration, self.name = gyro, acceleration_rad_s2, name
        self._channel_names = channel_names or [f"axis {k}" for k in range(gyro.channels)]
        self._count, self._tell = count, tell
        self._clock = GyroClock(count)
        self._counter = Counter(gyro.rad_per_count, gyro.count_bits)
        self._conditioner = Conditioner(gyro, acceleration_rad_s2)
        self._thermometer = Thermometer()
        self._advance = Advance(gyro.delay_s)
        self.is_enabled = True
        self.bias_rad_s = ZERO  # in body axes, as last known
        self.matrix: Gaussian | None = None  # likewise S, of all its channels
        self.thermal: Gaussian | None = None  # and the bias per degree
        self.trouble: str | None = None
        # While the channels disagree: how wrong one may be, when it last showed, and the search.
        self._fault_rad_s, self._discord_ns = 0.0, 0
        self._trial: Trial | None = None
        self._disagreements: dict[str, Disagreement] = {}  # by the other's name
        self.temperature_c: float | None = None
        self.trust_all_axes()

    def trust_all_axes(self) -> None:
        self.dropped = np.zeros(self.gyro.channels, bool)
        self._states = np.zeros(self.gyro.channels, np.int64)
        self._choose_channels()

    @property
    def discord(self) -> float:
        return self._conditioner.discord

    @property
    def failed(self) -> Array:
        """Which channels have, just now."""
        return self.dropped | (self._states != 0)

    def take(self, arrival: Readings) -> Iterator[Batch]:
        for (_, t_ns, values, _, temperature_c), after in self._clock.screen(arrival):
            end_ns, is_counted = t_ns.item(-1), values.dtype.kind == "i"
            if after is not Break.NONE:
                self.start_again(after)
            if is_counted:
                t_ns, values = self._counter.rates(t_ns, values)
            temperatures_c = EMPTY if temperature_c is None else np.array([temperature_c])
            yield self.condition(t_ns, values, end_ns, after, is_counted, temperatures_c)

    def condition(
        self,
        t_ns: Ints,
        channel_rates: Floats,
        end_ns: int,
        after: Break,
        spans_gaps: bool,
        temperatures_c: Floats,
    ) -> Batch:
        """For rates whose times are known to be sound. There may be one temperature, or none."""
        t_ns, rates, extras, flags, withheld_rad = self._conditioner.clean(t_ns, channel_rates)
        if flags or self.trouble:
            flags |= self._examine(flags, t_ns, rates, end_ns)
        if self.gyro.delay_s:
            rates = self._advance.advanced(t_ns, rates)
        if len(temperatures_c):
            self.temperature_c = temperatures_c.item(-1)
        warming = self._thermometer.warming_c_s(t_ns, temperatures_c)
        return Batch(
            t_ns,
            rates,
            end_ns,
            withheld_rad,
            self.noise_model,
            flags,
            after,
            spans_gaps,
            extras,
            warming,
        )

    def judge(self, fixed: State) -> None:
        """Take note of a fix, which may show which channel is the bad one."""
        if self._trial and (bad := self._trial.judge(fixed)) is not None:
            self.drop(bad)

    def note_disagreement(self, other: str, found: Disagreement | None) -> None:
        if found != self._disagreements.get(other):
            self._disagreements.pop(other, None)
            self._disagreements |= {other: found} if found else {}
            self.renew_noise_model()

    def drop(self, channels: int | Array) -> None:
        self.dropped[channels] = True
        self._choose_channels()

    def renew_noise_model(self) -> None:
        """Have the filter start on the bias afresh, from `bias_rad_s`."""
        noise_model = self.gyro.noise_model(self._used, self.bias_rad_s, self.matrix, self.thermal)
        blind = self._used & (self._states != 0)
        if blind.any():
            unknown, walk = self._conditioner.unknown_rad_s * blind, self._acceleration * blind
            noise_model = with_fault(noise_model, unknown, walk, self._conditioner.unseen_s)
        apart_rad_s = [each.rate_rad_s for each in self._disagreements.values()]
        if fault_rad_s := max([self._fault_rad_s, *apart_rad_s]):
            fault = fault_rad_s * self._used
            noise_model = with_fault(noise_model, fault, fault, 2 * tuning.QUICK_PARITY_MEMORY)
        self.noise_model, self.has_own_fault = noise_model, bool(blind.any() or self._fault_rad_s)
        self.is_sound = not (self.has_own_fault or apart_rad_s)
        if (trouble := self._describe()) != self.trouble:
            self.trouble = trouble
            self._tell(trouble)

    def start_again(self, after: Break) -> None:
        self._counter.restart()
        self._conditioner.restart()
        self._advance.restart()
        self._thermometer.restart()
        self._trial = None
        if after is Break.REBOOT:
            self._count("reboots", 1)
            self.renew_noise_model()
        else:
            self._count("time_jumps", 1)

    def _examine(self, flags: int, t_ns: Ints, rates: Floats, end_ns: int) -> int:
        """Act on what the conditioner has seen. Returns the flag of a disagreement that stands."""
        if flags & (GAP | GLITCH):
            for event, times in zip(
                ("gaps", "glitches"), self._conditioner.take_counts(), strict=True
            ):
                if times:
                    self._count(event, times)
        if ((states := self._conditioner.states) != self._states).any():
            self._states = states
            self._choose_channels()
        elif flags & INCONSISTENT:
            self._discord_ns = end_ns
            self._weigh_discord()
        elif self._fault_rad_s and abs(end_ns - self._discord_ns) > tuning.PARITY_CALM:
            self._choose_channels()
        if not self._fault_rad_s:
            return 0
        if self._trial is None or flags & GAP:
            self._trial = Trial.of_channels(self.gyro, self._used, self.bias_rad_s, end_ns)
        elif len(t_ns):
            self._trial.follow(t_ns, rates)
        return INCONSISTENT

    def _weigh_discord(self) -> None:
        parity, matrix = self._conditioner.parity
        size = float(np.linalg.norm(parity))
        if (bad := named_by_parity(parity, matrix, size / self.discord)) is not None:
            self.drop(bad)
            return
        # The error that would explain it in the channel that shows least, and has yet to grow.
        weights = matrix.diagonal()
        fault_rad_s = size / np.sqrt(weights[weights > 1e-3].min())
        if fault_rad_s > self._fault_rad_s:
            self._fault_rad_s = tuning.PARITY_FAULT_MARGIN * float(fault_rad_s)
            self.renew_noise_model()

    def _choose_channels(self) -> None:
        """Do without failed channels where the rest are enough."""
        sound = ~self.dropped & (self._states == 0)
        self._used: Array = sound if self.gyro.spans(sound) else ~self.dropped
        self._conditioner.use(~self.dropped, sound)
        self._fault_rad_s, self._trial = 0.0, None
        self.renew_noise_model()

    def _describe(self) -> str | None:
        faults = []
        for channel in np.flatnonzero(self.failed).tolist():
            what = "is saturated" if self._states[channel] == SATURATED else "is stuck"
            what = "has no valid readings" if self._conditioner.are_invalid[channel] else what
            what = "was wrong" if self.dropped[channel] else what
            remedy = "so the stars stand in for it" if self._used[channel] else "and is left out"
            faults.append(f"{self._channel_names[channel]} {what}, {remedy}")
        for other, (_, is_proved) in self._disagreements.items():
            verdict = (
                "the fixes show it wrong" if is_proved else "no fix has yet shown which is wrong"
            )
            faults.append(f"it disagrees with gyros.{other}, and {verdict}")
        if self._fault_rad_s:
            faults.append("its axes disagree, and no fix has yet shown which is wrong")
        return "; ".join(faults) or None
