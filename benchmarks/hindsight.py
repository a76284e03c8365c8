"""Monte Carlo on the smoother, with star lists: `float`, sparse frames, and scans like EBEX's."""

import contextlib
import io
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.report import Report
from tests.support.flights import STAR_LISTS, config, feed, scenario
from tests.support.hindsight import EBEX_BOUND_ARCSEC, ebex, logged, messages_in, rebuild, sparse


def run(job):
    """The smoother's rms and NEES from one time to another, and the live filter's rms."""
    (flight, tamper), span_s = job
    with tempfile.TemporaryDirectory() as name, contextlib.redirect_stderr(io.StringIO()):
        log, simulation = logged(Path(name), flight, tamper=tamper)
        ours, live = (
            rebuild(log, simulation=simulation),
            feed(config(), messages_in(log), simulation),
        )
    return ours.rms_arcsec(*span_s), ours.nees.mean(), live.rms_arcsec(span_s[0])


def together(flights, span_s=(0.0, np.inf)):
    with ProcessPoolExecutor() as pool:
        ours, nees, live = map(
            np.array, zip(*pool.map(run, ((f, span_s) for f in flights)), strict=True)
        )
    return np.sqrt((ours**2).mean(axis=0)), nees.mean(), np.sqrt((live**2).mean(axis=0))


def main():
    report = Report("The smoother's error about X (roll), Y and Z, and the live filter's")
    dense = [
        (scenario("float", STAR_LISTS, seed=seed, duration_s=60.0), iter) for seed in range(30)
    ]
    cases = {
        "float, 30 flights of 60 s": together(dense),
        "a frame every 5 s and a 40 s outage, 30 of 160 s": together(
            (sparse(s), iter) for s in range(30)
        ),
        "a frame at each turn, 12 of 20 scans": together(
            (ebex(s, 20) for s in range(12)), (20, 820)
        ),
    }
    for name, (ours, nees, live) in cases.items():
        report.note(name, f"{ours.round(2)}″ against {live.round(2)}″")
        report.check("  mean NEES", nees, at_least=2, at_most=4)
    _, (ours, _, live), (scans, _, _) = cases.values()
    report.check("sparse: across the boresight", ours[1:].max(), at_most=1.6, unit="″")
    report.check("sparse: over the live filter's", (ours / live)[1:].max(), at_most=0.7)
    label = f"scans: across, over the bound of {EBEX_BOUND_ARCSEC:.2f}″"
    report.check(label, scans[1:].max() / EBEX_BOUND_ARCSEC, at_most=1.15)
    report.finish()


if __name__ == "__main__":
    main()
