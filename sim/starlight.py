"""Where the catalogue's stars fall on a camera's sensor, and how many electrons they leave."""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import erfa
import numpy as np
from scipy.spatial.transform import Rotation

from rtattitude.arrays import Floats, Ints
from rtattitude.formats.stored.catalogues import read_catalogue
from rtattitude.sky.catalogue import Catalogue

from .faults import Spell
from .flight import TrueMotion
from .scenario import CameraTruth, FiducialTruth
from .solar_system import MOON_MAGNITUDE, MOON_RADIUS_RAD, SolarSystem

_FWHM_PER_SIGMA = 2 * math.sqrt(2 * math.log(2))
_EDGE_PX = 10.0
# The stars near the field are looked up again once it has moved this share of its radius.
_SPARE_RADIUS = 0.3
_STEPS_PER_CYCLE = 16  # of a vibration. The mean over an exposure is then right to 0.6 %.


class Exposure(NamedTuple):
    x_px: Floats  # per star, at equal steps through the exposure
    y_px: Floats
    electrons: Floats


class Disc(NamedTuple):
    x_px: float
    y_px: float
    radius_px: float
    electrons: float


@cache
def _catalogue() -> tuple[Catalogue, Floats]:
    catalogue = read_catalogue()
    return catalogue, erfa.s2c(catalogue.ra_rad, catalogue.dec_rad)


class Starlight:
    def __init__(
        self,
        camera: CameraTruth,
        flight: TrueMotion,
        rng: np.random.Generator,
        covers: Sequence[Spell],
        shake_hz: float = 0.0,
    ) -> None:
        """During the `covers` no light from the sky gets in. `shake_hz` is the fastest shake."""
        self._camera, self._flight, self._covers = camera, flight, covers
        self._steps_per_s = _STEPS_PER_CYCLE * shake_hz
        self._body_from_camera = Rotation.from_quat(camera.mount)
        self._focal_px = camera.width_px / 2 / math.tan(math.radians(camera.fov_deg) / 2)
        self._corner_px = math.hypot(camera.width_px, camera.height_px) / 2
        self._radius_rad = math.atan(1.1 * self._corner_px / self._focal_px) + math.radians(0.3)
        self.psf_sigma_px = camera.psf_fwhm_px / _FWHM_PER_SIGMA
        self.sky_noise_e = math.sqrt(camera.read_noise_e**2 + camera.sky_e_s * camera.exposure_s)

        # No camera has Gaia's colour response, so each star is off by an amount of its own.
        magnitude = _catalogue()[0].magnitude
        magnitude = magnitude + camera.colour_scatter_mag * rng.standard_normal(len(magnitude))
        self._electrons = self.electrons_of(magnitude)
        self._seeing_seed = int(rng.integers(2**32))
        self._lens_from_camera = self._tilt_of_lens()
        self._intruders = SolarSystem(flight.earth)
        self._centre, self._nearby = np.zeros(3), np.zeros(0, np.int64)

    def expose(self, t_s: float, least_electrons: float) -> Exposure:
        """The stars of an exposure whose middle is `t_s`."""
        camera = self._camera
        ends = self._flight.icrs_from_body(t_s + camera.exposure_s * np.array([-0.5, 0.0, 0.5]))
        numbers = self._near((ends[1] * self._body_from_camera).apply([0.0, 0.0, 1.0]))
        numbers = numbers[self._electrons[numbers] >= least_electrons]
        smear_px = (ends[0].inv() * ends[2]).magnitude() * math.hypot(
            self._focal_px, self._corner_px
        )
        needed = max(smear_px / self.psf_sigma_px, camera.exposure_s * self._steps_per_s)
        steps = min(2 * math.ceil(needed / 2) + 1, 201)
        times = t_s + camera.exposure_s * ((np.arange(steps) + 0.5) / steps - 0.5)

        seen, electrons = self._seen_icrs(numbers, t_s), self._electrons[numbers]
        if camera.planets_and_moon:
            planets, magnitudes = self._intruders.planets(t_s, self._centre, self._radius_rad * 1.5)
            seen = np.vstack([seen, planets])
            electrons = np.r_[electrons, self.electrons_of(magnitudes)]
        rays = self._rays(seen, times)
        x_px, y_px = self._project(rays)
        if camera.line_time_s:
            x_px, y_px = self._row_by_row(seen, times, y_px[:, steps // 2])
        if camera.seeing_arcsec:
            air = np.random.default_rng([self._seeing_seed, round(abs(t_s) * 1e6)])
            shift_px = camera.seeing_arcsec * erfa.DAS2R * self._focal_px * air.standard_normal(2)
            x_px, y_px = x_px + shift_px[0], y_px + shift_px[1]
        x_mid, y_mid = x_px[:, steps // 2], y_px[:, steps // 2]
        edge_px = _EDGE_PX + smear_px / 2
        lit = np.abs(x_mid - camera.width_px / 2) < camera.width_px / 2 + edge_px
        lit &= np.abs(y_mid - camera.height_px / 2) < camera.height_px / 2 + edge_px
        lit &= rays[:, steps // 2, 2] > math.cos(self._radius_rad)
        lit &= not any(cover.holds_at(t_s) for cover in self._covers)
        stars = Exposure(x_px[lit], y_px[lit], (electrons * self.throughput(x_mid, y_mid))[lit])
        if camera.fiducials is None:
            return stars
        lights = self._lights(camera.fiducials, t_s, steps)
        return Exposure(*(np.concatenate(both) for both in zip(stars, lights, strict=True)))

    def moon(self, t_s: float) -> Disc | None:
        """None if it is too far from the field for its glare to matter."""
        ray = self._rays(self._intruders.moon(t_s)[None], np.array([t_s]))
        if not self._camera.planets_and_moon or ray[0, 0, 2] < math.cos(1.3 * self._radius_rad):
            return None
        x_px, y_px = (place.item() for place in self._project(ray))
        electrons = self.electrons_of(np.array(MOON_MAGNITUDE)).item()
        return Disc(x_px, y_px, MOON_RADIUS_RAD * self._focal_px, electrons)

    def satellites(self, rng: np.random.Generator) -> Exposure:
        """Each crosses at a low orbit's pace, from a place and on a heading of its own."""
        camera, count = self._camera, rng.poisson(self._camera.satellites_per_frame)
        length_px = np.radians(rng.uniform(0.3, 1.1, count)) * self._focal_px * camera.exposure_s
        steps = min(math.ceil(length_px.max(initial=0) / self.psf_sigma_px) + 1, 201)
        along = np.outer(
            np.minimum(length_px, 200 * self.psf_sigma_px), np.linspace(-0.5, 0.5, steps)
        )
        heading = rng.uniform(0, math.pi, (count, 1))
        x_px = rng.uniform(0, camera.width_px, (count, 1)) + along * np.cos(heading)
        y_px = rng.uniform(0, camera.height_px, (count, 1)) + along * np.sin(heading)
        return Exposure(x_px, y_px, self.electrons_of(rng.uniform(1.0, 6.0, count)))

    def electrons_of(self, magnitude: Floats) -> Floats:
        return self._camera.zero_point_e_s * self._camera.exposure_s * 10 ** (-0.4 * magnitude)

    def throughput(self, x_px: Floats, y_px: Floats) -> Floats:
        camera = self._camera
        radius2 = (x_px - (camera.width_px - 1) / 2) ** 2 + (y_px - (camera.height_px - 1) / 2) ** 2
        return np.maximum(1 - camera.vignetting * radius2 / self._corner_px**2, 0.0)

    def _row_by_row(self, seen: Floats, times_s: Floats, y_px: Floats) -> tuple[Floats, Floats]:
        """Each row is exposed later than the middle one, and by then its star has moved on."""
        line_s, middle_px = self._camera.line_time_s, (self._camera.height_px - 1) / 2
        reach_s = abs(line_s) * (middle_px + 2 * _EDGE_PX)
        span_s = np.ptp(times_s) + 2 * reach_s
        knots = min(math.ceil(span_s * self._steps_per_s), 400) + 5
        grid_s = np.linspace(times_s[0] - reach_s, times_s[-1] + reach_s, knots)
        paths = np.array(self._project(self._rays(seen, grid_s)))
        for _ in range(3):
            own_s = times_s + ((y_px - middle_px) * line_s).clip(-reach_s, reach_s)[:, None]
            place = (own_s - grid_s[0]) / span_s * (knots - 1)
            before = place.astype(np.int64).clip(0, knots - 2)[None]
            first, second = (np.take_along_axis(paths, before + k, axis=2) for k in (0, 1))
            places = first + (place - before) * (second - first)
            y_px = places[1].mean(axis=1)
        return places[0], places[1]

    def _tilt_of_lens(self) -> Floats:
        """The camera's +Z is the ray through the image's centre, wherever the lens's axis is."""
        camera = self._camera
        parity = np.array([-1.0 if camera.mirrored else 1.0, 1.0])
        wanted = -parity * camera.decentre_px / (camera.width_px / 2)
        pinhole = wanted.copy()
        for _ in range(10):
            pinhole += wanted - self._distorted(*pinhole)
        ray = [*(pinhole * camera.width_px / 2), self._focal_px]
        return Rotation.align_vectors([ray], [[0.0, 0.0, 1.0]])[0].as_matrix()

    def _lights(self, given: FiducialTruth, t_s: float, steps: int) -> Exposure:
        """They are inside, so no cover hides them and no turn smears them."""
        swing = math.sin(2 * math.pi * t_s / given.period_s)
        twist = Rotation.from_euler("x", -given.dtheta_deg * swing, degrees=True)
        on_plane = twist.apply([(0.0, y, z) for y, z in given.lights_mm])
        on_plane += np.array([0.0, given.dy_mm, given.dz_mm]) * swing
        to_camera = self._body_from_camera.inv() * Rotation.from_quat(given.relay)
        rays = to_camera.apply([given.focal_length_mm, 0.0, 0.0] - on_plane)
        x_px, y_px = self._project(rays[rays[:, 2] > 0, None].repeat(steps, axis=1))
        return Exposure(x_px, y_px, self.electrons_of(np.full(len(x_px), given.magnitude)))

    def _near(self, axis: Floats) -> Ints:
        spare_rad = _SPARE_RADIUS * self._radius_rad
        if axis @ self._centre < math.cos(spare_rad):
            self._centre = axis
            cosines = np.einsum("ni,i->n", _catalogue()[1], axis)
            self._nearby = np.flatnonzero(cosines > math.cos(self._radius_rad + spare_rad))
        return self._nearby

    def _seen_icrs(self, numbers: Ints, t_s: float) -> Floats:
        stars = _catalogue()[0]
        ra, dec = stars.ra_rad[numbers], stars.dec_rad[numbers]
        motion = stars.motion_east_rad_yr[numbers] / np.cos(dec), stars.motion_north_rad_yr[numbers]
        parallax_arcsec = stars.parallax_rad[numbers] * erfa.DR2AS
        return self._flight.earth.seen_icrs(t_s, ra, dec, (*motion, parallax_arcsec))

    def _rays(self, directions_icrs: Floats, times_s: Floats) -> Floats:
        """In the camera's axes, per direction and time."""
        mount = self._body_from_camera
        if any(drift_arcsec_h := self._camera.mount_drift_arcsec_h):
            mount = (
                Rotation.from_rotvec(np.outer(times_s / 3600, drift_arcsec_h) * erfa.DAS2R) * mount
            )
        icrs_from_camera = self._flight.icrs_from_body(times_s) * mount
        return np.einsum("ni,kij->nkj", directions_icrs, icrs_from_camera.as_matrix())

    def _project(self, rays: Floats) -> tuple[Floats, Floats]:
        camera, half_px = self._camera, self._camera.width_px / 2
        if any(camera.decentre_px):
            rays = rays @ self._lens_from_camera.T
        x, y = (self._focal_px / half_px * rays[..., axis] / rays[..., 2] for axis in (0, 1))
        across, down = self._distorted(x, y)
        x_px = (camera.width_px - 1) / 2 + half_px * across * (-1 if camera.mirrored else 1)
        y_px = (camera.height_px - 1) / 2 + half_px * down
        return x_px + camera.decentre_px[0], y_px + camera.decentre_px[1]

    def _distorted(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """OpenCV's model, with lengths in half widths."""
        camera, (p1, p2), radius2 = self._camera, self._camera.tangential, x**2 + y**2
        stretch = 1 + camera.k1 * radius2 + camera.k2 * radius2**2
        across = x * stretch + 2 * p1 * x * y + p2 * (radius2 + 2 * x**2)
        return across, y * stretch + p1 * (radius2 + 2 * y**2) + 2 * p2 * x * y
