"""Logs of any length, and commands timed on them.

Simulating a day takes most of an hour. So a leg of `float` is flown there and back, again and
again: with no air and a steady bias, the way back is as sound a flight as the way there.
"""

import itertools
import re
import subprocess
import time
from pathlib import Path

import msgpack
import numpy as np
from rtattitude.sim.simulation import Simulation

from rtattitude.bus.packets import Message
from tests.support.flights import STAR_LISTS, config, scenario
from tests.support.hindsight import write_log
from tests.support.live import COMMAND

STEADY = {"flight": {"pressure_hpa": 0.0}, "gyros": {"imu": {"bias_walk_deg_h_rth": 0.0}}}


def legs(flight):
    """The packets of the way there and of the way back, each with its time from the leg's start."""
    simulation, leg_ns = Simulation(flight), round(flight.duration_s * 1e9)
    bias, there, back = simulation.gyros["imu"].bias_rad_s, [], []
    for _, (topic, payload) in simulation.messages():
        packet = msgpack.unpackb(payload)
        t_ns = np.array(packet["t_ns"]) - flight.start_ns
        there.append((t_ns.tolist(), topic, packet))
        if topic == "gyro/imu":
            rates = 2 * bias - packet["rate_rad_s"][::-1]
            packet, t_ns = packet | {"rate_rad_s": rates.tolist()}, (t_ns - t_ns[1] + t_ns[0])[::-1]
        back.append(((leg_ns - t_ns).tolist(), topic, packet))
    return [sorted(each, key=lambda due: np.max(due[0])) for each in (there, back)]


def timed(flight, duration_s):
    both, seqs, leg_s = legs(flight), {}, round(flight.duration_s)
    for leg in range(round(duration_s / leg_s)):
        start_ns = flight.start_ns + leg * leg_s * 10**9
        for t_ns, topic, packet in both[leg % 2]:
            is_list = isinstance(t_ns, list)
            packet["t_ns"] = [start_ns + each for each in t_ns] if is_list else start_ns + t_ns
            packet["seq"] = next(seqs.setdefault(topic, itertools.count()))
            arrival_s = leg * leg_s + (t_ns[-1] if is_list else t_ns) * 1e-9
            yield arrival_s, Message(topic, msgpack.packb(packet))


def make_log(path, duration_s, has_frames=False):
    kind = {"duration_s": 30.0} if has_frames else STAR_LISTS | {"duration_s": 300.0}
    flight, settings = scenario("float", STEADY, kind), config(site={"pressure_hpa": 0.0})
    return write_log(path, settings, timed(flight, duration_s), flight.start_ns)


def peak_mb(pid):
    """Not getrusage, whose peak for a child starts from this process's own."""
    found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    return int(found[1]) * 1024 / 1e6 if found else 0.0


def run(*arguments):
    """The seconds that a command takes, its peak memory in MB, and what it prints."""
    command, start, peak = [COMMAND, *map(str, arguments)], time.perf_counter(), 0.0
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as child:
        while child.poll() is None:
            peak = max(peak, peak_mb(child.pid))
            time.sleep(0.05)
        printed = child.stdout.read().decode()
    assert child.returncode == 0
    return time.perf_counter() - start, peak, printed
