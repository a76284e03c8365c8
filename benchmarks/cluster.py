"""`reconstruct --scheduler` on a log with frames, with one worker process and with two.

Each worker has one thread, and is held to a core of its own.
"""

import os
import tempfile
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import numpy as np
import psutil
from distributed import Client

from benchmarks.long_logs import make_log, peak_mb, run
from benchmarks.report import Report
from rtattitude.ground.reconstruct.flight import Flight
from rtattitude.ground.reconstruct.inputs import log_pieces
from tests.support.cluster import scheduler, worker
from tests.support.flights import ARCSEC
from tests.support.hindsight import rebuild

SHORT_S, LONG_S = 120, 1200


def on_cluster(folder, count, logs):
    """For each log: seconds, the command's MB, a worker's MB, and all the workers' CPU seconds."""
    cores, results = sorted(os.sched_getaffinity(0)), []
    with ExitStack() as stack:
        address, _ = stack.enter_context(scheduler(folder))
        workers = [
            psutil.Process(
                stack.enter_context(worker(address, folder, ("taskset", "-c", core))).pid
            )
            for core in cores[:count]
        ]
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(count)
        for log in logs:
            before_s = sum(sum(each.cpu_times()[:2]) for each in workers)
            taken_s, own_mb, _ = run(
                "reconstruct", log, "-o", folder / "a.parquet", "--scheduler", address
            )
            cpu_s = sum(sum(each.cpu_times()[:2]) for each in workers) - before_s
            results.append((taken_s, own_mb, max(peak_mb(each.pid) for each in workers), cpu_s))
    return results


def sigmas_apart(ours, theirs):
    return abs((ours.attitude.inv() * theirs.attitude).as_rotvec() / ARCSEC / ours.sigmas_arcsec)


def main():
    report = Report("reconstruct on a Dask cluster: 1024 × 768 frames at 10 Hz, a 200 Hz gyro")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        short = make_log(folder / "short.mcap", SHORT_S, has_frames=True)
        long = make_log(folder / "long.mcap", LONG_S, has_frames=True)
        os.sync()
        report.note(f"the log of {LONG_S} s", f"{long.stat().st_size / 1e9:.1f} GB")

        split = rebuild(short)
        with patch.object(Flight, "pieces", lambda self: [list(self.windows())]):
            apart = sigmas_apart(split, rebuild(short))
            report.check("sigmas from an unsplit smoother, at most", apart.max(), at_most=0.05)
            with patch.object(log_pieces, "_PIECE_LIMITS_S", (1e9, 1e9)):
                apart = sigmas_apart(split, rebuild(short))
        report.note(
            "and from one search of all the frames",
            f"{np.sqrt((apart**2).mean()):.3f} rms, {apart.max():.3f} at most",
        )

        # The first run of each loads the workers' kernels.
        _, one = on_cluster(folder, 1, [short, long])
        _, brief, two = on_cluster(folder, 2, [short, short, long])
    for label, (taken_s, own_mb, worker_mb, cpu_s) in (
        ("one worker", one),
        ("two", two),
        ("two, on a tenth as much", brief),
    ):
        text = f"{taken_s:.1f} s; {own_mb:.0f} MB, and {worker_mb:.0f} MB a worker"
        report.note(label, f"{text}; workers' CPU {cpu_s:.1f} s")
    report.check("speed of two workers over one", one[0] / two[0], at_least=1.7)
    report.check("the command's memory, over the tenth's", two[1] / brief[1], at_most=1.2)
    report.check("a worker's memory, over the tenth's", two[2] / brief[2], at_most=1.2)
    report.finish()


if __name__ == "__main__":
    main()
