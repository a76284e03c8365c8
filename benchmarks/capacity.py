"""What each actor and the broker cost as cameras are added, from the service's own health."""

import tempfile
from pathlib import Path

import psutil
from rtattitude.sim.simulation import Simulation

from benchmarks.live_loop import GYRO
from benchmarks.long_logs import peak_mb
from benchmarks.report import Report
from rtattitude.bus.broker import free_port
from tests.support.flights import scenario
from tests.support.live import Client, command, mosquitto, service

CAMERA = "width_px = 1024\nheight_px = 768\nfov_deg = 11.4\n"
SECONDS = 10.0


def cpu_s(process):
    return sum(psutil.Process(process.pid).cpu_times()[:2])


def measure(report, timed, cameras, folder):
    """Every camera sends the same frames."""
    names, port, log = [f"c{n}" for n in range(cameras)], free_port(), folder / f"{cameras}.mcap"
    text = "".join(f"[cameras.{name}]\n{CAMERA}" for name in names) + GYRO
    packets = [
        (t_s, each._replace(topic=each.topic.replace("main", name)))
        for t_s, each in timed
        for name in (names if each.topic == "frame/main" else [""])
    ]
    with (
        mosquitto(folder, port) as broker,
        service(folder, port, text, embedded=False) as running,
        command(folder / "said", "record", folder / "config.toml", "-o", log) as recorder,
        Client(port, ["status", "health/actors/+"]) as client,
    ):
        client.wait_until_ready()
        client.latest_when("health/actors/recorder", bool, "the recorder")
        processes = {"service": running, "recorder": recorder, "broker": broker}
        before = {name: cpu_s(each) for name, each in processes.items()}
        client.play(packets, speed=1)
        cores = {name: (cpu_s(each) - before[name]) / SECONDS for name, each in processes.items()}
        for actor in ("estimator", "identifier", "camera.c0", "status"):
            cores[actor] = client.heard[f"health/actors/{actor}"][-1]["cores"]
        log_gb_h = log.stat().st_size / 1e9 * 3600 / SECONDS
        memory_mb = peak_mb(running.pid)
    report.note(f"{cameras} at 10 Hz: the service's memory", f"{memory_mb:.0f} MB")
    if cameras == 1:  # copies of one frame would compress too well
        report.note("  the log", f"{log_gb_h:.0f} GB an hour")
    report.note("  cores", ", ".join(f"{name} {each:.3f}" for name, each in cores.items()))


def main():
    report = Report("Capacity, with cameras of 1024 × 768 and a 200 Hz gyro")
    timed = list(Simulation(scenario(duration_s=SECONDS)).messages())
    with tempfile.TemporaryDirectory() as folder:
        for cameras in (1, 2, 4):
            measure(report, timed, cameras, Path(folder))
    report.finish()


if __name__ == "__main__":
    main()
