"""What `hil` costs with a 2 kHz gyro on a pty, beside a loop that only reads the same bytes."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
from rtattitude.sim.wire import GyroWire

from benchmarks.report import Report
from rtattitude.bus.broker import free_port
from tests.support.devices import cable, write_all
from tests.support.live import Client, command, mosquitto, process, write_config

RATE_HZ, SECONDS = 2_000, 10
BARE = "import os, sys\nline = os.open(sys.argv[1], os.O_RDONLY)\nwhile os.read(line, 4096): pass"


def measure(report, folder, driver):
    """The device writes every millisecond, as it would through an adapter at its quickest."""
    encode, port = getattr(GyroWire({"rate_hz": RATE_HZ}, RATE_HZ), driver), free_port()
    samples = [encode(k, [0.01, 0.02, k % 7 * 1e-4]) for k in range(RATE_HZ * SECONDS)]
    text = f'[gyros.imu.device]\ndriver = "{driver}"\nport = "{folder}/a"\nrate_hz = {RATE_HZ}'
    with (
        mosquitto(folder, port),
        cable(folder / "a") as ours,
        cable(folder / "b") as theirs,
        Client(port, ["gyro/imu", "report/+"]) as client,
        command(folder / "log", "hil", write_config(folder, port, text, embedded=False)) as hil,
        process(sys.executable, "-c", BARE, folder / "b", stderr=subprocess.DEVNULL) as bare,
    ):
        client.latest_when("report/device.gyros.imu", bool, "hil")
        time.sleep(1.0)
        readers = [psutil.Process(each.pid) for each in (hil, bare)]
        before, start_s, sent = [sum(each.cpu_times()[:2]) for each in readers], time.monotonic(), 0
        while sent < len(samples):
            due = int((time.monotonic() - start_s) * RATE_HZ)
            for end in (ours, theirs):
                write_all(end, b"".join(samples[sent:due]))
            sent = due
            time.sleep(0.001)
        time.sleep(0.2)
        cores = [
            (sum(r.cpu_times()[:2]) - b) / SECONDS for r, b in zip(readers, before, strict=True)
        ]
    report.check(f"{driver}: share of a core", 100 * cores[0], at_most=15, unit=" %")
    report.note(
        "  the bare loop's, and ours over it", f"{100 * cores[1]:.1f} %, {cores[0] / cores[1]:.1f}"
    )
    heard = sum(len(each["t_ns"]) for each in client.heard["gyro/imu"])
    report.check("  samples lost", len(samples) - heard, at_most=0)


def main():
    report = Report("A 2 kHz gyro through hil")
    with tempfile.TemporaryDirectory() as folder:
        for driver in ("stim300", "kvh", "vectornav"):
            measure(report, Path(folder), driver)
    report.finish()


if __name__ == "__main__":
    main()
