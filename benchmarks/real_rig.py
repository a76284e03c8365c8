"""Rigs with defects that the config knows nothing of, against a filter that is told of them."""

import contextlib
import io
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.report import Report
from rtattitude.config.export import as_toml
from rtattitude.formats.logs.reader import FlightLog
from rtattitude.ground.diagnose.job import diagnose
from tests.support.data import DATA
from tests.support.flights import ARCSEC, feed
from tests.support.hindsight import rebuild, write_log
from tests.support.rigs import (
    BROAD_CONFIG,
    DEFECTS,
    RECORDED,
    Recorded,
    broad_packets,
    broad_trial,
    fly_to_lists,
    rig,
)
from tests.support.told import across_arcsec, told

DURATION_S, SETTLED_S = 300.0, 30.0
LIST_SEEDS, FRAME_SEEDS = (1, 2), (3,)


class Score(NamedTuple):
    """Errors are the larger of the rms about Y and about Z, once settled, in arcseconds."""

    live: float
    told: float
    smoothed: float
    told_smoothed: float
    nees: float
    smoothed_nees: float
    resets: int
    tracking: float
    wrong_s: float
    smoothed_wrong_s: float
    budget: float
    found: list[str]
    sizes: dict[str, float]  # each as learned, over the truth


def score(flown, peer, log, settings, sizes_of, has_fixed_error=False):
    def across(t_s, errors_arcsec):
        fixed = np.median(errors_arcsec, axis=0) * has_fixed_error
        return across_arcsec(t_s, errors_arcsec - fixed, SETTLED_S)

    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        (link := Path(folder, "flight.mcap")).symlink_to(log)
        (toml := Path(folder, "flight.toml")).write_text(as_toml(settings))
        after = rebuild(link, simulation=flown.simulation, config=str(toml))
    if isinstance(flown.simulation, Recorded):
        after = after.only(np.isin(after["t_ns"], flown.simulation.t_ns))
    found = diagnose(FlightLog([log]), settings).as_dict()
    is_wrong = np.r_[False, after.sigmas_off > 6, False]
    runs = np.diff(np.flatnonzero(np.diff(is_wrong)))[::2] * np.median(np.diff(after.t_s))
    return Score(
        across(flown.t_s, flown.errors_rad / ARCSEC),
        across(peer.t_s, peer.live),
        across(after.t_s, after.errors_arcsec),
        across(peer.t_s, peer.smoothed),
        flown.nees[flown.t_s > SETTLED_S].mean(),
        after.nees.mean(),
        flown.column("resets").max(),
        (flown.column("mode") == "tracking").mean(),
        flown.longest_wrong_s(),
        max(runs, default=0.0),
        found["across_arcsec"] / np.sqrt((flown.rms_arcsec(SETTLED_S)[1:] ** 2).mean()),
        list(found["defects"]),
        sizes_of(flown, found["defects"]),
    )


def camera_sizes(flown, truth):
    """By the `calibration` packets: a noise's median over the later half, and a state's last."""
    later = [each["cameras"]["main"] for each in flown.calibrations[len(flown.calibrations) // 2 :]]
    sizes = {}
    for key in ("stamp_jitter_s", "seeing_arcsec", "clock_drift_ppm", "k1", "k2"):
        values = [each[key] for each in later]
        learned = np.median(values) if key.startswith("s") else values[-1]
        sizes |= {key: learned / truth[key]} if truth.get(key) else {}
    if later[-1]["clock_drift_sigma_ppm"] > 0.25 * truth.get("clock_drift_ppm", 0.0) > 0:
        drift, sigma = (later[-1][f"clock_drift{part}_ppm"] for part in ("", "_sigma"))
        print(f"  (a flight too short to measure its drift: {drift:.0f} ± {sigma:.0f} ppm)")
        del sizes["clock_drift_ppm"]
    return sizes


def simulated(job):
    defect, output, seed = job
    flight, settings = rig(defect, output=output, seed=seed, duration_s=DURATION_S)
    flown, timed = fly_to_lists(flight, settings)
    camera, gyro = flight.cameras["main"], flown.simulation.gyros["imu"]

    def sizes_of(flown, defects):
        sizes = camera_sizes(flown, camera.model_dump())
        lines = defects.get("vibration", {}).get("gyros.imu", {}).get("lines", [])
        for true in flight.flight.vibration:
            near = [e for e in lines if abs(e["frequency_hz"] - true.frequency_hz) < 0.2]
            measured = np.mean(near[0]["amplitude_arcsec"]) if near else 0.0
            sizes[f"{true.frequency_hz:g} Hz"] = measured / true.amplitude_arcsec
        if gyro.heated:
            slopes = gyro.heated.slopes_rad_s_per_c / ARCSEC
            learned = flown.calibrations[-1]["gyros"]["imu"]["bias_deg_h_per_c"]
            sizes["bias_deg_h_per_c"] = learned @ slopes / (slopes @ slopes)
        return sizes

    with tempfile.TemporaryDirectory() as folder:
        log = write_log(Path(folder, "flight.mcap"), settings, timed, flight.start_ns)
        peer = told(timed, settings, flown.simulation, camera, gyro)
        return score(flown, peer, log, settings, sizes_of)


def recorded(name):
    flight, truth = Recorded(DATA, name), RECORDED[name][1]
    given = flight.fly(), flight.told(), flight.log, flight.settings
    return score(*given, lambda flown, _: camera_sizes(flown, truth), name == "lens")


def broad_resets(path):
    rates, optical = broad_trial(path)
    return feed(
        BROAD_CONFIG, broad_packets(rates, optical, range(0, len(rates), 143))
    ).status.resets


def check(report, title, scores, wanted, has_fixed_error=False):
    """Errors and sizes are of all its flights together, and faults of the worst."""

    def rms(name):
        return np.sqrt(np.mean([getattr(each, name) ** 2 for each in scores]))

    def each_of(name):
        return [getattr(each, name) for each in scores]

    live, smoothed = rms("live"), rms("smoothed")
    figures = f"{live:.2f}″, told {rms('told'):.2f}″; smoothed {smoothed:.2f}″"
    report.note(title, f"{figures}, told {rms('told_smoothed'):.2f}″")
    report.check("  over the told filter", live / rms("told"), at_most=1.3)
    report.check("  the smoother, over the told one", smoothed / rms("told_smoothed"), at_most=1.3)
    report.check("  over the live filter", max(e.smoothed / e.live for e in scores), at_most=1)
    if not has_fixed_error:
        report.check("  mean NEES", np.mean(each_of("nees")), at_least=2, at_most=4.5)
        report.check("  the smoother's", np.mean(each_of("smoothed_nees")), at_least=2, at_most=4.5)
        wrong_s = max(each_of("wrong_s") + each_of("smoothed_wrong_s"))
        report.check("  longest over 6 sigma wrong", wrong_s, at_most=0.2, unit=" s")
        report.note("  the budget's error, over the true one", f"{rms('budget'):.2f}")
    report.check("  resets", sum(each_of("resets")), at_most=0)
    report.check("  tracking", 100 * min(each_of("tracking")), at_least=97, unit=" %")
    for key in scores[0].sizes:
        ratio = np.mean([each.sizes[key] for each in scores])
        report.check(f"  learned {key}, over the truth", ratio, at_least=0.75, at_most=1.25)
    report.note("  diagnosed", "; ".join(", ".join(each.found) or "none" for each in scores))
    if wanted is not None:
        report.check("  wrong diagnoses", sum(e.found != wanted for e in scores), at_most=0)


def main():
    parts = sys.argv[1:] or ["stars", "frames", "recorded", "broad"]
    report = Report(f"Real rigs: flights of {DURATION_S:g} s, with the config of `float`")
    wanted = {defect: [name] if name else [] for defect, (_, name, _) in DEFECTS.items()}
    with ProcessPoolExecutor() as pool:
        for output, seeds in (("stars", LIST_SEEDS), ("frames", FRAME_SEEDS)):
            defects = [*DEFECTS, "all"] * (output in parts)
            scores = pool.map(simulated, ((d, output, seed) for d in defects for seed in seeds))
            for defect in defects:
                own = [next(scores) for _ in seeds]
                check(report, f"{defect}, from {output}", own, wanted.get(defect))
        if not DATA.is_dir():
            report.note("the rest", f"skipped: there is no data at {DATA}")
            report.finish()
        names = [*RECORDED] * ("recorded" in parts)
        for name, own in zip(names, pool.map(recorded, names), strict=True):
            check(report, f"rig/{name}", [own], wanted.get(name.replace("-", " ")), name == "lens")
            stated = RECORDED[name][0]
            report.check(f"  over that set's {stated}″", own.live / stated, at_most=1.3)
            report.check(
                "  our told filter, over that", own.told / stated, at_least=0.9, at_most=1.1
            )
        if "broad" in parts:
            trials = sorted(DATA.glob("gyro/broad/*.npz"))
            label = f"resets in {len(trials)} BROAD trials, with a fix at 2 Hz"
            report.check(label, sum(pool.map(broad_resets, trials)), at_most=0)
    report.finish()


if __name__ == "__main__":
    main()
