"""Runs every kernel that a config needs, so that none is first loaded or compiled in flight."""

import gc
import json
import subprocess
import sys
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

from rtattitude.compiled import NotCompiled, only_cached_kernels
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
        """Neighbours share the most, since two compilers begin at the two ends."""
        camera = CameraConfig(**self.camera, line_time_s=1e-6) if self.camera else None
        jobs: list[Callable[[], None]] = [exercises.stand] * self.has_coarse
        jobs.append(partial(exercises.fly, camera, is_blind=False))
        if camera:
            jobs.append(partial(exercises.fly, camera, is_blind=True))
            jobs.append(partial(exercises.identify, camera, self.cameras > 1))
            jobs.append(exercises.find_stars_each_way)
        return jobs


def warm_up(config: Config) -> None:
    needs = _Needs.of(config)
    try:
        _run(needs, _CHECK)
    except NotCompiled:
        # The compiler never gives back its 300 MB. And a kernel that has just been compiled can
        # differ in its last bits from the same one loaded, and so a first replay from the rest.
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
    _run(_Needs(*json.loads(sys.argv[1])), sys.argv[2])
