"""From the command to `ready` on the bus: the very first time, with empty caches, and after.

Then from kill -9 in flight to tracking again, when it is started again at once, as systemd would.
"""

import os
import subprocess
import tempfile
import time
from pathlib import Path

from benchmarks.first_release import first_release
from benchmarks.long_logs import peak_mb
from benchmarks.report import Report
from rtattitude.bus.broker import free_port
from tests.support.data import ROOT
from tests.support.live import COMMAND, FLOAT, Client, mosquitto, process, service, wait_for


def start(folder, command):
    folder.mkdir(exist_ok=True)
    port, config = free_port(), folder / "config.toml"
    config.write_text(f"{(ROOT / 'configs/float.toml').read_text()}\n[bus]\nport = {port}\n")
    caches = {"NUMBA_CACHE_DIR": str(folder / "kernels"), "RTATTITUDE_CACHE": str(folder / "index")}
    began = time.monotonic()
    with (
        process(*command, "run", config, env=os.environ | caches, stderr=subprocess.DEVNULL) as run,
        Client(port) as client,
    ):
        client.wait_until_ready()
        return time.monotonic() - began, peak_mb(run.pid)


def restart(folder):
    port, text = free_port(), FLOAT + '[checkpoint]\npath = "checkpoint.json"'
    with (
        mosquitto(folder, port),
        service(folder, port, text, embedded=False) as first,
        Client(port) as client,
        process(
            COMMAND, "sim", "float", "--config", folder / "config.toml", stderr=subprocess.DEVNULL
        ),
    ):
        heard = client.heard["attitude"]
        wait_for(lambda: len(heard) > 200, "attitudes", 240)
        first.kill()
        killed = time.monotonic()
        with service(folder, port, text, embedded=False):
            wait_for(lambda: heard[-1]["resets"] and heard[-1]["mode"] == "tracking", "tracking")
            return time.monotonic() - killed


def main():
    report = Report("Start-up")
    with tempfile.TemporaryDirectory() as folder:
        for label, at_most in (("the very first time", 1 / 3), ("warm", 1)):
            ours_s, ours_mb = start(Path(folder, "ours"), [COMMAND])
            theirs_s, theirs_mb = start(Path(folder, "theirs"), first_release())
            report.section(f"ready, {label}")
            report.note("  ours", f"{ours_s:.1f} s, {ours_mb:.0f} MB")
            report.note("  the first release", f"{theirs_s:.1f} s, {theirs_mb:.0f} MB")
            report.check(
                "  time over the first release's", ours_s / theirs_s, at_most=round(at_most, 3)
            )
        report.section("in flight")
        report.check("tracking again, after kill -9", restart(Path(folder)), at_most=5, unit=" s")
    report.finish()


if __name__ == "__main__":
    main()
