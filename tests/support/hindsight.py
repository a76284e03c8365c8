"""Simulated flights through `reconstruct`, scored against the truth."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow.parquet
from rtattitude.sim.simulation import Simulation
from scipy.spatial.transform import Rotation

from rtattitude.config.export import as_toml
from rtattitude.config.settings import load_config
from rtattitude.formats.logs.layout import Label
from rtattitude.formats.logs.reader import FlightLog
from rtattitude.formats.logs.writer import whole_log
from rtattitude.ground.reconstruct.job import reconstruct
from rtattitude.ground.reconstruct.records import Flag
from rtattitude.ground.reconstruct.request import Reconstruction
from tests.support.flights import ARCSEC, STAR_LISTS, scenario

# A Brownian bridge between perfect fixes 40 s apart, for a gyro with no error but its walk.
EBEX_BOUND_ARCSEC = 0.012 * 60 * (40 / 6) ** 0.5


def sparse(seed, duration_s=160.0):
    """A frame every 5 s, and none for 40 s."""
    blind = {"kind": "blind", "start_s": 60.1, "duration_s": 39.8}
    camera = {"cameras": {"main": {"rate_hz": 0.2}}}
    return scenario("float", STAR_LISTS, camera, seed=seed, duration_s=duration_s, faults=[blind])


def ebex(seed, scans):
    """Scans of 40° at 1°/s, with one frame at each turn. Those are 20 s on, and then every 40 s."""
    legs = [{"kind": "scan", "rate_deg_s": 1.0, "width_deg": 40.0, "duration_s": 3600.0}]
    camera = {
        "cameras": {"main": {"rate_hz": 0.05}},
        "gyros": {"imu": {"rate_hz": 50.0, "samples_per_packet": 10}},
    }
    flight = scenario(
        "float", STAR_LISTS, camera, seed=seed, duration_s=40.0 * scans + 21, flight={"legs": legs}
    )

    return flight, _only_at_the_turns


def _only_at_the_turns(timed):
    return (each for each in timed if not each[1].topic.startswith("stars") or each[0] % 40 > 10)


def write_log(path, settings, timed, start_ns=0):
    """From (arrival_s, message) pairs."""
    with whole_log(path, "rtattitude/gondola/", Label("sim", "all", as_toml(settings))) as writer:
        for arrival_s, message in timed:
            writer.add(start_ns + round(arrival_s * 1e9), message)
    return path


def logged(folder, flight, settings=None, tamper=lambda timed: timed):
    simulation, settings = Simulation(flight), settings or load_config(flight.config)
    timed = tamper(simulation.messages())
    return write_log(folder / "flight.mcap", settings, timed, flight.start_ns), simulation


def messages_in(log):
    return (message for _, _, message in FlightLog([log]).messages("gondola"))


@dataclass
class Rebuilt:
    columns: dict
    summary: dict
    simulation: Simulation | None

    def __getitem__(self, name):
        return self.columns[name]

    def stack(self, pattern, parts="xyz"):
        return np.column_stack([self[pattern.format(part)] for part in parts])

    def only(self, rows):
        columns = {name: column[rows] for name, column in self.columns.items()}
        return Rebuilt(columns, self.summary, self.simulation)

    def has(self, flag):
        return self["flags"] & Flag[flag] != 0

    @cached_property
    def attitude(self):
        return Rotation.from_quat(self.stack("q{}", "xyzw"))

    @cached_property
    def t_s(self):
        return (self["t_ns"] - self.simulation.scenario.start_ns) * 1e-9

    @cached_property
    def errors_arcsec(self):
        truth = self.simulation.flight.icrs_from_body(self.t_s)
        return (self.attitude.inv() * truth).as_rotvec() / ARCSEC

    @cached_property
    def sigmas_arcsec(self):
        return self.stack("sigma_{}_arcsec")

    @cached_property
    def covariance_arcsec2(self):
        ties = np.tile(np.eye(3), (len(self["t_ns"]), 1, 1))
        for i, j in ((0, 1), (0, 2), (1, 2)):
            ties[:, i, j] = ties[:, j, i] = self[f"correlation_{'xyz'[i]}{'xyz'[j]}"]
        return ties * self.sigmas_arcsec[:, :, None] * self.sigmas_arcsec[:, None, :]

    @cached_property
    def nees(self):
        scaled = np.linalg.solve(self.covariance_arcsec2, self.errors_arcsec[..., None])[..., 0]
        return (self.errors_arcsec * scaled).sum(axis=1)

    @property
    def sigmas_off(self):
        return abs(self.errors_arcsec / self.sigmas_arcsec).max(axis=1)

    def rms_arcsec(self, start_s=-np.inf, end_s=np.inf):
        """Roll, then the two axes across the boresight."""
        inside = (self.t_s >= start_s) & (self.t_s < end_s)
        return np.sqrt((self.errors_arcsec[inside] ** 2).mean(axis=0))


def rebuild(*logs, simulation=None, also=(), **options):
    output = logs[0].with_name("history.parquet")
    summary = reconstruct(Reconstruction(list(logs), [output, *also], **options))
    table = pyarrow.parquet.read_table(output)
    columns = {name: table[name].to_numpy() for name in table.column_names}
    return Rebuilt(columns, dict(summary), simulation)


def hindsight(folder, flight, settings=None, tamper=lambda timed: timed, **options):
    log, simulation = logged(folder, flight, settings, tamper)
    return rebuild(log, simulation=simulation, **options)
