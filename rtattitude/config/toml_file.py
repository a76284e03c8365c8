"""Reads a TOML file into a pydantic model, with errors that name the file, the key and the cure."""

import codecs
import difflib
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationError, ValidationInfo

from rtattitude.errors import InputError

# In the place of an error, pydantic also names the kinds of value that it tried.
_NOT_A_KEY = re.compile(r"\[.*\]$|^(constrained-)?(float|int|str|bool)$")
_SECRET_KEY = re.compile("^bus$|url|password|token|secret")
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def format_version(current: int) -> AfterValidator:
    """For the `version` of a stored file."""

    def readable(version: int) -> int:
        if version != current:
            raise ValueError(f"it is {version}, and this release reads {current}")
        return version

    return AfterValidator(readable)


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


Model = TypeVar("Model", bound=Table)


def _beside_the_toml_file(path: Path, info: ValidationInfo) -> Path:
    return (info.context or Path()) / path.expanduser()


File = Annotated[Path, AfterValidator(_beside_the_toml_file)]


def find_file(name: str | Path, shipped_in: str) -> Path:
    """`name` itself if it exists, or else the ready file of that name in a shipped package."""
    if Path(name).exists():
        return Path(name)
    ready = {path.stem: path for path in Path(str(files(shipped_in))).glob("*.toml")}
    if str(name) not in ready:
        raise InputError(f"{name}: no such file. The ready ones are {', '.join(sorted(ready))}.")
    return ready[str(name)]


def read_toml(path: Path, model: type[Model]) -> Model:
    return as_model(read_fields(path), model, path)


def parse_toml(text: str, model: type[Model], path: Path) -> Model:
    """`path` is where the text came from."""
    return as_model(_fields_of(text, path), model, path)


def read_fields(path: Path) -> dict[str, Any]:
    return _fields_of(read_text(path), path)


def _fields_of(text: str, path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None


def as_model(fields: dict[str, Any], model: type[Model], path: Path, within: str = "") -> Model:
    """`within` is the table that the fields are from, if they are not the whole file."""
    try:
        return model.model_validate(fields, context=path.resolve().parent)
    except ValidationError as error:
        problems = (f"{path}: {_describe(problem, model, within)}" for problem in error.errors())
        raise InputError("\n".join(problems)) from None


def marked_encoding(start: bytes) -> str:
    """That of a file's byte-order mark, or else UTF-8."""
    return next((name for mark, name in _BYTE_ORDER_MARKS if start.startswith(mark)), "utf-8-sig")


def read_text(path: Path, most_mb: int = 1) -> str:
    """A small text file, in whichever way its editor saved it."""
    try:
        with path.open("rb") as file:
            data = file.read(most_mb * 10**6 + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if len(data) > most_mb * 10**6:
        raise InputError(f"{path} is over {most_mb} MB, too large for a file of settings")
    try:
        text = data.decode(marked_encoding(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}: line {line} is not UTF-8. Save the file as UTF-8.") from None
    if "\0" in text:
        raise InputError(f"{path} is not plain text in a known encoding. Save it as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _describe(problem: Mapping[str, Any], model: type[Table], within: str) -> str:
    place = [part for part in problem["loc"] if not _NOT_A_KEY.search(str(part))]
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in place)
    key = (within + key).removeprefix(".")
    if problem["type"] == "extra_forbidden":
        if place[-1] in model.model_fields and not within:
            return f"unknown key {key}. {place[-1]} belongs at the top, above the first [table]."
        if place == ["bus", "password"]:
            return "a config gets shared, so it can't hold a password. Set bus.password_file."
        known = _keys_at(model, place[:-1])
        nearest = difflib.get_close_matches(place[-1].lower(), known, n=1, cutoff=0.0)
        return f"unknown key {key}." + "".join(f" Did you mean {name}?" for name in nearest)
    if place and _SECRET_KEY.search(str(place[-1])):
        problem = {**problem, "input": "…"}
    if problem["type"] == "missing":
        return f"{key} is missing"
    if problem["type"] == "union_tag_invalid":
        return f"{key}: {problem['ctx']['tag']:.60} is not one of {problem['ctx']['expected_tags']}"
    if problem["type"] == "union_tag_not_found":
        return f"{key} needs {problem['ctx']['discriminator']}"
    if problem["type"] == "value_error":
        return f"{key}: {problem['ctx']['error']}".removeprefix(": ")
    if problem["type"] in ("model_type", "dict_type"):
        # A sensor's keys straight under its kind are taken for sensors' names.
        example = (
            f"{place[0]}.<name>" if len(place) == 2 and problem["type"] == "model_type" else key
        )
        return f"{key} should be a table, not {problem['input']!r:.60}. Is [{example}] missing?"
    return f"{key} {problem['msg'].removeprefix('Input ')}; got {problem['input']!r:.60}"


def _keys_at(model: type[Table], place: Sequence[str | int]) -> list[str]:
    parts = iter(place)
    for part in parts:
        annotation = model.model_fields[str(part)].annotation
        tables = list(_tables_in(annotation))
        # A sensor's name or a list's index comes next; in a list of several kinds, then the kind.
        if getattr(annotation, "__origin__", None) in (dict, list):
            next(parts)
        if len(tables) > 1:
            kind = next(parts)
            tables = [t for t in tables if kind in get_args(t.model_fields["kind"].annotation)]
        model = tables[0]
    return list(model.model_fields)


def _tables_in(annotation: Any) -> Iterator[type[Table]]:
    if isinstance(annotation, type) and issubclass(annotation, Table):
        yield annotation
    for argument in get_args(annotation):
        yield from _tables_in(argument)


def key_values(pairs: Iterable[str]) -> dict[str, Any]:
    """From a command line's KEY=VALUE. A value is read as in TOML, or failing that is text."""
    fields = {}
    for pair in pairs:
        key, equals, text = (part.strip() for part in pair.partition("="))
        if not equals:
            raise InputError(f"{pair!r} should have the form KEY=VALUE")
        try:
            fields[key] = tomllib.loads(f"value = {text}")["value"]
        except (tomllib.TOMLDecodeError, RecursionError):
            try:
                fields[key] = float(text)  # such as .5 or 045
            except ValueError:
                fields[key] = text
    return fields
