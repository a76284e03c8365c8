"""Every fix of the flight, judged against a smoothed history.

So a frame is named even if it failed live: before the first fix, or with too few stars to solve.
"""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from rtattitude.arrays import Array, Floats
from rtattitude.geometry.camera import FOCAL
from rtattitude.ground.reconstruct.flight import Window
from rtattitude.ground.reconstruct.history import History
from rtattitude.ground.reconstruct.passes.findings import Findings
from rtattitude.ground.reconstruct.passes.frames import CAUTION, CameraModel, Named, name_stars
from rtattitude.ground.reconstruct.passes.star_measurements import (
    ACCOUNT_COLUMNS,
    add_to_account,
    as_steps,
)
from rtattitude.ground.reconstruct.passes.star_tracks import edit_tracks
from rtattitude.ground.reconstruct.records import STEP, UNKNOWN, in_time_order, joined, taken
from rtattitude.ground.reconstruct.workers import in_parallel
from rtattitude.navigation.fusion import GATE

# With a gate wider than this, a frame might yet be named from a better history.
_VAGUE_PX = 5.0


class Photo(NamedTuple):
    """One camera's frames in one window."""

    camera_model: CameraModel
    named: Named
    steps: Array  # one for each frame


class _Judged(NamedTuple):
    fixes: Array
    photos: dict[int, Photo]
    counts: list[Counter[str]]


class SecondPass:
    def __init__(self, history: History, findings: Findings) -> None:
        self._history, self._flight, self._findings = history, history.flight, findings
        self._cameras = list(self._flight.cameras.items())
        self.counts = [Counter[str]() for _ in self._flight.aiding]  # by rank
        self.accounts = [
            np.zeros((len(each.chart.stars), ACCOUNT_COLUMNS)) for _, each in self._cameras
        ]

    @property
    def could_gain_more(self) -> bool:
        """Whether frames have been won where the history was vague, and others there not."""
        total = sum(self.counts, Counter[str]())
        return total["vague_used"] > 0 and total["vague_unused"] > 0

    def fixes(self) -> Iterator[Array]:
        """Those of each window."""
        for fixes, photos, counts in in_parallel(self._judge, self._flight.windows()):
            for rank, (camera_model, named, steps) in photos.items():
                add_to_account(self.accounts[rank], named, steps, camera_model)
            for total, more in zip(self.counts, counts, strict=True):
                total.update(more)
            yield fixes

    def photo(self, rank: int, window: Window) -> Photo | None:
        lists = self._records(rank, window)
        if not len(lists):
            return None
        (name, camera), noise = self._cameras[rank], self._findings.noise(rank, window)
        line_time_s = self._flight.config.cameras[name].line_time_s
        mount = self._history.mount_of(camera.seat, window)
        camera_model = CameraModel(
            camera.lens, mount, camera.chart, camera.colour, line_time_s, *noise[:2]
        )
        carried, nodes = self._history.seen_by(camera.seat, window, lists["t_ns"])
        lenses = self._lenses(rank, window, lists, nodes)
        named = name_stars(lists, carried, lenses, self._flight.skies(*window[1:]), camera_model)
        steps = as_steps(named, camera_model, repeating_factor=edit_tracks(named, noise.white))
        steps["t_ns"], steps["rank"] = lists["t_ns"], rank
        steps["mount"] = self._history.mounts[window.number, rank]
        if not camera.seat.prior.k1:  # as in flight, what speaks only of a frozen lens is dropped
            steps["values"][:, FOCAL + bool(camera.seat.prior.log_focal) :] = 0.0
        return Photo(camera_model, named, steps)

    def _records(self, rank: int, window: Window) -> Array:
        rows, is_bad = self._flight.fixes(rank, window)
        is_bad &= bool(self._findings.noise(rank, window).is_noisy)
        is_bad |= self._findings.is_lie(rank, rows["t_ns"], window)
        return taken(rows, ~is_bad) if is_bad.any() else rows

    def _lenses(self, rank: int, window: Window, lists: Array, nodes: Array) -> Floats:
        own = np.flatnonzero(nodes["rank"] == rank)
        if not len(own):
            return np.tile(self._history.lenses[window.number, rank], (len(lists), 1))
        near = own[np.searchsorted(nodes["t_ns"][own], lists["t_ns"]).clip(max=len(own) - 1)]
        return np.hstack([nodes["lens"][near], nodes["lens_variance"][near]])

    def _judge(self, window: Window) -> _Judged:
        earlier, judged = self._findings.fixes_in(window), _Judged(np.empty(0, STEP), {}, [])
        parts = [judged.fixes]
        for rank in range(len(self.counts)):
            counts, used = Counter[str](), judged.fixes
            if rank >= len(self._cameras):
                counts["offered"], used = self._tracked(rank, window)
            elif photo := self.photo(rank, window):
                judged.photos[rank], is_used = photo, photo.steps["stars"] > 0
                is_vague = photo.named.frames["gate_px"] > _VAGUE_PX
                counts["vague_used"] = (is_vague & is_used).sum()
                counts["vague_unused"] = (is_vague & ~is_used).sum()
                counts["offered"], used = len(is_used), taken(photo.steps, is_used)
            # What the first pass believed stands, such as a list that it pooled from many.
            is_kept = (earlier["rank"] == rank) & ~np.isin(earlier["t_ns"], used["t_ns"])
            parts += [used, taken(earlier, is_kept)]
            counts["used"] = len(used) + is_kept.sum()
            counts["recovered"] = np.isin(
                used["t_ns"], self._findings.failed_in(rank, window)
            ).sum()
            judged.counts.append(counts)
        return judged._replace(fixes=in_time_order(joined(parts)))

    def _tracked(self, rank: int, window: Window) -> tuple[int, Array]:
        """How many a tracker sent, and those that agree with the history."""
        rows = self._records(rank, window)
        steps = np.zeros(len(rows), STEP)
        if not len(rows):
            return 0, steps
        seat = self._flight.seats[rank]
        mount = Rotation.from_quat(self._history.mount_of(seat, window))
        carried, _ = self._history.seen_by(seat, window, rows["t_ns"])
        body = Rotation.from_quat(rows["q"]) * mount.inv()
        design = mount.as_matrix().T / rows["sigma_rad"][..., None]
        steps["t_ns"], steps["rank"], steps["q"] = rows["t_ns"], rank, body.as_quat()
        steps["rows"][:, :3, :3], steps["mount"] = design, self._history.mounts[window.number, rank]

        misses = design @ (Rotation.from_quat(carried["q"]).inv() * body).as_rotvec()[..., None]
        spread = np.eye(3) + CAUTION * design @ carried["covariance"] @ design.mT
        nis = (misses * np.linalg.solve(spread, misses)).sum(axis=(1, 2))
        return len(rows), taken(steps, (nis <= GATE) & (carried["flags"] & UNKNOWN == 0))
