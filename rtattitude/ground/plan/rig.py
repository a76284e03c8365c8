"""From the config to the objects that the planning algorithms take."""

import math
from datetime import datetime

import erfa
import numpy as np
from scipy.spatial.transform import Rotation

from rtattitude.config.planning import GimbalSettings, OpticsSettings, PlanSettings
from rtattitude.config.settings import CameraConfig, Config
from rtattitude.config.values import unix_ns
from rtattitude.errors import InputError
from rtattitude.formats.stored.suspects import read_suspects
from rtattitude.geometry.camera import focal_sigma
from rtattitude.geometry.vector import ARCSEC
from rtattitude.ground.plan.almanac_cache import read_almanac
from rtattitude.ground.plan.count_rates import CurveResponse, Response, ZeroPointResponse
from rtattitude.ground.plan.gimbal_angles import Limits
from rtattitude.ground.plan.stars.screening import Rivalry, Rules, Screen
from rtattitude.ground.plan.stars.sweep import GuideCamera
from rtattitude.service.priors import mount_sigma_rad
from rtattitude.service.sensors import distortion_of, lens_of
from rtattitude.sky.observer import UNIX_EPOCH_JD

# From a white star of magnitude 0, between 400 and 900 nm, in a second and a square metre.
_PHOTONS_AT_ZERO = 3.7e10


def guide_cameras_of(config: Config, instrument: str | None = None) -> list[GuideCamera]:
    if not config.cameras:
        raise InputError("the config has no camera to plan for. Add a [cameras.<name>] table.")
    aim = Rotation.from_quat(config.frame(instrument).mount)
    return [
        GuideCamera(
            name=name,
            lens=lens_of(camera),
            camera_from_aim=(Rotation.from_quat(camera.mount).inv() * aim).as_matrix(),
            focal_sigma=focal_sigma(camera.fov_deg, camera.fov_error_deg),
            mount_sigma_rad=mount_sigma_rad(rank, camera),
            distortion=distortion_of(camera),
            response=_response_of(camera),
        )
        for rank, (name, camera) in enumerate(config.cameras.items())
    ]


def screen_of(config: Config, date: datetime) -> Screen:
    listed = config.avoid_stars
    avoided = read_suspects(listed).directions() if listed else np.empty((0, 3))
    year = round(float(erfa.epj(UNIX_EPOCH_JD, unix_ns(date) * 1e-9 / erfa.DAYSEC)), 2)
    almanac = read_almanac(year, config.plan.band)
    return Screen(almanac, rules_of(config.plan), avoided)


def rules_of(given: PlanSettings) -> Rules:
    return Rules(
        magnitudes=given.magnitudes,
        initial_magnitudes=given.idin_magnitudes,
        variability_mag=given.variability_mag,
        allows_periodic=given.allow_periodic,
        place_sigma_rad=given.position_error_arcsec * ARCSEC,
        spoiler=Rivalry(given.spoiler_deg, given.spoiler_mag),
        operational=Rivalry(given.idop_unique_deg, given.idop_unique_mag),
        initial=Rivalry(given.idin_unique_deg, given.idin_unique_mag),
        initial_sideways_deg=given.idin_sideways_deg,
        dim=Rivalry(given.dim_unique_deg, given.dim_unique_mag),
        pair_share=given.pair_share,
        edge_px=given.edge_px,
        most_stars=given.most_stars,
        pointing_sigma_rad=math.radians(given.pointing_sigma_deg),
    )


def limits_of(given: GimbalSettings) -> Limits:
    return Limits(given.elevation_deg, given.cross_elevation_deg, given.roll_deg, given.cone_deg)


def zero_point_e_s(optics: OpticsSettings) -> float | None:
    if optics.aperture_mm is None:
        return optics.zero_point_e_s
    return _PHOTONS_AT_ZERO * optics.efficiency * math.pi * (optics.aperture_mm / 2_000) ** 2


def _response_of(camera: CameraConfig) -> Response | None:
    """As measured, or failing that in electrons, as designed."""
    given = camera.response
    if given and given.curves:
        curves = given.curves
        return CurveResponse(*map(np.array, (curves.temperatures_k, curves.centre, curves.edge)))
    if given and given.zero_point_mag is not None:
        return ZeroPointResponse(given.zero_point_mag, given.colour_mag, given.corner_loss_mag)
    if (electrons_s := zero_point_e_s(camera.optics)) is None:
        return None
    loss_mag = -2.5 * math.log10(1 - camera.optics.vignetting)
    return ZeroPointResponse(2.5 * math.log10(electrons_s), corner_loss_mag=loss_mag)
