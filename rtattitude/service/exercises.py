"""Made-up data that takes the service through every kernel."""

from collections.abc import Iterator

import numpy as np

from rtattitude.bus.coarse_packets import AccelerometerPacket, BearingPacket, HeadingPacket
from rtattitude.bus.packets import GpsPacket, GyroPacket, Message, StarsPacket, TrackerPacket
from rtattitude.config.coarse import AccelerometerConfig, HeadingConfig, SunSensorConfig
from rtattitude.config.settings import (
    CameraConfig,
    Config,
    GpsConfig,
    GyroConfig,
    InstrumentSettings,
    SiteSettings,
    TrackerConfig,
)
from rtattitude.detection.centroids.fitter import Fitter
from rtattitude.detection.centroids.model_fit import CentroidMethod
from rtattitude.detection.centroids.skew import SkewCorrection
from rtattitude.detection.finder import Finder
from rtattitude.detection.hot_pixels import HotPixels
from rtattitude.detection.pixels import as_pixels
from rtattitude.detection.stack import Stack
from rtattitude.detection.streaks.smear import Smear
from rtattitude.geometry.camera import DEFAULT_MOUNT, Lens
from rtattitude.geometry.quaternion import IDENTITY
from rtattitude.service import sensors
from rtattitude.service.estimator.actor import SAVE_EVERY_NS
from rtattitude.service.identifier.blind_solver import Seen, Together
from rtattitude.service.identifier.near_solver import Guess, NearSolver
from rtattitude.service.offline import build_actors, run_offline
from rtattitude.sky.astrometry import flattened, unflattened
from rtattitude.sky.observer import geocentric_sky
from rtattitude.starid.lost_in_space.joint import CameraStars, identify_jointly
from rtattitude.starid.lost_in_space.pool import pooled
from rtattitude.starid.match import identify_blind
from rtattitude.starid.pose import Pose
from rtattitude.starid.view import bright_places_px

_START_NS = 1_800_000_000 * 10**9
_STEP_NS = 100_000_000
_SPOT = np.exp(-((np.arange(16) - 7.3) ** 2) / 2)
_IMAGE = (200 * np.tile(np.outer(_SPOT, _SPOT), (6, 6))).astype(np.uint8)


def find_points() -> None:
    _search(None).search_frame(as_pixels(_IMAGE[:12, :12]))


def find_streaks() -> None:
    _search(Smear.uniform(10.0, 0.0))


def stack_frames() -> None:
    pixels, lens, finder = as_pixels(_IMAGE), Lens.pinhole(96, 96, 10.0), _search(None)
    hot_pixels, stack = HotPixels(lens), Stack(lens)
    for _ in range(2):
        hot_pixels.learn(finder.peaks, _START_NS, IDENTITY, 0.0)
    stack.add(pixels, IDENTITY)
    finder.search_frame(*stack.mean())


def correct_skew() -> None:
    SkewCorrection().corrected(pixels := as_pixels(_IMAGE), _search(None).search_frame(pixels))


def _search(smear: Smear | None) -> Finder:
    pixels, place = as_pixels(_IMAGE), np.full((1, 2), 7.0)
    finder = Finder(20, Fitter(CentroidMethod.PSF))
    finder.avoid(place)
    finder.search_frame(pixels, smear=smear)
    finder.search_windows(pixels, place, 2, smear=smear)
    return finder


def fly(camera: CameraConfig | None, is_blind: bool) -> None:
    """Unless it `is_blind`, the stars are only named from the attitude."""
    spare = _with_camera(camera)
    stars = _stars(camera).model_copy(update={"guided": not is_blind}) if camera else None
    for _ in run_offline(actors := build_actors(spare), _packets(stars)):
        pass
    actors[0].health()


def identify(camera: CameraConfig, is_one_of_several: bool) -> None:
    model, sky = sensors.cameras_of(_with_camera(camera))["spare"], geocentric_sky(_START_NS)
    table = sensors.centroid_table(sensors.read_stars(_stars(camera).on("").payload)[1], model.lens)
    # Stars that match nothing take the longest way through the solver.
    identify_blind(table[:9] / 3, sensors.index_of(camera), sky, model.lens, 1e-4)
    pooled(model.lens, [(IDENTITY, table)] * 3)
    lists = [Together("spare", Seen(_START_NS, table, None, None), DEFAULT_MOUNT)]
    NearSolver({"spare": model}).solve(lists, Guess(IDENTITY, 0.01), unflattened(flattened(sky)))
    if is_one_of_several:
        own = model.lens, 1e-4, DEFAULT_MOUNT, model.chart
        identify_jointly([CameraStars(table[k : k + 3], *own) for k in (0, 3)], sky)


def _with_camera(camera: CameraConfig | None) -> Config:
    return Config(
        cameras={"spare": camera} if camera else {},
        gyros={"spare": GyroConfig(arw_deg_rth=0.01, bias_deg_h=1.0)},
        trackers={"spare": TrackerConfig()},
        gps={"spare": GpsConfig()},
        instruments={"spare": InstrumentSettings()},
    )


def stand() -> None:
    spare = Config(
        gyros={"spare": GyroConfig()},
        accelerometers={"spare": AccelerometerConfig()},
        headings={"spare": HeadingConfig()},
        sun_sensors={"spare": SunSensorConfig()},
        site=SiteSettings(lat_deg=0.0, lon_deg=0.0),
    )
    packets = []
    for t_ns in range(_START_NS, _START_NS + SAVE_EVERY_NS + 10 * _STEP_NS, _STEP_NS):
        packets += [
            GyroPacket(t_ns=[t_ns], rate_rad_s=[[0.0, 0.0, 0.0]]).on("gyro/spare"),
            AccelerometerPacket(t_ns=[t_ns], force_m_s2=[(0.0, 0.0, 9.8)]).on(
                "accelerometer/spare"
            ),
            HeadingPacket(t_ns=t_ns, heading_deg=0.0).on("heading/spare"),
            BearingPacket(t_ns=t_ns, direction=(0.0, 0.0, -1.0)).on("sun/spare"),
        ]
    for _ in run_offline(build_actors(spare), packets):
        pass


def _packets(stars: StarsPacket | None) -> Iterator[Message]:
    """At rest, with the body's axes along the ICRS's, too high for refraction."""
    yield GpsPacket(t_ns=_START_NS, lat_deg=0.0, lon_deg=0.0, height_m=1e5).on("gps/spare")
    # The first fix comes before the gyro's first sample, so that extrapolation runs too.
    # It lasts until the calibration is published, but a few frames are enough.
    for t_ns in range(_START_NS, _START_NS + SAVE_EVERY_NS + 2 * _STEP_NS, _STEP_NS):
        if stars and t_ns < _START_NS + 7 * _STEP_NS:
            yield stars.model_copy(update={"t_ns": t_ns}).on("stars/spare")
        q = [(t_ns - _START_NS) * 1e-15, 0.0, 0.0, 1.0]  # exact copies would show no noise
        tracker = TrackerPacket(t_ns=t_ns + 1, q=q, sigma_rad=(1e-3, 1e-3, 1e-3))
        yield tracker.on("tracker/spare")
        yield GyroPacket(
            t_ns=[t_ns + _STEP_NS], rate_rad_s=[[0.0, 0.0, 0.0]], temperature_c=20.0
        ).on("gyro/spare")


def _stars(camera: CameraConfig) -> StarsPacket:
    pose, sky = Pose(DEFAULT_MOUNT, sensors.lens_of(camera)), geocentric_sky(_START_NS)
    x_px, y_px = bright_places_px(sensors.index_of(camera).chart, sky, pose, 60).T.tolist()
    flux = [1 / (1 + rank) for rank in range(len(x_px))]
    return StarsPacket(t_ns=_START_NS, exposure_s=0.01, x_px=x_px, y_px=y_px, flux=flux)
