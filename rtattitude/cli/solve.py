"""`rtattitude solve`."""

import dataclasses
import json
import sys
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtattitude.errors import InputError

if TYPE_CHECKING:
    from rtattitude.solver import Solution

SOLVED, UNSOLVED, BAD_INPUT = 0, 1, 2


def solve(
    images: Annotated[
        list[Path], typer.Argument(metavar="IMAGE...", help="PNG, TIFF, JPEG, BMP or FITS files.")
    ],
    fov: Annotated[
        float | None, typer.Option(metavar="DEG", help="The field across the image's full width.")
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
) -> None:
    """Find the attitude of image files, at the default mount."""
    from rtattitude.solver import Solution

    when = _parse_time(time) if time else None
    status = SOLVED
    for path in images:
        try:
            solution = _solve_file(path, fov, fov_error, when)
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
    raise typer.Exit(status)


def _solve_file(
    path: Path, fov_deg: float | None, fov_error_deg: float | None, when: datetime | None
) -> "Solution":
    from rtattitude.files.images import read_image
    from rtattitude.solver import Solver

    image = read_image(path)
    height, width = image.pixels.shape[:2]
    try:
        if fov_deg is None:
            raise InputError("give the field's width with --fov")
        return Solver(width, height, fov_deg, fov_error_deg).solve(image.pixels, when or image.time)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _parse_time(text: str) -> datetime:
    try:
        return datetime.fromisoformat(text.strip())
    except ValueError:
        raise InputError(
            f"--time {text!r} is not an ISO 8601 time, such as 2026-09-12T05:30:00Z"
        ) from None


def _as_json(path: Path, solution: "Solution") -> str:
    fields = dataclasses.asdict(solution)
    keys = [key for key in fields if key != "reason"] if solution.solved else ["solved", "reason"]
    return json.dumps({"file": str(path), **{key: fields[key] for key in keys}})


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
