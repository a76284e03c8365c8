"""What `rtattitude solve` does, and prints."""

import json
import re
import sys
from collections import Counter
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from rtattitude.cli.plot import draw
from rtattitude.cli.times import parse_time
from rtattitude.errors import InputError
from rtattitude.extras import needed
from rtattitude.formats.atomic import check_output
from rtattitude.formats.images.reader import Image, read_image
from rtattitude.solution import Solution
from rtattitude.solver import Solver, cap_of
from rtattitude.solving.wcs import write_wcs

SOLVED, UNSOLVED, BAD_INPUT = 0, 1, 2
_HEADER_ERROR = 0.05
_JSON_KEYS = (
    "solved",
    "q",
    "ra_deg",
    "dec_deg",
    "roll_deg",
    "fov_deg",
    "k1",
    "mirrored",
    "matched",
    "rms_arcsec",
    "sigma_arcsec",
    "zero_point_mag",
    "false_match_probability",
    "principal_point_px",
    "pixel_aspect",
)


class _SolveOptions(NamedTuple):
    fov_deg: float | None
    fov_error_deg: float | None
    when: datetime | None
    near_deg: tuple[float, ...] | None
    catalogue: Path | None
    configured: Solver | None


def solve_files(
    images: list[Path],
    *,
    fov: float | None = None,
    fov_error: float | None = None,
    time: str | None = None,
    near: str | None = None,
    config: str | None = None,
    camera: str | None = None,
    catalogue: Path | None = None,
    wcs: Path | None = None,
    as_json: bool = False,
    plot_dir: Path | None = None,
) -> int:
    """Returns the exit status."""
    plots = _paths_in(plot_dir, images, ".solved{}.png") if plot_dir else {}
    headers = _wcs_paths(wcs, images) if wcs else {}
    if config and (fov or fov_error):
        raise InputError("--config gives the field, so leave out --fov and --fov-error")
    if camera and not config:
        raise InputError("--camera needs --config")
    options = _SolveOptions(
        fov,
        fov_error,
        parse_time(time) if time else None,
        None if near is None else _hint(near),
        catalogue,
        Solver.from_config(config, camera, catalogue=catalogue) if config else None,
    )
    status = SOLVED
    for path in images:
        try:
            image = read_image(path)
            solution = _solve_image(path, image, options)
        except InputError as error:
            solution, status = Solution(solved=False, reason=str(error)), BAD_INPUT
            print(f"rtattitude: {error}", file=sys.stderr)
        else:
            if not solution.solved:
                status = max(status, UNSOLVED)
                print(f"no solution for {path}: {solution.reason}", file=sys.stderr)
        if as_json:
            print(_as_json(path, solution), flush=True)
        elif solution.solved:
            print(_as_text(path, solution), flush=True)
        if headers and solution.solved:
            write_wcs(headers[path], solution, *image.pixels.shape[1::-1])
            print(f"wrote {headers[path]}", file=sys.stderr)
        if plots and (solution.solved or solution._unsolved is not None):
            draw(plots[path], str(path), image.pixels, solution)
            print(f"drew {plots[path]}", file=sys.stderr)
    return status


def _solve_image(path: Path, image: Image, options: _SolveOptions) -> Solution:
    (height, width), stated = image.pixels.shape[:2], image.fov_deg

    def solved_by(solver: Solver) -> Solution:
        return solver.solve(
            image.pixels,
            options.when or image.time,
            near=options.near_deg or image.near_deg,
            thorough=True,
            exposure_s=image.exposure_s,
            temperature_c=image.temperature_c,
        )

    def solved_at(fov_deg: float | None, error_deg: float | None, aspect: float | None) -> Solution:
        given = {"pixel_aspect": aspect or 1.0, "catalogue": options.catalogue}
        return solved_by(Solver(width, height, fov_deg, error_deg, **given))  # type: ignore[arg-type]

    try:
        if options.configured:
            return solved_by(options.configured)
        if options.fov_deg is not None or stated is None:
            return solved_at(options.fov_deg, options.fov_error_deg, image.pixel_aspect)
        # Headers are often wrong, after a crop or a change of lens, so the search comes next.
        if first := solved_at(stated, _HEADER_ERROR * stated, image.pixel_aspect):
            return first
        if second := solved_at(None, options.fov_error_deg, image.pixel_aspect):
            return second
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if searched := re.search(r"any field from .* wide", second.reason or ""):
        first.reason = (
            f"{first.reason} That field is the header's. It is no better at {searched[0]}."
        )
    return first


def _hint(text: str) -> tuple[float, ...]:
    try:
        cap_of(near_deg := tuple(map(float, text.split(","))))
    except ValueError:
        raise InputError(
            f"--near is RA,DEC or RA,DEC,RADIUS in degrees, such as 83.6,22.0,1; got {text!r:.60}"
        ) from None
    return near_deg


def _wcs_paths(given: Path, images: list[Path]) -> dict[Path, Path]:
    needed("astropy.io.fits", "--wcs")
    if len(set(images)) > 1 and not given.is_dir():
        raise InputError(f"with several images --wcs must be a folder, and {given} is not one")
    paths = _paths_in(given, images, "{}.wcs") if given.is_dir() else {images[0]: given}
    for path in paths.values():
        check_output(path, images)
    return paths


def _paths_in(folder: Path, images: list[Path], ending: str) -> dict[Path, Path]:
    """Images of one name, from different folders or in different formats, get numbers."""
    paths, uses = {}, Counter[str]()
    for image in dict.fromkeys(images):
        uses[image.stem] += 1
        number = "" if uses[image.stem] == 1 else f".{uses[image.stem]}"
        paths[image] = folder / (image.stem + ending.format(number))
    return paths


def _oddities(found: Solution) -> str:
    """A line, if the lens is not the plain one."""
    if not (found._workings and found._workings.warp.plate and found.principal_point_px):
        return ""
    (x_px, y_px), skew = found.principal_point_px, found._workings.warp.plate.skew
    return (
        f"  lens's axis at ({x_px:.0f}, {y_px:.0f}) px; "
        f"pixels {found.pixel_aspect:.4f} times as tall as wide; skew {skew:.4f}\n"
    )


def _as_json(path: Path, solution: Solution) -> str:
    keys = _JSON_KEYS if solution.solved else ("solved", "reason")
    return json.dumps({"file": str(path), **{key: getattr(solution, key) for key in keys}})


def _as_text(path: Path, found: Solution) -> str:
    roll, *across = found.sigma_arcsec or (0.0, 0.0)
    return (
        f"{path}\n"
        f"  RA {found.ra_deg:.5f}°  Dec {found.dec_deg:+.5f}°  roll {found.roll_deg:.4f}°\n"
        f"  1 sigma {max(across):.2f}″ across the boresight, {roll:.1f}″ in roll\n"
        f"  field {found.fov_deg:.4f}°{', mirrored' if found.mirrored else ''}; "
        f"{found.matched} stars matched, {found.rms_arcsec:.1f}″ rms\n"
        f"{_oddities(found)}  q [{', '.join(f'{part:.9f}' for part in found.q or ())}]"
    )
