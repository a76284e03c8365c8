"""The error budget: the variance that each change to the rig would save (docs/diagnose.md).

It is a covariance analysis (Gelb 1974, chapter 7). A filter of attitude and bias is run over the
flight's own fixes, with the noises that the real one had learned: once as flown, and once for each
change. The real filter's other states cost what its own covariance says that they explain.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from rtattitude.arrays import Array, Floats, Ints
from rtattitude.mekf import tuning
from rtattitude.mekf.layout import BIAS, CORE_SIZE, INTRINSICS, SCALE, THERMAL, TIME_OFFSET
from rtattitude.mekf.state import State
from rtattitude.navigation.out_of_sequence import Applied
from rtattitude.navigation.outcome import Innovation, Verdict

# What is taken away, or for the last four halved. Each sensor has the second group of its own.
_OF_THE_RIG = ("vibration", "gyro_noise", "gyro_bias", "angle_walk", "interval", "latency")
_OF_A_SENSOR = ("stamp_jitter", "scatter", "rejected_fixes", "own_noise")
_ACROSS = slice(1, 3)  # the boresight


class Change(NamedTuple):
    name: str
    rank: int | None = None


AS_FLOWN = Change("as flown")


class Budget:
    def __init__(self, sensors: int) -> None:
        self._sensors = sensors
        self._modelled = [
            AS_FLOWN,
            *map(Change, _OF_THE_RIG),
            *(Change(name, rank) for rank in range(sensors) for name in _OF_A_SENSOR),
        ]
        self._learned = [
            *map(Change, ("thermal", "gyro_scale", "repeating")),
            *(Change(name, rank) for rank in range(sensors) for name in ("clock", "lens")),
        ]
        self.changes = self._modelled + self._learned
        self._factors: dict[tuple[Change, float], Floats] = {}
        self._information: dict[int, Array] = {}  # of each sensor's last fused fix
        self._last: State | None = None
        self._covariances = np.empty((len(self._modelled), SCALE, SCALE))

    def follow(self, applied: Applied, latency_s: float) -> Floats | None:
        """The mean variance across the boresight as flown, and what each other change would save.

        It is that of the attitudes that are published between this fix and the next.
        """
        (fix, outcome, _), last = applied, self._last
        if (state := outcome.state) is None or state.aux["rate_sigma"]:
            self._last = None
            return None
        self._last = state if last is None or state.t_ns > last.t_ns else last
        if last is None or outcome.verdict is Verdict.RESET:
            self._last, self._covariances[:] = state, state.covariance[:SCALE, :SCALE]
            return None

        is_fused = outcome.verdict is Verdict.FUSED
        if is_fused and outcome.innovation and outcome.observation:
            curvature_rad = outcome.observation.measurement["curvature_rad"][0]
            noises = self._noises(fix.rank, outcome.innovation, curvature_rad)
            self._information[fix.rank] = np.linalg.inv(noises)
        information = self._information.get(fix.rank, np.zeros((1, 3, 3)))
        if not is_fused:
            information = information * (1 - self._factor(Change("rejected_fixes", fix.rank)))

        # In two halves, between which a sensor of twice the rate has another fix.
        step_s, walks = max(state.t_ns - last.t_ns, 0) * 1e-9, self._walks(state)
        ends = Rotation.from_quat([last.q_icrs_from_body, state.q_icrs_from_body])
        rate = (ends[0].inv() * ends[1]).as_rotvec() / step_s if step_s else state.aux["rate"]
        for share in (1 - self._factor(Change("interval")), 1.0):
            self._covariances = _predicted(self._covariances, rate, walks, step_s / 2)
            self._covariances = _updated(self._covariances, information * share)

        age_s = max(latency_s, 0.0) * self._factor(Change("latency"), 0.5)
        age_s = age_s + step_s / 2 * self._factor(Change("interval"), 0.5)
        variances = _across(_predicted(self._covariances, np.zeros(3), walks, age_s))
        beyond = (_across(state.stated_rad2()) - _across(self._covariances[0])).clip(0)
        savings = variances[0] - variances[1:]
        return np.r_[variances[0] + beyond, savings, np.minimum(self._explained(state), beyond)]

    def _factor(self, change: Change, changed: float = 0.0) -> Floats:
        """For each filter: 1, but for that of this change."""
        if (change, changed) not in self._factors:
            is_changed = np.array([each == change for each in self._modelled])
            self._factors[change, changed] = np.where(is_changed, changed, 1.0)[:, None, None]
        return self._factors[change, changed]

    def _noises(self, rank: int, innovation: Innovation, curvature_rad: Floats) -> Floats:
        parts, shared, curvature = innovation.parts[0], innovation.shared, np.diag(curvature_rad**2)
        jitter_s2, scatter2 = (shared.jitter_s2, shared.scatter2) if shared else (0.0, 0.0)
        return (
            (parts["own"] - curvature) * self._factor(Change("own_noise", rank), 0.25)
            + curvature * self._factor(Change("vibration"))
            + jitter_s2 * parts["per_jitter"] * self._factor(Change("stamp_jitter", rank))
            + scatter2 * parts["per_scatter"] * self._factor(Change("scatter", rank))
        )

    def _walks(self, state: State) -> tuple[Floats, Floats]:
        angle, bias = state.walks
        given_angle, given_bias = state.gyro["angle_walk"], state.gyro["bias_walk"]
        angle = given_angle + (angle - given_angle) * self._factor(Change("gyro_noise"))
        bias = given_bias + (bias - given_bias) * self._factor(Change("gyro_bias"))
        return angle * self._factor(Change("angle_walk"), 0.25), bias

    def _explained(self, state: State) -> list[float]:
        """In the order of `_learned`."""
        groups = [np.arange(THERMAL, CORE_SIZE), np.arange(SCALE, THERMAL)]
        for rank in range(self._sensors):
            groups += state.indices(rank, TIME_OFFSET, INTRINSICS), state.indices(rank, INTRINSICS)
        thermal, scale, *own = (_regression(state.covariance, states) for states in groups)
        return [
            thermal,
            scale,
            (state.covariance[_ACROSS, len(state.mean) :] ** 2).mean(0).sum(),
            *own,
        ]


def _predicted(
    covariances: Floats, rate: Floats, walks: tuple[Floats, Floats], step_s: Floats | float
) -> Floats:
    """Farrenkopf's model, in turning axes. The step may be another for each filter."""
    (angle, bias), transition = walks, np.tile(np.eye(SCALE), (len(covariances), 1, 1))
    turned = Rotation.from_rotvec(-rate * np.max(step_s)).as_matrix()
    transition[:, :BIAS, :BIAS] = turned
    transition[:, :BIAS, BIAS:] = -step_s * (turned + np.eye(3)) / 2
    covariances = transition @ covariances @ transition.mT
    covariances[:, :BIAS, :BIAS] += (angle + bias * step_s**2 / 3) * step_s
    covariances[:, :BIAS, BIAS:] -= bias * step_s**2 / 2
    covariances[:, BIAS:, :BIAS] -= bias * step_s**2 / 2
    covariances[:, BIAS:, BIAS:] += bias * step_s
    return covariances


def _updated(covariances: Floats, information: Floats) -> Floats:
    """In a form that holds for an information of zero."""
    sensed = covariances[:, :BIAS]
    weighed = np.linalg.solve(np.eye(3) + information @ sensed[..., :BIAS], information @ sensed)
    covariances = covariances - sensed.mT @ weighed
    return (covariances + covariances.mT) / 2


def _regression(covariance: Floats, states: Ints) -> float:
    """The variance across the boresight that knowing these states would take away."""
    states = states[covariance.diagonal()[states] > 0]
    sigmas = np.sqrt(covariance.diagonal()[states])
    cross = covariance[_ACROSS, states] / sigmas
    correlation = covariance[states][:, states] / np.outer(sigmas, sigmas)
    return np.trace(cross @ np.linalg.solve(correlation + 1e-9 * np.eye(len(states)), cross.T)) / 2


def _across(covariances: Floats) -> Floats:
    return (covariances[..., 1, 1] + covariances[..., 2, 2]).clip(0, tuning.LOST**2) / 2
