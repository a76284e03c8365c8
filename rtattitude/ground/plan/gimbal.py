"""`plan gimbal`: the angles for one pointing, and the rolls for a schedule."""

import math
from collections.abc import Sequence

import erfa
import numpy as np
from scipy.spatial.transform import Rotation

from rtattitude.errors import InputError
from rtattitude.formats.tables.target_list import Target
from rtattitude.geometry.angles import attitude_of, direction_of, ra_dec_roll_deg, wrapped_deg
from rtattitude.ground.plan import gimbal_angles
from rtattitude.ground.plan.gimbal_angles import Limits
from rtattitude.ground.plan.outputs import Record
from rtattitude.ground.plan.stars.job import PlannedPointing, Planner
from rtattitude.ground.plan.stars.selection import ROLLS_DEG, GuideMode
from rtattitude.sky.equinox import Equinox

_LEAST_LEVER_DEG = 1e-3


def angles_record(carrier: Rotation, attitude: Rotation, limits: Limits) -> Record:
    gimbals = gimbal_angles.gimbals_for(carrier, attitude)
    ra_deg, dec_deg, roll_deg = ra_dec_roll_deg(attitude)
    angles = gimbals._asdict() | {
        "ra_deg": ra_deg,
        "dec_deg": dec_deg,
        "sky_roll_deg": roll_deg,
        "right_tracker_pa_deg": gimbal_angles.right_tracker_position_angle_deg(attitude),
    }
    exceeded = limits.exceeded_by(gimbals)
    angles = {name: round(angle, 6) + 0.0 for name, angle in angles.items()}
    return angles | {"within_limits": not exceeded, "exceeds": exceeded}


def guided_attitude(target: Target, guide: Target) -> tuple[Rotation, float]:
    """With the right tracker turned toward the guide star; and how far off the axis that is."""
    ahead, star = (direction_of(each.ra_deg, each.dec_deg) for each in (target, guide))
    apart_deg = math.degrees(erfa.sepp(ahead, star))
    if not _LEAST_LEVER_DEG < apart_deg < 180 - _LEAST_LEVER_DEG:
        raise InputError("the guide star is in line with the target, so it fixes no roll")
    roll_deg = gimbal_angles.roll_for_guide(target.ra_deg, target.dec_deg, star)
    return attitude_of(target.ra_deg, target.dec_deg, roll_deg), apart_deg


def carrier_of(target: Target, otherwise_deg: Sequence[float] | None, equinox: Equinox) -> Rotation:
    """In the ICRS."""
    if (angles_deg := target.carrier_deg or otherwise_deg) is None:
        raise InputError(
            f"{target.name!r:.60} has no carrier attitude. A schedule needs the columns "
            "pitch, yaw and carrier_roll, or else give --carrier."
        )
    return equinox.attitude_to_icrs(gimbal_angles.turned_by(*angles_deg), equinox.year)


def scheduled(
    planner: Planner,
    targets: Sequence[Target],
    carriers: Sequence[Rotation],
    limits: Limits,
    least_cameras: int,
) -> list[PlannedPointing]:
    """A target with no roll gets one with guides in that many cameras, or in the most it can."""
    sky_rolls, gimbal_rolls, merits = [], [], []
    for target, carrier in zip(targets, carriers, strict=True):
        offset_deg = gimbal_angles.gimbals_for(carrier, attitude_of(*target[1:3], 0.0)).roll_deg
        rolls, merit = np.array([target.roll_deg or 0.0]), np.ones(1)
        if target.roll_deg is None:
            survey, (least, most) = planner.survey(target, GuideMode.IDOP), limits.roll_deg
            turned = wrapped_deg(ROLLS_DEG + offset_deg)
            # What the gimbal can't reach ranks below any roll that it can.
            guided = np.where((turned >= least) & (turned <= most), survey.cameras_guided, -1)
            chosen = guided >= min(least_cameras, guided.max())
            rolls, merit = ROLLS_DEG[chosen], survey.merits[chosen]
        sky_rolls.append(rolls)
        gimbal_rolls.append(wrapped_deg(rolls + offset_deg))
        merits.append(merit)
    path = gimbal_angles.least_travel(gimbal_rolls, merits)
    return [
        planner.point(target._replace(roll_deg=float(rolls[best])), GuideMode.IDOP)
        for target, rolls, best in zip(targets, sky_rolls, path, strict=True)
    ]


def schedule_records(
    pointings: Sequence[PlannedPointing], carriers: Sequence[Rotation], limits: Limits
) -> list[Record]:
    records: list[Record] = []
    for each, carrier in zip(pointings, carriers, strict=True):
        angles = angles_record(carrier, attitude_of(*each.target[1:3], each.roll_deg), limits)
        travel_deg = abs(angles["roll_deg"] - (records[-1] if records else angles)["roll_deg"])
        guided = {"travel_deg": round(travel_deg, 6), "cameras_guided": each.cameras_guided}
        records.append({"name": each.target.name, **angles, **guided})
    return records


def misalignment_record(tracker_deg: Sequence[float], telescope_deg: Sequence[float]) -> Record:
    """Both were measured against one reference (NASA TM-100336, appendix A)."""
    telescope_from_body = gimbal_angles.turned_by(*telescope_deg).inv() * gimbal_angles.turned_by(
        *tracker_deg
    )
    angles = gimbal_angles.pitch_yaw_roll_deg(telescope_from_body)
    record: Record = {
        f"{name}_deg": round(angle, 7) + 0.0
        for name, angle in zip(("pitch", "yaw", "roll"), angles, strict=True)
    }
    return record | {"mount": telescope_from_body.inv().as_quat(canonical=True).round(10).tolist()}
