"""What the filter knows at one instant."""

import inspect
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from rtattitude.arrays import Array, Floats, Ints, Record, copied
from rtattitude.geometry import quaternion
from rtattitude.geometry.quaternion import IDENTITY, Quaternion
from rtattitude.geometry.vector import Vector
from rtattitude.mekf.innovation import innovate
from rtattitude.mekf.layout import ATTITUDE, BIAS, FROZEN, TIME_OFFSET, Layout
from rtattitude.mekf.propagation import adapted_walks, enter_gyro_model
from rtattitude.mekf.readout import output_estimate
from rtattitude.mekf.records import AUXILIARY, INNOVATION, LOCAL
from rtattitude.mekf.shared_noise import SharedNoise
from rtattitude.mekf.update import marginalise, update

_of_arrays = inspect.unwrap(adapted_walks)


class Gaussian(NamedTuple):
    mean: Floats
    covariance: Floats


@dataclass(frozen=True, eq=False)
class GyroNoiseModel:
    """It holds for as long as the same channels of one unit drive the filter, with no new fault."""

    body_from_channels: Floats
    terms: Array  # one of `GYRO_TERMS`

    def __getitem__(self, name: str) -> Any:
        return self.terms[name][0]


class Rejected(NamedTuple):
    """An innovation that failed the gate."""

    t_ns: int
    rank: int
    rotvec_icrs_rad: Vector  # from the filter's attitude to the sensor's


class AidStatus(NamedTuple):
    """How one aiding sensor's fixes have fared."""

    fused_ns: int | None = None
    agreements: int = 0  # since it last reset the filter
    rejections: tuple[Rejected, ...] = ()  # the last few in a row
    unidentified: int = 0  # fixes in a row that matched nothing
    noisy_fixes: int = 0  # once it has shown noise, an exact copy of a fix is a fault
    is_mounted: bool = False  # its mount has been put to use, now or before a restart
    noise: Any = None  # whatever its measurement model has learned of that
    shared: SharedNoise | None = None
    coarse: Any = None  # a coarse sensor's `CoarseMemory`, in place of those two


@dataclass(slots=True)
class State:
    t_ns: int
    layout: Layout
    auxiliary: Array
    mean: Floats  # the attitude's entries stay zero: they are folded into the quaternion
    covariance: Floats
    gyro: GyroNoiseModel
    statuses: dict[int, AidStatus] = field(default_factory=dict)  # by rank
    rejected: Rejected | None = None  # from a sensor that has the authority to be right
    dispute: Rejected | None = None  # a jump that was followed on an unverified sensor's word
    is_assumed: bool = False  # the attitude is the operator's, and no sensor has confirmed it

    @classmethod
    def initial(cls, t_ns: int, layout: Layout, gyro: GyroNoiseModel) -> "State":
        """With every state at its prior, but for the attitude, which the first fix sets."""
        covariance = np.zeros((layout.size, layout.width))
        np.fill_diagonal(covariance, layout.prior_variances)
        state = cls(t_ns, layout, np.zeros(1, AUXILIARY), np.zeros(layout.size), covariance, gyro)
        state.aux["q"] = IDENTITY
        state.auxiliary[["vetted_scale", "mean_chi2", "mean_nis", "wander_scale"]] = 1.0
        state.aux["offset_state"] = layout.states[0, TIME_OFFSET]
        state.enter(gyro)
        return state

    @property
    def aux(self) -> Record:
        return self.auxiliary[0]

    @property
    def arrays(self) -> tuple[Array, Floats, Floats]:
        """As the kernels take them."""
        return self.auxiliary, self.mean, self.covariance

    @property
    def q_icrs_from_body(self) -> Quaternion:
        x, y, z, w = self.aux["q"].tolist()
        return x, y, z, w

    @property
    def attitude_sigma_rad(self) -> float:
        """Of all three axes together."""
        return math.sqrt(self.covariance.diagonal()[ATTITUDE:BIAS].sum())

    @property
    def walks(self) -> tuple[Floats, Floats]:
        """The variance rates of the attitude and of the bias, as adaptation now has them."""
        scales = self.aux["noise_scale"], self.aux["wander_scale"]
        return _of_arrays(*scales, self.gyro["angle_walk"], self.gyro["bias_walk"])

    def status(self, rank: int) -> AidStatus:
        return self.statuses.get(rank) or AidStatus()

    def local(self, rank: int, at_exposure: bool = False) -> Array:
        """One `LOCAL`. Unless it is `at_exposure` of the fix in hand, it has no lag."""
        local = np.zeros(1, LOCAL)
        marginalise(*self.arrays, self.layout.states[rank], at_exposure, local)
        if shared := self.status(rank).shared:
            local["jitter_s2"], local["scatter2"] = shared.jitter_s2, shared.scatter2
        return local

    def innovation(self, measurement: Array, rank: int) -> Array:
        """One `INNOVATION`."""
        innovation = np.zeros(1, INNOVATION)
        innovate(*self.arrays, measurement, self.layout.states[rank], innovation)
        return innovation

    def indices(self, rank: int, first: int, stop: int | None = None) -> Ints:
        """Where those of a sensor's local states are, less any that are frozen."""
        states = self.layout.states[rank, first:stop]
        return states[states != FROZEN]

    def copy(self) -> "State":
        arrays = copied(self.auxiliary), self.mean.copy(), self.covariance.copy()
        statuses, unsettled = self.statuses.copy(), (self.rejected, self.dispute, self.is_assumed)
        return State(self.t_ns, self.layout, *arrays, self.gyro, statuses, *unsettled)

    def update(self, measurement: Array, rank: int) -> tuple[float, int]:
        """Returns the NIS, and its degrees of freedom."""
        columns = self.layout.states[rank], self.layout.first_considered.item(rank)
        return update(*self.arrays, measurement, *columns)

    def reset_covariance(self, states: slice | Ints, covariance: Array | float) -> None:
        """Forget what is known of these states, and their correlations with the others."""
        own = np.arange(len(self.mean))[states]
        self.covariance[own] = self.covariance[:, own] = 0.0
        self.covariance[np.ix_(own, own)] = covariance

    def temper(self, states: Ints, prior: Floats, factor: float) -> None:
        """Divide what is known of these states beyond their prior. The others follow them."""
        is_free = (prior.diagonal() > 0) & (self.covariance.diagonal()[states] > 0)
        states, size = states[is_free], len(self.mean)
        scales = self.covariance.diagonal()[states] ** -0.5  # which condition the inverses
        cross = self.covariance[:, states] * scales
        known, prior = cross[states] * scales[:, None], prior[is_free][:, is_free]
        information = np.linalg.pinv(known, hermitian=True)
        at_first = np.linalg.pinv(prior * np.outer(scales, scales), hermitian=True)
        tempered = np.linalg.pinv(at_first + (information - at_first) / factor, hermitian=True)
        added = (gain := cross @ information) @ (tempered - known) @ gain.T
        self.covariance[:, :size] += (added + added.T) / 2

    def widen(self, sigma_rad: float) -> None:
        self.covariance[ATTITUDE:BIAS, ATTITUDE:BIAS] += sigma_rad**2 * np.eye(3)

    def enter(self, gyro: GyroNoiseModel) -> None:
        self.gyro = gyro
        enter_gyro_model(*self.arrays, gyro.terms)

    def carried_over(self, t_ns: int, gyro: GyroNoiseModel) -> "State":
        """Its calibration, for a start on another clock. Whoever takes it sets the attitude."""
        state = self.copy()
        state.t_ns, state.rejected, state.dispute = t_ns, None, None
        state.aux["last_window_s"] = 0.0
        state.statuses = {
            rank: AidStatus(is_mounted=each.is_mounted, noise=each.noise, shared=each.shared)
            for rank, each in self.statuses.items()
        }
        if gyro is not self.gyro:
            state.enter(gyro)
        return state

    def stated_rad2(self) -> Floats:
        """Until it is settled who is wrong, the error may be as large as the disagreement."""
        stated = output_estimate(*self.arrays).covariance
        body_from_icrs = quaternion.inverse(self.q_icrs_from_body)
        for unsettled in filter(None, (self.rejected, self.dispute)):
            rotvec = quaternion.rotate(body_from_icrs, unsettled.rotvec_icrs_rad)
            stated += np.outer(rotvec, rotvec)
        return stated
