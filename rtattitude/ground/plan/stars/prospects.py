"""Whether a load will lock on: the service's own weighing, of the stars that should be seen."""

import math
from collections.abc import Sequence

import numpy as np

from rtattitude.detection.stars import ASSUMED_SIGMA_PX
from rtattitude.geometry.angles import attitude_of
from rtattitude.geometry.quaternion import as_quaternion
from rtattitude.ground.plan.stars.screening import Screen
from rtattitude.ground.plan.stars.selection import Field
from rtattitude.starid.acquisition import Sought, Watch, name_sought


def expected_log_odds(
    screen: Screen, fields: Sequence[Field], ra_deg: float, dec_deg: float, roll_deg: float
) -> float:
    """If every guide is seen, and every brighter star, with the usual errors."""
    almanac, aim, watches = screen.almanac, attitude_of(ra_deg, dec_deg, roll_deg), []
    for guide_camera, guides, dropped, _ in (field for field in fields if field.guides):
        stars, _, _, fluxes, *_ = map(np.array, zip(*sorted([*guides, *dropped]), strict=True))
        sought = Sought(almanac.directions[stars], almanac.g_mag[stars], fluxes)
        seen = stars <= guides[-1].star
        places_px = guide_camera.pixels(
            guide_camera.camera_from_aim @ (sought.directions[seen] @ aim.as_matrix()).T
        )
        table = np.column_stack([*places_px, fluxes[seen], np.full(seen.sum(), ASSUMED_SIGMA_PX)])
        sensor = guide_camera.q_aim_from_camera, guide_camera.mount_sigma_rad
        watches.append(Watch(table, sought, guide_camera.lens, guide_camera.focal_sigma, *sensor))
    q = as_quaternion(aim.as_quat().tolist())
    assignment = name_sought(watches, q, screen.rules.pointing_sigma_rad, kept=1)
    # These stars are just where they should be. A real one's χ²/2 averages 1.
    return assignment.log_odds - len(assignment.named) if assignment else -math.inf
