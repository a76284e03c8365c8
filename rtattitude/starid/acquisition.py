"""Names the stars near a guessed attitude, in cameras that see too few for a blind solve.

Spacelab's trackers tested a star by its brightness, its place, and its distance from the stars in
the other trackers (NASA TM-100336, section IV). Here all three go into one Bayes factor, as in
`starid.evidence`: each named star refines the attitude, the mounts and the lenses, so that the
next has a narrower gate and says more.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rtattitude.arrays import Floats
from rtattitude.detection.stars import FLUX, X, Y
from rtattitude.geometry import camera, quaternion
from rtattitude.geometry.camera import POSE_SIZE, Lens, projected
from rtattitude.geometry.normal import normal_cdf
from rtattitude.geometry.quaternion import Quaternion
from rtattitude.geometry.vector import vector_at
from rtattitude.starid.evidence import GATE
from rtattitude.starid.lost_in_space.joint import NARROW_K1_SIGMA
from rtattitude.starid.pose import Pose, corrected
from rtattitude.starid.view import log_crowding

_REAL_SHARE = 0.85  # of detections
# The less this is, the surer it is that a camera sees its stars in the catalogue's order.
_REACH = 0.7
_SLACK_PX = 0.15
_KEPT_ASSIGNMENTS, _MOST_DETECTIONS = 12, 6
_CERTAIN_LOG_ODDS = math.log(1e11)
# A rival naming that comes within these odds of the best makes the scene ambiguous.
_CLEAR_LEAD = math.log(100.0)
_FLUX_SIGMA_MAG = 0.35
# A hot pixel may have any brightness, so one star's can count for no more than this.
_MOST_FROM_FLUX = 30.0
# Stars in a steradian and a magnitude at G = 0, and their growth, in the Milky Way.
_DENSITY_AT_ZERO, _DENSITY_GROWTH = 1.0, 1.13


class Sought(NamedTuple):
    """The stars that a camera may see, brightest first."""

    directions: Floats  # apparent, in ICRS axes
    magnitudes: Floats
    fluxes: Floats  # expected in this exposure; NaN where that is not known


class Watch(NamedTuple):
    """One camera's part. Its mount allows for any turn between its exposure and the others'."""

    stars: Floats  # a centroid table
    sought: Sought
    lens: Lens
    focal_sigma: float
    q_body_from_camera: Quaternion
    mount_sigma_rad: float


class Assignment(NamedTuple):
    log_by_place: float
    log_by_flux: float
    named: tuple[tuple[int, int, int], ...]  # camera, sought star, detection
    q_icrs_from_body: Quaternion
    extrinsics: tuple[Pose, ...]  # each camera's in the body
    covariance: Floats  # of the body's attitude, and then of each camera's extrinsics

    @property
    def log_odds(self) -> float:
        """Cloud, or a wrong count rate in the load, only halves the odds that the places give."""
        return self.log_by_place + float(np.logaddexp(0.0, self.log_by_flux)) - math.log(2)

    def pose(self, number: int) -> Pose:
        mount, lens = self.extrinsics[number]
        return Pose(quaternion.multiply(self.q_icrs_from_body, mount), lens)

    def pose_from_state(self, number: int) -> Floats:
        matrix = np.eye(POSE_SIZE, len(self.covariance), 3 + POSE_SIZE * number)
        matrix[:3, :3] = quaternion.as_matrix(self.extrinsics[number][0]).T
        return matrix


def name_sought(
    watches: Sequence[Watch],
    q_icrs_from_body: Quaternion,
    sigma_rad: float,
    kept: int = _KEPT_ASSIGNMENTS,
) -> Assignment | None:
    """The best naming, however poor, from a search that keeps so many at each detection.

    None if no star is named, or if another naming is nearly as good.
    """
    sigmas = [sigma_rad] * 3
    for watch in watches:
        sigmas += [*[watch.mount_sigma_rad] * 3, watch.focal_sigma, NARROW_K1_SIGMA]
    extrinsics = tuple(Pose(watch.q_body_from_camera, watch.lens) for watch in watches)
    assignments = [
        Assignment(0.0, 0.0, (), q_icrs_from_body, extrinsics, np.diag(np.square(sigmas)))
    ]
    views = [_View(number, watch) for number, watch in enumerate(watches)]
    order = sorted((k, view.number) for view in views for k in range(len(view.stars)))
    # Ville's inequality lets the weighing stop wherever the odds are highest.
    peaks = assignments[:]
    for detection, number in order:
        assignments = [
            new for old in assignments for new in views[number].branches(old, detection, kept)
        ]
        assignments = sorted(assignments, key=lambda each: -each.log_odds)[:kept]
        peaks += assignments
        if (
            assignments[0].log_odds > _CERTAIN_LOG_ODDS and detection
        ):  # each camera has had its turn
            break
    best = max(peaks, key=lambda each: (bool(each.named), each.log_odds))
    rivals = (each for each in peaks if each.log_odds > best.log_odds - _CLEAR_LEAD)
    return best if best.named and not any(_conflict(best, each) for each in rivals) else None


def _conflict(one: Assignment, other: Assignment) -> bool:
    return any(
        number == its_number and (star == its_star) != (detection == its_detection)
        for number, star, detection in one.named
        for its_number, its_star, its_detection in other.named
    )


class _View:
    def __init__(self, number: int, watch: Watch) -> None:
        self.number, self._lens, self._sought = number, watch.lens, watch.sought
        self.stars = watch.stars[: _MOST_DETECTIONS * bool(len(watch.sought.directions))]
        self._log_crowding = log_crowding(watch.stars, watch.lens.width_px * watch.lens.height_px)

    def branches(self, assignment: Assignment, detection: int, most: int) -> Iterator[Assignment]:
        """The detection is no star, or it is one of the likeliest in its gate."""
        yield assignment._replace(log_by_place=assignment.log_by_place + math.log(1 - _REAL_SHARE))
        x_px, y_px, _, sigma_px = self.stars[detection].tolist()
        # At the detection, since it is about that direction that the body can still turn unseen.
        gradients = camera.pixel_gradients(self._lens, camera.back_project(self._lens, x_px, y_px))
        jacobian = np.array(gradients) @ assignment.pose_from_state(self.number)
        link = assignment.covariance @ jacobian.T
        innovation_px2 = jacobian @ link + (sigma_px**2 + _SLACK_PX**2) * np.eye(2)
        weight, predicted_px = np.linalg.inv(innovation_px2), self._predicted_px(assignment)
        residuals = (x_px, y_px) - predicted_px
        distances2 = ((residuals @ weight) * residuals).sum(axis=1)
        taken = [star for number, star, _ in assignment.named if number == self.number]
        distances2[taken] = np.inf
        if not len(stars := np.flatnonzero(distances2 < GATE)):
            return

        probabilities = self._probabilities(
            predicted_px, np.sqrt(innovation_px2.diagonal()), taken
        )[stars]
        area_px2 = 2 * math.pi * math.sqrt(np.linalg.det(innovation_px2))
        log_ratios = np.log(_REAL_SHARE * probabilities / area_px2) - distances2[stars] / 2
        gain = link @ weight
        narrowed = assignment._replace(covariance=assignment.covariance - gain @ link.T)
        for best in np.argsort(-log_ratios)[:most]:
            star, log_ratio = int(stars[best]), log_ratios[best] - self._log_crowding[detection]
            yield self._moved(narrowed, star, detection, jacobian, gain)._replace(
                log_by_place=assignment.log_by_place + log_ratio,
                log_by_flux=assignment.log_by_flux + self._log_by_flux(star, detection),
                named=(*assignment.named, (self.number, star, detection)),
            )

    def _predicted_px(self, assignment: Assignment, stars: slice = slice(None)) -> Floats:
        q, lens = assignment.pose(self.number)
        rays = quaternion.as_matrix(q).T @ self._sought.directions[stars].T
        return np.column_stack(projected(lens, rays, least_cosine=0.1))

    def _probabilities(self, predicted_px: Floats, sigmas_px: Floats, taken: list[int]) -> Floats:
        """That the next real detection is each star, if that is in view. In all they come to 1."""
        from_edges = np.array([predicted_px + 0.5, self._lens[:2] - predicted_px - 0.5])
        in_view = (normal_cdf(from_edges / sigmas_px).sum(axis=0) - 1).prod(axis=1)
        in_view[taken] = 0.0
        through = np.cumsum(in_view) + _REACH
        return _REACH / (through * (through - in_view))

    def _moved(
        self, assignment: Assignment, star: int, detection: int, jacobian: Floats, gain: Floats
    ) -> Assignment:
        """An iterated Kalman update, since the first star may move the attitude by degrees."""
        moved = np.zeros(len(gain))
        for _ in range(1 if len(assignment.named) > 1 else 2):
            predicted_px = self._predicted_px(assignment, slice(star, star + 1))[0]
            residual_px = self.stars[detection, X : Y + 1] - predicted_px
            step = gain @ (residual_px + jacobian @ moved) - moved
            moved += step
            q = quaternion.perturbed(assignment.q_icrs_from_body, vector_at(step, 0))
            poses = map(corrected, assignment.extrinsics, step[3:].reshape(-1, POSE_SIZE))
            assignment = assignment._replace(q_icrs_from_body=q, extrinsics=tuple(poses))
        return assignment

    def _log_by_flux(self, star: int, detection: int) -> float:
        """Against a star of any other field. Few fields have one as bright as a bright guide."""
        lens, flux, expected = self._lens, self.stars[detection, FLUX], self._sought.fluxes[star]
        if not (flux > 0 and expected > 0):
            return 0.0
        in_field = _DENSITY_AT_ZERO * math.exp(_DENSITY_GROWTH * self._sought.magnitudes[star])
        in_field *= lens.width_px * lens.height_px / lens.focal_px**2
        peak = 1 / (math.sqrt(2 * math.pi) * _FLUX_SIGMA_MAG) / min(in_field, 1.0)
        residual_mag = 2.5 * math.log10(flux / expected)
        return math.log(min(peak, _MOST_FROM_FLUX)) - (residual_mag / _FLUX_SIGMA_MAG) ** 2 / 2
