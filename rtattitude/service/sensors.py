"""From the config's units and packets' lists to the objects that the algorithms take."""

import math

import numpy as np

from rtattitude.arrays import Floats
from rtattitude.bus.packets import FramePacket, StarsPacket, decode
from rtattitude.bus.quick_readers import read_star_list
from rtattitude.compiled import inner_kernel
from rtattitude.config.settings import (
    CameraConfig,
    Config,
    FilterSettings,
    SiteSettings,
)
from rtattitude.detection.stars import ASSUMED_SIGMA_PX, SIGMA, X, Y, brightest_first
from rtattitude.errors import InputError
from rtattitude.formats.stored.index_cache import load_index
from rtattitude.formats.stored.suspects import read_suspects
from rtattitude.geometry import quaternion
from rtattitude.geometry.camera import Lens, focal_sigma, is_on_sensor
from rtattitude.geometry.distortion import Distortion
from rtattitude.geometry.quaternion import as_quaternion
from rtattitude.navigation.navigator import FilterLimits
from rtattitude.sensors.camera.model import Camera
from rtattitude.service.priors import aiding_of
from rtattitude.sky.observer import Conditions, Observer, Site
from rtattitude.starid.chart import Scale, distrusting
from rtattitude.starid.fiducials import Lights, Rig
from rtattitude.starid.match import MOST_STARS, Index
from rtattitude.starid.reasons import why_misplaced

LEAST_SIGMA_PX = 0.002


def lens_of(settings: CameraConfig) -> Lens:
    lens = Lens.pinhole(settings.width_px, settings.height_px, settings.fov_deg, settings.mirrored)
    return lens._replace(k1=settings.k1)


def distortion_of(settings: CameraConfig) -> Distortion | None:
    if (given := settings.lens) is None:
        return None
    return Distortion(
        lens_of(settings),
        given.principal_point_px,
        given.terms,
        given.temperatures_c,
        phase_px=np.array(given.phase_px),
        transfer_px=np.array(given.transfer_px),
        map_px=np.array(given.map_px),
        transfer_flux=given.transfer_flux,
    )


def temperature_of(packet: StarsPacket | FramePacket) -> float:
    return math.nan if packet.temperature_c is None else packet.temperature_c


def index_of(settings: CameraConfig) -> Index:
    return load_index(Scale.of(lens_of(settings)))


def cameras_of(config: Config) -> dict[str, Camera]:
    suspects = read_suspects(config.avoid_stars) if config.avoid_stars else None
    cameras = {}
    for sensor, (name, settings) in zip(aiding_of(config), config.cameras.items(), strict=False):
        lens, chart = lens_of(settings), index_of(settings).chart
        if suspects:
            chart = distrusting(chart, suspects.directions(), 1 / lens.focal_px)
        sigma = focal_sigma(settings.fov_deg, settings.fov_error_deg)
        colour = settings.lens.colour if settings.lens else 0.0
        cameras[name] = Camera(sensor, lens, sigma, chart, colour, settings.line_time_s)
    return cameras


def rig_of(config: Config, instrument: str) -> Rig | None:
    """An instrument's fiducial lights, if it has them."""
    settings = config.instruments[instrument]
    if (given := settings.fiducials) is None:
        return None
    camera = config.cameras[given.camera]
    relay = quaternion.between(
        as_quaternion(camera.mount), as_quaternion(given.relay or settings.mount)
    )
    rig = Rig(np.array(given.lights_mm), given.focal_length_mm, relay, given.search_px)
    if not rig.is_seen_by(lens_of(camera)):
        raise InputError(
            f"a fiducial light of instruments.{instrument} is off the sensor of cameras."
            f"{given.camera}. Check lights_mm, focal_length_mm and the mounts."
        )
    return rig


def lights_of(config: Config, camera: str) -> Lights | None:
    """Where a camera sees fiducial lights, if it does."""
    lens, places, radii = lens_of(config.cameras[camera]), [], []
    for name, instrument in config.instruments.items():
        is_here = instrument.fiducials and instrument.fiducials.camera == camera
        if is_here and (rig := rig_of(config, name)):
            places.append(rig.places_px(lens))
            radii.append(rig.search_px)
    return Lights(np.vstack(places), max(radii)) if places else None


def limits_of(settings: FilterSettings) -> FilterLimits:
    return FilterLimits(
        max_latency_ns=round(settings.max_latency_s * 1e9),
        coast_after_ns=round(settings.coast_after_s * 1e9),
        acceleration_rad_s2=math.radians(settings.acceleration_deg_s2),
    )


def observer_of(site: SiteSettings, every_ns: int = 1) -> Observer:
    conditions = Conditions(
        site.pressure_hpa,
        site.temperature_c,
        site.wavelength_um,
        site.dut1_s,
        site.polar_motion_arcsec,
    )
    if site.lat_deg is None or site.lon_deg is None:
        return Observer(conditions, None, every_ns)
    return Observer(conditions, Site(site.lat_deg, site.lon_deg, site.height_m), every_ns)


def read_stars(payload: bytes) -> tuple[StarsPacket, Floats]:
    """The packet, whose lists are not to be used, and those lists as the columns of a table."""
    if quick := read_star_list(payload):
        return quick
    packet = decode(StarsPacket, payload)
    sigma_px = packet.sigma_px or [ASSUMED_SIGMA_PX] * len(packet.x_px)
    return packet, np.array([packet.x_px, packet.y_px, packet.flux, sigma_px]).T


def centroid_table(listed: Floats, lens: Lens) -> Floats:
    """The brightest stars, less any that are not on the sensor."""
    table = brightest_first(listed)
    if cause := why_misplaced(table, lens.width_px, lens.height_px):
        raise InputError(cause)
    return table[: _keep_on_sensor(lens, table)].copy()


@inner_kernel
def _keep_on_sensor(lens: Lens, table: Floats) -> int:
    """They move to the front, and are counted."""
    count = 0
    for k in range(len(table)):
        if count < MOST_STARS and is_on_sensor(lens, table[k, X], table[k, Y], 1.5):
            table[k, SIGMA] = max(table[k, SIGMA], LEAST_SIGMA_PX)
            for column in range(table.shape[1]):
                table[count, column] = table[k, column]
            count += 1
    return count
