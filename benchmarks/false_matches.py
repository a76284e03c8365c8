"""A million scenes that could fool a blind solver. Refusing is right, and so is the true answer."""

import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.report import Report
from rtattitude import Solver, Stars
from tests.support.scenes import NO_STARS, error_rad, scene, with_false_stars

BATCH = 2_000
PIXEL_RAD = np.radians(11.4 / 1024)


def random_points(_body, rng):
    return with_false_stars(NO_STARS, rng.integers(3, 31), rng)


def clustered_points(_body, rng):
    count = rng.integers(4, 21)
    centres = rng.uniform(100, (924, 668), (rng.integers(1, 4), 2))
    x, y = (rng.choice(centres, count) + rng.normal(0, rng.uniform(10, 80), (count, 2))).T
    return Stars(x, y, rng.pareto(1, count))


def false_stars(body, rng):
    return with_false_stars(scene(body, rng, rng.integers(0, 9)), rng.integers(1, 13), rng)


def wrong_field(body, rng):
    fov_deg = 11.4 * rng.uniform(1.15, 2) ** rng.choice([-1, 1])
    return scene(body, rng, rng.integers(4, 21), fov_deg=fov_deg)


KINDS = (random_points, clustered_points, false_stars, wrong_field)


def hint(body, rng):
    """A right one, or for a third of the scenes a wrong one."""
    radius_deg = rng.choice([0.1, 0.5, 2.0, 10.0])
    off = Rotation.from_rotvec(rng.normal(0, radius_deg / 3, 3), degrees=True)
    said = Rotation.random(rng=rng) if rng.random() < 1 / 3 else body * off
    ra_deg, down_deg, _ = said.as_euler("ZYX", degrees=True)
    return ra_deg, -down_deg, radius_deg


def run(seed):
    rng, solver, kind = np.random.default_rng(seed), Solver(1024, 768, 11.4), KINDS[seed % 4]
    tally = Counter()
    for body in Rotation.random(BATCH, rng=rng):
        outcome = "refused"
        if found := solver.solve(kind(body, rng), near=hint(body, rng)):
            roll, *across = error_rad(found.q, body)
            # A true match of four or five close stars can be a few pixels out, and says so.
            stated = 6 * np.radians(found.sigma_arcsec) / 3600
            near = np.hypot(*across) < max(2 * PIXEL_RAD, np.hypot(*stated[1:]))
            is_right = near and abs(roll) < max(np.radians(0.2), stated[0]) and not found.mirrored
            outcome = "right" if is_right else "wrong"
            is_close = np.hypot(*across) < 2 * PIXEL_RAD and abs(roll) < np.radians(0.2)
            tally["loose"] += is_right and not is_close
            if not is_right:
                print(
                    f"seed {seed}, {kind.__name__}: {np.degrees([roll, *across])}° off, {found}",
                    flush=True,
                )
        tally[kind.__name__, outcome] += 1
    return tally


def main():
    scenes = int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000
    report = Report(f"{scenes} misleading scenes")
    with ProcessPoolExecutor() as pool:
        tally = sum(pool.map(run, range(scenes // BATCH)), Counter())
    for name in (kind.__name__ for kind in KINDS):
        counts = f"{tally[name, 'refused']} refused, {tally[name, 'right']} right; wrong"
        report.check(f"{name.replace('_', ' ')}: {counts}", tally[name, "wrong"], at_most=0)
    report.note("right within their stated 6 sigma, but beyond 2 px or 0.2°", tally["loose"])
    report.finish()


if __name__ == "__main__":
    main()
