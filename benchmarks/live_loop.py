"""The running service: latency against a bare echo client, load, and memory.

Gyro packets and echo requests take turns on one broker while frames flow, so both meet the same
conditions. Frames are rendered beforehand and sent by a process of their own.
"""

import contextlib
import multiprocessing
import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import msgpack
import numpy as np
import psutil
from rtattitude.sim.simulation import Simulation

from benchmarks.first_release import first_release
from benchmarks.long_logs import peak_mb
from benchmarks.report import Report
from rtattitude.bus.broker import free_port
from rtattitude.config.export import as_toml
from rtattitude.service.latency import tune_for_latency
from tests.support.coarse import float_with_all
from tests.support.flights import config, scenario
from tests.support.live import COMMAND, MOSQUITTO, Client, connect, mosquitto, process, write_config

PREFIX = "rtattitude/gondola/"
WIDE = {"width_px": 1664, "height_px": 1248, "fov_deg": 11.44, "psf_fwhm_px": 2.4}
SIDE_MOUNT = [-0.70711, 0.0, 0.0, 0.70711]
GYRO = "[gyros.imu]\narw_deg_rth = 0.012\nbias_deg_h = 2.0\n[gps.nav]\n"


def echo(port, ready):
    """paho on two connections, answering from its read callback: the least a client can do."""
    out, listener = connect(port), connect(port)
    listener.on_message = lambda _c, _d, message: out.publish("echo/answer", message.payload)
    listener.on_subscribe = lambda *_: ready.set()
    listener.subscribe("echo/ask")
    out.loop(0.1)
    listener.loop_forever()


def send_frames(port, frames, start):
    tune_for_latency()  # so that the sender's own page faults don't take a core
    client = connect(port)
    for arrival_s, message in frames:
        time.sleep(max(start + arrival_s - time.monotonic(), 0))
        client.publish(PREFIX + message.topic, message.payload)
        while client.want_write():
            client.loop(0.01)
    time.sleep(0.5)


@contextlib.contextmanager
def helper(target, *arguments):
    child = multiprocessing.get_context("fork").Process(target=target, args=arguments, daemon=True)
    child.start()
    try:
        yield
    finally:
        child.terminate()
        child.join()


def measure(port, timed, period_s):
    """Round trips in ms, of gyro packets and of echoes; how many gyro packets were due an
    answer; and when each that got one was sent.
    """
    # Without jitter, frames would always meet the same one of the two.
    jitter = np.random.default_rng(0).uniform
    frames = [(t + jitter(0, period_s), m) for t, m in timed if m.topic.startswith("frame/")]
    plan = [
        (t, PREFIX + m.topic, m.payload) for t, m in timed if m.topic[:5] not in ("frame", "truth")
    ]
    plan += [(t + period_s / 2, "echo/ask", data) for t, topic, data in plan if "/gyro/" in topic]
    plan.sort(key=lambda each: each[0])
    ready, start = multiprocessing.Event(), time.monotonic() + 1.0
    sent, heard = [], []
    with helper(echo, port, ready), helper(send_frames, port, frames, start):
        out, listeners = connect(port), [connect(port), connect(port)]
        for listener, topic in zip(listeners, (PREFIX + "attitude", "echo/answer"), strict=True):
            listener.on_message = lambda _c, _d, m: heard.append(
                (time.monotonic(), m.topic, m.payload)
            )
            listener.subscribe(topic)
            listener.loop_start()
        out.loop(0.1)
        assert ready.wait(5)
        for arrival_s, topic, payload in plan:
            time.sleep(max(start + arrival_s - time.monotonic(), 0))
            sent.append((time.monotonic(), topic, payload))
            out.publish(topic, payload)
        time.sleep(1.0)
        for listener in listeners:
            listener.disconnect()
            listener.loop_stop()

    def by_time(events, topic):
        stamps = ((msgpack.unpackb(data)["t_ns"], at) for at, name, data in events if name == topic)
        return {np.max(t_ns): at for t_ns, at in stamps}

    def trips_ms(ask, answer):
        asked = by_time(sent, ask)
        return np.array([at - asked[t_ns] for t_ns, at in by_time(heard, answer).items()]) * 1e3

    gyro_times = sorted(gyro_sent := by_time(sent, PREFIX + "gyro/imu"))
    first_ns = min(by_time(heard, PREFIX + "attitude"))
    due = len(gyro_times) - gyro_times.index(first_ns)
    return (
        trips_ms(PREFIX + "gyro/imu", PREFIX + "attitude"),
        trips_ms("echo/ask", "echo/answer"),
        due,
        np.array([gyro_sent[t_ns] for t_ns in by_time(heard, PREFIX + "attitude")]),
    )


class Served(NamedTuple):
    ours_ms: np.ndarray
    echoes_ms: np.ndarray
    unanswered: int
    unfused: int
    cores: float
    peaks_mb: list
    own_mb: float  # at the end, less the pages of files, which the kernel can drop

    @property
    def median_ratio(self):
        return np.median(self.ours_ms) / np.median(self.echoes_ms)

    @property
    def late_ms(self):
        return np.percentile(self.ours_ms, 99) - np.percentile(self.echoes_ms, 99)

    def __str__(self):
        trips = (np.percentile(each, [50, 99]).round(2) for each in (self.ours_ms, self.echoes_ms))
        return "median and 99th percentile {} ms, the echo's {}; ".format(*trips) + (
            f"{self.cores:.2f} cores; {np.round(self.peaks_mb)} MB, {self.own_mb:.0f} their own"
        )


def served(command, flight, timed, settings, use_mosquitto):
    gyro, port = flight.gyros["imu"], free_port()
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        path = write_config(folder, port, as_toml(settings), embedded=not use_mosquitto)
        if use_mosquitto:
            stack.enter_context(mosquitto(folder, port))
        run = process(*command, "run", path, stderr=subprocess.DEVNULL)
        service = psutil.Process(stack.enter_context(run).pid)
        client = stack.enter_context(Client(port, ["status"]))
        client.wait_until_ready()
        idle_cpu_s = sum(service.cpu_times()[:2])
        ours, echoes, due, _ = measure(port, timed, gyro.samples_per_packet / gyro.rate_hz)
        cores = (sum(service.cpu_times()[:2]) - idle_cpu_s) / flight.duration_s
        family, counts = (service, *service.children()), client.heard["status"][-1]["counts"]
        peaks_mb = [peak_mb(each.pid) for each in family]
        own_mb = sum(each.memory_info().rss - each.memory_info().shared for each in family) / 1e6
    frames = sum(message.topic.startswith("frame/") for _, message in timed)
    fused = sum(each.get("fused", 0) for topic, each in counts.items() if topic[:5] == "stars")
    return Served(ours, echoes, due - len(ours), frames - fused, cores, peaks_mb, own_mb)


def bench(report, title, flight, settings, use_mosquitto=False, has_peer=False):
    report.section(title)
    work = flight, list(Simulation(flight).messages()), settings, use_mosquitto
    report.note("  ours", str(ours := served([COMMAND], *work)))
    if has_peer:
        report.note("  the first release", str(served(first_release(), *work)))
    report.check("  median over the echo's", ours.median_ratio, at_most=1.2)
    report.check("  99th percentile less the echo's", ours.late_ms, at_most=1.5, unit=" ms")
    report.check("  frames not fused", ours.unfused, at_most=0)
    report.check("  gyro packets not answered", ours.unanswered, at_most=0)
    return sum(ours.peaks_mb)


def main():
    report = Report("The live loop")
    light = scenario("float", duration_s=20.0)
    memory_mb = bench(report, "float, embedded broker", light, config(), has_peer=True)
    report.check("  peak memory, with the broker", memory_mb, at_most=220, unit=" MB")
    if MOSQUITTO:
        bench(report, "float, Mosquitto", light, config(), use_mosquitto=True)
    frames = {"cameras": {"main": {"output": "frames"}}}
    bench(report, "with each coarse sensor", *float_with_all(frames, duration_s=20.0))

    size = {"width_px": WIDE["width_px"], "height_px": WIDE["height_px"], "fov_deg": 11.4}
    heavy = scenario(
        "float",
        duration_s=20.0,
        cameras={"main": WIDE, "side": {**WIDE, "mount": SIDE_MOUNT}},
        gyros={"imu": {"rate_hz": 1000.0, "samples_per_packet": 5}},
    )
    settings = config(cameras={"main": size, "side": {**size, "mount": SIDE_MOUNT}})
    bench(report, "1 kHz gyro, two 2.1-megapixel cameras", heavy, settings)
    report.finish()


if __name__ == "__main__":
    main()
