"""The coarse sensors and the joints' encoders, with their errors and their faults."""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import Any

import msgpack
import numpy as np
from scipy.spatial.transform import Rotation

from rtattitude.arrays import Array, Floats
from rtattitude.bus.packets import VERSION, Message

from .coarse_plan import JointTruth, MountedTruth, SampledTruth
from .faults import Glints, Lie, Magnet
from .flight import TrueMotion
from .rng import stream
from .scenario import Scenario
from .surroundings import Surroundings
from .timing import Due
from .wander import SlowSines

_SECONDS_PER_BATCH = 50.0
_SLOW_PERIODS_S = 120.0, 3_600.0  # multipath, and warming

Fields = dict[str, Array]  # a row for each sample


class _SimulatedSeries:
    table: str
    topic: str
    is_listed = False  # a packet has lists of samples

    def __init__(self, scenario: Scenario, name: str, flight: TrueMotion) -> None:
        self._scenario, self._name, self._flight = scenario, name, flight
        self.truth, self._around = (
            getattr(scenario, self.table)[name],
            Surroundings(scenario, flight),
        )
        self._faults = scenario.faults_of(self.table, name)
        self._draw = stream(scenario.seed, name, self.topic).standard_normal

    def fields(self, t_s: Floats, rng: np.random.Generator) -> Fields:
        raise NotImplementedError

    def is_sent(self, t_s: Floats) -> Array:
        return np.ones(len(t_s), bool)

    def packets(self, one_by_one: bool) -> Iterator[Due]:
        """They are made in batches, unless the flight is not yet known that far ahead."""
        truth: SampledTruth = self.truth
        size = getattr(truth, "samples_per_packet", 1)
        total = math.floor(self._scenario.duration_s * truth.rate_hz / size)
        per_batch = 1 if one_by_one else math.ceil(_SECONDS_PER_BATCH * truth.rate_hz / size)

        def times_s(first: int) -> Floats:
            return (
                np.arange(first * size + 1, min(first + per_batch, total) * size + 1)
                / truth.rate_hz
            )

        @lru_cache(2)
        def batch(first: int) -> dict[str, list[Any]]:
            t_s, rng = times_s(first), stream(self._scenario.seed, self._name, self.topic, first)
            t_ns = self._scenario.start_ns + np.round((t_s + truth.time_offset_s) * 1e9).astype(
                np.int64
            )
            return {
                key: each.tolist() for key, each in ({"t_ns": t_ns} | self.fields(t_s, rng)).items()
            }

        def make(first: int, k: int, seq: int) -> Message:
            own = slice(k * size, (k + 1) * size) if self.is_listed else k
            fields = {key: column[own] for key, column in batch(first).items()}
            return Message(
                f"{self.topic}/{self._name}", msgpack.packb({"v": VERSION, "seq": seq} | fields)
            )

        seq = 0
        for first in range(0, total, per_batch):
            ends_s = times_s(first)[size - 1 :: size]
            for k in np.flatnonzero(self.is_sent(ends_s)).tolist():
                yield Due(ends_s.item(k) + truth.latency_s, partial(make, first, k, seq))
                seq += 1

    def _lies_rad(self, t_s: Floats, rng: np.random.Generator) -> Floats:
        """How far each sample is from the truth, by faults."""
        total = np.zeros(len(t_s))
        for fault in self._faults:
            if isinstance(fault, Lie):
                signs = 1 if fault.steady else rng.choice([-1, 1], len(t_s))
                total += fault.holds_in(t_s) * math.radians(fault.by_deg) * signs
        return total


class SimulatedEncoder(_SimulatedSeries):
    table, topic, is_listed = "joints", "encoder", True

    def __init__(self, scenario: Scenario, name: str, flight: TrueMotion) -> None:
        super().__init__(scenario, name, flight)
        truth: JointTruth = self.truth
        self.zero_rad = math.radians(truth.zero_error_deg) * self._draw()
        tilt_rad = np.cross(math.radians(truth.tilt_error_deg) * self._draw(3), truth.axis)
        self._tilt = Rotation.from_rotvec(tilt_rad)

    def body_from_outer(self, t_s: Floats) -> Rotation:
        return self._tilt * Rotation.from_rotvec(
            np.outer(-self._around.elevation_rad(t_s), self.truth.axis)
        )

    def fields(self, t_s: Floats, rng: np.random.Generator) -> Fields:
        angle_rad = self._around.elevation_rad(t_s) - self.zero_rad + self._lies_rad(t_s, rng)
        count_rad = math.tau / 2**self.truth.bits
        return {"angle_rad": np.round(angle_rad / count_rad) * count_rad % math.tau}


class _SimulatedMounted(_SimulatedSeries):
    def __init__(self, scenario: Scenario, name: str, flight: TrueMotion) -> None:
        super().__init__(scenario, name, flight)
        truth: MountedTruth = self.truth
        self._joint = SimulatedEncoder(scenario, truth.on, flight) if truth.on else None
        error = Rotation.from_rotvec(truth.mount_error_deg * self._draw(3), degrees=True)
        self.mount = error * Rotation.from_quat(truth.mount)
        slow_rad = math.radians(getattr(truth, "slow_error_deg", 0.0))
        self._slow = SlowSines(
            slow_rad, _SLOW_PERIODS_S, 3, stream(scenario.seed, name, self.topic, "slow")
        )
        self._lie_way = self._draw(3)

    def _enu_from_sensor(self, t_s: Floats) -> Rotation:
        frame = self._flight.earth.icrs_from_enu(t_s).inv() * self._flight.icrs_from_body(t_s)
        return (frame * self._joint.body_from_outer(t_s) if self._joint else frame) * self.mount

    def _sensed(
        self, t_s: Floats, vectors_enu: Floats, noise_deg: float, rng: np.random.Generator
    ) -> Floats:
        """In its own axes, turned by its slow error, its noise and any lie."""
        vectors = self._enu_from_sensor(t_s).inv().apply(vectors_enu)
        across = np.cross(vectors, self._lie_way)
        lies_rad = (
            across
            / np.linalg.norm(across, axis=1, keepdims=True)
            * self._lies_rad(t_s, rng)[:, None]
        )
        errors_rad = self._slow.at(t_s) + math.radians(noise_deg) * rng.standard_normal(
            vectors.shape
        )
        return Rotation.from_rotvec(errors_rad + lies_rad).apply(vectors)


class SimulatedMagnetometer(_SimulatedMounted):
    table, topic, is_listed = "magnetometers", "magnetometer", True

    def __init__(self, scenario: Scenario, name: str, flight: TrueMotion) -> None:
        super().__init__(scenario, name, flight)
        self.hard_iron_nt = self.truth.hard_iron_nt * self._draw(3)
        self.soft_iron = np.eye(3) + self.truth.soft_iron * self._draw((3, 3))

    def fields(self, t_s: Floats, rng: np.random.Generator) -> Fields:
        field_nt = self._sensed(t_s, self._around.field_nt(t_s), 0.0, rng) @ self.soft_iron.T
        field_nt += self.hard_iron_nt + self.truth.noise_nt * rng.standard_normal(field_nt.shape)
        for number, fault in enumerate(self._faults):
            if isinstance(fault, Magnet):
                way = stream(self._scenario.seed, self._name, "magnet", number).standard_normal(3)
                share = np.sin(math.tau * t_s / fault.period_s) if fault.period_s else 1.0
                field_nt += np.outer(
                    fault.holds_in(t_s) * share * fault.by_nt, way / np.linalg.norm(way)
                )
        return {"field_nt": field_nt}


class SimulatedAccelerometer(_SimulatedMounted):
    table, topic, is_listed = "accelerometers", "accelerometer", True

    def __init__(self, scenario: Scenario, name: str, flight: TrueMotion) -> None:
        super().__init__(scenario, name, flight)
        self._bias_m_s2 = self.truth.bias_m_s2 * self._draw(3)
        self._scales = 1 + self.truth.scale_error * self._draw(3)

    def fields(self, t_s: Floats, rng: np.random.Generator) -> Fields:
        force = self._sensed(t_s, self._around.force_m_s2(t_s), 0.0, rng) * self._scales
        noise = self.truth.noise_m_s2 * rng.standard_normal(force.shape)
        return {"force_m_s2": force + self._bias_m_s2 + noise}


class SimulatedSunSensor(_SimulatedMounted):
    table, topic = "sun_sensors", "sun"

    def is_sent(self, t_s: Floats) -> Array:
        sun, is_lit = self._around.sun(t_s)
        if self.truth.half_field_deg < 180:
            ahead = self._enu_from_sensor(t_s).inv().apply(sun)[:, 0]
            is_lit &= ahead > math.cos(math.radians(self.truth.half_field_deg))
        return is_lit | self._is_glint(t_s)

    def fields(self, t_s: Floats, rng: np.random.Generator) -> Fields:
        """A glint comes from somewhere on the balloon."""
        sun, is_glint = self._around.sun(t_s)[0], self._is_glint(t_s)
        glints = rng.uniform([-0.3, -0.3, 1.0], [0.3, 0.3, 1.0], (is_glint.sum(), 3))
        sun[is_glint] = glints / np.linalg.norm(glints, axis=1, keepdims=True)
        return {"direction": self._sensed(t_s, sun, self.truth.noise_deg, rng)}

    def _is_glint(self, t_s: Floats) -> Array:
        chance = stream(self._scenario.seed, self._name, "glints", round(t_s[0] * 1e6)).random(
            len(t_s)
        )
        shares = (
            each.holds_in(t_s) * each.share for each in self._faults if isinstance(each, Glints)
        )
        return chance < sum(shares)


class SimulatedEarthSensor(_SimulatedMounted):
    table, topic = "earth_sensors", "earth"

    def fields(self, t_s: Floats, rng: np.random.Generator) -> Fields:
        return {
            "direction": self._sensed(t_s, np.array([0.0, 0.0, -1.0]), self.truth.noise_deg, rng)
        }


class SimulatedHeading(_SimulatedMounted):
    table, topic = "headings", "heading"

    def fields(self, t_s: Floats, rng: np.random.Generator) -> Fields:
        """Its pitch is half as good as its heading."""
        east, north, up = self._enu_from_sensor(t_s).apply([1.0, 0.0, 0.0]).T
        across, upward, _ = (
            self._slow.at(t_s)
            + math.radians(self.truth.noise_deg) * rng.standard_normal((len(t_s), 3))
        ).T
        heading = (
            np.arctan2(east, north)
            + across / np.hypot(east, north).clip(0.01)
            + self._lies_rad(t_s, rng)
        )
        fields = {"heading_deg": np.degrees(heading) % 360}
        if self.truth.has_pitch:
            fields["pitch_deg"] = np.degrees(np.arcsin(up) + 2 * upward).clip(-90, 90)
        return fields


SIMULATED: dict[str, Callable[[Scenario, str, TrueMotion], _SimulatedSeries]] = {
    kind.table: kind
    for kind in (
        SimulatedEncoder,
        SimulatedMagnetometer,
        SimulatedAccelerometer,
        SimulatedSunSensor,
        SimulatedEarthSensor,
        SimulatedHeading,
    )
}
