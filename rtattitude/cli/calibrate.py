"""`rtattitude calibrate …`"""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtattitude.cli.options import option
from rtattitude.errors import InputError
from rtattitude.fitting.lens_terms import Model

if TYPE_CHECKING:
    from rtattitude.calibration.result import Output, Result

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
_Camera = Annotated[str | None, option("Which, if the config has several.", "NAME")]

log = logging.getLogger(__name__)


def _finish(output: "Output", work: Callable[[], "Result"]) -> None:
    from rtattitude.bus.operations import printable
    from rtattitude.calibration.result import NoCalibration

    try:
        for name, text in (result := work()).lines():
            print(printable(f"{name:<16} {text}"))
        output.save(result)
    except NoCalibration as cause:
        log.error("no calibration: %s", cause)
        raise typer.Exit(1) from None
    log.info('to use it, add "%s" to the list `calibration` at the top of the config', output.path)


@calibrate.command()
def camera(
    inputs: _Pictures,
    output: _Output,
    config: _Config = None,
    camera: _Camera = None,
    model: Annotated[Model, typer.Option(help="The form of the distortion.")] = Model.BROWN,
    fov: Annotated[float | None, option("With no config: the field, roughly.", "DEG")] = None,
    time: Annotated[str | None, option("The date of images that have none.", "ISO")] = None,
    report: _Report = None,
    force: _Force = False,
) -> None:
    """The lens, the PSF and the zero point, from stars."""
    from rtattitude.calibration.camera import calibrate_camera, config_for_images
    from rtattitude.calibration.result import Output
    from rtattitude.calibration.sources import Sources, chosen
    from rtattitude.files.times import iso_ns

    sources = Sources(inputs)
    stored = Output("camera", output, report, sources.files, force)
    given = sources.needed_config(config, output) if sources.log else sources.config(config, output)
    if given and fov is not None:
        raise InputError("--fov is for images with no config. The config has fov_deg.")
    try:
        t_ns = iso_ns(time) if time else None
    except ValueError as error:
        raise InputError(f"--time is {time!r:.60}, {error}") from None

    def work() -> "Result":
        settings = given or config_for_images(sources.images, camera or "main", fov)
        name = chosen(settings.cameras, camera, "cameras")
        return calibrate_camera(sources, settings, name, model, t_ns)

    _finish(stored, work)
