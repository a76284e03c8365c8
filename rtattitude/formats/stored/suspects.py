"""The file of stars that a flight has shown to be poor guides."""

from pathlib import Path
from typing import Annotated

import numpy as np
import tomli_w
from pydantic import Strict

from rtattitude.arrays import Floats
from rtattitude.config.toml_file import Table, format_version, read_toml
from rtattitude.config.values import Elevation, Number, Whole
from rtattitude.sky.catalogue import directions

VERSION = 1


class Suspect(Table):
    """At its catalogue place."""

    ra_deg: Number
    dec_deg: Elevation
    magnitude: Number | None = None
    reason: Annotated[str, Strict()] = ""


class Suspects(Table):
    version: Annotated[Whole, format_version(VERSION)]
    stars: list[Suspect] = []

    def directions(self) -> Floats:
        places = np.radians([(star.ra_deg, star.dec_deg) for star in self.stars]).reshape(-1, 2)
        return directions(*places.T)

    def as_toml(self) -> str:
        return tomli_w.dumps(self.model_dump(exclude_none=True))


def read_suspects(path: Path) -> Suspects:
    return read_toml(path, Suspects)
