"""Runs the usual `solve` without typer, which takes longer to start than the solver does.

It takes only `solve IMAGE… [--fov DEG] [--time ISO] [--json]`. Any other command line, wrong or
merely unusual, is left to `cli.solve`, which remains the definition.
"""

import gc
import os
import sys
from pathlib import Path
from typing import NamedTuple

_INTERRUPTED, _UNREAD = 130, 1  # the statuses that typer gives


class UsualSolve(NamedTuple):
    images: list[Path]
    fov: float | None
    time: str | None
    as_json: bool


def parsed(arguments: list[str]) -> UsualSolve | None:
    # On Windows it is typer that expands wildcards.
    if arguments[:1] != ["solve"] or os.name == "nt":
        return None
    images, values, words = [], dict[str, str](), iter(arguments[1:])
    for word in words:
        if word in ("--fov", "--time", "--json"):
            values[word] = word if word == "--json" else next(words, "")
        elif word.startswith("-"):
            return None
        else:
            images.append(Path(word))
    fov = values.get("--fov")
    is_number = fov is None or (fov.isascii() and fov.replace(".", "", 1).isdigit())
    if not (images and is_number and all(values.values())):
        return None
    return UsualSolve(images, float(fov) if fov else None, values.get("--time"), "--json" in values)


def run(usual: UsualSolve) -> int:
    """Returns the exit status."""
    try:
        from rtattitude.cli.solving import solve_files

        return solve_files(usual.images, fov=usual.fov, time=usual.time, as_json=usual.as_json)
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _UNREAD
    finally:
        gc.freeze()  # or Python's last collection takes as long as the solve
