"""Simulated flights through the actors with no bus, scored against the truth."""

from dataclasses import dataclass
from functools import cached_property

import msgpack
import numpy as np
from rtattitude.sim.scenario import Scenario, load_scenario
from rtattitude.sim.simulation import Simulation
from scipy.spatial.transform import Rotation

from rtattitude.bus.packets import Message
from rtattitude.config.settings import Config, load_config
from rtattitude.service.offline import build_actors, run_offline

ARCSEC = np.radians(1 / 3600)
STAR_LISTS = {"cameras": {"main": {"output": "stars"}}}


def _merged(base, changes):
    """Nested tables are merged, and None removes a key."""
    result = dict(base)
    for key, value in changes.items():
        if value is None:
            result.pop(key, None)
        elif isinstance(value, dict) and isinstance(result.get(key), dict):
            result[key] = _merged(result[key], value)
        else:
            result[key] = value
    return result


def scenario(name="float", *changes, **more):
    fields = load_scenario(name).model_dump()
    for change in (*changes, more):
        fields = _merged(fields, change)
    return Scenario.model_validate(fields)


def config(name="float", **changes):
    return Config.model_validate(_merged(load_config(name).model_dump(exclude_unset=True), changes))


def message(topic, **fields):
    return Message(topic, msgpack.packb({"v": 1, **fields}))


def edited(original, **changes):
    return Message(original.topic, msgpack.packb({**msgpack.unpackb(original.payload), **changes}))


@dataclass
class Flown:
    simulation: Simulation | None
    attitudes: list[dict]
    actors: list

    def column(self, key):
        return np.array([packet[key] for packet in self.attitudes])

    @cached_property
    def t_s(self):
        return (self.column("t_ns") - self.simulation.scenario.start_ns) * 1e-9

    @cached_property
    def errors_rad(self):
        truth = self.simulation.flight.icrs_from_body(self.t_s)
        return (Rotation.from_quat(self.column("q")).inv() * truth).as_rotvec()

    @cached_property
    def nees(self):
        covariance = self.column("cov_rad2").reshape(-1, 3, 3)
        scaled = np.linalg.solve(covariance, self.errors_rad[..., None])[..., 0]
        return (self.errors_rad * scaled).sum(axis=1)

    def rms_arcsec(self, after_s=0.0):
        """Roll, then the two axes across the boresight."""
        return np.sqrt((self.errors_rad[self.t_s > after_s] ** 2).mean(axis=0)) / ARCSEC

    def counts(self, topic):
        reports = (actor.health().counts.get(topic, {}) for actor in self.actors)
        return {event: count for report in reports for event, count in report.items()}

    @property
    def status(self):
        return self.actors[0].health()


def feed(settings, messages, simulation=None):
    actors = build_actors(settings)
    answers = run_offline(actors, messages)
    attitudes = [msgpack.unpackb(m.payload) for m in answers if m.topic == "attitude"]
    return Flown(simulation, attitudes, actors)


def fly(flight, settings=None, tamper=lambda timed: timed):
    """`tamper` may change the stream of (arrival_s, message) on its way to the service."""
    simulation = Simulation(flight)
    messages = (each for _, each in tamper(simulation.messages()))
    return feed(settings or load_config(flight.config), messages, simulation)
