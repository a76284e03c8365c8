"""`reconstruct` on a day of `float` as star lists, and on a tenth of that.

Simulating a day takes most of an hour. So five minutes are flown there and back, again and again:
with no air and a steady bias, the way back is as sound a flight as the way there.
"""

import itertools
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import msgpack
import numpy as np
from mcap.reader import make_reader
from rtattitude.sim.simulation import Simulation

from benchmarks.report import Report
from rtattitude.bus.packets import Message
from tests.support.flights import STAR_LISTS, config, scenario
from tests.support.hindsight import write_log
from tests.support.live import COMMAND

LEG_S = 300
LEG_NS = LEG_S * 10**9
FLIGHT = scenario(
    "float",
    STAR_LISTS,
    duration_s=float(LEG_S),
    flight={"pressure_hpa": 0.0},
    gyros={"imu": {"bias_walk_deg_h_rth": 0.0}},
)


def legs():
    """The packets of the way there and of the way back, each with its time from the leg's start."""
    simulation = Simulation(FLIGHT)
    bias, there, back = simulation.gyros["imu"].bias_rad_s, [], []
    for _, (topic, payload) in simulation.messages():
        packet = msgpack.unpackb(payload)
        t_ns = np.array(packet["t_ns"]) - FLIGHT.start_ns
        there.append((t_ns.tolist(), topic, packet))
        if topic == "gyro/imu":
            rates = 2 * bias - packet["rate_rad_s"][::-1]
            packet, t_ns = packet | {"rate_rad_s": rates.tolist()}, (t_ns - t_ns[1] + t_ns[0])[::-1]
        back.append(((LEG_NS - t_ns).tolist(), topic, packet))
    return [sorted(each, key=lambda due: np.max(due[0])) for each in (there, back)]


def timed(hours):
    both, seqs = legs(), {}
    for leg in range(round(hours * 3600 / LEG_S)):
        start_ns = FLIGHT.start_ns + leg * LEG_NS
        for t_ns, topic, packet in both[leg % 2]:
            is_list = isinstance(t_ns, list)
            packet["t_ns"] = [start_ns + each for each in t_ns] if is_list else start_ns + t_ns
            packet["seq"] = next(seqs.setdefault(topic, itertools.count()))
            arrival_s = leg * LEG_S + (t_ns[-1] if is_list else t_ns) * 1e-9
            yield arrival_s, Message(topic, msgpack.packb(packet))


def make_log(path, hours):
    return write_log(path, config(site={"pressure_hpa": 0.0}), timed(hours), FLIGHT.start_ns)


def run(log):
    """The seconds that it takes, its peak memory in MB, and its summary."""
    output, start = log.with_suffix(".csv"), time.perf_counter()
    command = [COMMAND, "reconstruct", log, "-o", output]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as child:
        # Not getrusage, whose peak for a child starts from this process's own.
        status, peak_kb = Path(f"/proc/{child.pid}/status"), 0
        while child.poll() is None:
            if found := re.search(r"VmHWM:\s*(\d+)", status.read_text()):
                peak_kb = int(found[1])
            time.sleep(0.05)
        summary = child.stdout.read().decode()
    assert child.returncode == 0
    taken_s, size_gb = time.perf_counter() - start, output.stat().st_size / 1e9
    output.unlink()
    return taken_s, peak_kb / 1000, f"{size_gb:.2f} GB of CSV\n{summary}"


def only_reading_s(log):
    start = time.perf_counter()
    with log.open("rb") as file:
        for _, _, message in make_reader(file).iter_messages(log_time_order=False):
            msgpack.unpackb(message.data)
    return time.perf_counter() - start


def main():
    hours = float(sys.argv[1]) if len(sys.argv) > 1 else 24.0
    report = Report(f"reconstruct: {hours:g} h at 200 Hz, with 10 star lists a second, to CSV")
    with tempfile.TemporaryDirectory() as name:
        short = make_log(Path(name) / "short.mcap", hours / 10)
        run(short)  # which compiles
        short_s, short_mb, _ = run(short)
        peer_s = only_reading_s(short)
        long = make_log(Path(name) / "long.mcap", hours)
        os.sync()
        report.note("the log", f"{long.stat().st_size / 1e9:.2f} GB")
        long_s, long_mb, summary = run(long)
    print(summary)
    report.check("time", long_s, at_most=180 * hours / 24, unit=" s")
    report.check("peak memory", long_mb, at_most=1000, unit=" MB")
    report.note("a tenth as long", f"{short_s:.1f} s, {short_mb:.0f} MB")
    report.check("time over the tenth's", long_s / short_s, at_most=11)
    report.check("memory over the tenth's", long_mb / short_mb, at_most=1.1)
    report.note("the tenth, over just reading it with mcap and msgpack", f"{short_s / peer_s:.2f}")
    report.finish()


if __name__ == "__main__":
    main()
