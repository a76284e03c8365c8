"""Every Jacobian of the filter against finite differences, of models written anew with scipy."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from rtattitude.geometry.camera import Lens
from rtattitude.mekf.layout import (
    BIAS,
    CORE_SIZE,
    INTRINSICS,
    LOCAL_SIZE,
    MOUNT,
    SCALE,
    THERMAL,
    TIME_OFFSET,
)
from rtattitude.mekf.preintegration import preintegrate_into
from rtattitude.mekf.records import LOCAL, MEASUREMENT, SAMPLE, TRANSITION
from rtattitude.sensors import extrinsics
from rtattitude.sensors.camera.measurement import (
    NAMED_STAR,
    CameraModel,
    linearise_stars,
    predicted_pose,
)
from rtattitude.sensors.tracker import Tracker
from rtattitude.service.sensors import index_of
from tests.support.flights import config

rngs = st.integers(0, 2**32 - 1).map(np.random.default_rng)
quick = settings(max_examples=25)


def central_differences(function, size, step=1e-6):
    return np.array([function(e) - function(-e) for e in step * np.eye(size)]).T / (2 * step)


@quick
@given(rngs)
def test_the_transition(rng):
    samples, mean = np.zeros(202, SAMPLE), np.zeros(CORE_SIZE)
    samples["t_ns"] = np.arange(202) * 5_000_000
    samples["rate"] = rng.normal(0, 0.5, 3) + rng.normal(0, 0.02, (202, 3)).cumsum(axis=0)
    mean[BIAS:] = rng.normal(0, 0.02, CORE_SIZE - BIAS)

    def propagated(error):
        bias, scale = np.split((mean[:THERMAL] + error)[BIAS:], [SCALE - BIAS])
        rates = (samples["rate"][1:201] - bias) @ (np.eye(3) - scale.reshape(3, 3)).T
        steps = Rotation.from_rotvec(np.vstack([error[:BIAS], rates * 0.005])).as_matrix()
        while len(steps) > 1:
            steps = np.concatenate([steps[:-1:2] @ steps[1::2], steps[len(steps) // 2 * 2 :]])
        return Rotation.from_matrix(steps[0])

    room, nominal = np.zeros(1, TRANSITION), propagated(np.zeros(THERMAL))
    preintegrate_into(room, samples, 0, 10**9, mean)
    assert (nominal.inv() * Rotation.from_quat(room["q_start_from_end"][0])).magnitude() < 1e-12
    wanted = central_differences(lambda e: (nominal.inv() * propagated(e)).as_rotvec(), THERMAL)
    assert_allclose(room["jacobian"][0], wanted, atol=2e-5)


class Rig:
    """A sensor that is a few degrees off its typed mount, and late, on a body that turns."""

    def __init__(self, rng):
        self.body, self.typed = Rotation.from_quat(rng.normal(size=(2, 4)))
        self.mount, self.estimates = tuple(self.typed.as_quat()), np.zeros(1, LOCAL)
        self.mean, self.rate = self.estimates["mean"][0], rng.normal(0, 0.5, 3)
        self.mean[MOUNT:] = rng.normal(0, 0.015, LOCAL_SIZE - MOUNT)
        motion, self.blur = self.estimates["motion"], rng.normal(0, 1e-3, 3)
        self.estimates["q"], motion["sensitivity_rad_s"] = self.body.as_quat(), self.rate
        motion["lag_rad"], motion["blur_rad"] = -self.rate * self.mean[TIME_OFFSET], self.blur

    def sensor(self, error):
        lag = -self.rate * (self.mean + error)[TIME_OFFSET]
        rotvecs = error[:MOUNT], lag, error[MOUNT:TIME_OFFSET], self.mean[MOUNT:TIME_OFFSET]
        attitude, lag, mount_error, mount = Rotation.from_rotvec(rotvecs)
        return (
            self.body
            * attitude
            * lag
            * Rotation.from_rotvec(self.blur)
            * mount_error
            * mount
            * self.typed
        )

    def rotation(self, error):
        return (self.sensor(np.zeros(LOCAL_SIZE)).inv() * self.sensor(error)).as_rotvec()


@quick
@given(rngs)
def test_a_tracker_through_its_mount_and_time_offset(rng):
    rig = Rig(rng)
    reading = np.array([(rig.sensor(np.zeros(LOCAL_SIZE)).as_quat(), [1, 2, 3])], Tracker.READING)
    (measurement,) = Tracker(1, rig.mount).measure(reading, rig.estimates)
    assert (rig.body.inv() * Rotation.from_quat(measurement["q"])).magnitude() < 1e-12
    wanted = central_differences(rig.rotation, LOCAL_SIZE)
    assert_allclose(measurement["jacobian"][:3], wanted, atol=2e-5)
    assert measurement["sigma"][:3].tolist() == [1, 2, 3] and not measurement["residual"].any()


@quick
@given(rngs)
def test_a_cameras_predicted_pose(rng):
    rig, root = Rig(rng), rng.normal(size=(LOCAL_SIZE, LOCAL_SIZE))
    rig.estimates["covariance"] = root @ root.T
    # To the plain lens, k2 r⁵ is the nearest a r + b r³ out to the corners.
    as_plain = np.polynomial.Chebyshev.interpolate(lambda r: r**5, 5, [-1.25, 1.25]).truncate(4)
    a, b = as_plain.convert(kind=np.polynomial.Polynomial).coef[[1, 3]]
    of_lens = np.array([[1, 0, a, 0, 0], [0, 1, b, 0, 0]])
    wanted = central_differences(
        lambda e: np.r_[rig.rotation(e), of_lens @ e[INTRINSICS:][:5]], LOCAL_SIZE
    )
    wanted = wanted @ root
    pose = predicted_pose(rig.mount, Lens.pinhole(1024, 768, 11.4), rig.estimates[0])
    assert_allclose(pose.covariance, wanted @ wanted.T, atol=1e-3)


@quick
@given(rngs, st.integers(1, 30), st.booleans())
def test_a_cameras_eight_rows_say_what_all_its_pixels_say(rng, count, mirrored):
    rig, lens = Rig(rng), Lens.pinhole(1024, 768, rng.uniform(3, 40), mirrored)
    rays = np.c_[rng.uniform(-380, 380, (count, 2)), np.full(count, lens.focal_px)]
    stars = rig.sensor(np.zeros(LOCAL_SIZE)).apply(rays / np.linalg.norm(rays, axis=1)[:, None])

    def pixels(error, is_exact=False):
        """The lens's axis is tilted from the camera's +Z, which goes through the image's centre."""
        log_focal, k1, k2, *centre = (rig.mean + error)[INTRINSICS:][:5]
        focal, parity = lens.focal_px * np.exp(log_focal) / 512, [-1 if mirrored else 1, 1]
        axis = np.array([*np.multiply(centre, parity), focal])
        # The model's tilt is of the first order in its angle.
        to_lens = np.eye(3) + np.cross(np.eye(3), np.cross(axis / focal, [0, 0, 1]))
        if is_exact:
            to_lens = Rotation.align_vectors([[0, 0, 1]], [axis])[0].as_matrix()
        seen = np.vstack([[0, 0, 1], rig.sensor(error).inv().apply(stars)]) @ to_lens.T
        pinhole = focal * seen[:, :2] / seen[:, 2:]
        radius2 = (pinhole**2).sum(axis=1, keepdims=True)
        stretched = pinhole * (1 + k1 * radius2 + k2 * radius2**2)
        return (512 * (stretched[1:] - stretched[0]) * parity + [511.5, 383.5]).ravel()

    assert_allclose(pixels(np.zeros(LOCAL_SIZE)), pixels(np.zeros(LOCAL_SIZE), True), atol=0.1)
    named, sigmas = np.zeros(count, NAMED_STAR), rng.uniform(0.05, 0.5, count)
    noise = rng.normal(size=2 * count)
    named["direction"], named["is_inlier"] = stars, True
    named["stated_px2"] = named["total_px2"] = sigmas**2
    places = pixels(np.zeros(LOCAL_SIZE)) + noise * sigmas.repeat(2)
    named["x_px"], named["y_px"] = places.reshape(-1, 2).T
    model = CameraModel(
        rig.mount, lens, index_of(config().cameras["main"]).chart, 0.0, 0.0, 1.0, 0.0
    )
    out = np.zeros(1, MEASUREMENT)
    extrinsics.predict_poses(rig.mount, rig.estimates, out)
    linearise_stars(named, model, 1.0, out[0])
    extrinsics.refer_to_body(rig.mount, rig.estimates, out)

    wanted = central_differences(pixels, LOCAL_SIZE) / sigmas.repeat(2)[:, None]
    scales = np.linalg.norm(wanted, axis=0).clip(1e-9)
    ours, wanted = out["jacobian"][0] / out["sigma"][0, :, None] / scales, wanted / scales
    assert_allclose(ours.T @ ours, wanted.T @ wanted, atol=1e-3)
    assert_allclose(ours.T @ (out["residual"] / out["sigma"])[0], wanted.T @ noise, atol=5e-3)
