"""`plan camera`'s figures, measured instead: on rendered frames, and in whole flights."""

from typing import NamedTuple

import numpy as np
from rtattitude.sim.simulation import Simulation
from scipy.optimize import curve_fit
from scipy.spatial.transform import Rotation
from scipy.special import ndtr

from rtattitude.config.planning import OpticsSettings
from rtattitude.detection.finder import Finder
from rtattitude.detection.pixels import as_pixels
from rtattitude.detection.streaks.smear import Smear
from rtattitude.geometry.camera import DEFAULT_MOUNT, focal_sigma
from rtattitude.ground.plan.camera.coverage import tracking_prior
from rtattitude.ground.plan.camera.job import Scenery, Study
from rtattitude.service.sensors import centroid_table, index_of, lens_of
from rtattitude.sky.observer import geocentric_sky
from rtattitude.starid.match import identify_blind, identify_direct
from rtattitude.starid.pose import Pose
from tests.support.flights import config, fly, scenario


class Trial(NamedTuple):
    camera: dict  # as in a scenario
    scan_deg_s: float
    gyro: dict
    settling_s: float  # roll takes longer, the narrower the field

    @property
    def size(self):
        return {key: self.camera[key] for key in ("width_px", "height_px", "fov_deg")}

    @property
    def settings(self):
        keys = self.camera.keys() & OpticsSettings.model_fields.keys()
        optics = {key: self.camera[key] for key in keys}
        return config(cameras={"main": self.size | {"optics": optics}}, gyros={"imu": self.gyro})

    def starved(self):
        """At an exposure so short that much of the sky can't be solved."""
        exposure_s = self.camera["exposure_s"] / 4
        return self._replace(camera=self.camera | {"exposure_s": exposure_s})

    def predicted(self):
        return self.study().figures(self.camera["exposure_s"])

    def study(self):
        settings = self.settings
        conditions = Scenery(0.0, self.camera["sky_e_s"], self.scan_deg_s)
        return Study(settings.cameras["main"], settings.gyros["imu"], conditions)

    def flight(self, seed, duration_s):
        """At a random place and time, so that the field is a random one."""
        rng = np.random.default_rng(seed)
        rate_deg_s = self.scan_deg_s / np.cos(np.radians(45))
        plan = {
            "lat_deg": np.degrees(np.arcsin(rng.uniform(-1, 1))),
            "lon_deg": rng.uniform(-180, 180),
            "legs": [{"kind": "spin", "rate_deg_s": rate_deg_s, "duration_s": 600.0}],
        }
        camera = self.camera | {"k1": 0.0, "planets_and_moon": False}
        sensors = {"cameras": {"main": camera}, "gyros": {"imu": self.gyro}}
        return scenario("float", sensors, seed=seed, duration_s=duration_s, flight=plan)


FIBRE = {"arw_deg_rth": 0.012, "bias_deg_h": 2.0, "bias_walk_deg_h_rth": 0.3}
MEMS = {"arw_deg_rth": 0.15, "bias_deg_h": 250.0, "bias_walk_deg_h_rth": 10.0}
TRIALS = {
    "20°, a small lens, with a MEMS gyro": Trial(
        {"width_px": 640, "height_px": 480, "fov_deg": 20.0, "psf_fwhm_px": 1.5}
        | {"zero_point_e_s": 4e5, "exposure_s": 0.02, "read_noise_e": 6.0, "sky_e_s": 50.0}
        | {"rate_hz": 5.0},
        0.2,
        MEMS,
        20.0,
    ),
    "8°, on 14 px streaks": Trial(
        {"width_px": 800, "height_px": 600, "fov_deg": 8.0, "psf_fwhm_px": 2.0}
        | {"zero_point_e_s": 2e6, "exposure_s": 0.07, "read_noise_e": 5.0, "sky_e_s": 100.0}
        | {"rate_hz": 5.0},
        2.0,
        FIBRE,
        40.0,
    ),
    "3°, under a bright sky": Trial(
        {"width_px": 600, "height_px": 600, "fov_deg": 3.0, "psf_fwhm_px": 3.0}
        | {"zero_point_e_s": 3e7, "exposure_s": 0.1, "read_noise_e": 10.0, "sky_e_s": 8e4}
        | {"rate_hz": 4.0, "full_well_e": 30_000.0},
        0.05,
        FIBRE,
        150.0,
    ),
}


class Measured(NamedTuple):
    limiting_mag: float
    blind_percent: float
    tracking_percent: float


def measure_frames(trial, count):
    """One rendered frame of each random field, through the finder and the matchers."""
    settings = trial.settings.cameras["main"]
    lens, index, mount = lens_of(settings), index_of(settings), Rotation.from_quat(DEFAULT_MOUNT)
    magnitudes, were_found, outcomes = [], [], []
    for seed in range(count):
        simulation = Simulation(flight := trial.flight(seed, 1.0))
        camera, exposure_s = simulation.cameras["main"], trial.camera["exposure_s"]
        times_s = 0.5 + exposure_s * np.array([-0.5, 0.0, 0.5])
        before, middle, after = simulation.flight.icrs_from_body(times_s) * mount
        smear = Smear(lens, tuple((before.inv() * after).as_rotvec().tolist()), 0.0, 0.0)
        found = Finder(200).search_frame(as_pixels(camera.image(0, 0.5)), smear=smear)

        truth = camera.light.expose(0.5, 0.0)
        x, y = truth.x_px.mean(axis=1), truth.y_px.mean(axis=1)
        on = (x > 0) & (y > 0) & (x < lens.width_px - 1) & (y < lens.height_px - 1)
        share = truth.electrons / camera.light.throughput(x, y) / camera.light.electrons_of(0.0)
        magnitudes += (-2.5 * np.log10(share[on])).tolist()
        gaps = np.hypot(x[on, None] - found[:, 0], y[on, None] - found[:, 1])
        were_found += (gaps.min(axis=1, initial=99.0) < 4.0).tolist()

        stars, sky = centroid_table(found[:, :4], lens), geocentric_sky(flight.start_ns)
        estimate = tracking_prior(Pose(tuple(middle.as_quat().tolist()), lens))
        blind = identify_blind(stars, index, sky, lens, focal_sigma(settings.fov_deg, None))
        direct = identify_direct(stars, lens.width_px * lens.height_px, index.chart, sky, estimate)
        outcomes.append((bool(blind), bool(blind or direct)))

    def completeness(magnitude, limit, width, most):
        return most * ndtr((limit - magnitude) / width)

    start = np.quantile(np.array(magnitudes)[were_found], 0.8), 0.3, 1.0
    limit = curve_fit(completeness, magnitudes, np.array(were_found, float), start)[0][0]
    return Measured(limit, *100 * np.mean(outcomes, axis=0))


def measure_flights(trial, count):
    """The median flight's errors across the boresight and in roll, once it has settled."""
    errors, duration_s = [], 2 * trial.settling_s
    for seed in range(count):
        flown = fly(trial.flight(seed, duration_s), trial.settings)
        if flown.attitudes and flown.t_s[0] < duration_s / 4:
            roll, *across = flown.rms_arcsec(duration_s / 2)
            errors.append((np.sqrt(np.mean(np.square(across))), roll))
    return np.median(errors, axis=0), len(errors)
