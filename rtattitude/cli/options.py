"""Arguments and options that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtattitude.errors import InputError

if TYPE_CHECKING:
    from rtattitude.config.settings import Config

ConfigName = Annotated[
    str,
    typer.Argument(
        metavar="CONFIG", help="A config file, or the name of a ready one, such as float."
    ),
]
Logs = Annotated[
    list[Path], typer.Argument(metavar="LOG…", help="A recording's first part brings the rest.")
]
Url = Annotated[str | None, typer.Option(help="The broker, in place of the config's.")]
Port = Annotated[int | None, typer.Option(metavar="N", min=1, max=65_535, help="The page's port.")]
Speed = Annotated[float, typer.Option(help="Seconds of flight per second; inf for no pauses.")]
Record = Annotated[Path | None, typer.Option(metavar="LOG", help="Also record a flight log.")]
Frames = Annotated[
    str | None,
    typer.Option(
        metavar="WHICH",
        help="Frames to record: all, none, lost (with no fix), or one in so many seconds.",
    ),
]


class InputKind(StrEnum):
    AUTO = "auto"
    FRAMES = "frames"
    STARS = "stars"

    @property
    def is_frames(self) -> bool | None:
        return None if self is InputKind.AUTO else self is InputKind.FRAMES


From = Annotated[
    InputKind, typer.Option("--from", help="Find the stars again, or use the logged lists.")
]


def option(help_text: str, metavar: str = "FILE") -> typer.models.OptionInfo:
    return typer.Option(metavar=metavar, help=help_text)


def check_within(name: str, value: float | None, least: float, most: float) -> None:
    if value is not None and not least <= value <= most:
        raise InputError(f"{name} must be from {least:g} to {most:g}; got {value:g}")


def check_speed(speed: float) -> None:
    if not speed > 0:
        raise InputError(f"--speed must be above 0; got {speed:g}")


def with_recording(config: "Config", path: Path | None, frames: str | None) -> "Config":
    changes: dict[str, object] = {"path": path.absolute()} if path else {}
    if frames in ("all", "none", "lost"):
        changes |= {"frames": frames, "frame_every_s": 0.0}
    elif frames is not None:
        if not (frames.isascii() and frames.replace(".", "", 1).isdigit() and len(frames) < 10):
            raise InputError(
                f"--frames must be all, none, lost or a number of seconds; got {frames}"
            )
        changes |= {"frames": "all", "frame_every_s": float(frames)}
    if not changes:
        return config
    return config.model_copy(update={"record": config.record.model_copy(update=changes)})
