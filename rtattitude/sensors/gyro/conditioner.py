"""Cleans a gyro's samples, and watches each channel for signs of failure.

The steps are those of Chandra's `gyro_process` (Aspect Toolbook, 2000), made causal. A sample that
leaps is held back until the next few show whether the rate stays there, as in a manoeuvre, or
comes straight back, as after a glitch. So a manoeuvre is delayed by up to three samples, and never
clipped.
"""

import math
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, Floats, Ints, Record
from rtattitude.compiled import inner_kernel
from rtattitude.mekf import tuning
from rtattitude.sensors.gyro.model import Gyro

GAP, GLITCH, SATURATED, STUCK, INCONSISTENT = (1 << bit for bit in range(5))
FLAG_NAMES = ("gap", "glitch", "saturated", "stuck", "inconsistent")

_CHANNEL = np.dtype(
    [
        ("last", "f8"),  # the latest good reading
        ("before", "f8"),  # the one before it that differed
        ("step", "f8"),  # the mean size of a step from sample to sample
        ("noisy_share", "f8"),  # of the samples, those that look like noise
        ("noise", "f8"),  # the mean step of those
        ("quantum", "f8"),  # the least step that there has been
        ("run", "f8"),  # how many samples in a row have been the same
        ("run_s", "f8"),
        ("has_leapt", "i8"),  # that run began with a leap
        ("clipped_s", "f8"),  # for how much longer it counts as saturated
        ("blank_samples", "i8"),  # in a row, that were marked invalid
        ("invalid_s", "f8"),  # for how much longer it counts as failed for that
        ("has_read", "i8"),
        ("fault", "i8"),  # SATURATED, STUCK or 0
        ("is_trusted", "f8"),  # 0 if the channel has been dropped
        ("scale_positive", "f8"),
        ("scale_negative", "f8"),
        ("quick_parity", "f8"),
        ("slow_parity", "f8"),
    ]
)
_UNIT = np.dtype(
    [(name, "f8") for name in ("acceleration", "range", "walk", "bias", "scale_error")]
    + [(name, "f8") for name in ("period_s", "speed", "discord")]
    + [(name, "i8") for name in ("ready", "total", "last_ns", "seen", "gaps", "glitches")]
)


class Cleaned(NamedTuple):
    """The arrays are overwritten by the next call."""

    t_ns: Ints
    channel_rates: Floats
    extras_rad2_s: Floats  # each sample's noise beyond the gyro's own
    flags: int
    withheld_rad: float  # the most that the samples still held back could add to the turn


class Conditioner:
    def __init__(self, gyro: Gyro, acceleration_rad_s2: float) -> None:
        self._gyro = gyro
        self._channels, self._unit = np.zeros(gyro.channels, _CHANNEL), np.zeros(1, _UNIT)
        channels, unit = self._channels, self._unit[0]
        scales = (1.0, 1.0) if gyro.scales is None else gyro.scales
        channels["scale_positive"], channels["scale_negative"] = scales
        channels["quantum"] = math.inf
        unit["acceleration"] = acceleration_rad_s2
        unit["range"] = tuning.CLIPPED_SHARE * gyro.range_rad_s
        unit["walk"], unit["bias"] = gyro.angle_walk_rad_rts, gyro.bias_rad_s
        unit["scale_error"] = max(gyro.tolerance, gyro.scale_error, tuning.LEAST_AXIS_ERROR)
        self._t_ns, self._rates = np.zeros(64, np.int64), np.zeros((64, gyro.channels))
        self._extras = np.zeros(64)
        every = np.ones(gyro.channels, bool)
        self.use(every, every)

    def clean(self, t_ns: Ints, channel_rates: Floats) -> Cleaned:
        if len(t_ns) + tuning.LONGEST_GLITCH_SAMPLES + 1 > len(self._t_ns):
            size = 2 * len(t_ns)
            self._t_ns = np.resize(self._t_ns, size)
            self._rates = np.resize(self._rates, (size, self._gyro.channels))
            self._extras = np.zeros(size)
        ready, flags, withheld_rad = _clean(
            t_ns,
            channel_rates,
            self._t_ns,
            self._rates,
            self._extras,
            self._channels,
            self._unit,
            self._parity,
        )
        return Cleaned(
            self._t_ns[:ready], self._rates[:ready], self._extras[:ready], flags, withheld_rad
        )

    def restart(self) -> None:
        """The next sample doesn't follow on from the last."""
        for name in ("ready", "total", "last_ns", "seen"):
            self._unit[0][name] = 0

    def use(self, trusted: Array, compared: Array) -> None:
        """Look for glitches in the first channels, and check the second against each other."""
        axes = self._gyro.axes_body * compared[:, None]
        self._channels["is_trusted"] = trusted
        # This leaves of the readings what no rotation of the body could explain.
        self._parity: Floats = np.diag(compared) - axes @ np.linalg.pinv(axes)
        self._channels["quick_parity"] = self._channels["slow_parity"] = 0.0
        self._unit[0]["discord"] = 0.0

    def take_counts(self) -> tuple[int, int]:
        """The gaps and the rejected samples since the last call."""
        gaps, glitches = int(self._unit[0]["gaps"]), int(self._unit[0]["glitches"])
        self._unit[0]["gaps"] = self._unit[0]["glitches"] = 0
        return gaps, glitches

    @property
    def states(self) -> Ints:
        """Of each channel: SATURATED, STUCK or 0."""
        return self._channels["fault"].copy()

    @property
    def are_invalid(self) -> Array:
        """Those that are STUCK because their readings are marked invalid."""
        return self._channels["invalid_s"] > 0

    @property
    def unknown_rad_s(self) -> Floats:
        """How far each channel's true rate might be from its reading, if it has just failed."""
        channels = self._channels
        drift = self._unit[0]["acceleration"] * np.minimum(
            channels["run_s"] + tuning.QUICK_PARITY_MEMORY, 10.0
        )
        known = np.abs(channels["last"]) + np.abs(channels["before"]) + drift
        return np.where(channels["has_read"], known, tuning.UNKNOWN_RATE)

    @property
    def unseen_s(self) -> float:
        """For how long a channel that has just failed may have been wrong."""
        return (
            min(self._channels["run_s"].max(), tuning.LONGEST_UNSEEN_FAULT)
            + (tuning.LONGEST_GLITCH_SAMPLES + 1) * self._unit[0]["period_s"]
        )

    @property
    def discord(self) -> float:
        """The channels' disagreement, as a multiple of what is allowed."""
        return float(self._unit[0]["discord"])

    @property
    def parity(self) -> tuple[Floats, Floats]:
        """That disagreement in each channel, and the matrix that gives it from their errors."""
        return self._channels["quick_parity"] - self._channels["slow_parity"], self._parity


@inner_kernel
def _clean(
    new_ns: Ints,
    new_rates: Floats,
    t_ns: Ints,
    rates: Floats,
    extras: Floats,
    channels: Array,
    units: Array,
    projector: Floats,
) -> tuple[int, int, float]:
    unit = units[0]
    total = _append(new_ns, new_rates, t_ns, rates, channels, unit)
    sample, flags, withheld_rad = 0, 0, 0.0
    while sample < total:
        step_s = (t_ns[sample] - unit["last_ns"]) * 1e-9
        leap = _leap(rates[sample], channels, unit, step_s) if unit["seen"] > 1 else 0.0
        extras[sample] = 0.0
        if leap > 1.0:
            length = _glitch_length(t_ns[sample:total], rates[sample:total], channels, unit)
            if length < 0:
                break
            if length:
                _mend(rates[sample : sample + length + 1], channels, unit, step_s)
                unit["glitches"] += length
                flags |= GLITCH
            else:
                extras[sample] = _unfollowed_rad2(rates[sample], channels, unit) / step_s
        if unit["seen"] > 1 and step_s > tuning.GAP_PERIODS * unit["period_s"]:
            unit["gaps"] += 1
            flags |= GAP
        _learn(rates[sample], channels, unit, step_s)
        if len(channels) > 3 and unit["seen"] > 1:
            _compare(rates[sample], channels, unit, projector, step_s)
        unit["last_ns"] = t_ns[sample]
        sample += 1
    unit["ready"], unit["total"] = sample, total

    for channel in range(len(channels)):
        flags |= channels[channel]["fault"]
        for held in range(sample, total):
            withheld_rad += abs(rates[held, channel] - channels[channel]["last"]) * unit["period_s"]
    return sample, flags | (INCONSISTENT if unit["discord"] > 1.0 else 0), withheld_rad


@inner_kernel
def _append(
    new_ns: Ints, new_rates: Floats, t_ns: Ints, rates: Floats, channels: Array, unit: Record
) -> int:
    """Move the samples that were held back to the front, and put the new ones after, scaled.

    An invalid reading repeats the one before.
    """
    total = unit["total"] - unit["ready"]
    for held in range(total):
        t_ns[held] = t_ns[unit["ready"] + held]
        for channel in range(rates.shape[1]):
            rates[held, channel] = rates[unit["ready"] + held, channel]
    for new in range(len(new_ns)):
        t_ns[total + new] = new_ns[new]
        for channel in range(rates.shape[1]):
            rate = new_rates[new, channel]
            own = channels[channel]
            own["blank_samples"] = own["blank_samples"] + 1 if math.isnan(rate) else 0
            if own["blank_samples"]:
                rate = rates[total + new - 1, channel] if total + new else own["last"]
                is_long = own["blank_samples"] * unit["period_s"] > tuning.LONGEST_GLITCH
                if is_long or own["invalid_s"] > 0 or not own["has_read"]:
                    own["invalid_s"], own["fault"] = math.inf, STUCK
            else:
                rate *= own["scale_negative"] if rate < 0 else own["scale_positive"]
                own["invalid_s"], own["has_read"] = min(own["invalid_s"], tuning.CLIPPED_FOR), True
            rates[total + new, channel] = rate
    return total + len(new_ns)


@inner_kernel
def _allowed(channels: Array, unit: Record, channel: int, step_s: float) -> float:
    noise = unit["walk"] / math.sqrt(unit["period_s"])
    usual = max(channels[channel]["step"], noise)
    return tuning.LEAP_STEPS * usual + tuning.LEAP_ACCELERATIONS * unit["acceleration"] * step_s


@inner_kernel
def _leap(reading: Floats, channels: Array, unit: Record, step_s: float) -> float:
    """The furthest that a channel is from its last good reading, as a multiple of the allowed."""
    furthest = 0.0
    for channel in range(len(reading)):
        apart = abs(reading[channel] - channels[channel]["last"]) * channels[channel]["is_trusted"]
        furthest = max(furthest, apart / _allowed(channels, unit, channel, step_s))
    return furthest


@inner_kernel
def _glitch_length(t_ns: Ints, rates: Floats, channels: Array, unit: Record) -> int:
    """Zero for a manoeuvre, and -1 if it is too soon to say.

    Two samples must be back at the old rate, since a structure that rings passes through it too.
    """
    step_s = (t_ns[0] - unit["last_ns"]) * 1e-9
    samples = int(tuning.LONGEST_GLITCH / unit["period_s"])
    longest = min(max(samples, 1), tuning.LONGEST_GLITCH_SAMPLES)
    peak, quiet = 0.0, 0
    for sample in range(len(rates)):
        leap = _leap(rates[sample], channels, unit, step_s)
        quiet = quiet + 1 if leap < min(peak * tuning.GLITCH_RETURN, 1.0) else 0
        peak = max(peak, leap)
        if quiet == 2:
            return sample - 1
        if quiet == 0 and sample >= longest:
            return 0
    return -1


@inner_kernel
def _unfollowed_rad2(reading: Floats, channels: Array, unit: Record) -> float:
    """A leap is beyond the gyro's bandwidth, so when it began is uncertain.

    If the channel has just been repeating itself, as over lost samples, it may have begun then.
    """
    worst_rad = 0.0
    for channel in range(len(reading)):
        own = channels[channel]
        unseen_s = own["run_s"] if own["run_s"] < tuning.LONGEST_GLITCH else 0.0
        leap_rad_s = abs(reading[channel] - own["last"]) * own["is_trusted"]
        worst_rad = max(worst_rad, leap_rad_s * (unseen_s + tuning.LEAP_TIMING * unit["period_s"]))
    return worst_rad**2


@inner_kernel
def _mend(rates: Floats, channels: Array, unit: Record, step_s: float) -> None:
    """Put the readings that leapt on a line from the last good one to the last of these."""
    good = len(rates) - 1
    for channel in range(rates.shape[1]):
        last, allowed = channels[channel]["last"], _allowed(channels, unit, channel, step_s)
        for sample in range(good):
            if abs(rates[sample, channel] - last) > allowed / 2:
                rise = (rates[good, channel] - last) * (sample + 1)
                rates[sample, channel] = last + rise / (good + 1)


@inner_kernel
def _learn(reading: Floats, channels: Array, unit: Record, step_s: float) -> None:
    seen = unit["seen"] = min(unit["seen"] + 1, tuning.STEP_MEMORY_SAMPLES)
    if seen == 1:
        for channel in range(len(reading)):
            channels[channel]["last"] = channels[channel]["before"] = reading[channel]
        return
    period_s = step_s if seen == 2 else unit["period_s"]
    unit["period_s"] = period_s + tuning.PERIOD_WEIGHT * (min(step_s, 2 * period_s) - period_s)
    for channel in range(len(reading)):
        own = channels[channel]
        now, last, before = reading[channel], own["last"], own["before"]
        allowed = _allowed(channels, unit, channel, step_s)
        own["step"] += (abs(now - last) - own["step"]) / (seen - 1)
        if now == last:
            own["run"] += 1
            own["run_s"] += step_s
        else:
            # Noise turns back, to a new value. A smooth curve doesn't, nor does a coarse reading
            # that flickers between two values, and those may well stay level for long.
            is_noise = (now - last) * (last - before) < 0 and now != before
            share = min((own["run"] + 1) / tuning.STEP_MEMORY_SAMPLES, 1.0) * (own["fault"] == 0)
            own["noisy_share"] += is_noise / tuning.STEP_MEMORY_SAMPLES - share * own["noisy_share"]
            own["noisy_share"] = min(own["noisy_share"], 1.0)
            own["noise"] += is_noise * (abs(now - last) - own["noise"]) / tuning.NOISE_STEP_SAMPLES
            own["quantum"] = min(own["quantum"], abs(now - last))
            own["last"], own["before"] = now, last
            own["run"] = own["run_s"] = 0.0
            own["has_leapt"] = abs(now - last) > allowed

        is_clipped = abs(now) >= unit["range"]
        left_s = tuning.CLIPPED_FOR if is_clipped else max(own["clipped_s"] - step_s, 0.0)
        own["clipped_s"] = left_s
        own["invalid_s"] = max(own["invalid_s"] - step_s, 0.0)
        is_stuck = own["invalid_s"] > 0 or (
            own["run"] >= _stuck_run(own) and not own["blank_samples"]
        )
        own["fault"] = SATURATED if left_s > 0 else STUCK if is_stuck else 0


@inner_kernel
def _stuck_run(own: Record) -> float:
    """How many equal readings in a row are too many for chance."""
    noisy_share = own["noisy_share"]
    if noisy_share < tuning.LEAST_NOISY_SHARE:
        return math.inf
    if own["has_leapt"]:
        return tuning.LONGEST_GLITCH_SAMPLES
    # The more quanta the noise spans, the rarer it is for a reading to repeat.
    quanta = max(own["noise"] / own["quantum"], 1.0)
    return tuning.STUCK_LOG_ODDS / min(
        max(math.log(quanta), noisy_share), tuning.MOST_REPEAT_LOG_ODDS
    )


@inner_kernel
def _compare(
    reading: Floats, channels: Array, unit: Record, projector: Floats, step_s: float
) -> None:
    """The parity test (Potter and Suman 1977), on a quick mean less a slow one."""
    quick = min(step_s / tuning.QUICK_PARITY_MEMORY, 1.0)
    slow = min(step_s / tuning.SLOW_PARITY_MEMORY, 1.0)
    speed2, apart2, least_step = 0.0, 0.0, math.inf
    for channel in range(len(reading)):
        own, parity = channels[channel], 0.0
        for other in range(len(reading)):
            parity += projector[channel, other] * reading[other]
        own["quick_parity"] += quick * (parity - own["quick_parity"])
        apart = own["quick_parity"] - own["slow_parity"]
        if unit["discord"] < tuning.CALM_PARITY:
            own["slow_parity"] += slow * apart
        apart2 += apart**2
        if projector[channel, channel] > 1e-9:
            speed2 += reading[channel] ** 2
            least_step = min(least_step, own["step"])
    if least_step == math.inf:
        return  # three channels agree with anything
    unit["speed"] = max(math.sqrt(speed2), (1 - quick) * unit["speed"])
    noise2 = max(unit["walk"] ** 2 / unit["period_s"], least_step**2) * quick / 2
    variance = noise2 + unit["bias"] ** 2 + (unit["scale_error"] * unit["speed"]) ** 2
    unit["discord"] = math.sqrt(apart2 / variance) / tuning.PARITY_THRESHOLD
