"""A day of `real-rig` with each coarse sensor, and a fault every ten minutes, through the core. Is
memory flat, and the covariance sound? The simulator has its own process, so the memory is ours.
"""

import itertools
import multiprocessing
import sys

import msgpack
import numpy as np
import psutil
from rtattitude.sim.score import Score
from rtattitude.sim.simulation import Simulation

from benchmarks.report import Report
from rtattitude.bus.packets import AttitudePacket, TruthPacket, decode
from rtattitude.service.offline import Core, build_actors
from tests.support.coarse import EACH_KIND
from tests.support.flights import config, scenario

FAULTS = [
    {"kind": "blind", "duration_s": 300.0},
    {"kind": "dead", "sensor": "imu", "duration_s": 30.0},
    {"kind": "random_bytes", "share": 0.2, "duration_s": 60.0},
    {"kind": "glitches", "duration_s": 60.0},
    {"kind": "frozen", "duration_s": 60.0},
    {"kind": "reordered", "share": 0.2, "duration_s": 60.0},
    {"kind": "reboot", "sensor": "imu", "duration_s": 5.0},
    {"kind": "bad_stamp", "by_s": 1e8, "duration_s": 5.0},
    {"kind": "stuck", "axis": 1, "duration_s": 30.0},
    {"kind": "gps_jump", "up_m": -30e3, "duration_s": 60.0},
    {"kind": "broker_down", "duration_s": 20.0},
]


def send(flight, pipe):
    timed = Simulation(flight).messages()
    while batch := list(itertools.islice(timed, 2_000)):
        pipe.send(batch)
    pipe.send([])


def main(hours=24):
    starts_s = range(300, hours * 3600 - 600, 600)
    flight = scenario(
        "real-rig",
        EACH_KIND,
        duration_s=hours * 3600.0,
        cameras={"main": {"output": "stars", "rate_hz": 1.0}},
        gyros={"imu": {"samples_per_packet": 40}},
        faults=[f | {"start_s": t} for t, f in zip(starts_s, itertools.cycle(FAULTS))],
    )
    ours, theirs = multiprocessing.Pipe()
    multiprocessing.Process(target=send, args=(flight, theirs), daemon=True).start()
    actors = build_actors(config(**EACH_KIND))
    core, score, nees, memory_mb = Core(actors), Score(), [], []
    unsound = wrong = longest_wrong = worst_s = tracking = total = 0
    while batch := ours.recv():
        for arrival_s, message in batch:
            if arrival_s >= 3600 * (len(nees) + 1):
                nees.append(score.mean_nees)
                # Less mapped files: pages of the star index come in as the sky turns.
                memory = psutil.Process().memory_info()
                memory_mb.append((memory.rss - memory.shared) / 1e6)
                score = Score()
            if message.topic == "truth":
                score.add(decode(TruthPacket, message.payload))
            for topic, payload in core.answers(message):
                if topic != "attitude":
                    continue
                packet = AttitudePacket.model_construct(**msgpack.unpackb(payload))
                covariance = np.reshape(packet.cov_rad2, (3, 3))
                unsound += (covariance != covariance.T).any() or np.linalg.eigvalsh(covariance)[
                    0
                ] <= 0
                total, tracking = total + 1, tracking + (packet.mode == "tracking")
                if packet.mode == "tracking":
                    score.add(packet)
                    sigmas = (
                        np.radians(abs(score.error_arcsec) / 3600) / covariance.diagonal() ** 0.5
                    )
                wrong = wrong + 1 if packet.mode == "tracking" and sigmas.max() > 6 else 0
                if wrong > longest_wrong:
                    longest_wrong, worst_s = wrong, arrival_s

    report = Report(f"{hours} hours, with {len(flight.faults)} faults")
    report.note("attitudes, and the share tracking", f"{total}, {tracking / total:.1%}")
    report.note(
        "memory after two hours, and at the end",
        f"{memory_mb[1]:.1f}, {memory_mb[hours - 1]:.1f} MB",
    )
    report.check("growth", memory_mb[hours - 1] - memory_mb[1], at_most=5, unit=" MB")
    report.check("covariances not symmetric and positive", unsound, at_most=0)
    report.check("the lowest hour's mean NEES, while tracking", min(nees), at_least=1.5)
    report.check("the highest hour's", max(nees), at_most=4.5)
    report.check(
        "longest time tracking while 6 sigma wrong", longest_wrong * 0.2, at_most=1, unit=" s"
    )
    report.note("  that was at", f"{worst_s:.0f} s")
    report.check("crashes", sum(actor.health().restarts for actor in actors), at_most=0)
    report.finish()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
