"""All of a scenario's sensors, as one stream of packets in the order of their arrival."""

import heapq
import math
from collections.abc import Iterator
from functools import partial

import erfa
import numpy as np
from scipy.spatial.transform import Rotation

from rtattitude.arrays import Floats
from rtattitude.bus.packets import GpsPacket, Message, Packet, TrackerPacket

from .camera import Camera
from .chance import stream
from .flight import Flight
from .gyro import Gyro
from .scenario import Scenario
from .timing import Due, stamp_ns, ticks

_TRUTH_HZ = 25.0
_TRUTHS_PER_BATCH = 100
_METRES_PER_DEG = 111_200.0


class TruthPacket(Packet):
    t_ns: int
    q: tuple[float, float, float, float]


class Simulation:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.flight = scenario, Flight(scenario)
        self.cameras = {name: Camera(scenario, name, self.flight) for name in scenario.cameras}
        self.gyros = {name: Gyro(scenario, name, self.flight) for name in scenario.gyros}

    def messages(self) -> Iterator[tuple[float, Message]]:
        """Each packet, with the seconds from the start to its arrival. Run it only once."""
        streams = [
            self._truth(),
            *(sensor.packets() for sensor in self.gyros.values()),
            *(sensor.packets() for sensor in self.cameras.values()),
            *(self._tracker(name) for name in self.scenario.trackers),
            *(self._gps(name) for name in self.scenario.gps),
        ]
        for arrival_s, make in heapq.merge(*streams, key=lambda due: due.arrival_s):
            yield arrival_s, make()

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
        return np.unique([t_s for times in fixes for _, t_s in times])

    def _tracker(self, name: str) -> Iterator[Due]:
        scenario, truth = self.scenario, self.scenario.trackers[name]
        chance = stream(scenario.seed, name, "tracker")
        sigma_rad = np.array(truth.sigma_arcsec) * erfa.DAS2R
        for seq, t_s in ticks(truth.rate_hz, 0.0, scenario.duration_s):
            attitude = self.flight.icrs_from_body(np.array([t_s]))[0] * Rotation.from_quat(
                truth.mount
            )
            error = Rotation.from_rotvec(sigma_rad * chance.standard_normal(3))
            packet = TrackerPacket(
                seq=seq,
                t_ns=stamp_ns(scenario.start_ns, t_s),
                q=(attitude * error).as_quat().tolist(),
                sigma_rad=sigma_rad.tolist(),
            )
            yield Due(t_s + truth.latency_s, partial(packet.on, f"tracker/{name}"))

    def _gps(self, name: str) -> Iterator[Due]:
        scenario, truth, plan = self.scenario, self.scenario.gps[name], self.scenario.flight
        chance = stream(scenario.seed, name, "gps")
        wind = np.array([plan.wind_north_m_s, plan.wind_east_m_s, 0.0])
        for seq, t_s in ticks(truth.rate_hz, 0.0, scenario.duration_s):
            lat, lon = (angle.item() for angle in self.flight.earth.place(np.array([t_s])))
            north_m, east_m, up_m = truth.sigma_m * chance.standard_normal(3)
            lon_deg = math.degrees(lon) + east_m / _METRES_PER_DEG / max(math.cos(lat), 0.01)
            packet = GpsPacket(
                seq=seq,
                t_ns=stamp_ns(scenario.start_ns, t_s),
                lat_deg=float(np.clip(math.degrees(lat) + north_m / _METRES_PER_DEG, -90, 90)),
                lon_deg=(lon_deg + 180) % 360 - 180,
                height_m=plan.height_m + up_m,
                velocity_ned_m_s=(wind + truth.sigma_m_s * chance.standard_normal(3)).tolist(),
            )
            yield Due(t_s + truth.latency_s, partial(packet.on, f"gps/{name}"))
