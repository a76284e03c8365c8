"""`rtattitude plan gimbal` and `plan mount`."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtattitude.cli.options import check_within, option
from rtattitude.cli.plan import options
from rtattitude.errors import InputError

if TYPE_CHECKING:
    from scipy.spatial.transform import Rotation

    from rtattitude.ground.plan.outputs import Record

_ANGLES = "P,Y,R"
_RIGHT_TRACKER_DEG = (10.9, 13.1)

log = logging.getLogger(__name__)


def gimbal(
    carrier: Annotated[str | None, option("The carrier's pitch, yaw and roll.", _ANGLES)] = None,
    target: Annotated[str | None, option("In degrees.", "RA,DEC")] = None,
    guide: Annotated[str | None, option("The star for the right tracker.", "RA,DEC")] = None,
    roll: Annotated[float | None, option("On the sky, in place of --guide.", "DEG")] = None,
    angles: Annotated[str | None, option("The inverse: where these point.", "EL,XL,RL")] = None,
    schedule: Annotated[Path | None, option("Targets, for which to choose rolls.")] = None,
    cameras: Annotated[int, typer.Option(min=0, metavar="N", help="That need guide stars.")] = 2,
    config: Annotated[str, option("For the limits, and a schedule's stars.", "CONFIG")] = "ips",
    date: options.Date = None,
    settings: options.Settings = None,
    ra_unit: options.Unit = None,
    equinox: options.TargetEquinox = "ICRS",
    encoding: options.Encoding = None,
    output: options.LoadFile = None,
    load_equinox: options.LoadEquinox = "ICRS",
    as_json: options.Json = False,
    csv: options.Csv = None,
) -> None:
    """The IPS's gimbal angles for a pointing, the inverse, or the rolls for a schedule."""
    from rtattitude.config.settings import config_path
    from rtattitude.ground.plan import gimbal as job
    from rtattitude.ground.plan.gimbal_angles import Gimbals, attitude_at, turned_by
    from rtattitude.ground.plan.outputs import Outputs
    from rtattitude.ground.plan.rig import limits_of
    from rtattitude.ground.plan.stars.job import Planner
    from rtattitude.ground.plan.stars.output import add_load
    from rtattitude.sky.equinox import Equinox

    if sum(each is not None for each in (target, angles, schedule)) != 1:
        raise InputError("give one of --target, --angles and --schedule")
    if (guide is None) + (roll is None) != (2 if target is None else 1):
        raise InputError("--target goes with either --guide or --roll")
    if output and not schedule:
        raise InputError("a load is written only for a --schedule")
    given = options.planning_config(config, settings)
    limits = limits_of(given.plan.gimbal)
    outputs = Outputs([config_path(config), schedule], csv, load=output)
    held_deg = None if carrier is None else options.numbers_of(carrier, "--carrier", _ANGLES)
    if schedule:
        axes, stored_at = Equinox.parse(equinox), Equinox.parse(load_equinox)
        aims = options.targets_of(schedule, None, ra_unit, axes, encoding)
        if held_deg and all(each.carrier_deg for each in aims):
            log.warning("--carrier is not used: every target has a carrier attitude of its own")
        carriers = [job.carrier_of(each, held_deg, axes) for each in aims]
        planner = Planner(given, options.date_of(date))
        pointings = job.scheduled(planner, aims, carriers, limits, cameras)
        records = job.schedule_records(pointings, carriers, limits)
        add_load(planner, pointings, outputs, stored_at)
    elif held_deg is None:
        raise InputError("give the carrier's attitude, as --carrier=P,Y,R")
    else:
        if angles is None:
            attitude = _attitude(str(target), guide, roll, ra_unit)
        else:
            turns = Gimbals(*options.numbers_of(angles, "--angles", "EL,XL,RL"))
            attitude = attitude_at(turned_by(*held_deg), turns)
        records = [job.angles_record(turned_by(*held_deg), attitude, limits)]
    outputs.add_rows(list(map(_flat, records)))
    outputs.save()
    _show(records, as_json, is_list=bool(schedule))


def mount(
    tracker: Annotated[str, option("The body's pitch, yaw and roll from a reference.", _ANGLES)],
    telescope: Annotated[str, option("The instrument's, from the same.", _ANGLES)],
    as_json: options.Json = False,
) -> None:
    """An instrument's misalignment and mount, from a survey of both against one reference."""
    from rtattitude.ground.plan.gimbal import misalignment_record

    record = misalignment_record(
        options.numbers_of(tracker, "--tracker", _ANGLES),
        options.numbers_of(telescope, "--telescope", _ANGLES),
    )
    _show([record], as_json, is_list=False)


def _attitude(
    target: str, guide: str | None, roll: float | None, unit: options.RaUnit | None
) -> "Rotation":
    """In whatever axes the carrier's attitude is."""
    from rtattitude.formats.tables.target_list import parse_target
    from rtattitude.geometry.angles import attitude_of
    from rtattitude.ground.plan.gimbal import guided_attitude

    aim = parse_target(target, "--target", options.unit_of(unit), None)
    if guide is None:
        check_within("--roll", roll, -360, 360)
        return attitude_of(aim.ra_deg, aim.dec_deg, roll or 0.0)
    star = parse_target(guide, "--guide", options.unit_of(unit), None)
    attitude, apart_deg = guided_attitude(aim, star)
    if not _RIGHT_TRACKER_DEG[0] < apart_deg < _RIGHT_TRACKER_DEG[1]:
        log.warning("the guide star is %.2f° from the target, outside the right tracker", apart_deg)
    return attitude


def _flat(record: "Record") -> "Record":
    return record | {"exceeds": " ".join(record["exceeds"])} if "exceeds" in record else record


def _show(records: list["Record"], as_json: bool, is_list: bool) -> None:
    from rtattitude.ground.plan.outputs import print_json, print_pairs, print_table

    if as_json:
        print_json(records)
    elif is_list:
        print_table(list(map(_flat, records)))
    else:
        print_pairs(_flat(records[0]))
