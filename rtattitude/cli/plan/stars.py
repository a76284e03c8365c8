"""`rtattitude plan stars`."""

import logging
from enum import StrEnum
from typing import Annotated

import typer

from rtattitude.cli.options import ConfigName, check_within, option
from rtattitude.cli.plan import options
from rtattitude.errors import InputError

log = logging.getLogger(__name__)


class Purpose(StrEnum):
    IDOP = "idop"
    IDIN = "idin"
    OSP_CAL = "osp-cal"
    GYRO_CAL = "gyro-cal"


def stars(
    config: ConfigName,
    targets: options.TargetFile = None,
    target: options.TargetTexts = None,
    roll: Annotated[float | None, option("For targets with none; else the best.", "DEG")] = None,
    mode: Annotated[Purpose, typer.Option(help="What the stars are for.")] = Purpose.IDOP,
    instrument: Annotated[str | None, option("To point in place of the body.", "NAME")] = None,
    date: options.Date = None,
    settings: options.Settings = None,
    ra_unit: options.Unit = None,
    equinox: options.TargetEquinox = "ICRS",
    encoding: options.Encoding = None,
    output: options.LoadFile = None,
    load_equinox: options.LoadEquinox = "ICRS",
    as_json: options.Json = False,
    csv: options.Csv = None,
    chart: options.Chart = None,
    details: options.Details = False,
) -> None:
    """The guide stars in each camera, at a given roll or the best."""
    from rtattitude.config.settings import config_path
    from rtattitude.ground.plan.outputs import Outputs
    from rtattitude.ground.plan.stars.job import Planner
    from rtattitude.ground.plan.stars.output import put_out
    from rtattitude.ground.plan.stars.selection import GuideMode
    from rtattitude.sky.equinox import Equinox

    given, stored_at = options.planning_config(config, settings), Equinox.parse(load_equinox)
    check_within("--roll", roll, -360, 360)
    aims = options.targets_of(targets, target, ra_unit, Equinox.parse(equinox), encoding)
    if not aims and mode is Purpose.IDOP:
        raise InputError("give a list of targets, or one with --target=RA,DEC")
    if roll is not None and (not aims or mode is Purpose.GYRO_CAL):
        raise InputError("--roll can't be used here: this search chooses its own rolls")
    aims = [each._replace(roll_deg=roll) if each.roll_deg is None else each for each in aims]
    outputs = Outputs([config_path(config), targets], csv, chart, output)
    planner = Planner(given, options.date_of(date), instrument)
    if mode is Purpose.GYRO_CAL:
        pointings = list(planner.gyro_circuits(aims or planner.bright_targets()))
    elif aims:
        pointings = [planner.point(each, GuideMode(mode)) for each in aims]
    else:
        pointings = list(planner.whole_sky(GuideMode(mode)))
    if not pointings:
        log.error(
            "no stars meet the rules for %s. See the plan table in docs/guide-stars.md.", mode
        )
        raise typer.Exit(1)
    put_out(planner, pointings, outputs, stored_at, as_json, details or len(pointings) == 1)
    if lacking := sum(not each.cameras_guided for each in pointings):
        log.warning("%d of %d targets have no guide stars", lacking, len(pointings))
    raise typer.Exit(int(lacking == len(pointings)))
