"""One flight from its records to a history, by one of the methods."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array
from rtattitude.formats.progress import progress_bar
from rtattitude.ground.reconstruct.flight import Flight, Window
from rtattitude.ground.reconstruct.history import History
from rtattitude.ground.reconstruct.inputs.gyro_track import GyroTrack
from rtattitude.ground.reconstruct.methods import alternatives
from rtattitude.ground.reconstruct.methods.drift import DRIFT, drifts_of
from rtattitude.ground.reconstruct.outputs.learned import learned_of
from rtattitude.ground.reconstruct.outputs.rows import Finished
from rtattitude.ground.reconstruct.passes.census import Census
from rtattitude.ground.reconstruct.passes.findings import Findings
from rtattitude.ground.reconstruct.passes.first_pass import FirstPass
from rtattitude.ground.reconstruct.passes.joining import ROUNDS, smoothed
from rtattitude.ground.reconstruct.passes.second_pass import SecondPass
from rtattitude.ground.reconstruct.passes.smoother import PieceSteps, Smoother
from rtattitude.ground.reconstruct.pieces.runner import Runner, Task
from rtattitude.ground.reconstruct.pieces.scratch import Scratch
from rtattitude.ground.reconstruct.pieces.spool import Spool
from rtattitude.ground.reconstruct.request import Method, Reconstruction
from rtattitude.mekf.records import NEVER_NS
from rtattitude.service.sensors import rig_of

_MOST_PASSES = 4

log = logging.getLogger(__name__)


@dataclass
class Tallies:
    """Over all the flights. The dictionaries are by a sensor's rank."""

    census: Census = field(default_factory=Census)
    reasons: dict[int, str] = field(default_factory=dict)
    learned: dict[int, str] = field(default_factory=dict)
    edited_samples: int = 0
    filled_samples: int = 0
    window_s: float | None = None


class _Filtered(NamedTuple):
    flight: Flight  # with its clocks
    findings: Findings
    samples: Spool
    noise_models: Array
    setups: list[str]
    edited: int
    filled: int


def solve(
    flight: Flight,
    request: Reconstruction,
    instrument: str | None,
    runner: Runner,
    tallies: Tallies,
) -> Finished | None:
    """None if it has no attitude. The drift is that of `instrument`."""
    scratch = runner.scratch
    filtered = runner.here(f"{flight.name}-filtered", partial(_filtered, flight, scratch))
    flight, findings, samples, noise_models, setups, *_ = filtered
    tallies.reasons |= findings.reasons
    if findings.last:
        tallies.learned |= dict(learned_of(flight, findings.last))
    tallies.edited_samples += filtered.edited
    tallies.filled_samples += filtered.filled
    if request.method is Method.ONBOARD:
        with progress_bar("Following the live attitude", len(flight)) as advance:
            history = alternatives.onboard(flight, samples, scratch, advance)
        return Finished(history, [], np.empty(0, DRIFT), setups) if len(history.nodes) else None
    if not len(findings):
        return None

    smoother = Smoother(flight, samples, noise_models, findings.calibration, scratch)
    history, census = _best_history(smoother, findings, runner)
    tallies.census.add(census)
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
    return Finished(history, findings.disputes, _drifts(history, instrument), setups)


def _filtered(flight: Flight, scratch: Scratch) -> _Filtered:
    track, findings = GyroTrack(flight, scratch), Findings(flight, scratch)
    with progress_bar("Filtering", len(flight)) as advance:
        FirstPass(flight, track, findings).run(advance)
    models = track.finish(findings.calibration.as_made)
    return _Filtered(
        flight, findings, track.samples, models, track.setups, track.edited, track.filled
    )


def _best_history(smoother: Smoother, findings: Findings, runner: Runner) -> tuple[History, Census]:
    """From the first pass's fixes, and then from all that each history in turn can name."""
    flight, used = smoother.flight, 0

    def smooth(
        title: str, name: str, work: Callable[..., tuple[PieceSteps, Census]], context: object
    ) -> tuple[History, Census]:
        def coming() -> Iterator[PieceSteps]:
            for steps, own in runner.each(
                Task(partial(work, piece=piece), context, f"{name}-steps-{k}")
                for k, piece in enumerate(flight.pieces())
            ):
                census.add(own)
                yield steps

        census = Census()
        with progress_bar(title, ROUNDS * len(flight)) as advance:
            return smoothed(smoother, coming(), runner, name, advance), census

    history, census = smooth("Smoothing", f"{flight.name}-rough", _vetted, (smoother, findings))
    for number in range(_MOST_PASSES):
        rough, title = history, "Naming the stars again, and smoothing"
        context = smoother, SecondPass(rough, findings)
        history, census = smooth(title, f"{flight.name}-pass{number}", _named, context)
        rough.discard()
        before, used = used, census.total["used"]
        if used <= before or not census.could_gain_more:
            break
    for rank in range(flight.precise, len(flight.sensors)):
        census.counts[rank]["offered"] = findings.offered[rank]
    return history, census


def _vetted(context: tuple[Smoother, Findings], piece: list[Window]) -> tuple[PieceSteps, Census]:
    smoother, findings = context
    return smoother.steps_of(piece, map(findings.fixes_in, piece)), Census()


def _named(context: tuple[Smoother, SecondPass], piece: list[Window]) -> tuple[PieceSteps, Census]:
    (smoother, second), census = context, Census()
    return smoother.steps_of(piece, second.fixes(piece, census)), census


def _drifts(history: History, instrument: str | None) -> Array:
    flight, config, parts = history.flight, history.flight.config, [np.empty(0, DRIFT)]
    given = config.instruments[instrument].fiducials if instrument else None
    if not (instrument and given and (rig := rig_of(config, instrument))):
        return parts[0]
    camera, span_ns = flight.cameras[given.camera], round(given.smooth_s * 1e9)
    stop_ns = -NEVER_NS
    for window in flight.windows():
        # Each span is taken whole, with the first window that it overlaps.
        first_ns = max(window.start_ns // span_ns * span_ns, stop_ns)
        stop_ns = -(-window.end_ns // span_ns) * span_ns
        lists = flight.records(flight.aiding[camera.number], first_ns, stop_ns)
        lists = lists[lists["stacked"] == 0]
        lens = camera.lens_at(history.end_of(window, camera.number)["mean"])
        if len(lists) and len(found := drifts_of(lists, rig, lens, span_ns)):
            parts.append(found)
    if len(parts) == 1:
        log.warning(
            "two of the fiducial lights of instruments.%s were never seen together", instrument
        )
    return np.concatenate(parts)
