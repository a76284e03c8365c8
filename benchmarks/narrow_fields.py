"""How much of the sky is solved in fields that need an installed astrometry.net index."""

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from benchmarks.report import Report
from rtattitude import Solver
from rtattitude.formats.stored.deep_catalogue import DeepCatalogue
from rtattitude.sky.catalogue import directions
from tests.support.scenes import error_rad, narrow_scene

FIELDS = 300


def main():
    report = Report(f"Narrow fields: {FIELDS} of each width, with the hint 0.3° off")
    if not (deep := DeepCatalogue.installed()):
        report.note("all", "skipped: install astrometry-data-tycho2-07")
        report.finish()
    stars = deep.read()
    tree = cKDTree(directions(stars.ra_rad, stars.dec_rad), balanced_tree=False)
    for fov_deg in (0.5, 0.7):
        rng, solver, outcomes = np.random.default_rng(0), Solver(1024, 768, fov_deg), []
        for body in Rotation.random(FIELDS, rng=rng):
            near = tree.query_ball_point(body.apply([1, 0, 0]), np.radians(fov_deg))
            seen = narrow_scene(tree.data[near], stars.magnitude[near], body, 1.005 * fov_deg, rng)
            ra_deg, down_deg, _ = body.as_euler("ZYX", degrees=True)
            hinted = solver.solve(seen, near=(ra_deg, -down_deg + 0.3 * np.sign(down_deg), 1.0))
            is_wrong = bool(hinted) and np.hypot(*error_rad(hinted.q, body)[1:]) > 2e-5
            outcomes.append([len(seen) / 2, bool(solver.solve(seen)), bool(hinted), is_wrong])
        count, blind, with_hint, wrong = np.mean(outcomes, axis=0)
        shares = f"{blind:.0%} blind, {with_hint:.0%} with the hint"
        report.note(f"{fov_deg}°", f"{count:.1f} catalogue stars; {shares}")
        report.check("  over 4″ wrong", round(wrong * FIELDS), at_most=0)
    report.finish()


if __name__ == "__main__":
    main()
