"""Writes and prints what `plan stars` has found."""

from collections.abc import Sequence

from rtattitude.formats.progress import progress_bar
from rtattitude.formats.stored.loads import at_equinox, load_as_bytes
from rtattitude.ground.plan.outputs import Outputs, print_json, print_table
from rtattitude.ground.plan.stars import report
from rtattitude.ground.plan.stars.finder_chart import draw_finder
from rtattitude.ground.plan.stars.job import PlannedPointing, Planner
from rtattitude.sky.equinox import Equinox


def add_load(
    planner: Planner, pointings: Sequence[PlannedPointing], outputs: Outputs, equinox: Equinox
) -> None:
    if outputs.load:
        load = at_equinox(planner.load_of(pointings), equinox)
        outputs.add(outputs.load, load_as_bytes(load, outputs.load.suffix, planner.config))


def put_out(
    planner: Planner,
    pointings: Sequence[PlannedPointing],
    outputs: Outputs,
    equinox: Equinox,
    as_json: bool,
    in_full: bool,
) -> None:
    is_full = bool(as_json or in_full or outputs.csv or outputs.page)
    records = [
        report.record_of(number, each, planner.screen, is_full)
        for number, each in enumerate(pointings, 1)
    ]
    add_load(planner, pointings, outputs, equinox)
    if outputs.csv:
        outputs.add_rows([row for each in records for row in report.star_rows(each)])
    if outputs.page:
        with progress_bar("Drawing", len(records)) as advance:
            for record in records:
                draw_finder(outputs.page, record, planner.guide_cameras)
                advance()
    outputs.save()
    if as_json:
        print_json(records)
    elif in_full:
        report.print_in_full(records)
    else:
        print_table(list(map(report.summary_of, records)))
