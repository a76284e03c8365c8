"""Power spectra of streams of any length (Welch 1967), and the lines that stand out of them."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter
from scipy.special import gammainccinv

from rtattitude.arrays import Floats, Ints

_LEAST_SAMPLES = 16  # in a segment
_LEAST_PRESENT = 0.9  # the share of a segment's samples; the rest are interpolated
_LINE_BINS = 3  # on each side, which hold all of a Hann window's line
_FLOOR_BINS = 25
_LEAST_PROMINENCE = 5.0
_FALSE_LINE = 1e-8  # the probability that noise passes for one, in one bin


class SpectralLine(NamedTuple):
    frequency_hz: float
    amplitudes: Floats  # of the sine in each column


class Spectrum:
    """Of evenly spaced rows, by half-overlapping segments. One with a long gap is left out."""

    def __init__(self, segment_s: float) -> None:
        self._segment_ns = segment_s * 1e9
        self._t_ns, self._values = list[Ints](), list[Floats]()
        self._held = self._size = self.segments = 0
        self._sum, self._period_ns = np.empty((0, 0)), 0.0

    @property
    def period_s(self) -> float:
        return self._period_ns * 1e-9

    @property
    def frequencies_hz(self) -> Floats:
        return np.arange(self._size // 2 + 1) / (self._size * self.period_s)

    @property
    def density(self) -> Floats:
        """One-sided, with a row for each frequency. There must be `segments`."""
        return self._sum / self.segments

    def add(self, t_ns: Ints, values: Floats) -> None:
        self._t_ns.append(t_ns.copy())
        self._values.append(values.copy())
        self._held += len(t_ns)
        if not self._size and self._held >= _LEAST_SAMPLES:
            self._choose_size()
        while self._size and self._held >= self._size:
            times, rows = np.concatenate(self._t_ns), np.concatenate(self._values)
            self._add_segment(times[: self._size], rows[: self._size])
            self._t_ns, self._values = [times[self._size // 2 :]], [rows[self._size // 2 :]]
            self._held -= self._size // 2

    def lines(self, above_hz: float) -> list[SpectralLine]:
        frequencies_hz, density = self.frequencies_hz, self.density
        floor = median_filter(density, (_FLOOR_BINS, 1), mode="mirror")
        # Segments that overlap are worth about half their number, at the least.
        by_chance = np.divide(*gammainccinv((self.segments + 1) / 2, [_FALSE_LINE, 0.5]))
        is_clear = density > max(by_chance, _LEAST_PROMINENCE) * floor
        excess = ((density - floor) * is_clear).sum(axis=1)
        is_peak = (excess > 0) & (excess == maximum_filter1d(excess, 2 * _LINE_BINS + 1))
        lines = []
        for peak in np.flatnonzero(is_peak & (frequencies_hz > above_hz)):
            near = slice(max(peak - _LINE_BINS, 0), peak + _LINE_BINS + 1)
            powers = (density - floor)[near].clip(0) * frequencies_hz[1]
            centre_hz = np.average(frequencies_hz[near], weights=powers.sum(axis=1))
            lines.append(SpectralLine(float(centre_hz), np.sqrt(2 * powers.sum(axis=0))))
        return lines

    def _choose_size(self) -> None:
        if self._t_ns[-1][-1] - self._t_ns[0][0] < 0:  # the clock was set back
            self._t_ns, self._values = self._t_ns[-1:], self._values[-1:]
            self._held = len(self._t_ns[0])
        elif self._t_ns[-1][-1] - self._t_ns[0][0] >= self._segment_ns:
            steps_ns = np.diff(np.concatenate(self._t_ns))
            usual_ns = steps_ns[abs(steps_ns - np.median(steps_ns)) <= 0.75 * np.median(steps_ns)]
            self._period_ns = max(usual_ns.mean() if len(usual_ns) else 0.0, 1.0)
            self._size = min(round(self._segment_ns / self._period_ns), self._held)
            self._size = max(self._size, _LEAST_SAMPLES) // 2 * 2

    def _add_segment(self, t_ns: Ints, values: Floats) -> None:
        # Counting periods, and not reading the stamps, keeps their jitter out of it.
        periods = np.diff(t_ns) / self._period_ns
        places = np.r_[0, np.where(periods > 1.75, periods.round(), 1).cumsum()]
        span = (t_ns[-1] - t_ns[0]) / self._period_ns
        if places[-1] * _LEAST_PRESENT > self._size or abs(span / places[-1] - 1) > 0.05:
            return
        grid, window = np.arange(self._size), np.hanning(self._size + 1)[:-1]
        even = np.column_stack([np.interp(grid, places, column) for column in values.T])
        even -= np.vander(grid, 2) @ np.polyfit(grid, even, 1)
        power = abs(np.fft.rfft(even * window[:, None], axis=0)) ** 2
        density = power * 2 * self.period_s / (window @ window)
        self._sum = self._sum + density if self.segments else density
        self.segments += 1
