"""The coarse sensors: on real data, through an ascent, beside the stars, and their cost.

Arguments choose among the parts: broad, ascent, float and replay.
"""

import logging
import statistics
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.report import Report
from rtattitude.formats.logs.reader import FlightLog
from rtattitude.service.offline import build_actors, run_offline
from rtattitude.service.replay import inputs_of
from tests.support import broad
from tests.support.coarse import ANTARCTICA, BY_DAY, NAMES, PLAIN, float_with_all
from tests.support.data import DATA
from tests.support.flights import STAR_LISTS, config, fly, scenario
from tests.support.hindsight import logged

SEEDS, FLOAT_SEEDS, REPLAYS = 20, 10, 5
# Those of `ascent`. The stars have ten seconds to settle, and two to lapse.
PHASES_S = {
    "before any stars": (0, 1320),
    "with stars": (1330, 1920),
    "the hour after": (1922, 5520),
}
# For speed, the packets are fewer, and the gyro's come last so that no fix is applied twice.
IN_BULK = {
    "gyros": {"imu": {"samples_per_packet": 50, "latency_s": 0.15}},
    **{
        table: {name: {"samples_per_packet": 5}}
        for table, name in (
            ("joints", "elevation"),
            ("accelerometers", "level"),
            ("magnetometers", "mag"),
        )
    },
}


def _broad(path):
    trial = broad.trial(path)
    packets = list(broad.coarse_packets(trial))
    with tempfile.TemporaryDirectory() as folder:
        smoothed = broad.smoothed(trial, broad.COARSE_CONFIG, packets, Path(folder))
    live = broad.live(trial, broad.COARSE_CONFIG, packets)
    return live, broad.peer_online(trial), smoothed, broad.peer_offline(trial)


def on_broad(report, pool):
    paths = sorted((DATA / "gyro/broad").glob("*.npz"))
    report.section("BROAD: the total error live, vqf's online; reconstructed, vqf's offline")
    scores = list(pool.map(_broad, paths))
    totals = np.array([[each.total_deg for each in row] for row in scores])
    for name, row in (
        *zip((path.stem for path in paths), totals, strict=True),
        ("mean", totals.mean(0)),
    ):
        report.note(name, "{:.2f}°, {:.2f}°; {:.2f}°, {:.2f}°".format(*row))
    tilts = np.mean([[each.tilt_deg for each in row] for row in scores], axis=0)
    report.note("  of that, tilt", "{:.2f}°, {:.2f}°; {:.2f}°, {:.2f}°".format(*tilts))
    for name, ours in (("live", 0), ("reconstructed", 2)):
        report.check(
            f"{name}, over vqf", totals[:, ours].mean() / totals[:, ours + 1].mean(), at_most=1
        )
        longest_s = max(row[ours].longest_wrong_s for row in scores)
        report.check("  longest over 6 sigma wrong", longest_s, at_most=1, unit=" s")
    report.check("resets", sum(row[0].resets for row in scores), at_most=0)


def _ascent(place, sensors, seed):
    flown = fly(scenario("ascent", IN_BULK, place, sensors, seed=seed), config("ascent", **sensors))
    squares = (np.degrees(flown.errors_rad) ** 2).sum(axis=1)
    phases = [(flown.t_s >= start) & (flown.t_s < end) for start, end in PHASES_S.values()]
    figures = [(squares[each].mean(), flown.nees[each].mean()) for each in phases]
    return flown.arrivals_s[0], flown.attitudes[-1]["resets"], flown.sigmas_off.max(), figures


def through_an_ascent(report, pool):
    for (sensors, which), (place, where) in product(
        (({}, "all the sensors"), (PLAIN, "a magnetometer and an inclinometer")),
        (({}, "at mid-latitude"), (ANTARCTICA, "over Antarctica")),
    ):
        report.section(f"ascent {where}, with {which}: {SEEDS} flights")
        flights = pool.map(_ascent, [place] * SEEDS, [sensors] * SEEDS, range(1, SEEDS + 1))
        firsts_s, resets, worst, figures = zip(*flights, strict=True)
        report.check("first attitude, worst flight", max(firsts_s), at_most=2, unit=" s")
        report.check("resets", sum(resets), at_most=0)
        report.note("the most sigmas that any attitude was off", f"{max(worst):.1f}")
        means = np.mean(figures, axis=0)
        for phase, (square, nees), most in zip(PHASES_S, means, (60, None, 3), strict=True):
            if most and not sensors:
                report.check(f"{phase}: rms of all axes", 60 * square**0.5, at_most=most, unit="′")
            else:
                report.note(f"{phase}: rms of all axes", f"{60 * square**0.5:.3g}′")
            report.check("  mean NEES", nees, at_least=1.5, at_most=5)


def _float(seed, has_all):
    flight, settings = float_with_all(seed=seed, duration_s=60.0)
    if not has_all:
        flight, settings = (
            scenario("float", STAR_LISTS, BY_DAY, seed=seed, duration_s=60.0),
            config(),
        )
    flown = fly(flight, settings)
    return flown.rms_arcsec() ** 2


def _lied_to(liar):
    lie = {"kind": "lie", "sensor": liar.replace("/", "."), "start_s": 40.0, "by_deg": 3.0}
    flown = fly(*float_with_all(duration_s=80.0, faults=[lie]))
    is_named = any(liar.replace("/", ".") in text for text in flown.told("sensor"))
    wanted = ["cameras/main", *(each for each in NAMES if liar not in (each, "joints/elevation"))]
    is_left_out = all(each["aiding"] == wanted for each in flown.attitudes[-1_500:])
    return is_named and is_left_out, flown.attitudes[-1]["resets"]


def beside_the_stars(report, pool):
    report.section(f"float, with one of each kind added: {FLOAT_SEEDS} flights of 60 s")
    without, added = (
        np.mean(list(pool.map(_float, range(FLOAT_SEEDS), [has_all] * FLOAT_SEEDS)), axis=0) ** 0.5
        for has_all in (False, True)
    )
    report.note("rms about X, Y and Z; and without them", f"{added.round(3)}″; {without.round(3)}″")
    report.check("  over that, on the worst axis", round((added / without).max(), 2), at_most=1)
    left_out, resets = zip(*pool.map(_lied_to, [*NAMES, "joints/elevation"]), strict=True)
    report.check("of six that lie by 3°, named and left out", sum(left_out), at_least=6)
    report.check("  resets", sum(resets), at_most=0)


def _replay_s(path, settings):
    actors, messages = build_actors(settings), inputs_of(FlightLog([path]), settings.vehicle, None)
    began_s = time.process_time()
    for _ in run_offline(actors, (message for _, message in messages)):
        pass
    return time.process_time() - began_s


def in_a_replay(report, _):
    report.section(
        "A replay of float, with an accelerometer and a magnetometer at the gyro's 200 Hz"
    )
    sensors = {"accelerometers": {"imu": {}}, "magnetometers": {"imu": {}}}
    fast = {table: {"imu": {"rate_hz": 200.0, "samples_per_packet": 4}} for table in sensors}
    with tempfile.TemporaryDirectory() as plain, tempfile.TemporaryDirectory() as added:
        logs = [
            (
                logged(
                    Path(folder), scenario("float", STAR_LISTS, more, duration_s=120.0), settings
                )[0],
                settings,
            )
            for folder, more, settings in ((plain, {}, config()), (added, fast, config(**sensors)))
        ]
        pairs = [[_replay_s(*each) for each in logs] for _ in range(REPLAYS + 1)][1:]
    report.note(
        "times real time, without and with", "{:.0f}, {:.0f}".format(*120 / np.median(pairs, 0))
    )
    report.check("time, over that without", statistics.median(b / a for a, b in pairs), at_most=1.5)


PARTS = {
    "broad": on_broad,
    "ascent": through_an_ascent,
    "float": beside_the_stars,
    "replay": in_a_replay,
}


def main():
    logging.disable(logging.INFO)
    report = Report("Coarse sensors")
    with ProcessPoolExecutor(2) as pool:
        for name in sys.argv[1:] or PARTS:
            PARTS[name](report, pool)
    report.finish()


if __name__ == "__main__":
    main()
