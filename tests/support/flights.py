"""Simulated flights through the actors with no bus, scored against the truth."""

import heapq
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property

import msgpack
import numpy as np
from rtattitude.sim.scenario import Scenario, load_scenario
from rtattitude.sim.simulation import Simulation
from scipy.spatial.transform import Rotation

from rtattitude.bus.packets import Message
from rtattitude.config.settings import Config, load_config
from rtattitude.service.offline import Core, build_actors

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
    events: list[dict] = field(default_factory=list)
    acks: list[dict] = field(default_factory=list)
    calibrations: list[dict] = field(default_factory=list)
    innovations: dict = field(default_factory=lambda: defaultdict(list))  # by <table>/<name>
    lists: list = field(default_factory=list)  # (arrival_s, message) of those found in frames
    arrivals_s: list[float] = field(default_factory=list)  # of the packet behind each attitude

    def column(self, key):
        return np.array([packet[key] for packet in self.attitudes])

    @cached_property
    def t_s(self):
        """True times, whatever the clock did."""
        t_s = (self.column("t_ns") - self.simulation.scenario.start_ns) * 1e-9
        for fault in self.simulation.scenario.faults:
            if fault.kind == "clock_step":
                is_stepped = abs(t_s - fault.by_s - self.arrivals_s) < abs(t_s - self.arrivals_s)
                t_ns = self.column("t_ns") - is_stepped * round(fault.by_s * 1e9)
                t_s = (t_ns - self.simulation.scenario.start_ns) * 1e-9
        return t_s

    @cached_property
    def errors_rad(self):
        truth = self.simulation.flight.icrs_from_body(self.t_s)
        return (Rotation.from_quat(self.column("q")).inv() * truth).as_rotvec()

    @cached_property
    def nees(self):
        covariance = self.column("cov_rad2").reshape(-1, 3, 3)
        scaled = np.linalg.solve(covariance, self.errors_rad[..., None])[..., 0]
        return (self.errors_rad * scaled).sum(axis=1)

    @cached_property
    def sigmas_off(self):
        """On the worst axis."""
        return (abs(self.errors_rad) / np.sqrt(self.column("cov_rad2")[:, ::4])).max(axis=1)

    def longest_wrong_s(self):
        """For how long on end it said `tracking` while over 6 sigma wrong."""
        wrong = np.r_[False, (self.sigmas_off > 6) & (self.column("mode") == "tracking"), False]
        first, after = np.flatnonzero(np.diff(wrong)).reshape(-1, 2).T
        return max(self.t_s[np.minimum(after, len(self.t_s) - 1)] - self.t_s[first], default=0.0)

    def told(self, kind):
        return [event["text"] for event in self.events if event["kind"] == kind]

    def rms_arcsec(self, after_s=0.0):
        """Roll, then the two axes across the boresight."""
        return np.sqrt((self.errors_rad[self.t_s > after_s] ** 2).mean(axis=0)) / ARCSEC

    def counts(self, topic):
        reports = (actor.health().counts.get(topic, {}) for actor in self.actors)
        return {event: count for report in reports for event, count in report.items()}

    @property
    def status(self):
        return self.actors[0].health().filter


def feed(settings, messages, simulation=None, checkpoint=None):
    return _flown(settings, ((0.0, each) for each in messages), simulation, checkpoint)


def fly(flight, settings=None, tamper=lambda timed: timed, checkpoint=None):
    """`tamper` may change the stream of (arrival_s, message) on its way to the service."""
    simulation = Simulation(flight)
    timed = tamper(simulation.messages())
    return _flown(settings or load_config(flight.config), timed, simulation, checkpoint)


def adding(*extra):
    """A tamper that slips in (arrival_s, message) pairs."""
    return lambda timed: heapq.merge(timed, extra, key=lambda each: each[0])


def _flown(settings, timed, simulation, checkpoint):
    flown = Flown(simulation, [], build_actors(settings, checkpoint=checkpoint))
    core, kept = (
        Core(flown.actors),
        {
            "attitude": flown.attitudes,
            "event": flown.events,
            "ack": flown.acks,
            "calibration": flown.calibrations,
        },
    )
    for arrival_s, arrival in timed:
        for topic, payload in core.answers(arrival):
            if topic in kept:
                kept[topic].append(msgpack.unpackb(payload))
            if topic == "attitude":
                flown.arrivals_s.append(arrival_s)
            elif topic.startswith("innovation/"):
                flown.innovations[topic.partition("/")[2]].append(msgpack.unpackb(payload))
            elif topic.startswith("stars/"):
                flown.lists.append((arrival_s, Message(topic, payload)))
    return flown
