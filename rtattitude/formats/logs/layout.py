"""What a flight log holds besides its messages, and how its parts are named."""

import re
from pathlib import Path
from typing import NamedTuple

VERSION = 1
ENCODING = "msgpack"
METADATA, CONFIG = "rtattitude", "config.toml"


class Label(NamedTuple):
    """A log from another program has none of this."""

    source: str = ""  # "record", "sim", "replay" or "import"
    frames: str = ""  # "all" if every frame on the bus was to be kept
    config: str | None = None  # as TOML


def part_path(first: Path, number: int) -> Path:
    """flight.mcap, flight.0002.mcap, and so on."""
    return first if number == 1 else first.with_name(f"{first.stem}.{number:04}{first.suffix}")


def later_parts(first: Path) -> dict[int, Path]:
    pattern = re.compile(rf"{re.escape(first.stem)}\.(\d{{4,}}){re.escape(first.suffix)}")
    matches = ((pattern.fullmatch(path.name), path) for path in first.parent.iterdir())
    return dict(sorted((int(match[1]), path) for match, path in matches if match))
