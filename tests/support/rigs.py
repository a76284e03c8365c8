"""Flights with a real rig's defects: the simulator's, the shared ones, and a real gyro's."""

import heapq

import numpy as np
from rtattitude.sim.scenario import CameraTruth
from scipy.spatial.transform import Rotation

from rtattitude.config.settings import Config, load_config
from rtattitude.formats.logs.reader import FlightLog
from tests.support.flights import Flown, config, feed, fly, message, scenario
from tests.support.hindsight import messages_in
from tests.support.told import told


def _shake(amplitude_arcsec):
    lines = [{"frequency_hz": hz, "amplitude_arcsec": amplitude_arcsec} for hz in (7.3, 23.0)]
    return {"flight": {"vibration": lines}}


def _camera(**keys):
    return {"cameras": {"main": keys}}


def _gyro(**keys):
    return {"gyros": {"imu": keys}}


MEMS = {"arw_deg_rth": 0.15, "bias_deg_h": 250.0}
_NARROW = {"fov_deg": 2.51, "zero_point_e_s": 1e8}
_HEATER = {"amplitude_c": 2.0, "period_s": 60.0, "bias_deg_h_per_c": 20.0}
_MEMS_TRUTH = MEMS | {"bias_walk_deg_h_rth": 10.0, "scale_error_ppm": 1e3, "quantum_arcsec": 0.5}

# Each is `real-rig` with only that defect. With it are its name in `diagnose`, and any config.
DEFECTS = {
    "clean": ([], None, {}),
    "jitter": ([_camera(stamp_jitter_s=0.005)], "stamp_jitter", {}),
    "drift": ([_camera(clock_drift_ppm=30.0)], "clock_drift", {}),
    "seeing": ([_camera(seeing_arcsec=2.0)], "seeing", {}),
    "narrow seeing": ([_camera(seeing_arcsec=3.0, **_NARROW)], "seeing", _camera(fov_deg=2.5)),
    "shake": ([_shake(10.0)], "vibration", {}),
    "hard shake": ([_shake(60.0)], "vibration", {}),
    "filtered shake": ([_shake(3.0), _gyro(bandwidth_hz=60.0)], "vibration", {}),
    "heater": ([_gyro(heater=_HEATER, **_MEMS_TRUTH)], "gyro_bias", _gyro(**MEMS)),
    "lens": ([_camera(k1=-0.02, k2=0.003, decentre_px=[9.0, -6.0])], "lens", {}),
}
_NONE = (
    {"flight": {"vibration": []}}
    | _camera(k1=0.0, k2=0.0, decentre_px=[0.0, 0.0], seeing_arcsec=0.0)
    | _gyro(bandwidth_hz=None, heater=None),
    _camera(time_offset_s=0.0, clock_drift_ppm=0.0, stamp_jitter_s=0.0),
)


def rig(defect, *changes, output="stars", **more):
    """The scenario and its config. The defect "all" is `real-rig` itself."""
    own, _, settings = DEFECTS.get(defect, ([], None, {}))
    own = [] if defect == "all" else [*_NONE, *own]
    return scenario("real-rig", *own, _camera(output=output), *changes, **more), config(**settings)


def fly_to_lists(flight, settings):
    """The flight; and its (arrival_s, message) pairs, with the stars that were found for frames."""
    others = []

    def noted(timed):
        for each in timed:
            others.extend([each] * (not each[1].topic.startswith("frame/")))
            yield each

    flown = fly(flight, settings, noted)
    return flown, list(heapq.merge(others, flown.lists, key=lambda each: each[0]))


# From that set's README: its own told filter's error, and what that filter was told.
RECORDED = {
    "clean": (0.65, {}),
    "jitter": (1.42, {"stamp_jitter_s": 0.005}),
    "drift": (0.69, {"clock_drift_ppm": 30.0}),
    "narrow-seeing": (1.04, {"seeing_arcsec": 3.0, "fov_deg": 2.5}),
    "shake": (0.73, {}),
    "lens": (0.67, {"k1": -0.02, "k2": 0.003, "decentre_px": (9.0, -6.0)}),
    "all": (
        1.30,
        {"stamp_jitter_s": 0.002, "clock_drift_ppm": 20.0, "time_offset_s": 0.012}
        | {"seeing_arcsec": 1.0, "k1": -0.005},
    ),
}


class Recorded:
    """A flight of `rig` in the test data. It stands in for a simulation, by its true attitudes."""

    def __init__(self, data, name):
        self.log = data / f"rig/{name}.mcap"
        self.settings = load_config(self.log.with_suffix(".toml"))
        with np.load(self.log.with_suffix(".npz")) as arrays:
            self.t_ns, self.truth = arrays["t_ns"], Rotation.from_quat(arrays["q"])
        self.start_ns, self.faults = int(self.t_ns[0]) // 10**9 * 10**9, []
        self.scenario = self.flight = self

    def icrs_from_body(self, t_s):
        """At the nearest of the times at which it is known."""
        place = np.interp(t_s, (self.t_ns - self.start_ns) * 1e-9, np.arange(len(self.t_ns)))
        return self.truth[place.round().astype(int)]

    def told(self):
        log = FlightLog([self.log]).messages("gondola")
        timed = (((arrived_ns - self.start_ns) * 1e-9, each) for _, arrived_ns, each in log)
        camera = CameraTruth(exposure_s=0.05, **RECORDED[self.log.stem][1])
        # A bias that cycles by 0.5°/h moves that far in about 15 s.
        wander = {"bias_walk_deg_h_rth": 0.5 / (15 / 3600) ** 0.5} if self.log.stem == "all" else {}
        gyros = {"imu": self.settings.gyros["imu"].model_copy(update=wander)}
        return told(
            timed,
            self.settings.model_copy(update={"gyros": gyros}),
            self,
            camera,
            keeps_centre=False,
        )

    def fly(self) -> Flown:
        return feed(self.settings, messages_in(self.log), self)


BROAD_START_NS, BROAD_STEP_NS, _PER_PACKET = 1_600_000_000 * 10**9, 3_500_000, 2
# At rest this gyro scatters by 0.0017 rad/s a sample, and reads 0.2°/s.
BROAD_CONFIG = Config(
    gyros={"imu": {"arw_deg_rth": 0.35, "bias_deg_h": 1000.0}}, trackers={"optical": {}}
)


def broad_trial(path):
    """Its rates, and its optical attitudes, of which some are NaN."""
    with np.load(path) as arrays:
        return arrays["imu_gyr"].astype(float), np.roll(arrays["opt_quat"], -1, axis=1)


def broad_packets(rates, optical, fixes, late_by=86, sigma_rad=0.002):
    """The optical attitude of these samples is sent as a tracker's, some samples late."""
    due = {fix + late_by: fix for fix in fixes if np.isfinite(optical[fix]).all()}
    for first in range(0, len(rates) - _PER_PACKET, _PER_PACKET):
        samples = range(first, first + _PER_PACKET)
        for fix in (due[k] for k in samples if k in due):
            fields = {"q": optical[fix].tolist(), "sigma_rad": [sigma_rad] * 3}
            yield message("tracker/optical", t_ns=BROAD_START_NS + fix * BROAD_STEP_NS, **fields)
        t_ns = [BROAD_START_NS + k * BROAD_STEP_NS for k in samples]
        yield message("gyro/imu", t_ns=t_ns, rate_rad_s=rates[samples].tolist())
