"""One flight from its records to a history, by one of the methods."""

import logging
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from rtattitude.arrays import Array
from rtattitude.formats.progress import progress_bar
from rtattitude.ground.reconstruct.flight import Flight
from rtattitude.ground.reconstruct.history import History
from rtattitude.ground.reconstruct.inputs.gyro_track import GyroTrack
from rtattitude.ground.reconstruct.methods import alternatives
from rtattitude.ground.reconstruct.methods.drift import DRIFT, drifts_of
from rtattitude.ground.reconstruct.outputs.learned import learned_of
from rtattitude.ground.reconstruct.outputs.rows import Finished
from rtattitude.ground.reconstruct.passes.findings import Findings
from rtattitude.ground.reconstruct.passes.first_pass import FirstPass
from rtattitude.ground.reconstruct.passes.second_pass import SecondPass
from rtattitude.ground.reconstruct.passes.smoother import ROUNDS, Smoother
from rtattitude.ground.reconstruct.request import Method, Reconstruction
from rtattitude.ground.reconstruct.spool import Scratch
from rtattitude.mekf.records import NEVER_NS
from rtattitude.service.sensors import rig_of

_MOST_PASSES = 4

log = logging.getLogger(__name__)


@dataclass
class Tallies:
    """Over all the flights. The first four are by a sensor's rank."""

    fixes: dict[int, Counter[str]] = field(default_factory=dict)
    stars: dict[int, Array] = field(default_factory=dict)  # a camera's `STAR_SUMS`
    reasons: dict[int, str] = field(default_factory=dict)
    learned: dict[int, str] = field(default_factory=dict)
    edited_samples: int = 0
    filled_samples: int = 0
    window_s: float | None = None


def solve(
    flight: Flight,
    request: Reconstruction,
    instrument: str | None,
    scratch: Scratch,
    tallies: Tallies,
) -> Finished | None:
    """None if it has no attitude. The drift is that of `instrument`."""
    track, findings = GyroTrack(flight, scratch), Findings(flight, scratch)
    with progress_bar("Filtering", len(flight)) as advance:
        FirstPass(flight, track, findings).run(advance)
    noise_models = track.finish(findings.calibration.as_made)
    tallies.reasons |= findings.reasons
    if findings.last:
        tallies.learned |= dict(learned_of(flight, findings.last))
    tallies.edited_samples += track.edited
    tallies.filled_samples += track.filled
    if request.method is Method.ONBOARD:
        with progress_bar("Following the live attitude", len(flight)) as advance:
            history = alternatives.onboard(flight, track.samples, scratch, advance)
        return (
            Finished(history, [], np.empty(0, DRIFT), track.setups) if len(history.nodes) else None
        )
    if not len(findings):
        return None

    history = _smoothed(
        Smoother(flight, track.samples, noise_models, findings.calibration, scratch),
        flight,
        findings,
        tallies,
    )
    if request.method is not Method.SMOOTHER:
        window_s = tallies.window_s = (
            tallies.window_s or request.window_s or alternatives.best_window_s(history)
        )
        with progress_bar(f"Fitting windows of {window_s:.3g} s", len(flight)) as advance:
            if request.method is Method.GYRO_FIT:
                history = alternatives.gyro_fit(history, window_s, scratch, advance)
            else:
                second = SecondPass(history, findings)
                history = alternatives.photographic(history, second, window_s, scratch, advance)
    return Finished(history, findings.disputes, _drifts(history, instrument), track.setups)


def _smoothed(smoother: Smoother, flight: Flight, findings: Findings, tallies: Tallies) -> History:
    with progress_bar("Smoothing", ROUNDS * len(flight)) as advance:
        history = smoother.smooth(map(findings.fixes_in, flight.windows()), advance)
    used = 0
    for _ in range(_MOST_PASSES):
        rough, second = history, SecondPass(history, findings)
        with progress_bar("Naming the stars again, and smoothing", ROUNDS * len(flight)) as advance:
            history = smoother.smooth(second.fixes(), advance)
        rough.close()
        before, used = used, sum(each["used"] for each in second.counts)
        if used <= before or not second.could_gain_more:
            break
    for rank, counts in enumerate(second.counts):
        tallies.fixes.setdefault(rank, Counter()).update(counts)
    for rank, sums in enumerate(second.sums):
        tallies.stars.setdefault(rank, np.zeros_like(sums)).view(float)[:] += sums.view(float)
    return history


def _drifts(history: History, instrument: str | None) -> Array:
    flight, config, parts = history.flight, history.flight.config, [np.empty(0, DRIFT)]
    given = config.instruments[instrument].fiducials if instrument else None
    if not (instrument and given and (rig := rig_of(config, instrument))):
        return parts[0]
    camera, span_ns = flight.cameras[given.camera], round(given.smooth_s * 1e9)
    stop_ns = -NEVER_NS
    for number, start_ns, end_ns in flight.windows():
        # Each span is taken whole, with the first window that it overlaps.
        first_ns = max(start_ns // span_ns * span_ns, stop_ns)
        stop_ns = -(-end_ns // span_ns) * span_ns
        lists = flight.records(flight.aiding[camera.number], first_ns, stop_ns)
        lists = lists[lists["stacked"] == 0]
        lens = camera.lens_at(history.ends["mean"][number, camera.number])
        if len(lists) and len(found := drifts_of(lists, rig, lens, span_ns)):
            parts.append(found)
    if len(parts) == 1:
        log.warning(
            "two of the fiducial lights of instruments.%s were never seen together", instrument
        )
    return np.concatenate(parts)
