"""500 targets through the planning commands, from start to exit, beside astropy's cone searches."""

import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from astropy.coordinates import SkyCoord

from benchmarks.report import Report
from rtattitude.formats.stored.catalogues import bright_stars
from tests.support.live import COMMAND

TARGETS, ROUNDS = 500, 3


def seconds(*arguments):
    start = time.monotonic()
    subprocess.run([COMMAND, "plan", *map(str, arguments)], capture_output=True, check=True)
    return time.monotonic() - start


def astropy_seconds(ra_deg, dec_deg):
    """Only the first step of a plan: each target's ring of stars to G = 9, and their bearings."""
    start = time.monotonic()
    stars = SkyCoord(*bright_stars(9.0)[:, :2].T, unit="deg")
    for target in SkyCoord(ra_deg, dec_deg, unit="deg"):
        target.position_angle(stars[abs(target.separation(stars).deg - 12) < 1.6])
    return time.monotonic() - start


def main():
    report, rng = (
        Report(f"Planning {TARGETS} targets, best of {ROUNDS}"),
        np.random.default_rng(1),
    )
    ra_deg = rng.uniform(0, 360, TARGETS)
    dec_deg = np.degrees(np.arcsin(rng.uniform(-1, 1, TARGETS)))
    with tempfile.TemporaryDirectory() as folder:
        targets, load = Path(folder, "targets.csv"), Path(folder, "load.toml")
        np.savetxt(targets, np.c_[ra_deg, dec_deg], "%.5f", ",", header="ra_deg,dec_deg")
        jobs = {
            "stars for the IPS, at the best rolls, and a load": ("stars", "ips", "-o", load),
            "the same as JSON, with every dropped star": ("stars", "ips", "--json"),
            "stars for one 11° camera": ("stars", "float"),
            "a day's flight for the IPS": ("flight", "ips", "--site=34,-104,37000"),
        }
        taken = [min(seconds(*job, targets) for _ in range(ROUNDS)) for job in jobs.values()]
    for label, each in zip(jobs, taken, strict=True):
        report.check(label, each, at_most=10, unit=" s")
    ratio = taken[0] / astropy_seconds(ra_deg, dec_deg)
    report.check("the first, over astropy's search for the rings alone", ratio, at_most=1, unit="×")
    report.finish()


if __name__ == "__main__":
    main()
