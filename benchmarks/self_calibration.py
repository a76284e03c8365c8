"""Monte Carlo on `rough`, with rendered frames: a rig whose config is wrong in every way."""

import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from benchmarks.report import Report
from tests.support.flights import ARCSEC, fly, scenario

SPANS_S = ((0, 3), (3, 10), (10, 30), (30, 60))


def run(seed):
    flown = fly(scenario("rough", seed=seed, duration_s=60.0))
    is_lost = (flown.column("mode") != "tracking").any() or flown.column("resets").any()
    across = np.hypot(*flown.errors_rad[flown.t_s > 30, 1:].T) / ARCSEC
    nees = [flown.nees[(flown.t_s >= start) & (flown.t_s < end)].mean() for start, end in SPANS_S]
    wrong = flown.sigmas_off.max(), flown.longest_wrong_s()
    late_s = flown.calibrations[-1]["cameras"]["main"]["time_offset_s"] - 0.02
    return is_lost, flown.rms_arcsec(30), across.max(), nees, wrong, late_s


def main():
    runs = int(sys.argv[1]) if len(sys.argv) > 1 else 20
    report = Report(f"rough: {runs} flights of 60 s")
    with ProcessPoolExecutor() as pool:
        lost, rms, worst, nees, wrong, late_s = map(
            np.array, zip(*pool.map(run, range(runs)), strict=True)
        )
    report.check("flights that ever lost lock", lost.sum(), at_most=0)
    roll, y, z = np.sqrt((rms**2).mean(axis=0))
    report.check("after 30 s, rms across the boresight", np.hypot(y, z), at_most=2, unit="″")
    report.note("  about Y and Z, and in roll", f"{y:.2f}″, {z:.2f}″, {roll:.2f}″")
    report.note("  the worst single attitude", f"{worst.max():.2f}″")
    for (start, end), mean in zip(SPANS_S, nees.mean(axis=0), strict=True):
        report.check(f"mean NEES from {start} to {end} s", mean, at_least=2, at_most=4)
    sigmas, longest_s = wrong.max(axis=0)
    report.check("longest time tracking while 6 sigma wrong", longest_s, at_most=1, unit=" s")
    report.note("  the most sigmas that any attitude was off", f"{sigmas:.1f}")
    report.note(
        "rms error of the time offset at the end", f"{np.sqrt(np.mean(late_s**2)) * 1e3:.3f} ms"
    )
    report.finish()


if __name__ == "__main__":
    main()
