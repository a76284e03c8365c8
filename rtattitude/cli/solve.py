"""`rtattitude solve`: its options."""

from pathlib import Path
from typing import Annotated

import typer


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
    near: Annotated[
        str | None,
        typer.Option(
            metavar="RA,DEC[,RADIUS]", help="A hint, in degrees. By default the header's."
        ),
    ] = None,
    config: Annotated[
        str | None,
        typer.Option(
            "--config", metavar="CONFIG", help="Use its camera's field, lens, dark and flat."
        ),
    ] = None,
    camera: Annotated[
        str | None, typer.Option(metavar="NAME", help="Which, if the config has several.")
    ] = None,
    catalogue: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Fainter stars: a table, or astrometry.net's indexes."),
    ] = None,
    wcs: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Write a FITS WCS there; or NAME.wcs, if it is a folder."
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
    from rtattitude.cli.solving import solve_files

    raise typer.Exit(
        solve_files(
            images,
            fov=fov,
            fov_error=fov_error,
            time=time,
            near=near,
            config=config,
            camera=camera,
            catalogue=catalogue,
            wcs=wcs,
            as_json=as_json,
            plot_dir=plot_dir or (Path() if plot else None),
        )
    )
