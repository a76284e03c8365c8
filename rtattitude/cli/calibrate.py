"""`rtattitude calibrate …`"""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtattitude.cli.options import check_within, option
from rtattitude.cli.times import parse_time
from rtattitude.errors import InputError
from rtattitude.ground.calibrate.camera.lens_terms import LensModel

if TYPE_CHECKING:
    from rtattitude.ground.calibrate.result import Output, Result

calibrate = typer.Typer(
    no_args_is_help=True, help="Measure the sensors, for the config to refer to."
)

_Output = Annotated[
    Path, typer.Option("-o", "--output", metavar="FILE", help="The .toml to write.")
]
_Config = Annotated[str | None, option("In place of the config inside a log.")]
_Report = Annotated[Path | None, option("The report, if not beside the output.")]
_Force = Annotated[bool, typer.Option("--force", help="Replace even a better calibration.")]
_Logs = Annotated[list[Path], typer.Argument(metavar="LOG…", help="Flight logs.")]
_Pictures = Annotated[list[Path], typer.Argument(metavar="INPUT…", help="Images, folders or logs.")]
_Which = Annotated[str | None, option("Which, if the config has several.", "NAME")]
_MOST_DARKS = 64  # of a log

log = logging.getLogger(__name__)


def _finish(output: "Output", work: Callable[[], "Result"]) -> None:
    from rtattitude.bus.operations import printable
    from rtattitude.ground.calibrate.result import NoCalibration

    try:
        for name, text in (result := work()).lines():
            print(printable(f"{name:<16} {text}"))
        output.save(result)
    except NoCalibration as cause:
        log.error("no calibration: %s", cause)
        raise typer.Exit(1) from None
    log.info('to use it, add "%s" to the list `calibration` at the top of the config', output.path)


def _new_name(camera: str | None) -> str:
    from pydantic import TypeAdapter

    from rtattitude.config.values import Name

    try:
        return TypeAdapter[str](Name).validate_python(camera or "main")
    except ValueError:
        raise InputError("--camera must be 1 to 64 characters, with no /, + or #") from None


@calibrate.command()
def camera(
    inputs: _Pictures,
    output: _Output,
    config: _Config = None,
    camera: _Which = None,
    model: Annotated[LensModel, typer.Option(help="The form of the distortion.")] = LensModel.BROWN,
    fov: Annotated[float | None, option("With no config: the field, roughly.", "DEG")] = None,
    time: Annotated[str | None, option("The date of images that have none.", "ISO")] = None,
    report: _Report = None,
    force: _Force = False,
) -> None:
    """The lens, the PSF and the zero point, from stars."""
    from rtattitude.config.values import unix_ns
    from rtattitude.ground.calibrate.camera.job import calibrate_camera, config_for_images
    from rtattitude.ground.calibrate.result import Output
    from rtattitude.ground.calibrate.sources import Sources, chosen

    sources = Sources(inputs)
    stored = Output("camera", output, report, sources.files, force)
    given = sources.needed_config(config, output) if sources.log else sources.config(config, output)
    if given and fov is not None:
        raise InputError("--fov is for images with no config. The config has fov_deg.")
    when = None if time is None else parse_time(time)
    check_within("the year of --time", when.year if when else None, 1901, 2098)

    def work() -> "Result":
        settings = given or config_for_images(sources.images, _new_name(camera), fov)
        name = chosen(settings.cameras, camera, "cameras")
        return calibrate_camera(sources, settings, name, model, unix_ns(when) if when else None)

    _finish(stored, work)


@calibrate.command()
def dark(
    inputs: _Pictures,
    output: _Output,
    config: _Config = None,
    camera: _Which = None,
    flat: Annotated[
        list[Path] | None, option("Evenly lit frames. It may be repeated.", "INPUT")
    ] = None,
    bias: Annotated[
        list[Path] | None, option("Frames of the shortest exposure. Likewise.", "INPUT")
    ] = None,
    exposure: Annotated[float | None, option("Of darks that don't say.", "S")] = None,
    temperature: Annotated[float | None, option("Likewise, in °C.", "C")] = None,
    readout: Annotated[float | None, option("A CCD's time to read all its rows.", "S")] = None,
    report: _Report = None,
    force: _Force = False,
) -> None:
    """Maps of the dark current and flat field, and the hot pixels."""
    from rtattitude.config.settings import Config, PixelSettings
    from rtattitude.ground.calibrate.dark.job import _Exposures, calibrate_dark
    from rtattitude.ground.calibrate.result import Output
    from rtattitude.ground.calibrate.sources import SourceFrame, Sources, chosen

    check_within("--exposure", exposure, 1e-6, 3_600)
    check_within("--temperature", temperature, -273, 200)
    check_within("--readout", readout, -600, 600)
    sources = [Sources(paths or []) for paths in (inputs, bias, flat)]
    stored = Output("dark", output, report, [f for each in sources for f in each.files], force)
    given = sources[0].config(config, output)
    name = chosen(given.cameras, camera, "cameras") if given else _new_name(camera)
    darks, biases, flats = (
        list(each.pictures((given or Config()).vehicle, name, _MOST_DARKS)) for each in sources
    )

    def completed(picture: SourceFrame) -> SourceFrame:
        known_c = temperature if picture.temperature_c is None else picture.temperature_c
        return picture._replace(exposure_s=picture.exposure_s or exposure, temperature_c=known_c)

    frames = _Exposures(list(map(completed, darks)), biases, flats, readout)
    pixels = given.cameras[name].pixels if given else PixelSettings()
    _finish(stored, lambda: calibrate_dark(frames, name, pixels, stored))


@calibrate.command()
def gyro(
    logs: _Logs,
    output: _Output,
    config: _Config = None,
    gyro: _Which = None,
    report: _Report = None,
    force: _Force = False,
) -> None:
    """A gyro's noise, from the Allan deviation of a log at rest."""
    from rtattitude.ground.calibrate.gyro.job import calibrate_gyro
    from rtattitude.ground.calibrate.result import Output
    from rtattitude.ground.calibrate.sources import Sources, chosen

    sources = Sources(logs)
    stored = Output("gyro", output, report, sources.files, force)
    given = sources.needed_config(config, output)
    name = chosen(given.gyros, gyro, "gyros")
    _finish(stored, lambda: calibrate_gyro(sources.flight_log(), given, name, stored.folder))


@calibrate.command()
def align(
    logs: _Logs,
    output: _Output,
    config: _Config = None,
    gyro: _Which = None,
    most_offset: Annotated[float, option("How far apart the clocks may be.", "S")] = 2.0,
    report: _Report = None,
    force: _Force = False,
) -> None:
    """The gyro's axes, the mounts and the time offsets, from a log in motion."""
    from rtattitude.ground.calibrate.align.job import calibrate_alignment
    from rtattitude.ground.calibrate.result import Output
    from rtattitude.ground.calibrate.sources import Sources, chosen

    check_within("--most-offset", most_offset, 0.05, 90)
    sources = Sources(logs)
    stored = Output("align", output, report, sources.files, force)
    given = sources.needed_config(config, output)
    name = chosen(given.gyros, gyro, "gyros")
    _finish(
        stored,
        lambda: calibrate_alignment(sources.flight_log(), given, name, most_offset, stored.folder),
    )


@calibrate.command()
def magnetometer(
    logs: _Logs,
    output: _Output,
    config: _Config = None,
    magnetometer: _Which = None,
    report: _Report = None,
    force: _Force = False,
) -> None:
    """A magnetometer's hard and soft iron, from a log of a spin on the ground."""
    from rtattitude.ground.calibrate.magnetometer import calibrate_magnetometer
    from rtattitude.ground.calibrate.result import Output
    from rtattitude.ground.calibrate.sources import Sources, chosen

    sources = Sources(logs)
    stored = Output("magnetometer", output, report, sources.files, force)
    given = sources.needed_config(config, output)
    name = chosen(given.magnetometers, magnetometer, "magnetometers")
    _finish(
        stored, lambda: calibrate_magnetometer(sources.flight_log(), given, name, stored.folder)
    )


@calibrate.command()
def focal_plane(
    logs: _Logs,
    centroids: Annotated[Path, option("The survey's table.")],
    output: _Output,
    config: _Config = None,
    instrument: Annotated[str | None, option("Which, if the table has several.", "NAME")] = None,
    mask: Annotated[
        list[str] | None, option("States or groups to leave as they are.", "NAMES")
    ] = None,
    prior: Annotated[list[str] | None, option("A state's or group's sigma.", "NAME=SIGMA")] = None,
    gyroless: Annotated[
        bool, typer.Option("--gyroless", help="Take each attitude from the history.")
    ] = False,
    merge: Annotated[Path | None, option("An earlier run's calibration, to add to.")] = None,
    time_format: Annotated[
        str | None, option("iso, s, ms, us, ns, gps_s, mjd, jd or a pattern.", "HOW")
    ] = None,
    time_epoch: Annotated[
        str | None, option("The time from which the table counts.", "ISO")
    ] = None,
    report: _Report = None,
    force: _Force = False,
) -> None:
    """An instrument's frames and plate scales, from a survey of sandwich manoeuvres."""
    from rtattitude.config.toml_file import key_values
    from rtattitude.formats.tables.times import TimeFormat
    from rtattitude.ground.calibrate.focal_plane.job import Options, calibrate_focal_plane
    from rtattitude.ground.calibrate.result import Output
    from rtattitude.ground.calibrate.sources import Sources

    sources = Sources(logs)
    stored = Output("focal-plane", output, report, [*sources.files, centroids], force)
    given = sources.needed_config(config, output)
    options = Options(
        centroids=centroids,
        instrument=instrument,
        masked=[name.strip() for names in mask or () for name in names.split(",")],
        priors=key_values(prior or ()),
        is_gyroless=gyroless,
        merge=merge,
        time_format=TimeFormat.from_options(
            time_format, time_epoch, ("--time-format", "--time-epoch")
        ),
    )
    _finish(
        stored, lambda: calibrate_focal_plane(sources.flight_log(), given, options, stored.folder)
    )
