"""`rtattitude reconstruct`, `import` and `compare`."""

import json
import logging
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from rtattitude.cli.options import From, InputKind, check_within, option
from rtattitude.errors import InputError
from rtattitude.ground.reconstruct.request import Events, Method, Reconstruction

log = logging.getLogger(__name__)


def reconstruct(
    logs: Annotated[
        list[Path], typer.Argument(metavar="LOG…", help="Flight logs, or import files.")
    ],
    outputs: Annotated[
        list[Path],
        typer.Option(
            "-o",
            "--output",
            metavar="FILE",
            help=".csv, .parquet, .fits, .aem or .dirfile. It may be repeated.",
        ),
    ],
    config: Annotated[str | None, option("In place of the config inside the log.")] = None,
    method: Annotated[Method, typer.Option(help="How to find the attitude.")] = Method.SMOOTHER,
    window: Annotated[
        float | None, option("Of gyro-fit or photographic. By default, the best.", "S")
    ] = None,
    frame: Annotated[
        str | None, option("An instrument of the config, in place of the body.", "NAME")
    ] = None,
    at: Annotated[Path | None, option("A table of times, in place of the gyro's.", "TIMES")] = None,
    at_column: Annotated[str | None, option("Its column, by name or number.", "NAME")] = None,
    at_format: Annotated[
        str | None, option("iso, s, ms, us, ns, gps_s, mjd, jd or a pattern.", "HOW")
    ] = None,
    at_epoch: Annotated[str | None, option("The time from which it counts.", "ISO")] = None,
    source: From = InputKind.AUTO,
    report: Annotated[Path | None, option("Also an HTML report.")] = None,
    intervals: Annotated[Path | None, option("Also the intervals, as CSV.")] = None,
    stars: Annotated[Path | None, option("Also each star's magnitude and offset, as CSV.")] = None,
    suspects: Annotated[Path | None, option("Also the suspect stars, for avoid_stars.")] = None,
    stable_arcsec: Annotated[
        float, option("How far a stable aim may stray.", "X")
    ] = Reconstruction.stable_arcsec,
    stable_s: Annotated[
        float, option("The shortest stable interval.", "S")
    ] = Reconstruction.stable_s,
    scratch: Annotated[
        Path | None, option("For working files, in place of the output's.", "FOLDER")
    ] = None,
    scheduler: Annotated[
        str | None, option("A Dask cluster's, to run on in place of this computer.", "ADDRESS")
    ] = None,
) -> None:
    """After the flight: the best attitude history that a log allows."""
    from rtattitude.ground.reconstruct import job

    check_within("--window", window, 0.01, 1_000)
    check_within("--stable-arcsec", stable_arcsec, 1e-3, 36_000)
    check_within("--stable-s", stable_s, 0.01, 1e6)
    if at is None and (at_column or at_format or at_epoch):
        raise InputError("--at-column, --at-format and --at-epoch describe the table of --at")
    request = Reconstruction(
        logs=logs,
        outputs=outputs,
        config=config,
        method=method,
        window_s=window,
        frame=frame,
        events=Events(at, at_column, at_format, at_epoch) if at else None,
        from_frames=source.is_frames,
        intervals=intervals,
        stars=stars,
        suspects=suspects,
        report=report,
        stable_arcsec=stable_arcsec,
        stable_s=stable_s,
        scratch=scratch,
        scheduler=scheduler,
    )
    try:
        summary = job.reconstruct(request)
    except job.NoAttitude as cause:
        log.error("no attitude: %s", cause)
        raise typer.Exit(1) from None
    for name, text in summary:
        print(f"{name:<16} {text}")


def import_(
    config: Annotated[str, option("The config that describes the sensors.")],
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="LOG", help="The log to write.")
    ],
    mapping: Annotated[
        Path | None,
        typer.Argument(metavar="[SOURCE]", help="An import file, or a ROS bag."),
    ] = None,
    gyro: Annotated[Path | None, option("A table of rates.")] = None,
    gps: Annotated[Path | None, option("A table of positions.")] = None,
    stars: Annotated[Path | None, option("A table of centroids.")] = None,
    tracker: Annotated[Path | None, option("A table of quaternions.")] = None,
    images: Annotated[Path | None, option("A folder of images.", "FOLDER")] = None,
) -> None:
    """Make a flight log from CSV tables, dirfiles, ROS bags and folders of images."""
    from rtattitude.config.settings import load_config
    from rtattitude.config.toml_file import read_toml
    from rtattitude.formats.dirfile import is_dirfile
    from rtattitude.formats.importing.bag import Bag, is_bag
    from rtattitude.formats.importing.importer import as_utc, write_log
    from rtattitude.formats.importing.mapping import Mapping

    settings = load_config(config)
    if mapping and is_dirfile(mapping):
        raise InputError(
            f"{mapping} is a dirfile. Give it as --gyro and so on, or in an import file."
        )
    if mapping and is_bag(mapping):
        fields = Bag(mapping).sources_for(settings)
    else:
        given = read_toml(mapping, Mapping) if mapping else Mapping()
        fields = given.model_dump(exclude_unset=True)
    for flag, path, table, key in (
        ("--gyro", gyro, "gyros", "file"),
        ("--gps", gps, "gps", "file"),
        ("--stars", stars, "cameras", "file"),
        ("--tracker", tracker, "trackers", "file"),
        ("--images", images, "cameras", "images"),
    ):
        if path and not getattr(settings, table):
            raise InputError(f"{flag} needs a [{table}.<name>] table in the config")
        if path:
            name = next(iter(getattr(settings, table)))
            fields.setdefault(table, {}).setdefault(name, {})[key] = path
    for topic, (count, first_ns, last_ns) in write_log(
        Mapping.model_validate(fields), settings, output
    ).items():
        span_s = (last_ns - first_ns) * 1e-9
        print(f"{topic}: {count} packets, {span_s:.1f} s from {as_utc(first_ns)} UTC")


def compare(
    first: Annotated[
        Path, typer.Argument(help="A history in any format, or a log for its live one.")
    ],
    second: Annotated[Path, typer.Argument(help="Another.")],
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", metavar="CSV", help="Also each row's difference."),
    ] = None,
    max_step: Annotated[float, option("Don't interpolate between rows further apart.", "S")] = 0.1,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Show how two attitude histories differ."""
    from rtattitude.formats.atomic import check_output, writing_whole
    from rtattitude.formats.histories.comparison import Differences, differences
    from rtattitude.formats.histories.csv_file import CsvWriter

    check_within("--max-step", max_step, 0, 1e6)
    if output:
        check_output(output, (first, second))
    summary = Differences()
    with ExitStack() as stack:
        writer = output and CsvWriter(stack.enter_context(writing_whole(output)))
        for rows in differences(first, second, round(max_step * 1e9), summary):
            if writer:
                writer.add(rows)
        if not summary.rows:
            log.error("they have no time in common, even to within --max-step %g s", max_step)
            raise typer.Exit(1)
    found = summary.as_dict()
    if as_json:
        print(json.dumps(found))
        return
    print(f"{found.pop('rows')} times, {found.pop('interpolated')} of them interpolated")
    print(f"{'':<16}{'X (roll)':>12}{'Y':>12}{'Z':>12}")
    for name, values in found.items():
        if values:
            print(f"{name:<16}" + "".join(f"{value:>12.3f}" for value in values))
