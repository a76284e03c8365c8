"""A whole reconstruction, from the request to the files."""

import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from pathlib import Path

import numpy as np

from rtattitude.arrays import Ints
from rtattitude.config.settings import Config, config_path, load_config
from rtattitude.config.toml_file import read_toml
from rtattitude.errors import InputError
from rtattitude.formats.histories.columns import About, Q, Rows
from rtattitude.formats.importing.importer import files_of, write_log
from rtattitude.formats.importing.mapping import Mapping
from rtattitude.formats.logs.reader import FlightLog
from rtattitude.formats.progress import progress_bar
from rtattitude.formats.report_page import ReportPage
from rtattitude.geometry import quaternion
from rtattitude.geometry.quaternion import IDENTITY, as_quaternion
from rtattitude.geometry.vector import ARCSEC
from rtattitude.ground.reconstruct.flight import flights_of
from rtattitude.ground.reconstruct.inputs.events import event_times
from rtattitude.ground.reconstruct.inputs.intake import Intake
from rtattitude.ground.reconstruct.inputs.log_pieces import SAVED_AS
from rtattitude.ground.reconstruct.outputs.digest import Digest
from rtattitude.ground.reconstruct.outputs.intervals import Intervals
from rtattitude.ground.reconstruct.outputs.products import Products
from rtattitude.ground.reconstruct.outputs.report import write_report
from rtattitude.ground.reconstruct.outputs.rows import Finished, RowFormat, event_rows, own_rows
from rtattitude.ground.reconstruct.outputs.star_table import Star, stars_of
from rtattitude.ground.reconstruct.outputs.summary import summary_of
from rtattitude.ground.reconstruct.pieces.cluster import Cluster
from rtattitude.ground.reconstruct.pieces.fingerprint import fingerprint
from rtattitude.ground.reconstruct.pieces.runner import Runner, runner_in
from rtattitude.ground.reconstruct.request import Events, Method, Reconstruction
from rtattitude.ground.reconstruct.solve import Tallies, solve
from rtattitude.mekf.backward import UNKNOWN

# Less input than this is done again sooner than its working files are missed.
_COSTLY_BYTES = 50_000_000

log = logging.getLogger(__name__)


class NoAttitude(Exception):
    """The input was sound, and gives none. Its text says why."""


def reconstruct(
    request: Reconstruction, also: Callable[[Rows], None] | None = None
) -> list[tuple[str, str]]:
    """Returns the summary. `also` is given the rows, as the files are.

    All that can be checked is, before the long work begins.
    """
    if request.scheduler is not None:  # whose workers have other working folders
        path = request.config and str(config_path(request.config).absolute())
        request = replace(request, logs=[each.absolute() for each in request.logs], config=path)
    mappings = [read_toml(path, Mapping) for path in request.logs if _is_import(path)]
    logs = FlightLog([path for path in request.logs if not _is_import(path)], by_time=True)
    config = load_config(request.config) if request.config else logs.config()
    if config is None:
        raise InputError(f"{request.logs[0]} has no config inside. Give one with --config.")
    _check(request, config)
    frame, instrument = config.frame(request.frame), _lit(request.frame, config)
    mount = as_quaternion(frame.mount)
    root = quaternion.as_matrix(mount) * np.array(frame.mount_sigma_arcsec) * ARCSEC
    has_drift = instrument is not None and request.method is not Method.ONBOARD
    layout = RowFormat(mount, root @ root.T, request.method is Method.GYRO_FIT, has_drift)
    events = _begun(event_times(request.events)) if request.events is not None else None
    page = ReportPage(f"The attitude of {config.vehicle}") if request.report else None

    sources = [*request.logs, *(file.path for file in logs.files), *chain(*map(files_of, mappings))]
    sources = list(dict.fromkeys(sources))
    inputs = sources + ([config_path(request.config)] if request.config else [])
    inputs += [request.events.path] if isinstance(request.events, Events) else []
    with Products(request, inputs, also) as products, ExitStack() as stack:
        products.open(About(config.vehicle, request.frame, request.method, events is not None))
        runner = stack.enter_context(_runner(request, config, sources))
        intake = runner.here("intake", partial(_read, request, config, logs, mappings, runner))
        runner.scratch.discard(SAVED_AS)
        for problem in intake.problems:
            log.warning("%s", problem)
        tallies = Tallies()
        solved = (solve(each, request, instrument, runner, tallies) for each in flights_of(intake))
        flights = [each for each in solved if each]

        digest = Digest(has_plots=page is not None)
        cutter = Intervals(request.stable_arcsec, request.stable_s)
        for rows in _continuous(_rows(flights, layout, digest, cutter, runner)):
            if events is None:
                products.add(rows)
        if not digest.count:
            raise NoAttitude(_why_none(request, intake, tallies))
        if events:
            _write_events(events, flights, layout, products, runner)

        intervals, first = cutter.finish(), flights[0].history.flight
        sensors, stars = [each.topic for each in first.aiding], list[Star]()
        for name, camera in first.cameras.items() if tallies.census.stars else ():
            stars += stars_of(name, camera, tallies.census.star_sums(camera))
        summary = list(summary_of(request.method, digest, intervals, tallies, sensors))
        if page:
            write_report(page, summary, digest, intervals, stars, sensors)
        products.finish(intervals, stars, page.as_bytes() if page else b"")
    return summary


def _is_import(path: Path) -> bool:
    if path.suffix.lower() in (".csv", ".tsv", ".txt") or path.is_dir():
        raise InputError(
            f"{path} is not a flight log. See `rtattitude import` for tables and images."
        )
    return path.suffix.lower() == ".toml"


def _check(request: Reconstruction, config: Config) -> None:
    method = request.method
    is_windowed = method in (Method.GYRO_FIT, Method.PHOTOGRAPHIC)
    if method is not Method.ONBOARD:
        config.check_aiding()
    if is_windowed and not config.gyros:
        raise InputError(f"--method {method} needs a gyro, and the config has none")
    if is_windowed and not config.precise:
        raise InputError(f"--method {method} needs a camera or a tracker, and the config has none")
    if method is Method.PHOTOGRAPHIC and not config.cameras:
        raise InputError("--method photographic stacks centroids, and the config has no camera")
    if request.window_s is not None and not is_windowed:
        raise InputError("--window is for the methods gyro-fit and photographic")
    if method is Method.ONBOARD and (request.stars or request.suspects):
        raise InputError("--method onboard names no stars, so it has no --stars or --suspects")


def _lit(frame: str | None, config: Config) -> str | None:
    """The instrument with fiducial lights whose drift goes with that frame."""
    lit = [name for name, each in config.instruments.items() if each.fiducials]
    lit = [name for name in lit if frame in (None, name)]
    return lit[0] if len(lit) == 1 else None


def _begun(batches: Iterator[Ints]) -> Iterator[Ints]:
    """With the first read already, so that a fault in the file's form shows at once."""
    return chain(list(islice(batches, 1)), batches)


def _runner(
    request: Reconstruction, config: Config, sources: list[Path]
) -> AbstractContextManager[Runner]:
    """A run that writes no file leaves nothing to go on from."""
    workers = Cluster(request.scheduler) if request.scheduler is not None else None
    folder = request.scratch or request.outputs[0].resolve().parent
    if not request.outputs:
        return runner_in(folder, workers)
    asked = [str(each.resolve()) for each in request.outputs], request.method, request.from_frames
    key = fingerprint(asked, config.model_dump(), sources)
    files = chain(*(each.iterdir() if each.is_dir() else [each] for each in sources))
    size = sum(each.stat().st_size for each in files if each.exists())
    return runner_in(folder, workers, key, is_costly=size > _COSTLY_BYTES)


def _read(
    request: Reconstruction,
    config: Config,
    logs: FlightLog,
    mappings: list[Mapping],
    runner: Runner,
) -> Intake:
    def imported(mapping: Mapping) -> Path:
        write_log(mapping, config, path := runner.scratch.new_path())
        return path

    paths = [runner.here(f"import-{k}", partial(imported, each)) for k, each in enumerate(mappings)]
    logs.files += FlightLog(paths).files
    intake = Intake(config, runner.scratch, wants_onboard=request.method is Method.ONBOARD)
    intake.read(logs, request.from_frames, runner)
    return intake


def _rows(
    flights: list[Finished], layout: RowFormat, digest: Digest, cutter: Intervals, runner: Runner
) -> Iterator[Rows]:
    with progress_bar("Writing", sum(len(each.history.flight) for each in flights)) as advance:
        for flight in flights:
            for window, rows in own_rows(flight, layout, runner):
                advance()
                if rows:
                    digest.add(rows, flight.history, window)
                    cutter.add(rows, flight)
                    yield rows


def _write_events(
    events: Iterator[Ints],
    flights: list[Finished],
    layout: RowFormat,
    products: Products,
    runner: Runner,
) -> None:
    total = unknown = 0
    for rows in _continuous(event_rows(flights, t_ns, layout, runner) for t_ns in events):
        products.add(rows)
        total += len(rows["t_ns"])
        unknown += int(np.count_nonzero(rows["flags"] & UNKNOWN))
    if unknown == total:
        raise NoAttitude("none of the times of --at lies within the flight. Check their format.")
    if unknown:
        log.warning("%d of the %d times of --at have no attitude", unknown, total)


def _continuous(batches: Iterator[Rows]) -> Iterator[Rows]:
    """Each quaternion has the sign that is nearer to the one before."""
    before = np.array([IDENTITY])
    for rows in batches:
        known = np.flatnonzero(~np.isnan(rows["qw"]))
        q = np.vstack([before, np.column_stack([rows[name][known] for name in Q])])
        signs = np.where(np.einsum("ij,ij->i", q[1:], q[:-1]) < 0, -1.0, 1.0).cumprod()
        for name in Q:
            rows[name][known] *= signs
        before = q[-1:] * signs[-1] if len(known) else before
        yield rows


def _why_none(request: Reconstruction, intake: Intake, tallies: Tallies) -> str:
    if request.method is Method.ONBOARD:
        return "the log has no attitude packets. Make them with `replay LOG -o LIVE`; give both."
    aiding = intake.aiding
    if any(len(each.table) for each in aiding):
        reasons = [f"{aiding[rank].topic}: {reason}" for rank, reason in tallies.reasons.items()]
        return "; ".join(reasons) or "no fix could be used"
    if intake.has_unused_frames:
        return "the log has no star lists, and only some of the frames. Try --from frames."
    return "the log has no frames, star lists or other packets of the config's aiding sensors"
