"""All of a scenario's sensors, as one stream of packets in the order of their arrival."""

import heapq
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import erfa
import numpy as np
from scipy.spatial.transform import Rotation

from rtattitude.arrays import Floats
from rtattitude.bus.operations import SetAttitude
from rtattitude.bus.packets import GpsPacket, Message, TrackerPacket, TruthPacket

from .camera import SimulatedCamera
from .coarse import SIMULATED
from .faults import GpsJump, Lie, SensorFault, WrongAttitude
from .flight import Trajectory, TrueMotion
from .gyro import SimulatedGyro
from .rng import stream
from .sandwiches import Sandwiches
from .scenario import Scenario
from .tamper import Tamperer
from .timing import Due, sensor_stamp_ns, stamp_ns, ticks

_TRUTH_HZ = 25.0
_TRUTHS_PER_BATCH = 100
_METRES_PER_DEG = 111_200.0


class Simulation:
    def __init__(self, scenario: Scenario, followed: TrueMotion | None = None) -> None:
        """A `followed` flight has its own truth, and no packet is made before it is due."""
        self.scenario, self._is_followed = scenario, followed is not None
        self.survey = Sandwiches(scenario, scenario.survey) if scenario.survey else None
        self.flight: TrueMotion = followed or self.survey or Trajectory(scenario)
        self.cameras = {
            name: SimulatedCamera(scenario, name, self.flight) for name in scenario.cameras
        }
        self.gyros = {name: SimulatedGyro(scenario, name, self.flight) for name in scenario.gyros}
        self.coarse = {
            (table, name): kind(scenario, name, self.flight)
            for table, kind in SIMULATED.items()
            for name in getattr(scenario, table)
        }

    def messages(self) -> Iterator[tuple[float, Message]]:
        """Each packet, with the seconds from the start to its arrival. Run it only once."""
        scenario = self.scenario
        steps = [f for f in scenario.faults if f.kind == "clock_step" and f.sensor is None]
        sensors: dict[str, Callable[[str], Iterator[Due]]] = {
            "gyros": lambda name: self.gyros[name].packets(self._is_followed),
            "cameras": lambda name: self.cameras[name].packets(),
            "trackers": self._tracker,
            "gps": self._gps,
        }
        sensors |= {table: partial(self._coarse, table) for table in SIMULATED}
        streams = [] if self._is_followed else [self._tampered(self._truth(), steps, "truth")]
        streams.append(self._commands())
        for table, packets in sensors.items():
            for name in getattr(scenario, table):
                streams.append(
                    self._tampered(packets(name), scenario.faults_of(table, name), table, name)
                )
        outages = [fault for fault in scenario.faults if fault.kind == "broker_down"]
        for arrival_s, make in heapq.merge(*streams, key=lambda due: due.arrival_s):
            if not any(outage.holds_at(arrival_s) for outage in outages):
                yield arrival_s, make()

    def _coarse(self, table: str, name: str) -> Iterator[Due]:
        return self.coarse[table, name].packets(self._is_followed)

    def _tampered(
        self, packets: Iterator[Due], faults: Sequence[SensorFault], *names: str
    ) -> Iterator[Due]:
        if not faults:
            return packets
        rng = stream(self.scenario.seed, *names, "faults")
        return Tamperer(faults, self.scenario.start_ns, rng).apply(packets)

    def _commands(self) -> Iterator[Due]:
        scenario, rng = self.scenario, stream(self.scenario.seed, "commands")
        for fault in sorted(scenario.faults, key=lambda fault: fault.start_s):
            if isinstance(fault, WrongAttitude) and fault.start_s < scenario.duration_s:
                error = _turn_of(fault.by_deg, rng)
                yield Due(fault.start_s, partial(self._wrong_attitude, fault, error))

    def _wrong_attitude(self, fault: WrongAttitude, error: Rotation) -> Message:
        q = (self.flight.icrs_from_body(np.array([fault.start_s]))[0] * error).as_quat().tolist()
        return SetAttitude(q=q, sigma_deg=fault.sigma_deg).on("command")

    def _truth(self) -> Iterator[Due]:
        times_s = self._attitude_times_s()
        for first in range(0, len(times_s), _TRUTHS_PER_BATCH):
            batch_s = times_s[first : first + _TRUTHS_PER_BATCH]
            attitudes = self.flight.icrs_from_body(batch_s).as_quat()
            for t_s, q in zip(batch_s.tolist(), attitudes.tolist(), strict=True):
                truth = TruthPacket(t_ns=stamp_ns(self.scenario.start_ns, t_s), q=q)
                yield Due(t_s, partial(truth.on, "truth"))

    def _attitude_times_s(self) -> Floats:
        """Times that attitude packets will have too, so that errors need no interpolation."""
        scenario = self.scenario
        for name, gyro in self.gyros.items():
            packet_hz = scenario.gyros[name].rate_hz / scenario.gyros[name].samples_per_packet
            return gyro.packet_times_s()[:: math.ceil(packet_hz / _TRUTH_HZ)]
        fixes = [camera.exposures() for camera in self.cameras.values()]
        fixes += [ticks(t.rate_hz, 0.0, scenario.duration_s) for t in scenario.trackers.values()]
        fixes += [
            ticks(each.truth.rate_hz, 0.0, scenario.duration_s) for each in self.coarse.values()
        ]
        return np.unique([t_s for times in fixes for _, t_s in times])

    def _tracker(self, name: str) -> Iterator[Due]:
        scenario, truth = self.scenario, self.scenario.trackers[name]
        rng = stream(scenario.seed, name, "tracker")
        sigma_rad = np.array(truth.sigma_arcsec) * erfa.DAS2R
        lies = [each for each in scenario.faults_of("trackers", name) if isinstance(each, Lie)]
        for seq, t_s in ticks(truth.rate_hz, 0.0, scenario.duration_s):
            error = Rotation.from_rotvec(sigma_rad * rng.standard_normal(3))
            for number, lie in enumerate(lies):
                if lie.holds_at(t_s):
                    way = stream(scenario.seed, name, "lie", number, 0 if lie.steady else seq)
                    error = error * _turn_of(lie.by_deg, way)
            yield Due(t_s + truth.latency_s, partial(self._tracker_packet, name, seq, t_s, error))

    def _tracker_packet(self, name: str, seq: int, t_s: float, error: Rotation) -> Message:
        truth, body = self.scenario.trackers[name], self.flight.icrs_from_body(np.array([t_s]))[0]
        return TrackerPacket(
            seq=seq,
            t_ns=sensor_stamp_ns(self.scenario, name, truth, seq, t_s),
            q=(body * Rotation.from_quat(truth.mount) * error).as_quat().tolist(),
            sigma_rad=(np.array(truth.sigma_arcsec) * erfa.DAS2R * truth.stated_share).tolist(),
        ).on(f"tracker/{name}")

    def _gps(self, name: str) -> Iterator[Due]:
        scenario, truth, earth = self.scenario, self.scenario.gps[name], self.flight.earth
        rng = stream(scenario.seed, name, "gps")
        for seq, t_s in ticks(truth.rate_hz, 0.0, scenario.duration_s):
            times_s = np.array([t_s])
            lat, lon = (angle.item() for angle in earth.place(times_s))
            wind = earth.velocity_m_s(times_s)[0, [1, 0, 2]] * [1.0, 1.0, -1.0]
            error_m = truth.sigma_m * rng.standard_normal(3)
            for jump in scenario.faults_of("gps", name):
                if isinstance(jump, GpsJump) and jump.holds_at(t_s):
                    error_m += jump.north_m, jump.east_m, jump.up_m
            north_m, east_m, up_m = error_m
            lon_deg = math.degrees(lon) + east_m / _METRES_PER_DEG / max(math.cos(lat), 0.01)
            packet = GpsPacket(
                seq=seq,
                t_ns=stamp_ns(scenario.start_ns, t_s),
                lat_deg=float(np.clip(math.degrees(lat) + north_m / _METRES_PER_DEG, -90, 90)),
                lon_deg=(lon_deg + 180) % 360 - 180,
                height_m=float(np.clip(earth.height_m(times_s).item() + up_m, -1e3, 2e6)),
                velocity_ned_m_s=(wind + truth.sigma_m_s * rng.standard_normal(3)).tolist(),
            )
            yield Due(t_s + truth.latency_s, partial(packet.on, f"gps/{name}"))


def _turn_of(angle_deg: float, rng: np.random.Generator) -> Rotation:
    axis = rng.standard_normal(3)
    return Rotation.from_rotvec(angle_deg * axis / np.linalg.norm(axis), degrees=True)
