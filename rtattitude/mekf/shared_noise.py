"""Learns the noise that all of a fix's rows share (theory.md, "Shared noise").

It has two sizes: the *jitter* of the stamp, which is an error along the motion, and the sensor's
*scatter*, such as a camera's seeing. A bank of candidates for the pair is weighed by its likelihood
(Magill 1965), and may jump or creep from one to another (Li and Bar-Shalom 1994).

The evidence is the difference of successive innovations. That is large for a noisy sensor, and
small when the filter is wrong or the sensor lies steadily. So neither of those is learned as noise.
"""

import math
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, Floats, Record
from rtattitude.compiled import inner_kernel, kernel
from rtattitude.mekf import tuning

# As multiples of the usual size. The last is no noise but a fault, and the filter isn't given it.
_FAULT = tuning.CANDIDATES - 1
_SIZES = tuning.LEAST_CANDIDATE * tuning.CANDIDATE_STEP ** np.arange(-1, _FAULT)
_SIZES[[0, _FAULT]] = 0, tuning.FAULT_CANDIDATE
_VARIANCES = _SIZES**2
_DOUBLING = math.log(2.0)


class Scatter(NamedTuple):
    """What to expect of one kind of sensor's."""

    name: str  # in the config and in `calibration`
    unit: float  # of that name
    usual: float  # the candidates are multiples of this
    likely: float = 1.0  # the multiple up to which none is a surprise


class SharedNoise(NamedTuple):
    """The probabilities have a row for each jitter, and a column for each scatter."""

    usual_scatter: float
    prior: Floats
    posterior: Floats
    jitter_s2: float  # these two are what the filter uses
    scatter2: float
    caution: float  # the share of the bank's mean that is used before a noise is likely
    last_ns: int = 0
    last: Array | None = None  # `INNOVATION`
    is_rising: bool = False  # the last difference was too large for it, and not for the bank

    @classmethod
    def start(
        cls, kind: Scatter, jitter_s: float | None, scatter: float | None, caution: float
    ) -> "SharedNoise":
        """From starting values, if there are any."""
        of_jitter, of_scatter = _prior(1.0), _prior(kind.likely)
        given = np.outer(
            _near(jitter_s, tuning.USUAL_JITTER, of_jitter), _near(scatter, kind.usual, of_scatter)
        )
        jitter_s2, scatter2 = _applied(given, kind.usual, caution)
        jitter_s2 = jitter_s2 if jitter_s is None else jitter_s**2
        scatter2 = scatter2 if scatter is None else scatter**2
        return cls(kind.usual, np.outer(of_jitter, of_scatter), given, jitter_s2, scatter2, caution)

    def after(self, t_ns: int, innovation: Array) -> "SharedNoise":
        if self.last is None:
            return self._replace(last_ns=t_ns, last=innovation)
        usual, since_s = self.usual_scatter, abs(t_ns - self.last_ns) * 1e-9
        caution = self.caution * math.exp(-since_s / tuning.CAUTION_TIME)
        posterior, is_rising = _weighed(self.prior, self.posterior, self.last, innovation, usual)
        sizes = _applied(posterior, usual, caution)
        return SharedNoise(
            usual, self.prior, posterior, *sizes, caution, t_ns, innovation, is_rising
        )

    def covariance_of(self, innovation: Record) -> Floats:
        return innovation["predicted"] + innovation["own"] + self._part_of(innovation)

    def allowance(self, innovation: Record) -> float:
        """The share by which to widen what is published: sizes from a few fixes may be too low."""
        if self.caution < tuning.LEAST_CAUTION:
            return 0.0
        shared = self._part_of(innovation).diagonal()
        share = (shared / (shared + innovation["own"].diagonal())).max()
        return tuning.EARLY_ALLOWANCE * self.caution**2 * share

    def _part_of(self, innovation: Record) -> Floats:
        return self.jitter_s2 * innovation["per_jitter"] + self.scatter2 * innovation["per_scatter"]


def _prior(likely: float) -> Floats:
    """A spike at zero, and a slab that is even in the logarithm up to about this multiple."""
    slab = (_SIZES > 0) / (1 + _VARIANCES / likely**2)
    return tuning.NO_NOISE_SPIKE * (_SIZES == 0) + (1 - tuning.NO_NOISE_SPIKE) * slab / slab.sum()


def _near(given: float | None, usual: float, prior: Floats) -> Floats:
    if given is None:
        return prior
    near = 1.0 * (_SIZES == 0)
    if given:
        apart = np.log(_SIZES[1:] / np.clip(given / usual, _SIZES[1], _SIZES[-2])) / _DOUBLING
        near = np.r_[0.0, np.exp(-2 * apart**2)]
    return tuning.GIVEN_NOISE_TRUST * near / near.sum() + (1 - tuning.GIVEN_NOISE_TRUST) * prior


@kernel
def _weighed(
    prior: Floats, before: Floats, last: Array, now: Array, usual_scatter: float
) -> tuple[Floats, bool]:
    a, b, count = last[0], now[0], tuning.CANDIDATES
    step, parts = np.empty(3), np.empty((3, 3, 3))
    for i in range(3):
        step[i] = b["rotvec_rad"][i] - a["rotvec_rad"][i]
        for j in range(3):
            predicted = a["predicted"][i, j] + b["predicted"][i, j]
            parts[0, i, j] = predicted + a["own"][i, j] + b["own"][i, j]
            parts[1, i, j] = tuning.USUAL_JITTER**2 * (
                a["per_jitter"][i, j] + b["per_jitter"][i, j]
            )
            parts[2, i, j] = usual_scatter**2 * (a["per_scatter"][i, j] + b["per_scatter"][i, j])

    after, best, is_noise = np.empty((count, count)), -math.inf, True
    for jitter in range(count):
        for scatter in range(count):
            chi2, determinant = _fit(step, parts, _VARIANCES[jitter], _VARIANCES[scatter])
            after[jitter, scatter] = -(chi2 + math.log(determinant)) * tuning.PAIR_INDEPENDENCE / 2
            if after[jitter, scatter] > best:
                best, is_noise = after[jitter, scatter], max(jitter, scatter) < _FAULT
    total = 0.0
    for jitter in range(count):
        for scatter in range(count):
            likelihood = math.exp(after[jitter, scatter] - best)
            moved = _crept(before, jitter, scatter) + tuning.NOISE_JUMP * prior[jitter, scatter]
            after[jitter, scatter] = moved * (likelihood + 1 / tuning.MOST_EVIDENCE)
            total += after[jitter, scatter]
    for jitter in range(count):
        for scatter in range(count):
            after[jitter, scatter] /= total
    return after, is_noise and total < 2 / tuning.MOST_EVIDENCE


@inner_kernel
def _fit(step: Floats, parts: Floats, jitter2: float, scatter2: float) -> tuple[float, float]:
    """Its χ² and the determinant of its covariance, by L D Lᵀ."""

    def entry(i: int, j: int) -> float:
        return parts[0, i, j] + jitter2 * parts[1, i, j] + scatter2 * parts[2, i, j]

    first = entry(0, 0)
    l10, l20 = entry(1, 0) / first, entry(2, 0) / first
    second = max(entry(1, 1) - l10**2 * first, 1e-14 * entry(1, 1))
    l21 = (entry(2, 1) - l20 * l10 * first) / second
    third = max(entry(2, 2) - l20**2 * first - l21**2 * second, 1e-14 * entry(2, 2))
    y = step[1] - l10 * step[0]
    z = step[2] - l20 * step[0] - l21 * y
    return step[0] ** 2 / first + y**2 / second + z**2 / third, first * second * third


@inner_kernel
def _crept(before: Floats, jitter: int, scatter: int) -> float:
    """Zero is no neighbour of the least candidate."""
    here, last, gained = before[jitter, scatter], tuning.CANDIDATES - 1, 0.0
    if jitter:
        gained += (
            before[max(jitter - 1, 1), scatter] + before[min(jitter + 1, last), scatter] - 2 * here
        )
    if scatter:
        gained += (
            before[jitter, max(scatter - 1, 1)] + before[jitter, min(scatter + 1, last)] - 2 * here
        )
    return here + tuning.NOISE_CREEP * gained


@inner_kernel
def _applied(posterior: Floats, usual_scatter: float, caution: float) -> tuple[float, float]:
    """Each mean variance would follow the noise. So it fades to zero, until it is likely."""
    jitter2 = scatter2 = has_jitter = has_scatter = 0.0
    for jitter in range(_FAULT):
        for scatter in range(_FAULT):
            probability = posterior[jitter, scatter]
            jitter2 += probability * _VARIANCES[jitter]
            scatter2 += probability * _VARIANCES[scatter]
            has_jitter += probability * (jitter > 0)
            has_scatter += probability * (scatter > 0)
    return (
        jitter2 * max(has_jitter**tuning.RELUCTANCE, caution) * tuning.USUAL_JITTER**2,
        scatter2 * max(has_scatter**tuning.RELUCTANCE, caution) * usual_scatter**2,
    )
