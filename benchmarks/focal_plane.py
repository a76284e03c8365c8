"""The survey of Bayard and Kang (2003) over many seeds: its errors against its sigmas."""

import re
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.report import Report
from tests.support.flights import scenario
from tests.support.surveys import frame_misses, run, state_misses, surveyed


def survey(sigma_arcsec, seed):
    with tempfile.TemporaryDirectory() as folder:
        files = surveyed(
            Path(folder), seed=seed, survey={"science": {"sigma_arcsec": sigma_arcsec}}
        )
        ran = run(files)
        misses, in_sigmas = frame_misses(ran, files[2])
        iterations = int(re.search(r"in (\d+) iterations", ran.text)[1])
        return (
            iterations,
            misses,
            misses / in_sigmas,
            state_misses(ran, scenario("sandwich").survey),
        )


def main():
    runs = int(sys.argv[1]) if len(sys.argv) > 1 else 60
    report = Report(f"sandwich: {runs} surveys each")
    for label, sigma_arcsec in (("0.35″ an axis", 0.35), ("0.35″ radial", 0.35 / 2**0.5)):
        with ProcessPoolExecutor() as pool:
            results = zip(*pool.map(partial(survey, sigma_arcsec), range(runs)), strict=True)
        iterations, misses, sigmas, states = map(np.array, results)
        error, stated = (np.sqrt((each**2).sum(axis=1).mean()) for each in (misses, sigmas))
        report.check(f"{label}: most iterations", iterations.max(), at_most=10)
        report.check("  rms radial error of the frame", error, at_most=0.14, unit="″")
        report.note("  its stated sigma", f"{stated:.3f}″")
        report.check(
            "  rms error of 22 states, in their sigmas",
            np.sqrt(np.mean(states**2)),
            at_least=0.85,
            at_most=1.15,
        )
    report.finish()


if __name__ == "__main__":
    main()
