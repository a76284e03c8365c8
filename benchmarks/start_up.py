"""From the command to `ready` on the bus: the very first time, with empty caches, and after."""

import os
import subprocess
import tempfile
import time
from pathlib import Path

from benchmarks.live_loop import peak_mb
from benchmarks.report import Report
from rtattitude.bus.broker import free_port
from tests.support.data import ROOT
from tests.support.live import COMMAND, Client, process


def start(folder):
    port, config = free_port(), folder / "config.toml"
    config.write_text(f"{(ROOT / 'configs/float.toml').read_text()}\n[bus]\nport = {port}\n")
    caches = {"NUMBA_CACHE_DIR": str(folder / "kernels"), "RTATTITUDE_CACHE": str(folder / "index")}
    began = time.monotonic()
    with (
        process(COMMAND, "run", config, env=os.environ | caches, stderr=subprocess.DEVNULL) as run,
        Client(port) as client,
    ):
        client.wait_until_ready()
        return time.monotonic() - began, peak_mb(run.pid)


def main():
    report = Report("Start-up")
    with tempfile.TemporaryDirectory() as folder:
        for label, limit_s in (("the very first time", 90), ("warm", 5)):
            seconds, memory_mb = start(Path(folder))
            report.check(f"ready, {label}", seconds, at_most=limit_s, unit=" s")
            report.check("  peak memory", memory_mb, at_most=600, unit=" MB")
    report.finish()


if __name__ == "__main__":
    main()
