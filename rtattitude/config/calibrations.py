"""The files that `calibrate` writes, and how their settings take the place of a config's."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal

import tomli_w
from pydantic import Strict

from rtattitude.config.toml_file import Table, format_version, read_toml
from rtattitude.config.values import Flag, NotNegative, Number, Whole
from rtattitude.errors import InputError

VERSION = 1
_Words = Annotated[str, Strict()]
_Kind = Literal["cameras", "gyros", "trackers", "magnetometers", "instruments"]
_MAPS = ("bias_counts", "dark", "flat", "bad")
# tomli_w gives each number of a list a line of its own.
_NUMBERS = re.compile(r"\[\n((?: +[-+.\de]+,\n)+) *\]")
_SIZE = ("width_px", "height_px")


class Quantity(Table):
    value: Number
    sigma: NotNegative
    is_determined: Flag = True


class Posterior(Table):
    """All that a later run needs in order to add to this one."""

    names: list[_Words]
    mean: list[Number]
    root: list[list[Number]]  # the covariance is root rootᵀ
    setup: dict[str, Any]


class Calibration(Table):
    format: Literal["rtattitude calibration"] = "rtattitude calibration"
    version: Annotated[Whole, format_version(VERSION)]
    kind: _Words  # the command
    of: _Words  # what was calibrated
    made_from: list[_Words] = []
    undetermined: list[_Words] = []
    settings: dict[_Kind, dict[str, dict[str, Any]]]
    found: dict[str, Quantity] = {}
    posterior: Posterior | None = None

    def as_toml(self) -> str:
        fields = self.model_dump(exclude_none=True)
        for estimate in fields["found"].values():
            if estimate["is_determined"]:
                del estimate["is_determined"]
        text = tomli_w.dumps(fields)
        return _NUMBERS.sub(lambda match: f"[{' '.join(match[1].split()).rstrip(',')}]", text)


def read_calibration(path: Path) -> Calibration:
    return read_toml(path, Calibration)


def overrule(fields: dict[str, Any], path: Path) -> None:
    """Put the settings of the calibration at `path` into those of a config, which are valid."""
    for kind, sensors in read_calibration(path).settings.items():
        for name, found in sensors.items():
            if kind == "instruments":
                fields.setdefault(kind, {}).setdefault(name, {"publish": False})
            if (own := fields.get(kind, {}).get(name)) is None:
                raise InputError(
                    f"{path} is a calibration of {kind}.{name:.64}, which the config lacks"
                )
            if "device" in found:
                raise InputError(f"{path}: a calibration can't have a device table")
            if any(found.get(side, own.get(side)) != own.get(side) for side in _SIZE):
                raise InputError(f"{path} is for images of another size than {kind}.{name} has")
            if isinstance(pixels := found.get("pixels"), dict):
                maps = {
                    key: str(path.resolve().parent / value)
                    for key, value in pixels.items()
                    if key in _MAPS and isinstance(value, str)
                }
                found = found | {"pixels": own.get("pixels", {}) | pixels | maps}
            own |= found
