"""A gyro unit, with the errors of IEEE Std 952's model."""

import itertools
import math
from collections.abc import Iterator
from functools import partial

import erfa
import numpy as np

from rtattitude.arrays import Floats, Ints
from rtattitude.bus.packets import GyroPacket, Message

from .faults import BiasStep, Glitches, Stuck
from .flight import TrueMotion
from .gyro_electronics import HeatedUnit, LowPass, bunched_s
from .rng import stream
from .scenario import Scenario
from .timing import Due

# A gyro integrates the rate along each axis. Over a sample that is not the net turn, and the
# difference is coning; summing this many smaller turns keeps 94 % of it.
_SUBSTEPS = 4
_SAMPLES_PER_BATCH = 400
_MOST_HELD_BACK = 20  # packets


class SimulatedGyro:
    def __init__(self, scenario: Scenario, name: str, flight: TrueMotion) -> None:
        self._scenario, self._name, self._flight = scenario, name, flight
        self._truth = truth = scenario.gyros[name]
        self._rng = rng = stream(scenario.seed, name, "gyro")
        axes = np.array(truth.axes)
        tilts = truth.misalignment_arcsec * erfa.DAS2R * rng.standard_normal(axes.shape)
        scales = 1 + truth.scale_error_ppm * 1e-6 * rng.standard_normal((len(axes), 1))
        scales += truth.scale_ppm * 1e-6
        self.channels_from_body = scales * (axes + np.cross(tilts, axes))
        self.bias_rad_s = math.radians(truth.bias_deg_h) / 3600 * rng.standard_normal(len(axes))
        self._first_bias_rad_s = self.bias_rad_s
        self._angle_rad, self._counts = np.zeros(len(axes)), np.zeros(len(axes), np.int64)
        self._faults = scenario.faults_of("gyros", name)
        self._stuck_at: dict[int, int] = {}
        heat = stream(scenario.seed, name, "heater")
        self.heated = HeatedUnit(truth.heater, len(axes), heat) if truth.heater else None
        self._low_pass, self._late_s = None, truth.delay_s
        if truth.bandwidth_hz:
            # Its stamps allow for the filter's own delay, as a driver's do from the data sheet.
            self._low_pass = LowPass(truth.bandwidth_hz, _SUBSTEPS * truth.rate_hz)
            self._late_s -= self._low_pass.delay_s

    def packet_times_s(self) -> Floats:
        truth = self._truth
        packets = math.floor(self._scenario.duration_s * truth.rate_hz / truth.samples_per_packet)
        return np.arange(1, packets + 1) * truth.samples_per_packet / truth.rate_hz

    def packets(self, one_by_one: bool) -> Iterator[Due]:
        """They are made in batches, unless the flight is not yet known that far ahead."""
        truth, total = self._truth, len(self.packet_times_s())
        size = truth.samples_per_packet
        per_batch = 1 if one_by_one else math.ceil(_SAMPLES_PER_BATCH / size)
        batches = (
            self._batch(first, min(per_batch, total - first))
            for first in range(0, total, per_batch)
        )
        made = itertools.chain.from_iterable(batches)
        recent: dict[int, GyroPacket] = {}

        def make(seq: int) -> Message:
            # A fault may have lost the packets before this one, or held them back.
            while seq not in recent:
                packet = next(made)
                recent[packet.seq or 0] = packet
                recent.pop((packet.seq or 0) - _MOST_HELD_BACK, None)
            return recent[seq].on(f"gyro/{self._name}")

        latency_s = truth.latency_s + 1.6 * (truth.bunch_s or 0.0)
        for seq in range(total):
            yield Due((seq + 1) * size / truth.rate_hz + latency_s, partial(make, seq))

    def _batch(self, first: int, count: int) -> Iterator[GyroPacket]:
        truth = self._truth
        size, quantum_rad = truth.samples_per_packet, truth.quantum_arcsec * erfa.DAS2R
        t_s = np.arange(first * size, (first + count) * size + 1) / truth.rate_hz
        counts = np.round(self._angles_rad(t_s) / quantum_rad).astype(np.int64)
        steps = self._as_reported(np.diff(counts, axis=0), t_s[1:], quantum_rad * truth.rate_hz)
        field, readings = "rate_rad_s", steps * quantum_rad * truth.rate_hz
        if truth.output == "counts":
            field, readings = "counts", self._accumulated(steps, t_s[1:]) % 2**truth.count_bits
        stamps_s = t_s[1:]
        if truth.bunch_s:
            stamps_s = bunched_s(stamps_s, truth.bunch_s, truth.rate_hz, self._scenario.seed)
        t_ns = (self._scenario.start_ns + np.round(stamps_s * 1e9).astype(np.int64)).tolist()
        for k in range(count):
            part = slice(k * size, (k + 1) * size)
            fields = {field: readings[part].tolist()}
            if self.heated:
                fields["temperature_c"] = self.heated.reading_c(t_s[1:][part])
            yield GyroPacket(seq=first + k, t_ns=t_ns[part], **fields)

    def _as_reported(self, steps: Ints, t_s: Floats, unit_rad_s: float) -> Ints:
        """Each sample's counts, after the range and any faults have had their way."""
        per_deg_s = math.radians(1) / unit_rad_s
        if self._truth.range_deg_s:
            most = math.floor(self._truth.range_deg_s * per_deg_s)
            steps = steps.clip(-most, most)
        for number, fault in enumerate(self._faults):
            struck = fault.holds_in(t_s)
            if isinstance(fault, Glitches):
                rate_hz = self._truth.rate_hz
                samples = np.round(t_s * rate_hz) - math.ceil(fault.start_s * rate_hz)
                is_first = samples % max(round(fault.every_s * rate_hz), 1) == 0
                steps[struck & is_first, fault.axis] += round(fault.size_deg_s * per_deg_s)
            elif isinstance(fault, Stuck) and struck.any():
                value = steps[struck.argmax(), fault.axis]
                value = value if fault.at_deg_s is None else round(fault.at_deg_s * per_deg_s)
                steps[struck, fault.axis] = self._stuck_at.setdefault(number, value)
        return steps

    def _accumulated(self, steps: Ints, t_s: Floats) -> Ints:
        counts = self._counts + steps.cumsum(axis=0)
        for fault in self._faults:
            if fault.kind == "reboot" and len(off := np.flatnonzero(fault.holds_in(t_s))):
                counts[off[-1] :] -= counts[off[-1]].copy()
        self._counts = counts[-1]
        return counts

    def _bias_steps_rad_s(self, t_s: Floats) -> Floats:
        extra = np.zeros((len(t_s), len(self.bias_rad_s)))
        for number, fault in enumerate(self._faults):
            if isinstance(fault, BiasStep):
                extra[fault.holds_in(t_s), fault.axis] += math.radians(fault.by_deg_h) / 3600
            elif fault.kind == "reboot":
                draw = stream(self._scenario.seed, self._name, "reboot", number).standard_normal
                new = math.radians(self._truth.bias_deg_h) / 3600 * draw(len(self.bias_rad_s))
                extra[t_s >= fault.end_s] = new - self._first_bias_rad_s
        return extra

    def _angles_rad(self, t_s: Floats) -> Floats:
        """What each channel has accumulated at these times. The first is the last of before."""
        truth, samples = self._truth, len(t_s) - 1
        attitude = self._flight.icrs_from_body(
            np.linspace(t_s[0], t_s[-1], _SUBSTEPS * samples + 1) - self._late_s
        )
        turns = (attitude[:-1].inv() * attitude[1:]).as_rotvec()
        turns = self._low_pass.filtered(turns) if self._low_pass else turns
        turns = turns.reshape(samples, _SUBSTEPS, 3)
        sensed = np.einsum("ij,nj->ni", self.channels_from_body, turns.sum(axis=1))
        sensed += np.minimum(sensed, 0.0) * truth.asymmetry_ppm * 1e-6

        # Both walks are given per root hour.
        step_s = 1 / truth.rate_hz
        white, walk = self._rng.standard_normal((2, *sensed.shape)) * math.sqrt(step_s / 3600)
        bias = self.bias_rad_s + math.radians(truth.bias_walk_deg_h_rth) / 3600 * walk.cumsum(
            axis=0
        )
        steps = sensed + bias * step_s + math.radians(truth.arw_deg_rth) * white
        steps += self._bias_steps_rad_s(t_s[1:]) * step_s
        if self.heated:
            steps += self.heated.bias_rad_s(t_s[1:]) * step_s
        angles = np.vstack([self._angle_rad, steps]).cumsum(axis=0)
        self.bias_rad_s, self._angle_rad = bias[-1], angles[-1]
        return angles
