"""Runs every kernel that a config needs, so that none is first loaded or compiled in flight."""

import gc
import json
import os
import subprocess
import sys
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

from rtattitude.compiler.kernel import NotCompiled, only_cached_kernels
from rtattitude.config.settings import CameraConfig, Config
from rtattitude.formats.stored import index_cache
from rtattitude.service import exercises
from rtattitude.service.offline import build_actors
from rtattitude.service.sensors import lens_of
from rtattitude.starid.chart import Scale
from rtattitude.threads import cores

_FORWARD, _BACKWARD, _CHECK = "forward", "backward", "check"


class _Needs(NamedTuple):
    """As much of a config as decides which kernels it calls."""

    camera: dict[str, Any] | None  # the size of its first
    cameras: int
    has_coarse: bool

    @classmethod
    def of(cls, config: Config) -> "_Needs":
        first = next(iter(config.cameras.values()), None)
        size = first.model_dump(include={"width_px", "height_px", "fov_deg"}) if first else None
        return cls(size, len(config.cameras), bool(config.coarse))

    def jobs(self) -> list[Callable[[], None]]:
        """Two compilers begin at the two ends, and each finds what the other has kept.

        Neighbours share the most. The filter is at one end, so that it is ready for the camera's
        flights.
        """
        jobs: list[Callable[[], None]] = [exercises.stand] * self.has_coarse
        jobs.append(partial(exercises.fly, None, is_blind=False))
        if self.camera:
            camera = CameraConfig(**self.camera, line_time_s=1e-6)
            jobs += exercises.find_points, exercises.correct_skew, exercises.stack_frames
            jobs.append(exercises.find_streaks)
            jobs += (partial(exercises.fly, camera, is_blind) for is_blind in (True, False))
            jobs.append(partial(exercises.identify, camera, self.cameras > 1))
        return jobs


def warm_up(config: Config) -> None:
    needs = _Needs.of(config)
    try:
        _run(needs, _CHECK)
    except NotCompiled:
        # The compiler never gives back its 300 MB.
        _run_elsewhere(needs, [_FORWARD, _BACKWARD][: cores() if needs.camera else 1])
        _run(needs, _FORWARD)


def fill_caches(config: Config) -> bool:
    """Whether a later process will find all that it needs there."""
    build_actors(config)
    warm_up(config)
    scales = (Scale.of(lens_of(each)) for each in config.cameras.values())
    return all(map(index_cache.is_kept, scales)) and _run_elsewhere(_Needs.of(config), [_CHECK])


def _run(needs: _Needs, how: str) -> None:
    with ExitStack() as stack:
        if how == _CHECK:
            stack.enter_context(only_cached_kernels())
        for job in needs.jobs()[:: -1 if how == _BACKWARD else 1]:
            job()


def _run_elsewhere(needs: _Needs, ways: list[str]) -> bool:
    """Whatever fails there fails again here, where it can be seen."""
    with ExitStack() as stack:
        children = []
        for how in ways:
            command = [sys.executable, "-P", "-m", __name__, json.dumps(needs), how]
            children.append(
                stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            )
            stack.callback(children[-1].kill)
        statuses = [each.wait() for each in children]
    return not any(statuses)


if __name__ == "__main__":
    gc.set_threshold(50_000)  # a compiler makes many objects
    os.environ["NUMBA_DISABLE_ERROR_MESSAGE_HIGHLIGHTING"] = "1"  # it colours each failed guess
    _run(_Needs(*json.loads(sys.argv[1])), sys.argv[2])
    os._exit(0)  # and freeing them would take seconds
