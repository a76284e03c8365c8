"""Monte Carlo on `float`, with rendered frames: each seed has its own sky, lens flaws and gyro."""

import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from benchmarks.report import Report
from tests.support.bounds import riccati_bound_arcsec
from tests.support.flights import fly, scenario

DURATION_S, SETTLED_S = 60.0, 15.0


def run(seed):
    flown = fly(scenario("float", seed=seed, duration_s=DURATION_S))
    bound = riccati_bound_arcsec(flown.simulation, np.linspace(SETTLED_S, DURATION_S, 10))
    return flown.t_s[0], flown.nees.mean(), flown.rms_arcsec(), flown.rms_arcsec(SETTLED_S), bound


def main():
    runs = int(sys.argv[1]) if len(sys.argv) > 1 else 50
    report = Report(f"float: {runs} flights of {DURATION_S:g} s")
    with ProcessPoolExecutor() as pool:
        first_s, nees, whole, settled, bound = map(
            np.array, zip(*pool.map(run, range(runs)), strict=True)
        )
    report.check("first attitude, worst flight", first_s.max(), at_most=1, unit=" s")
    report.check("mean NEES", nees.mean(), at_least=2, at_most=4)
    report.note("NEES of single flights", f"{nees.min():.2f} to {nees.max():.2f}")
    whole_rms, settled, bound = (
        np.sqrt((each**2).mean(axis=0)) for each in (whole, settled, bound)
    )
    for axis, name, limit in ((1, "Y", 0.7), (2, "Z", 0.7), (0, "X (roll)", 3.0)):
        report.check(f"rms about {name}", whole_rms[axis], at_most=limit, unit="″")
        report.note("  in the worst flight", f"{whole[:, axis].max():.2f}″")
        label = f"  after {SETTLED_S:g} s, over the Riccati bound of {bound[axis]:.2f}″"
        report.check(label, settled[axis] / bound[axis], at_most=1.2)
    report.finish()


if __name__ == "__main__":
    main()
