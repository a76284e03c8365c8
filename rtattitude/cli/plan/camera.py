"""`rtattitude plan camera`."""

import math
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rtattitude.cli.options import check_within, option
from rtattitude.cli.plan import options
from rtattitude.errors import InputError

if TYPE_CHECKING:
    from rtattitude.config.settings import Config

_TYPED = Path("the options")


def camera(
    config: Annotated[
        str | None, typer.Argument(metavar="[CONFIG]", help="To start from its camera and gyro.")
    ] = None,
    camera: Annotated[str | None, option("Which, if the config has several.", "NAME")] = None,
    size: Annotated[str | None, option("The sensor, in pixels.", "WxH")] = None,
    fov: Annotated[float | None, option("Across the width.", "DEG")] = None,
    focal_mm: Annotated[float | None, option("The focal length.", "MM")] = None,
    pixel_um: Annotated[float | None, option("With that, in place of --fov.", "UM")] = None,
    f_number: Annotated[float | None, option("With --focal-mm.", "N")] = None,
    aperture_mm: Annotated[float | None, option("In place of --f-number.", "MM")] = None,
    exposure: Annotated[float | None, option("Of a frame.", "S")] = None,
    sky: Annotated[float, option("Magnitudes in a square arcsecond.", "MAG")] = 21.0,
    sky_e_s: Annotated[float | None, option("Or electrons a second in a pixel.", "E")] = None,
    scan_rate: Annotated[float, option("Across the sky.", "DEG/S")] = 0.0,
    arw: Annotated[float | None, option("The gyro's angle random walk.", "DEG/√H")] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Any key of a camera's optics table."),
    ] = None,
    as_json: options.Json = False,
    csv: options.Csv = None,
    chart: options.Chart = None,
) -> None:
    """A camera's limiting magnitude, sky coverage, accuracy and best exposure."""
    from rtattitude.config.planning import OpticsSettings
    from rtattitude.config.settings import (
        CameraConfig,
        Config,
        GyroConfig,
        config_path,
        load_config,
    )
    from rtattitude.config.toml_file import as_model
    from rtattitude.ground.plan.camera.job import Scenery, Study
    from rtattitude.ground.plan.camera.report import put_out
    from rtattitude.ground.plan.outputs import Outputs

    check_within("--sky", sky, 0, 30)
    check_within("--sky-e-s", sky_e_s, 0, 1e12)
    check_within("--scan-rate", scan_rate, 0, 180)
    for name, value in (
        ("--focal-mm", focal_mm),
        ("--pixel-um", pixel_um),
        ("--f-number", f_number),
    ):
        check_within(name, value, 0.1, 100_000)
    given = load_config(config) if config else Config()
    outputs = Outputs([config_path(config)] if config else [], csv, chart)
    fields = _camera_fields(given, camera) | _size(size)
    fields |= _field_of_view(fields.get("width_px"), fov, focal_mm, pixel_um)
    if "fov_deg" not in fields or "width_px" not in fields:
        raise InputError("give a config, or --size with --fov, or with --focal-mm and --pixel-um")

    if focal_mm and not (pixel_um or f_number):
        raise InputError("--focal-mm says nothing without --pixel-um or --f-number")
    if f_number and (not focal_mm or aperture_mm):
        raise InputError("--f-number needs --focal-mm, and is in place of --aperture-mm")
    aperture_mm = focal_mm / f_number if focal_mm and f_number else aperture_mm
    optics = fields.get("optics", {}) | _typed_optics(aperture_mm, exposure, settings or [])
    fields["optics"] = as_model(optics, OpticsSettings, _TYPED)
    gyro = next(iter(given.gyros.values()), None)
    if arw is not None:
        gyro = as_model({"arw_deg_rth": arw, "bias_deg_h": 0.0}, GyroConfig, _TYPED)

    study = Study(as_model(fields, CameraConfig, _TYPED), gyro, Scenery(sky, sky_e_s, scan_rate))
    put_out(study.record(), outputs, as_json)


def _camera_fields(config: "Config", name: str | None) -> dict[str, Any]:
    if name is None and len(config.cameras) < 2:
        name = next(iter(config.cameras), None)
        if name is None:
            return {}
    if name not in config.cameras:
        raise InputError(
            f"--camera must be one of the config's: {', '.join(config.cameras) or 'none'}"
        )
    keys = {"width_px", "height_px", "fov_deg", "fov_error_deg", "optics"}
    return config.cameras[name].model_dump(include=keys)


def _typed_optics(
    aperture_mm: float | None, exposure_s: float | None, settings: list[str]
) -> dict[str, Any]:
    from rtattitude.config.toml_file import key_values

    given = {"aperture_mm": aperture_mm, "exposure_s": exposure_s}
    typed = {key: value for key, value in given.items() if value is not None} | key_values(settings)
    # Either way of giving the light that is gathered takes the place of the config's.
    either = dict.fromkeys(("aperture_mm", "zero_point_e_s"))
    return either | typed if typed.keys() & either.keys() else typed


def _size(text: str | None) -> dict[str, Any]:
    if text is None:
        return {}
    if not (sides := re.fullmatch(r"\s*(\d{1,6})\s*[x×X,*]\s*(\d{1,6})\s*", text, re.ASCII)):
        raise InputError(f"--size takes a width and a height, as in 2048x1536; got {text!r:.40}")
    return {"width_px": int(sides[1]), "height_px": int(sides[2])}


def _field_of_view(
    width_px: int | None, fov_deg: float | None, focal_mm: float | None, pixel_um: float | None
) -> dict[str, Any]:
    if pixel_um and (not focal_mm or fov_deg is not None):
        raise InputError("--pixel-um needs --focal-mm, and is in place of --fov")
    if width_px and focal_mm and pixel_um:
        fov_deg = math.degrees(2 * math.atan(width_px * pixel_um / 2_000 / focal_mm))
    return {} if fov_deg is None else {"fov_deg": fov_deg, "fov_error_deg": None}
