"""Real-time attitude from star cameras, gyros and GPS.

The names in `__all__` are the library's public face, and keep working from release to release.
Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rtattitude.errors import InputError
    from rtattitude.files.images import read_image
    from rtattitude.finding.calibration import PixelCalibration
    from rtattitude.finding.finder import find_stars
    from rtattitude.finding.stars import Stars
    from rtattitude.solution import Solution
    from rtattitude.solver import Solver

__all__ = [
    "InputError",
    "PixelCalibration",
    "Solution",
    "Solver",
    "Stars",
    "find_stars",
    "read_image",
]

# Imported on use, so that `rtattitude --help` doesn't wait for numba.
_HOMES = {
    "InputError": "errors",
    "PixelCalibration": "finding.calibration",
    "Solution": "solution",
    "Solver": "solver",
    "Stars": "finding.stars",
    "find_stars": "finding.finder",
    "read_image": "files.images",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rtattitude' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"rtattitude.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
