"""What ten times the usual pixels, stars, gyro rate and cameras cost, in CPU time.

The first three should cost at most ten times as much. More cameras also make the state longer, and
a fix's update goes as its square. So each of their fixes is allowed to cost twice as much.
"""

from functools import partial

import numpy as np
from rtattitude.sim.simulation import Simulation
from scipy.spatial.transform import Rotation

from benchmarks.report import Report, cpu_seconds
from rtattitude import Solver
from rtattitude.service.offline import build_actors, run_offline
from tests.support.flights import STAR_LISTS, config, scenario
from tests.support.scenes import BODY_FROM_CAMERA, scene

FOV_DEG, SECONDS = 11.4, 10.0


def of_pixels(times):
    size = {"width_px": round(1024 * times**0.5), "height_px": round(768 * times**0.5)}
    flight = scenario(duration_s=1.0, cameras={"main": size})
    image = Simulation(flight).cameras["main"].image(0, 0.0)
    solve = partial(Solver(*size.values(), FOV_DEG, threads=1).solve, image, thorough=True)
    assert solve()
    return solve


def of_stars(times):
    rng, solver = np.random.default_rng(1), Solver(1024, 768, FOV_DEG)
    lists = [scene(body, rng, 19 * times) for body in Rotation.random(100, rng=rng)]
    assert all(map(solver.solve, lists))
    return lambda: [*map(solver.solve, lists)]


def replay_of(flight, settings):
    messages = [message for _, message in Simulation(flight).messages()]

    def replay():
        actors = build_actors(settings)
        attitudes = sum(each.topic == "attitude" for each in run_offline(actors, messages))
        assert attitudes and actors[0].health().filter.mode == "tracking"

    return replay


def of_gyro_rate(times):
    faster = {"gyros": {"imu": {"rate_hz": 200.0 * times}}}
    return replay_of(scenario("float", STAR_LISTS, faster, duration_s=SECONDS), config())


def of_cameras(count):
    """In a fan about the boresight."""
    turns = Rotation.from_euler("z", 3.0 * np.arange(count)[:, None], degrees=True)
    mounts = {
        f"c{k}": {"mount": q.tolist()} for k, q in enumerate((turns * BODY_FROM_CAMERA).as_quat())
    }
    real = scenario("float", STAR_LISTS).cameras["main"].model_dump()
    typed = config().cameras["main"].model_dump(exclude_unset=True)
    real, typed = (
        {"main": None} | {n: each | m for n, m in mounts.items()} for each in (real, typed)
    )
    return replay_of(scenario(duration_s=SECONDS, cameras=real), config(cameras=typed))


def main():
    report = Report("The cost of ten times as much")
    for label, job_of, at_most in (
        ("the pixels in a thorough solve", of_pixels, 10),
        ("the stars in a list", of_stars, 10),
        ("the gyro rate, in packets of the same size", of_gyro_rate, 10),
        ("the cameras, with star lists at 10 Hz", of_cameras, 20),
    ):
        usual_s, more_s = cpu_seconds([job_of(1), job_of(10)], 5)
        report.check(f"ten times {label}", more_s / usual_s, at_most=at_most)
    report.finish()


if __name__ == "__main__":
    main()
