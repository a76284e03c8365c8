"""`rtattitude plan flight`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtattitude.cli.options import ConfigName, check_within, option
from rtattitude.cli.plan import options
from rtattitude.errors import InputError

if TYPE_CHECKING:
    from rtattitude.config.settings import Config
    from rtattitude.formats.tables.track import ForecastTrack
    from rtattitude.sky.observer import Site

_USUAL_HOURS, _MOST_SAMPLES = 24.0, 2_000_000
_TIME_OPTIONS = ("--time-format", "--start")


def flight(
    config: ConfigName,
    targets: options.TargetFile = None,
    target: options.TargetTexts = None,
    site: Annotated[
        str | None, option("In degrees and metres; else the config's.", "LAT,LON,H")
    ] = None,
    track: Annotated[Path | None, option("A table of time, lat, lon and height.")] = None,
    time_format: Annotated[str | None, option("Of the track's times.", "FORM")] = None,
    start: Annotated[str | None, option("If not now, or the track's start.", "ISO")] = None,
    hours: Annotated[float | None, option("If not 24, or all of the track.", "H")] = None,
    step_min: Annotated[float, option("Between samples.", "MIN")] = 10.0,
    settings: options.Settings = None,
    ra_unit: options.Unit = None,
    equinox: options.TargetEquinox = "ICRS",
    encoding: options.Encoding = None,
    as_json: options.Json = False,
    csv: options.Csv = None,
    chart: options.Chart = None,
    details: options.Details = False,
) -> None:
    """When each target can be observed, where it is, and how many guide stars it has."""
    from datetime import UTC, datetime

    from rtattitude.config.settings import config_path
    from rtattitude.config.values import unix_ns
    from rtattitude.formats.tables.times import TimeFormat
    from rtattitude.formats.tables.track import read_track
    from rtattitude.ground.plan.flight import Voyage
    from rtattitude.ground.plan.flight_report import put_out
    from rtattitude.ground.plan.outputs import Outputs
    from rtattitude.ground.plan.stars.job import Planner
    from rtattitude.sky.equinox import Equinox

    given = options.planning_config(config, settings)
    if not (aims := options.targets_of(targets, target, ra_unit, Equinox.parse(equinox), encoding)):
        raise InputError("give a list of targets, or one with --target=RA,DEC")
    if site and track:
        raise InputError("give --site or --track, not both")
    check_within("--hours", hours, 0, 24 * 366)
    check_within("--step-min", step_min, 1 / 60, 1_440)
    outputs = Outputs([config_path(config), targets, track], csv, chart)
    start_ns = unix_ns(options.date_of(start, "--start"))
    span_ns = round(3_600e9 * (_USUAL_HOURS if hours is None else hours))
    if track:
        course = read_track(track, TimeFormat.from_options(time_format, None, _TIME_OPTIONS))
        start_ns, span_ns = _within(
            course, start_ns if start else None, None if hours is None else span_ns
        )
    times_ns = range(start_ns, start_ns + span_ns + 1, round(step_min * 60e9))
    if len(times_ns) * max(len(aims), 20) > _MOST_SAMPLES:
        raise InputError(f"that is {len(times_ns)} steps for each target. Raise --step-min.")
    sites = list(map(course.site_at, times_ns)) if track else [_site(site, given)] * len(times_ns)

    planner = Planner(given, datetime.fromtimestamp(start_ns * 1e-9, UTC))
    voyage = Voyage(given, times_ns, sites)
    records = [voyage.follow(each, planner) for each in aims]
    put_out(records, outputs, as_json, details or len(records) == 1)
    raise typer.Exit(int(not any(each["windows"] for each in records)))


def _within(track: "ForecastTrack", start_ns: int | None, span_ns: int | None) -> tuple[int, int]:
    first_ns, last_ns = track.t_ns[[0, -1]].tolist()
    start_ns = first_ns if start_ns is None else start_ns
    span_ns = last_ns - start_ns if span_ns is None else span_ns
    if not first_ns <= start_ns <= start_ns + span_ns <= last_ns:
        ends = (f"{each}Z" for each in (track.t_ns[[0, -1]] // 10**9).astype("datetime64[s]"))
        raise InputError(
            f"the track runs from {' to '.join(ends)}, and the plan must lie within it"
        )
    return start_ns, span_ns


def _site(text: str | None, config: "Config") -> "Site":
    from rtattitude.sky.observer import Site

    if text is None:
        if config.site.lat_deg is None or config.site.lon_deg is None:
            raise InputError("give --site=LAT,LON,H or --track, or a place in the config's [site]")
        return Site(config.site.lat_deg, config.site.lon_deg, config.site.height_m)
    lat_deg, lon_deg, height_m = [*options.numbers_of(text, "--site", "LAT,LON,H", 2), 0.0][:3]
    check_within("the latitude", lat_deg, -90, 90)
    check_within("the longitude", lon_deg, -180, 360)
    check_within("the height", height_m, -1_000, 2e6)
    return Site(lat_deg, lon_deg, height_m)
