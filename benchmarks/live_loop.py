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

import msgpack
import numpy as np
import psutil
from rtattitude.sim.simulation import Simulation

from benchmarks.report import Report
from rtattitude.bus.broker import free_port
from rtattitude.service.latency import tune_for_latency
from tests.support.flights import scenario
from tests.support.live import COMMAND, MOSQUITTO, Client, connect, mosquitto, process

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
    plan = [(t, PREFIX + m.topic, m.payload) for t, m in timed if m.topic[:3] in ("gyr", "gps")]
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


def bench(report, title, flight, use_mosquitto=False):
    report.note(title, "")
    timed = list(Simulation(flight).messages())
    gyro, port = flight.gyros["imu"], free_port()
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        text = (
            f'[bus]\nurl = "mqtt://127.0.0.1:{port}"\n'
            if use_mosquitto
            else f"[bus]\nport = {port}\n"
        )
        for name, camera in flight.cameras.items():
            text += (
                f"[cameras.{name}]\nwidth_px = {camera.width_px}\nheight_px = {camera.height_px}\n"
            )
            text += f"fov_deg = 11.4\nmount = {camera.mount}\n"
        (folder / "config.toml").write_text(text + GYRO)
        if use_mosquitto:
            stack.enter_context(mosquitto(folder, port))
        run = process(COMMAND, "run", folder / "config.toml", stderr=subprocess.DEVNULL)
        service = psutil.Process(stack.enter_context(run).pid)
        client = stack.enter_context(Client(port, ["status"]))
        client.wait_until_ready()
        idle_cpu_s = sum(service.cpu_times()[:2])
        ours, echoes, due, _ = measure(port, timed, gyro.samples_per_packet / gyro.rate_hz)
        cores = (sum(service.cpu_times()[:2]) - idle_cpu_s) / flight.duration_s
        peaks_mb = [peak_mb(each.pid) for each in (service, *service.children())]
        counts = client.heard["status"][-1]["counts"]

    for name, trips in (("service", ours), ("echo", echoes)):
        report.note(
            f"  {name}: median, 99th percentile",
            "{:.2f} ms, {:.2f} ms".format(*np.percentile(trips, [50, 99])),
        )
    report.check("  median over the echo's", np.median(ours) / np.median(echoes), at_most=1.5)
    late_ms = np.percentile(ours, 99) - np.percentile(echoes, 99)
    report.check("  99th percentile less the echo's", late_ms, at_most=5, unit=" ms")
    frames = sum(message.topic.startswith("frame/") for _, message in timed)
    fused = sum(events.get("fused", 0) for events in counts.values())
    report.check(f"  of {frames} frames, not fused", frames - fused, at_most=0)
    report.check(f"  of {due} gyro packets, not answered", due - len(ours), at_most=0)
    report.note("  the service's CPU", f"{cores:.2f} cores")
    parts = " + ".join(f"{each:.0f}" for each in peaks_mb)
    report.check(
        f"  peak memory, with any embedded broker ({parts})", sum(peaks_mb), at_most=600, unit=" MB"
    )


def peak_mb(pid):
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) * 1024 / 1e6


def main():
    report = Report("The live loop")
    light = scenario("float", duration_s=20.0)
    heavy = scenario(
        "float",
        duration_s=20.0,
        cameras={"main": WIDE, "side": {**WIDE, "mount": SIDE_MOUNT}},
        gyros={"imu": {"rate_hz": 1000.0, "samples_per_packet": 5}},
    )
    bench(report, "float, embedded broker", light)
    if MOSQUITTO:
        bench(report, "float, Mosquitto", light, use_mosquitto=True)
    bench(report, "1 kHz gyro and two 2.1-megapixel cameras at 10 Hz", heavy)
    report.finish()


if __name__ == "__main__":
    main()
