"""Runs a made-up second of flight through spare actors, so that every kernel is ready."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack

import numpy as np

from rtattitude.bus.packets import (
    FramePacket,
    GpsPacket,
    GyroPacket,
    Message,
    StarsPacket,
    TrackerPacket,
)
from rtattitude.compiled import NotCompiled, only_cached_kernels
from rtattitude.config.settings import (
    CameraSettings,
    Config,
    GyroSettings,
    SensorSettings,
    TrackerSettings,
)
from rtattitude.finding.finder import Finder
from rtattitude.finding.pixels import as_pixels
from rtattitude.geometry.camera import DEFAULT_MOUNT
from rtattitude.geometry.quaternion import IDENTITY
from rtattitude.identify.pose import PAIR_X, PAIR_Y, Pose
from rtattitude.identify.view import stars_in_view
from rtattitude.service import sensors
from rtattitude.service.offline import build_actors, run_offline
from rtattitude.sky.observer import geocentric_sky

_START_NS = 1_800_000_000 * 10**9
_STEP_NS = 100_000_000
_STARS = 30
_FINDER = "finder"


def rehearse(config: Config) -> None:
    """Load every kernel that this config's actors will call, compiling those that need it."""
    camera = next(iter(config.cameras.values()), None)
    camera = camera and camera.model_copy(update={"mount": list(DEFAULT_MOUNT), "device": None})
    try:
        with only_cached_kernels():
            _fly(camera, with_frames=True)
    except NotCompiled:
        _compile_elsewhere(camera)
        _fly(camera, with_frames=True)


def _compile_elsewhere(camera: CameraSettings | None) -> None:
    """The compiler never gives back its 300 MB, and two processes finish sooner than one."""
    jobs = [camera.model_dump_json(), _FINDER] if camera else [""]
    with ExitStack() as stack:
        children = []
        for job in jobs:
            # Whatever fails there fails again here, where it can be seen.
            command = [sys.executable, "-P", "-m", __name__, job]
            children.append(
                stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            )
            stack.callback(children[-1].kill)
        for child in children:
            child.wait()


def _compile_here(job: str) -> None:
    if job == _FINDER:
        finder, pixels = Finder(1), as_pixels(np.zeros((64, 64), np.uint8))
        finder.search_frame(pixels)
        finder.search_windows(pixels, np.zeros((1, 2)), 1)
    else:
        _fly(CameraSettings.model_validate_json(job) if job else None, with_frames=False)


def _fly(camera: CameraSettings | None, with_frames: bool) -> None:
    spare = Config(
        cameras={"spare": camera} if camera else {},
        gyros={"spare": GyroSettings(arw_deg_rth=0.01, bias_deg_h=1.0)},
        trackers={"spare": TrackerSettings()},
        gps={"spare": SensorSettings()},
    )
    seen = _stars(camera) if camera else None
    sight = _frame(camera, seen) if camera and seen and with_frames else seen
    for _ in run_offline(build_actors(spare), _flight(sight)):
        pass


def _flight(sight: FramePacket | StarsPacket | None) -> Iterator[Message]:
    """At rest, with the body's axes along the ICRS's, too high for refraction."""
    yield GpsPacket(t_ns=_START_NS, lat_deg=0.0, lon_deg=0.0, height_m=1e5).on("gps/spare")
    # The first fix comes before the gyro's first sample, so that extrapolation runs too.
    for t_ns in range(_START_NS, _START_NS + 5 * _STEP_NS, _STEP_NS):
        if sight:
            topic = "frame/spare" if isinstance(sight, FramePacket) else "stars/spare"
            yield sight.model_copy(update={"t_ns": t_ns}).on(topic)
        tracker = TrackerPacket(t_ns=t_ns + 1, q=list(IDENTITY), sigma_rad=(1e-3, 1e-3, 1e-3))
        yield tracker.on("tracker/spare")
        yield GyroPacket(t_ns=[t_ns + _STEP_NS], rate_rad_s=[[0.0, 0.0, 0.0]]).on("gyro/spare")


def _stars(camera: CameraSettings) -> StarsPacket:
    pose, sky = Pose(DEFAULT_MOUNT, sensors.lens_of(camera)), geocentric_sky(_START_NS)
    view = stars_in_view(sensors.index_of(camera).chart, sky, pose, -6.0, _STARS)
    return StarsPacket(
        t_ns=_START_NS,
        exposure_s=0.01,
        x_px=view[:, PAIR_X].tolist(),
        y_px=view[:, PAIR_Y].tolist(),
        flux=[250.0 - 5 * rank for rank in range(len(view))],
        guided=False,
    )


def _frame(camera: CameraSettings, stars: StarsPacket) -> FramePacket:
    image = np.zeros((camera.height_px, camera.width_px), np.uint8)
    for x, y, peak in zip(stars.x_px, stars.y_px, stars.flux, strict=True):
        rows, columns = np.ogrid[round(y) - 4 : round(y) + 5, round(x) - 4 : round(x) + 5]
        image[rows, columns] = peak * np.exp(-((columns - x) ** 2 + (rows - y) ** 2) / 2)
    return FramePacket(
        t_ns=_START_NS,
        exposure_s=stars.exposure_s,
        width_px=camera.width_px,
        height_px=camera.height_px,
        dtype="u8",
        pixels=image.tobytes(),
    )


if __name__ == "__main__":
    _compile_here(sys.argv[1])
