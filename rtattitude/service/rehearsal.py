"""Runs a made-up second of flight through spare actors, so that every kernel is ready."""

from collections.abc import Iterator

import numpy as np

from rtattitude.bus.packets import FramePacket, GpsPacket, GyroPacket, Message, TrackerPacket
from rtattitude.config.settings import (
    CameraSettings,
    Config,
    GyroSettings,
    SensorSettings,
    TrackerSettings,
)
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


def rehearse(config: Config) -> None:
    cameras = {
        "spare": camera.model_copy(update={"mount": list(DEFAULT_MOUNT)})
        for camera in list(config.cameras.values())[:1]
    }
    spare = Config(
        cameras=cameras,
        gyros={"spare": GyroSettings(arw_deg_rth=0.01, bias_deg_h=1.0)},
        trackers={"spare": TrackerSettings()},
        gps={"spare": SensorSettings()},
    )
    for _ in run_offline(build_actors(spare), _flight(cameras.get("spare"))):
        pass


def _flight(camera: CameraSettings | None) -> Iterator[Message]:
    """At rest, with the body's axes along the ICRS's, too high for refraction."""
    frame = camera and _frame(camera)
    yield GpsPacket(t_ns=_START_NS, lat_deg=0.0, lon_deg=0.0, height_m=1e5).on("gps/spare")
    # The first fix comes before the gyro's first sample, so that extrapolation runs too.
    for t_ns in range(_START_NS, _START_NS + 5 * _STEP_NS, _STEP_NS):
        if frame:
            yield frame.model_copy(update={"t_ns": t_ns}).on("frame/spare")
        tracker = TrackerPacket(t_ns=t_ns + 1, q=list(IDENTITY), sigma_rad=(1e-3, 1e-3, 1e-3))
        yield tracker.on("tracker/spare")
        yield GyroPacket(t_ns=[t_ns + _STEP_NS], rate_rad_s=[[0.0, 0.0, 0.0]]).on("gyro/spare")


def _frame(camera: CameraSettings) -> FramePacket:
    pose = Pose(DEFAULT_MOUNT, sensors.lens_of(camera))
    view = stars_in_view(
        sensors.index_of(camera).chart, geocentric_sky(_START_NS), pose, -6.0, _STARS
    )
    image = np.zeros((camera.height_px, camera.width_px), np.uint8)
    for rank, (x, y) in enumerate(view[:, PAIR_X : PAIR_Y + 1]):
        rows, columns = np.ogrid[round(y) - 4 : round(y) + 5, round(x) - 4 : round(x) + 5]
        image[rows, columns] = (250 - 5 * rank) * np.exp(
            -((columns - x) ** 2 + (rows - y) ** 2) / 2
        )
    return FramePacket(
        t_ns=_START_NS,
        exposure_s=0.01,
        width_px=camera.width_px,
        height_px=camera.height_px,
        dtype="u8",
        pixels=image.tobytes(),
    )
