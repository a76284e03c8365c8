"""Every fix of the flight, judged against a smoothed history by the live filter's own models.

So a frame is named even if it failed live: before the first fix, or with too few stars to solve.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Array, in_time_order, joined, taken
from rtattitude.ground.reconstruct.flight import Window
from rtattitude.ground.reconstruct.history import History
from rtattitude.ground.reconstruct.passes.census import Census
from rtattitude.ground.reconstruct.passes.findings import Findings
from rtattitude.ground.reconstruct.passes.frames import Frames, linearise_frames, name_frames
from rtattitude.ground.reconstruct.passes.star_tracks import STAR_SUMS, add_to_sums, edit_tracks
from rtattitude.mekf import tuning
from rtattitude.mekf.forward import STEP, as_steps
from rtattitude.mekf.update import nis_against
from rtattitude.sensors.aiding import layout_of

# With a gate wider than this, a frame might yet be named from a better history.
_VAGUE_PX = 5.0


class Judged(NamedTuple):
    """One sensor's fixes in one window."""

    steps: Array
    is_used: Array
    frames: Frames | None = None  # if it is a camera


class SecondPass:
    def __init__(self, history: History, findings: Findings) -> None:
        self._history, self._flight, self._findings = history, history.flight, findings
        self._states = layout_of(findings.calibration.smoothed_sensors()).states

    def fixes(self, windows: Iterable[Window], census: Census) -> Iterator[Array]:
        """Those of each window. Once all are taken, they are in `census`."""
        sums = [
            np.zeros(len(each.chart.stars), STAR_SUMS) for each in self._flight.cameras.values()
        ]
        for window in windows:
            fixes, by_rank = self._judge_all(window)
            for rank, (judged, counts) in enumerate(by_rank):
                if judged.frames:
                    add_to_sums(sums[rank], judged.frames, judged.is_used)
                census.counts[rank].update(counts)
            for rank in range(len(by_rank), len(self._flight.sensors)):
                census.counts[rank]["used"] += int(np.count_nonzero(fixes["rank"] == rank))
            yield fixes
        for rank, own in enumerate(sums):
            census.stars[rank] = (seen := np.flatnonzero(own["seen"])), own[seen]

    def judge(self, rank: int, window: Window) -> Judged:
        rows, is_bad = self._flight.fixes(rank, window)
        noise, sensor = self._findings.noise(rank, window), self._flight.sensors[rank]
        is_bad = is_bad & bool(noise.is_noisy) | self._findings.is_lie(rank, rows["t_ns"])
        if not len(rows := taken(rows, ~is_bad) if is_bad.any() else rows):
            return Judged(np.empty(0, STEP), np.empty(0, bool))
        (estimates, is_known), frames = self._history.local(rank, window, rows["t_ns"]), None
        estimates["jitter_s2"], estimates["scatter2"] = noise.jitter_s2, noise.scatter2
        if rank < len(self._flight.cameras):
            camera = list(self._flight.cameras.values())[rank]
            estimates["jitter_s2"] += rows["stamp_s2"]
            exposures_s = rows["exposure_s"] * (rows["stacked"] == 0)
            self._history.follow_exposures(estimates, rows["t_ns"], exposures_s, camera.readout_ns)
            model = camera.model(noise.white, noise.repeating_px2)
            frames = name_frames(rows, estimates, is_known, model, self._flight.skies(*window[1:]))
            stars = linearise_frames(frames, edit_tracks(frames))
            steps, is_known = as_steps(frames.measurements, rows["t_ns"], rank, stars), stars > 0
        else:
            self._history.follow_exposures(estimates, rows["t_ns"], np.zeros(len(rows)), 0)
            steps = as_steps(sensor.measure(rows, estimates), rows["t_ns"], rank)
        is_used = is_known & (nis_against(steps, estimates, self._states[rank]) <= tuning.NIS_GATE)
        return Judged(steps, is_used, frames)

    def _judge_all(self, window: Window) -> tuple[Array, list[tuple[Judged, Counter[str]]]]:
        earlier, parts, by_rank = self._findings.fixes_in(window), [], []
        for rank in range(self._flight.precise):
            steps, is_used, frames = judged = self.judge(rank, window)
            # What the first pass believed stands, such as a list that it pooled from many.
            used_ns, failed_ns = steps["t_ns"][is_used], self._findings.failed_in(rank, window)
            is_kept = (earlier["rank"] == rank) & ~np.isin(earlier["t_ns"], used_ns)
            parts += [steps if is_used.all() else taken(steps, is_used), taken(earlier, is_kept)]
            is_vague = frames.gates_px > _VAGUE_PX if frames else np.zeros_like(is_used)
            counts = Counter(
                offered=len(steps),
                used=len(used_ns) + is_kept.sum(),
                recovered=np.isin(used_ns, failed_ns).sum(),
                vague_used=(is_vague & is_used).sum(),
                vague_unused=(is_vague & ~is_used).sum(),
            )
            by_rank.append((judged, counts))
        coarse = taken(earlier, earlier["rank"] >= self._flight.precise)
        parts = list(filter(len, [*parts, coarse])) or [coarse]
        return in_time_order(parts[0] if len(parts) == 1 else joined(parts)), by_rank
