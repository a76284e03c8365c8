"""Against tetra3rs, side by side, as CPU time on one thread."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial

os.environ["RAYON_NUM_THREADS"] = "1"

import numpy as np
import tetra3rs
from rtattitude.sim.simulation import Simulation
from scipy.spatial.transform import Rotation

from benchmarks.report import Report, cpu_seconds, wall_seconds
from rtattitude import Solver, find_stars, read_image
from rtattitude.formats.stored import index_cache
from rtattitude.threads import side_by_side
from tests.support.data import DATA, real_frames
from tests.support.flights import scenario
from tests.support.live import COMMAND
from tests.support.scenes import NO_STARS, error_rad, scene, with_false_stars

SHAPE, FOV_DEG = (768, 1024), 11.4
PIXEL_RAD = np.radians(FOV_DEG / 1024)
PEER_SCRIPT = f"""
import sys, numpy, tetra3rs, PIL.Image
image = numpy.array(PIL.Image.open(sys.argv[1]))
database = tetra3rs.SolverDatabase.load_from_file(sys.argv[2])
stars = tetra3rs.extract_centroids_fast(image, max_centroids=60, threads=1).centroids
field = dict(fov_estimate_deg={FOV_DEG}, fov_max_error_deg={0.02 * FOV_DEG}, image_shape={SHAPE})
print(database.solve_from_centroids(stars, **field).ra_deg)
"""


def peer_solve(database, centroids, fov_error_deg=0.02 * FOV_DEG):
    return database.solve_from_centroids(
        centroids, fov_estimate_deg=FOV_DEG, fov_max_error_deg=fov_error_deg, image_shape=SHAPE
    )


def compare(report, label, jobs, count, at_most, rounds=15):
    ours, theirs = np.array(cpu_seconds(jobs, rounds)) / count * 1e3
    report.check(f"{label}: {ours:.3g} ms against {theirs:.3g}", ours / theirs, at_most=at_most)


def real_images(report, solver, database):
    frames = real_frames(DATA / "frames/esa")
    images = [read_image(frame.path).pixels for frame in frames]
    blind = [solver.solve(image) for image in images]
    # The stars are not where they were a frame ago: each image has moved by two pixels.
    moved = [np.roll(image, (1, 2), axis=(0, 1)) for image in images]
    assert all(frame.is_solved_right(each.q) for frame, each in zip(frames, blind, strict=True))

    def peer():
        for image in images:
            found = tetra3rs.extract_centroids_fast(image, max_centroids=60, threads=1)
            assert peer_solve(database, found.centroids)

    def lost():
        assert all(solver.solve(image) for image in images)

    def tracking():
        assert all(solver.solve(image, near=near) for image, near in zip(moved, blind, strict=True))

    compare(report, "image to attitude, blind", [lost, peer], len(images), 0.4, rounds=60)
    compare(report, "image to attitude, tracking", [tracking, peer], len(images), 0.1, rounds=60)
    jobs = [lambda: [find_stars(each, 50) for each in images], lambda: [*map(np.max, images)]]
    found_ms, read_ms = np.array(cpu_seconds(jobs, 60)) / len(images) * 1e3
    report.note(
        "find_stars, and one plain read of the frame", f"{found_ms:.3g} ms, {read_ms:.3g} ms"
    )


def whole_process(report, database):
    """Each is run once beforehand, so that its caches are filled."""
    image = real_frames(DATA / "frames/esa")[0].path
    with tempfile.TemporaryDirectory() as folder:
        database.save_to_file(saved := f"{folder}/index.bin")
        commands = (
            [COMMAND, "solve", image, "--fov", str(FOV_DEG)],
            [sys.executable, "-c", PEER_SCRIPT, image, saved],
            [sys.executable, "-c", "import numpy"],
        )
        jobs = [partial(subprocess.check_output, each) for each in commands]
        ours, theirs, floor = wall_seconds(jobs, 8)
    label = f"one image as a process: {ours:.2f} s against {theirs:.2f}"
    report.check(label, ours / theirs, at_most=1.5)
    report.note("  a process that only imports numpy", f"{floor:.2f} s")


def centroid_lists(report, solver, database):
    rng = np.random.default_rng(1)
    bodies = Rotation.random(1000, rng=rng)
    clean = [scene(body, rng, 19) for body in bodies]
    cases = {
        "clean": clean,
        "10 bright false stars": [with_false_stars(stars, 10, rng) for stars in clean],
        "30 random points": [with_false_stars(NO_STARS, 30, rng) for _ in range(100)],
    }
    for label, lists in cases.items():
        tables = [as_peer_table(stars) for stars in lists]
        jobs = [
            lambda lists=lists: [solver.solve(stars) for stars in lists],
            lambda tables=tables: [peer_solve(database, table) for table in tables],
        ]
        compare(report, label, jobs, len(lists), 0.5 if label == "clean" else 1.0, rounds=3)
        if "random" not in label:
            solved = share_right(jobs[0](), bodies), np.mean([bool(each) for each in jobs[1]()])
            report.check(
                f"  solved (tetra3rs {solved[1]:.1%})", 100 * solved[0], at_least=99, unit=" %"
            )

    calibrated = Solver(1024, 768, FOV_DEG, fov_error_deg=0.0)
    for count, at_least in ((5, 90), (4, None)):
        lists = [scene(body, rng, count) for body in bodies]
        theirs = np.mean([bool(peer_solve(database, as_peer_table(each), 0.01)) for each in lists])
        ours = 100 * share_right([calibrated.solve(stars) for stars in lists], bodies)
        label = f"{count} stars, calibrated lens (tetra3rs {theirs:.1%})"
        report.check(label, ours, at_least=at_least, unit=" %") if at_least else report.note(
            label, f"{ours:.1f} %"
        )


def as_peer_table(stars):
    return np.column_stack([stars.x_px - 511.5, stars.y_px - 383.5, stars.flux])


def share_right(solutions, bodies):
    return np.mean(
        [
            found.solved and np.hypot(*error_rad(found.q, body)[1:]) < 2 * PIXEL_RAD
            for found, body in zip(solutions, bodies, strict=True)
        ]
    )


def index(report):
    with tempfile.TemporaryDirectory() as folder:
        os.environ["RTATTITUDE_CACHE"] = folder
        stars = scene(Rotation.identity(), np.random.default_rng(2), fov_deg=12)
        for label, limit_s in (("built", 5), ("loaded, and a first solve", 0.05)):
            index_cache._load.cache_clear()
            start = time.perf_counter()
            assert Solver(1024, 768, 12).solve(stars)
            report.check(
                f"index for 12° {label}", time.perf_counter() - start, at_most=limit_s, unit=" s"
            )
        del os.environ["RTATTITUDE_CACHE"]


def two_threads(report):
    size = {"width_px": 5184, "height_px": 3888}
    camera = Simulation(scenario(duration_s=1.0, cameras={"main": size})).cameras["main"]
    image, solvers = (
        camera.image(0, 0.0),
        [Solver(*size.values(), FOV_DEG, threads=n) for n in (1, 2)],
    )
    assert solvers[0].solve(image).q == solvers[1].solve(image).q is not None
    for look, options in (("a quick look", {}), ("thorough", {"thorough": True})):
        one, two = wall_seconds([partial(each.solve, image, **options) for each in solvers], 30)
        label = f"20 megapixels, {look}: two threads, {two * 1e3:.3g} ms, over one"
        report.check(label, two / one, at_most=0.6)
    halves = np.split(image, 2)
    reads = [partial(side_by_side, lambda k: halves[k].max(), 2, threads) for threads in (1, 2)]
    one, two = wall_seconds(reads, 30)
    report.note("  one plain read of it", f"{two * 1e3:.3g} ms, {two / one:.2f}")


def main():
    report = Report("The solver, as ratios to tetra3rs")
    solver = Solver(1024, 768, FOV_DEG)
    database = tetra3rs.SolverDatabase.generate_from_gaia(max_fov_deg=12)
    find_stars(np.zeros((64, 64)))
    if DATA.is_dir():
        real_images(report, solver, database)
        whole_process(report, database)
    else:
        report.note("real frames", f"skipped: no data at {DATA}")
    centroid_lists(report, solver, database)
    index(report)
    two_threads(report)
    report.finish()


if __name__ == "__main__":
    main()
