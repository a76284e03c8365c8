"""`rtattitude diagnose`."""

import json
import logging
import math
from pathlib import Path
from typing import Annotated

import typer

from rtattitude.cli.options import From, InputKind, Logs, check_within, option
from rtattitude.errors import InputError

log = logging.getLogger(__name__)


def diagnose(
    logs: Logs,
    config: Annotated[str | None, option("In place of the config inside the log.")] = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "-o",
            "--output",
            metavar="PAGE.html",
            help="By default NAME-diagnosis.html here, or with --json no page.",
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    source: From = InputKind.AUTO,
    start: Annotated[float, option("Begin this long after the log does.", "S")] = 0.0,
    duration: Annotated[float | None, option("Look at no more than this.", "S")] = None,
) -> None:
    """Show what is wrong with a rig, and the one change that would gain most."""
    from rtattitude.config.settings import load_config
    from rtattitude.formats.atomic import check_output, write_all
    from rtattitude.formats.logs.reader import FlightLog
    from rtattitude.formats.report_page import ReportPage
    from rtattitude.ground.diagnose import job, report

    check_within("--start", start, 0, 1e8)
    check_within("--duration", duration, 1, 1e8)
    flight = FlightLog(logs)
    if (settings := load_config(config) if config else flight.config()) is None:
        raise InputError(f"{logs[0]} has no config inside. Give one with --config.")
    page = None
    if output := output or (None if as_json else Path(f"{logs[0].stem}-diagnosis.html")):
        check_output(output, (file.path for file in flight.files), ".html", ".htm")
        page = ReportPage(f"Diagnosis of {logs[0].name}")

    log.info("replaying %s", logs[0])
    span_s = start, start + (duration or math.inf)
    try:
        found = job.diagnose(flight, settings, source.is_frames, span_s)
    except job.NoDiagnosis as cause:
        log.error("no diagnosis: %s", cause)
        raise typer.Exit(1) from None
    if output and page:
        report.write_page(page, found)
        write_all({output: page.as_bytes()})
        log.info("the page is %s", output)
    if as_json:
        print(json.dumps(found.as_dict()))
    else:
        for name, text in report.summary_of(found):
            print(f"{name:<16} {text}")
