"""What the planning commands share: targets, dates, settings and lists of numbers."""

import math
from collections.abc import Sequence
from datetime import UTC, datetime
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from rtattitude.cli.options import check_within, option
from rtattitude.cli.times import parse_time
from rtattitude.errors import InputError

if TYPE_CHECKING:
    from rtattitude.config.settings import Config
    from rtattitude.formats.tables.target_list import Target
    from rtattitude.sky.equinox import Equinox


class RaUnit(StrEnum):
    HOURS = "hours"
    DEGREES = "degrees"


TargetFile = Annotated[Path | None, typer.Argument(metavar="[TARGETS]", help="A list of targets.")]
TargetTexts = Annotated[
    list[str] | None,
    typer.Option("--target", metavar="RA,DEC", help="A target. A plain number is in degrees."),
]
Unit = Annotated[RaUnit | None, typer.Option(help="Of right ascensions that are not marked.")]
Encoding = Annotated[str | None, option("Of the list, if it is an old code page.", "NAME")]
TargetEquinox = Annotated[
    str, typer.Option("--equinox", metavar="NAME", help="Of the targets, such as B1950.")
]
Date = Annotated[str | None, option("When the stars are wanted for, if not today.", "ISO")]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="In place of a key of the config's plan table."
    ),
]
Json = Annotated[bool, typer.Option("--json", help="One JSON object per line.")]
Csv = Annotated[Path | None, option("Also write a .csv.")]
Chart = Annotated[Path | None, option("Also draw charts, in an .html page.")]
Details = Annotated[bool, typer.Option("--details", help="The full table, for every target.")]
LoadFile = Annotated[
    Path | None,
    typer.Option("-o", "--output", metavar="LOAD", help="Write a load: .toml, or the IPS's .txt."),
]
LoadEquinox = Annotated[str, option("Of the load.", "NAME")]


def planning_config(name: str, changes: Sequence[str] | None) -> "Config":
    from rtattitude.config.planning import PlanSettings
    from rtattitude.config.settings import load_config
    from rtattitude.config.toml_file import as_model, key_values

    config = load_config(name)
    fields = config.plan.model_dump()
    for key, value in key_values(map(_bracketed, changes or [])).items():
        table, dot, inner = key.partition(".")
        is_nested = dot and isinstance(fields.get(table), dict)
        fields |= {table: fields[table] | {inner: value}} if is_nested else {key: value}
    return config.model_copy(update={"plan": as_model(fields, PlanSettings, Path("--set"))})


def targets_of(
    path: Path | None,
    texts: Sequence[str] | None,
    unit: RaUnit | None,
    equinox: "Equinox",
    encoding: str | None,
) -> list["Target"]:
    from rtattitude.formats.tables.target_list import parse_target, read_targets

    given = unit_of(unit)
    listed = read_targets(path, given, equinox, encoding) if path else []
    return listed + [parse_target(text, "--target", given, equinox) for text in texts or []]


def unit_of(option: RaUnit | None) -> Literal["hours", "degrees"] | None:
    return None if option is None else "hours" if option is RaUnit.HOURS else "degrees"


def date_of(text: str | None, name: str = "--date") -> datetime:
    date = datetime.now(UTC).replace(microsecond=0) if text is None else parse_time(text, name)
    check_within(f"the year of {name}", date.year, 1901, 2098)
    return date


def numbers_of(text: str, name: str, parts: str, least: int | None = None) -> list[float]:
    """`parts` is the form, such as P,Y,R. Those after the `least` may be left out."""
    most = parts.count(",") + 1
    try:
        numbers = [float(each) for each in text.replace("−", "-").split(",")]
    except ValueError:
        numbers = []
    if not ((least or most) <= len(numbers) <= most and all(map(math.isfinite, numbers))):
        raise InputError(f"{name} takes the numbers {parts}; got {text!r:.60}")
    return numbers


def _bracketed(change: str) -> str:
    """A pair of limits may be typed without its brackets."""
    key, _, value = change.partition("=")
    return f"{key}=[{value}]" if "," in value and "[" not in value else change
