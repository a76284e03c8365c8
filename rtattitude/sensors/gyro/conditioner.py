"""Cleans a gyro's samples, and watches each channel for signs of failure.

The steps are those of Chandra's `gyro_process` (Aspect Toolbook, 2000), made causal. A sample that
leaps is held back until the next few show whether the rate stays there, as in a manoeuvre, or
comes straight back, as after a glitch. So a manoeuvre is delayed by up to three samples, and never
clipped.
"""

import math
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, Floats, Ints
from rtattitude.compiled import inner_kernel
from rtattitude.sensors.gyro.model import Gyro

GAP, GLITCH, SATURATED, STUCK, INCONSISTENT = (1 << bit for bit in range(5))
FLAG_NAMES = ("gap", "glitch", "saturated", "stuck", "inconsistent")

# The rows of the table that the kernel keeps, with a column for each channel.
(
    _LAST,  # the latest good reading
    _BEFORE,  # the one before it that differed
    _STEP,  # the mean size of a step from sample to sample
    _LIVELY,  # the share of samples that look like noise
    _NOISE,  # the mean step of those
    _FINEST,  # the least step that there has been
    _RUN,  # how many samples in a row have been the same
    _RUN_S,
    _LEAPT,  # 1 if that run began with a leap
    _CLIPPED_S,  # for how much longer it counts as saturated
    _STATE,  # SATURATED, STUCK or 0
    _TRUSTED,  # 0 if the channel has been dropped
    _SCALE_UP,
    _SCALE_DOWN,
    _QUICK_PARITY,
    _SLOW_PARITY,
    _PARITY,  # from here on, the matrix that leaves what no turn of the body could explain
) = range(17)
# And its single numbers.
_ACCELERATION, _RANGE, _WALK, _BIAS, _SCALE_ERROR, _PERIOD_S, _SPEED, _DISCORD = range(8)
_READY, _TOTAL, _LAST_NS, _SEEN, _GAPS, _GLITCHES = range(6)

_LEAP_STEPS, _LEAP_ACCELERATIONS = 12.0, 5.0
_LONGEST_GLITCH, _LONGEST_GLITCH_S = 3, 0.031
_MEMORY = 32  # samples
# A run of equal readings is a stuck channel once its chance is under exp(-this), or at
# once if it began with a leap.
_STUCK_LOG_ODDS = 30.0
_CLIPPED_FOR_S = 0.1
QUICK_S, _SLOW_S = 0.25, 60.0
# Axes that are typed in are seldom right to better than this.
_LEAST_SCALE_ERROR = 0.003
_DISCORD_SIGMAS = 6.0


class Cleaned(NamedTuple):
    """The arrays are overwritten by the next call."""

    t_ns: Ints
    channel_rates: Floats
    flags: int
    withheld_rad: float  # the most that the samples still held back could add to the turn


class Conditioner:
    def __init__(self, gyro: Gyro, acceleration_rad_s2: float) -> None:
        self._gyro = gyro
        self._table = np.zeros((_PARITY + gyro.channels, gyro.channels))
        self._table[_SCALE_UP : _SCALE_DOWN + 1] = 1.0 if gyro.scales is None else gyro.scales
        self._table[_FINEST] = math.inf
        self._numbers, self._cursor = np.zeros(8), np.zeros(6, np.int64)
        self._numbers[:_PERIOD_S] = (
            acceleration_rad_s2,
            0.995 * gyro.range_rad_s,
            gyro.angle_walk_rad_rts,
            gyro.bias_rad_s,
            max(gyro.tolerance, gyro.scale_error, _LEAST_SCALE_ERROR),
        )
        self._t_ns, self._rates = np.zeros(64, np.int64), np.zeros((64, gyro.channels))
        every = np.ones(gyro.channels, bool)
        self.use(every, every)

    def clean(self, t_ns: Ints, channel_rates: Floats) -> Cleaned:
        if len(t_ns) + _LONGEST_GLITCH + 1 > len(self._t_ns):
            size = 2 * len(t_ns)
            self._t_ns = np.resize(self._t_ns, size)
            self._rates = np.resize(self._rates, (size, self._gyro.channels))
        ready, flags, withheld_rad = _clean(
            t_ns, channel_rates, self._t_ns, self._rates, self._table, self._numbers, self._cursor
        )
        return Cleaned(self._t_ns[:ready], self._rates[:ready], flags, withheld_rad)

    def restart(self) -> None:
        """The next sample doesn't follow on from the last."""
        self._cursor[:_GAPS] = 0

    def use(self, trusted: Array, compared: Array) -> None:
        """Look for glitches in the first channels, and check the second against each other."""
        axes = self._gyro.axes_body * compared[:, None]
        self._table[_TRUSTED] = trusted
        self._table[_PARITY:] = np.diag(compared) - axes @ np.linalg.pinv(axes)
        self._table[_QUICK_PARITY : _SLOW_PARITY + 1] = self._numbers[_DISCORD] = 0.0

    def take_counts(self) -> tuple[int, int]:
        """The gaps and the rejected samples since the last call."""
        gaps, glitches = self._cursor[_GAPS:].tolist()
        self._cursor[_GAPS:] = 0
        return gaps, glitches

    @property
    def states(self) -> Ints:
        """Of each channel: SATURATED, STUCK or 0."""
        return self._table[_STATE].astype(np.int64)

    @property
    def unknown_rad_s(self) -> Floats:
        """How far each channel's true rate might be from its reading, if it has just failed."""
        table = self._table
        drift = self._numbers[_ACCELERATION] * np.minimum(table[_RUN_S] + QUICK_S, 10.0)
        return np.abs(table[_LAST]) + np.abs(table[_BEFORE]) + drift

    @property
    def period_s(self) -> float:
        return float(self._numbers[_PERIOD_S])

    @property
    def unseen_s(self) -> float:
        """For how long a channel that has just failed may have been wrong."""
        return min(self._table[_RUN_S].max(), 10.0) + (_LONGEST_GLITCH + 1) * self.period_s

    @property
    def discord(self) -> float:
        """The channels' disagreement, as a multiple of what is allowed."""
        return float(self._numbers[_DISCORD])

    @property
    def parity(self) -> tuple[Floats, Floats]:
        """That disagreement in each channel, and the matrix that gives it from their errors."""
        return self._table[_QUICK_PARITY] - self._table[_SLOW_PARITY], self._table[_PARITY:]


@inner_kernel
def _clean(
    new_ns: Ints,
    new_rates: Floats,
    t_ns: Ints,
    rates: Floats,
    table: Floats,
    numbers: Floats,
    cursor: Ints,
) -> tuple[int, int, float]:
    total, channels = _append(new_ns, new_rates, t_ns, rates, table, cursor), rates.shape[1]
    sample, flags, withheld_rad = 0, 0, 0.0
    while sample < total:
        step_s = (t_ns[sample] - cursor[_LAST_NS]) * 1e-9
        leap = _leap(rates[sample], table, numbers, step_s) if cursor[_SEEN] > 1 else 0.0
        if leap > 1.0:
            length = _glitch_length(t_ns[sample:total], rates[sample:total], table, numbers, cursor)
            if length < 0:
                break
            if length:
                _mend(rates[sample : sample + length + 1], table, numbers, step_s)
                cursor[_GLITCHES] += length
                flags |= GLITCH
        if cursor[_SEEN] > 1 and step_s > 1.75 * numbers[_PERIOD_S]:
            cursor[_GAPS] += 1
            flags |= GAP
        _learn(rates[sample], table, numbers, cursor, step_s)
        if channels > 3 and cursor[_SEEN] > 1:
            _compare(rates[sample], table, numbers, step_s)
        cursor[_LAST_NS] = t_ns[sample]
        sample += 1
    cursor[_READY], cursor[_TOTAL] = sample, total

    for channel in range(channels):
        flags |= int(table[_STATE, channel])
        for held in range(sample, total):
            withheld_rad += abs(rates[held, channel] - table[_LAST, channel]) * numbers[_PERIOD_S]
    return sample, flags | (INCONSISTENT if numbers[_DISCORD] > 1.0 else 0), withheld_rad


@inner_kernel
def _append(
    new_ns: Ints, new_rates: Floats, t_ns: Ints, rates: Floats, table: Floats, cursor: Ints
) -> int:
    """Move the samples that were held back to the front, and put the new ones after, scaled."""
    total = cursor[_TOTAL] - cursor[_READY]
    for held in range(total):
        t_ns[held] = t_ns[cursor[_READY] + held]
        for channel in range(rates.shape[1]):
            rates[held, channel] = rates[cursor[_READY] + held, channel]
    for new in range(len(new_ns)):
        t_ns[total + new] = new_ns[new]
        for channel in range(rates.shape[1]):
            rate = new_rates[new, channel]
            rates[total + new, channel] = (
                rate * table[_SCALE_DOWN if rate < 0 else _SCALE_UP, channel]
            )
    return total + len(new_ns)


@inner_kernel
def _allowed(table: Floats, numbers: Floats, channel: int, step_s: float) -> float:
    noise = numbers[_WALK] / math.sqrt(numbers[_PERIOD_S])
    usual = max(table[_STEP, channel], noise)
    return _LEAP_STEPS * usual + _LEAP_ACCELERATIONS * numbers[_ACCELERATION] * step_s


@inner_kernel
def _leap(reading: Floats, table: Floats, numbers: Floats, step_s: float) -> float:
    """The furthest that a channel is from its last good reading, as a multiple of the allowed."""
    furthest = 0.0
    for channel in range(len(reading)):
        apart = abs(reading[channel] - table[_LAST, channel]) * table[_TRUSTED, channel]
        furthest = max(furthest, apart / _allowed(table, numbers, channel, step_s))
    return furthest


@inner_kernel
def _glitch_length(t_ns: Ints, rates: Floats, table: Floats, numbers: Floats, cursor: Ints) -> int:
    """Zero for a manoeuvre, and -1 if it is too soon to say.

    Two samples must be back at the old rate, since a structure that rings passes through it too.
    """
    step_s = (t_ns[0] - cursor[_LAST_NS]) * 1e-9
    longest = min(max(int(_LONGEST_GLITCH_S / numbers[_PERIOD_S]), 1), _LONGEST_GLITCH)
    peak, quiet = 0.0, 0
    for sample in range(len(rates)):
        leap = _leap(rates[sample], table, numbers, step_s)
        quiet = quiet + 1 if leap < min(peak / 4, 1.0) else 0
        peak = max(peak, leap)
        if quiet == 2:
            return sample - 1
        if quiet == 0 and sample >= longest:
            return 0
    return -1


@inner_kernel
def _mend(rates: Floats, table: Floats, numbers: Floats, step_s: float) -> None:
    """Put the readings that leapt on a line from the last good one to the last of these."""
    good = len(rates) - 1
    for channel in range(rates.shape[1]):
        last, allowed = table[_LAST, channel], _allowed(table, numbers, channel, step_s)
        for sample in range(good):
            if abs(rates[sample, channel] - last) > allowed / 2:
                rates[sample, channel] = last + (rates[good, channel] - last) * (sample + 1) / (
                    good + 1
                )


@inner_kernel
def _learn(reading: Floats, table: Floats, numbers: Floats, cursor: Ints, step_s: float) -> None:
    seen = cursor[_SEEN] = min(cursor[_SEEN] + 1, _MEMORY)
    if seen == 1:
        for channel in range(len(reading)):
            table[_LAST, channel] = table[_BEFORE, channel] = reading[channel]
        return
    period_s = numbers[_PERIOD_S]
    numbers[_PERIOD_S] = step_s if seen == 2 else 0.95 * period_s + 0.05 * min(step_s, 2 * period_s)
    for channel in range(len(reading)):
        now, last, before = reading[channel], table[_LAST, channel], table[_BEFORE, channel]
        allowed = _allowed(table, numbers, channel, step_s)
        table[_STEP, channel] += (abs(now - last) - table[_STEP, channel]) / (seen - 1)
        if now == last:
            table[_RUN, channel] += 1
            table[_RUN_S, channel] += step_s
        else:
            # Noise turns back, to a new value. A smooth curve doesn't, nor does a coarse reading
            # that flickers between two values, and those may well stay level for long.
            is_noise = (now - last) * (last - before) < 0 and now != before
            share = min((table[_RUN, channel] + 1) / _MEMORY, 1.0) * (table[_STATE, channel] == 0)
            table[_LIVELY, channel] += is_noise / _MEMORY - share * table[_LIVELY, channel]
            table[_LIVELY, channel] = min(table[_LIVELY, channel], 1.0)
            table[_NOISE, channel] += is_noise * (abs(now - last) - table[_NOISE, channel]) / 8
            table[_FINEST, channel] = min(table[_FINEST, channel], abs(now - last))
            table[_LAST, channel], table[_BEFORE, channel] = now, last
            table[_RUN, channel] = table[_RUN_S, channel] = 0.0
            table[_LEAPT, channel] = abs(now - last) > allowed

        is_clipped = abs(now) >= numbers[_RANGE]
        left_s = _CLIPPED_FOR_S if is_clipped else max(table[_CLIPPED_S, channel] - step_s, 0.0)
        table[_CLIPPED_S, channel] = left_s
        is_stuck = table[_RUN, channel] >= _stuck_run(table, channel)
        table[_STATE, channel] = SATURATED if left_s > 0 else STUCK if is_stuck else 0


@inner_kernel
def _stuck_run(table: Floats, channel: int) -> float:
    """How many equal readings in a row are too many for chance."""
    lively = table[_LIVELY, channel]
    if lively < 0.1:
        return math.inf
    if table[_LEAPT, channel]:
        return _LONGEST_GLITCH
    # The more quanta the noise spans, the rarer it is for a reading to repeat.
    quanta = max(table[_NOISE, channel] / table[_FINEST, channel], 1.0)
    return _STUCK_LOG_ODDS / min(max(math.log(quanta), lively), 3.0)


@inner_kernel
def _compare(reading: Floats, table: Floats, numbers: Floats, step_s: float) -> None:
    """The parity test (Potter and Suman 1977), on a quick mean less a slow one."""
    quick, slow = min(step_s / QUICK_S, 1.0), min(step_s / _SLOW_S, 1.0)
    speed2, apart2, least_step = 0.0, 0.0, math.inf
    for channel in range(len(reading)):
        parity = 0.0
        for other in range(len(reading)):
            parity += table[_PARITY + channel, other] * reading[other]
        table[_QUICK_PARITY, channel] += quick * (parity - table[_QUICK_PARITY, channel])
        apart = table[_QUICK_PARITY, channel] - table[_SLOW_PARITY, channel]
        if numbers[_DISCORD] < 0.5:
            table[_SLOW_PARITY, channel] += slow * apart
        apart2 += apart**2
        if table[_PARITY + channel, channel] > 1e-9:
            speed2 += reading[channel] ** 2
            least_step = min(least_step, table[_STEP, channel])
    if least_step == math.inf:
        return  # three channels agree with anything
    numbers[_SPEED] = max(math.sqrt(speed2), (1 - quick) * numbers[_SPEED])
    noise2 = max(numbers[_WALK] ** 2 / numbers[_PERIOD_S], least_step**2) * quick / 2
    variance = noise2 + numbers[_BIAS] ** 2 + (numbers[_SCALE_ERROR] * numbers[_SPEED]) ** 2
    numbers[_DISCORD] = math.sqrt(apart2 / variance) / _DISCORD_SIGMAS
