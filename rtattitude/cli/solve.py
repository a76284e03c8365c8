"""`rtattitude solve`."""

import json
import sys
from collections import Counter
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtattitude.cli.options import parse_time
from rtattitude.errors import InputError

if TYPE_CHECKING:
    from rtattitude.formats.images.reader import Image
    from rtattitude.solution import Solution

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
)


def solve(
    images: Annotated[
        list[Path], typer.Argument(metavar="IMAGE...", help="PNG, TIFF, JPEG, BMP or FITS files.")
    ],
    fov: Annotated[
        float | None,
        typer.Option(
            metavar="DEG",
            help="The field across the full width. By default the header's, or a search.",
        ),
    ] = None,
    fov_error: Annotated[
        float | None, typer.Option(metavar="DEG", help="How well that is known. 2 % if not given.")
    ] = None,
    time: Annotated[
        str | None,
        typer.Option(
            metavar="ISO", help="Of the exposure, in place of the header's. UTC by default."
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="One JSON object per line.")] = False,
    plot: Annotated[
        bool, typer.Option("--plot", help="Draw each frame into NAME.solved.png.")
    ] = False,
    plot_dir: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Where to, if not the current folder.")
    ] = None,
) -> None:
    """Find the attitude of image files, at the default mount."""
    from rtattitude.cli.plot import draw
    from rtattitude.formats.images.reader import read_image
    from rtattitude.solution import Solution

    plots = _plot_paths(images, plot_dir or Path()) if plot or plot_dir else {}
    when = parse_time(time) if time else None
    status = SOLVED
    for path in images:
        try:
            image = read_image(path)
            solution = _solve_image(path, image, fov, fov_error, when)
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
        if plots and solution._workings:
            draw(plots[path], str(path), image.pixels, solution)
            print(f"drew {plots[path]}", file=sys.stderr)
    raise typer.Exit(status)


def _solve_image(
    path: Path,
    image: "Image",
    fov_deg: float | None,
    fov_error_deg: float | None,
    when: datetime | None,
) -> "Solution":
    from rtattitude.solver import Solver

    (height, width), when = image.pixels.shape[:2], when or image.time
    try:
        if fov_deg is None and image.fov_deg is not None:
            # Headers are often wrong, after a crop or a change of lens, so the search comes next.
            hinted = Solver(width, height, image.fov_deg, _HEADER_ERROR * image.fov_deg)
            if solution := hinted.solve(image.pixels, when, thorough=True):
                return solution
        return Solver(width, height, fov_deg, fov_error_deg).solve(
            image.pixels, when, thorough=True
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _plot_paths(images: list[Path], folder: Path) -> dict[Path, Path]:
    """Images of one name, from different folders or in different formats, get numbers."""
    paths, uses = {}, Counter[str]()
    for image in dict.fromkeys(images):
        uses[image.stem] += 1
        number = "" if uses[image.stem] == 1 else f".{uses[image.stem]}"
        paths[image] = folder / f"{image.stem}.solved{number}.png"
    return paths


def _as_json(path: Path, solution: "Solution") -> str:
    keys = _JSON_KEYS if solution.solved else ("solved", "reason")
    return json.dumps({"file": str(path), **{key: getattr(solution, key) for key in keys}})


def _as_text(path: Path, found: "Solution") -> str:
    roll, *across = found.sigma_arcsec or (0.0, 0.0)
    return (
        f"{path}\n"
        f"  RA {found.ra_deg:.5f}°  Dec {found.dec_deg:+.5f}°  roll {found.roll_deg:.4f}°\n"
        f"  1 sigma {max(across):.2f}″ across the boresight, {roll:.1f}″ in roll\n"
        f"  field {found.fov_deg:.4f}°{', mirrored' if found.mirrored else ''}; "
        f"{found.matched} stars matched, {found.rms_arcsec:.1f}″ rms\n"
        f"  q [{', '.join(f'{part:.9f}' for part in found.q or ())}]"
    )
