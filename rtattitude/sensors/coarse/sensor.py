"""What all coarse sensors share. Each compares a vector in its own axes with one in the world."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from rtattitude.arrays import Array, Floats, Record
from rtattitude.geometry.vector import ARCSEC, Vector
from rtattitude.mekf import tuning
from rtattitude.mekf.layout import DELAY, JOINT, MOUNT, OF_KIND, Block
from rtattitude.mekf.records import MEASUREMENT
from rtattitude.mekf.state import AidStatus, Gaussian, State
from rtattitude.sensors.aiding import AidingSensor, SensorCalibration
from rtattitude.sensors.coarse.joint import Joint
from rtattitude.sensors.coarse.noise import SwayNoise, WindowNoise
from rtattitude.sensors.coarse.windows import READING
from rtattitude.sky.astrometry import Sky
from rtattitude.sky.observer import Site


class Comparison(NamedTuple):
    """A window's vector in east, north and up. Its unit is the length of the reference."""

    seen: Floats  # by way of the estimated pose and calibration
    wanted: Floats
    axes: Floats  # along which they are compared: a row for each of the measurement's
    by_kind: Floats  # the Jacobian of those rows, by the states from `OF_KIND` on
    variance: Floats  # of each row

    @property
    def is_reversed(self) -> bool:
        """Unseen by the rows. A single one is a heading, which has no vertical part."""
        rows = len(self.axes)
        return rows < 3 and not self.seen[: rows + 1] @ self.wanted[: rows + 1] > 0


@dataclass(frozen=True, eq=False, kw_only=True)
class CoarseSensor(AidingSensor):
    READING = READING
    is_coarse = True
    updated_rows: ClassVar[int] = 3  # any more are only for the gate
    usual_delay_s: ClassVar[float] = (
        0.0  # the prior of its stamps' offset, where the config has none
    )

    settings: Any  # its table in the config
    joint: Joint

    @classmethod
    def usual_mount_rad(cls, settings: Any) -> float:
        return tuning.COARSE_MOUNT_PRIOR

    def reference(self, t_ns: int, sky: Sky, site: Site) -> Vector | None:
        """What it should see, in east, north and up. None if there is nothing to see."""
        raise NotImplementedError

    def compare(
        self, readings: Array, moments: Record, reference: Vector, own: Floats
    ) -> Comparison:
        """The measurement model. `own` are the states of its kind."""
        raise NotImplementedError

    @cached_property
    def own_states(self) -> slice:
        """Where those of its kind are, among the local states."""
        return slice(OF_KIND, JOINT + sum(block.size for block in self.intrinsics))

    def describe_kind(self, own: Floats, sigmas: Floats) -> dict[str, Any]:
        return {}

    def conditioned(self, readings: Array) -> Array:
        """Less the errors that the config gives. It may change them in place."""
        return readings

    def new_noise(self) -> WindowNoise | SwayNoise:
        return WindowNoise()

    def measurement_of(self, compared: Comparison, moments: Record, estimate: Record) -> Array:
        """A `MEASUREMENT`. A rotation φ of the sensor makes it see wanted × φ more."""
        measurements, (x, y, z) = np.zeros(1, MEASUREMENT), compared.wanted.tolist()
        measurement, rows = measurements[0], len(compared.axes)
        measurement["q"], measurement["mean"] = estimate["q"], estimate["mean"]
        measurement["residual"][:rows] = compared.axes @ (compared.seen - compared.wanted)
        by_rotation = compared.axes @ np.array([[0.0, -z, y], [z, 0.0, -x], [-y, x, 0.0]])
        measurement["jacobian"][:rows, :OF_KIND] = by_rotation @ moments["jacobian"]
        measurement["jacobian"][:rows, self.own_states] = compared.by_kind
        measurement["sigma"], measurement["is_coarse"] = 1.0, True
        return measurements

    def describe(self, settings: Any, mean: Floats, sigmas: Floats) -> dict[str, Any]:
        delay, own = DELAY - JOINT, slice(OF_KIND - JOINT, None)
        described = {
            "time_offset_s": settings.time_offset_s + mean.item(delay),
            "time_offset_sigma_s": sigmas.item(delay),
        }
        return described | self.describe_kind(mean[own], sigmas[own])

    def describe_joint(self, state: State) -> dict[str, Any]:
        (local,) = state.local(self.rank)
        zero_rad, *tilts_rad = local["mean"][JOINT:DELAY]
        return {
            "zero_deg": math.degrees(self.joint.zero_rad + zero_rad),
            "zero_sigma_deg": math.degrees(math.sqrt(max(local["covariance"][JOINT, JOINT], 0.0))),
            "tilt_arcsec": (tilts_rad @ self.joint.axes[1:] / ARCSEC).tolist(),
        }

    def prime(self, state: State, calibration: SensorCalibration | None) -> None:
        """Its mount was learned along with the joint, and so follows what is now known of that."""
        state.statuses[self.rank] = AidStatus(is_mounted=bool(calibration))
        if not calibration:
            return
        own, joint = state.indices(self.rank, MOUNT), state.indices(self.rank, JOINT, DELAY)
        moved = np.diag([block.while_off_sigma**2 for block in self.free_blocks])
        mean, covariance = calibration.states.mean, calibration.states.covariance + moved
        is_known = state.covariance.diagonal()[joint] != state.layout.prior_variances[joint]
        is_given = np.isin(own, joint[is_known])
        given, rest, cross = own[is_given], own[~is_given], covariance[~is_given][:, is_given]
        gain = cross @ np.linalg.pinv(covariance[is_given][:, is_given], hermitian=True)
        state.mean[rest] = mean[~is_given] + gain @ (state.mean[given] - mean[is_given])
        state.reset_covariance(rest, covariance[~is_given][:, ~is_given] - gain @ cross.T)
        through = np.eye(len(state.mean))
        through[np.ix_(rest, given)] = gain
        square = state.covariance[:, : len(through)]
        square[:] = through @ square @ through.T

    def calibration_in(self, state: State) -> SensorCalibration:
        """Errors that come and go are at their priors."""
        own = state.indices(self.rank, MOUNT)
        lasts = np.array([not block.memory_s for block in self.free_blocks])
        covariance = state.covariance[np.ix_(own, own)] * np.outer(lasts, lasts)
        covariance += np.diag(state.layout.prior_variances[own] * ~lasts)
        return SensorCalibration(Gaussian(state.mean[own] * lasts, covariance), None)

    def reset_intrinsics(self, state: State) -> None:
        """The stars have overruled the filter. What they had taught of this sensor still holds."""
        if not state.status(self.rank).is_mounted:
            self.loosen(state)

    def loosen(self, state: State) -> None:
        """Forget its calibration, and allow for far more than the config does."""
        own = state.indices(self.rank, MOUNT)
        factors = np.array(
            [1.0 if each.memory_s else tuning.LOOSENING for each in self.free_blocks]
        )
        state.reset_covariance(own, np.diag(state.layout.prior_variances[own] * factors**2))


def slow_error(settings: Any) -> Block:
    """Across a direction, on two axes: all that is neither noise nor a fixed calibration."""
    sigma_rad = math.radians(settings.slow_error_deg)
    return Block("slow_error", 2, sigma_rad, memory_s=settings.slow_error_time_s)


def axes_about(vector: Floats) -> Floats:
    """Across it and level, across it and upward, and along it. A vertical has east first."""
    east, north, up = (vector / math.hypot(*vector)).tolist()
    level = math.hypot(east, north)
    x, y = (north / level, -east / level) if level > 1e-9 else (1.0, 0.0)
    return np.array([[x, y, 0.0], [up * y, -up * x, level], [east, north, up]])


def mean_variance(readings: Array, default_rad: float, scatter_rad2: float = 0.0) -> float:
    """That of a window's mean: by the sigmas that are stated, unless the readings scatter more."""
    stated_rad = readings["sigma_rad"]
    variance = float(stated_rad @ stated_rad) + default_rad**2 * np.count_nonzero(stated_rad == 0)
    return max(variance / len(readings), scatter_rad2) / len(readings)
