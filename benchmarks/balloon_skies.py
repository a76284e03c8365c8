"""Daylight, streaks, stacking and several narrow cameras, each over many seeds."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

from benchmarks.report import Report
from tests.support.flights import fly, scenario


def flight(name, duration_s, settled_s, seed):
    """The time to the first attitude, the rms about X, Y and Z once settled, and the mean NEES."""
    flown = fly(scenario(name, seed=seed, duration_s=duration_s))
    if not flown.attitudes or flown.t_s[0] > settled_s:
        return [np.inf] * 5
    return [flown.t_s[0], *flown.rms_arcsec(settled_s), flown.nees.mean()]


def faintest_acquired(seed, with_gyro):
    """By how many magnitudes the stars can be dimmed, to an eighth, and still be solved in 5 s."""
    solved, unsolved = -2.0, 2.0
    while unsolved - solved > 0.13:
        middle = (solved + unsolved) / 2
        camera = {"main": {"zero_point_e_s": 3e6 * 10 ** (-0.4 * middle)}}
        gyros = {} if with_gyro else {"imu": None}
        flown = fly(scenario("faint", seed=seed, duration_s=5.0, cameras=camera, gyros=gyros))
        solved, unsolved = (middle, unsolved) if flown.attitudes else (solved, middle)
    return solved


def main():
    report = Report("Balloon skies")
    with ProcessPoolExecutor() as pool:
        for name, runs, duration_s, settled_s, limit in (
            ("daylight-4", 12, 10.0, 5.0, None),
            ("daylight-11", 12, 10.0, 5.0, None),
            ("three-narrow", 20, 10.0, 5.0, None),
            ("fast-scan", 8, 25.0, 10.0, 3.0),
        ):
            results = np.array(
                list(pool.map(partial(flight, name, duration_s, settled_s), range(runs)))
            )
            good = results[np.isfinite(results[:, 0])]
            report.note(f"{name}: acquired within {settled_s:g} s", f"{len(good)} of {runs}")
            roll, *across = np.sqrt((good[:, 1:4] ** 2).mean(axis=0))
            figures = (
                f"{np.median(good[:, 0]):.1f} s; {across[0]:.2f}″ {across[1]:.2f}″, {roll:.1f}″"
            )
            report.note(
                "  median wait; rms across, in roll; NEES", f"{figures}; {good[:, 4].mean():.1f}"
            )
            if limit:
                report.check("  rms along the scan", max(across), at_most=limit, unit="″")

        single, stacked = (
            np.array(list(pool.map(partial(faintest_acquired, with_gyro=gyro), range(6))))
            for gyro in (False, True)
        )
    report.note("magnitudes gained by stacking, per seed", (stacked - single).tolist())
    report.check("  mean", (stacked - single).mean(), at_least=1.0)
    report.finish()


if __name__ == "__main__":
    main()
