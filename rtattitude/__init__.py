"""Real-time attitude from star cameras, gyros and GPS.

The names in `__all__` are the library's public face, and keep working from release to release.
Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rtattitude.detection.calibration import PixelCalibration
    from rtattitude.detection.finder import find_stars
    from rtattitude.detection.stars import Stars
    from rtattitude.errors import InputError
    from rtattitude.formats.images.reader import read_image
    from rtattitude.library.attitude import Attitude
    from rtattitude.library.client import Client
    from rtattitude.library.estimator import Estimator
    from rtattitude.library.logs import read_log, reconstruct
    from rtattitude.solution import Solution
    from rtattitude.solver import Solver

__all__ = [
    "Attitude",
    "Client",
    "Estimator",
    "InputError",
    "PixelCalibration",
    "Solution",
    "Solver",
    "Stars",
    "find_stars",
    "read_image",
    "read_log",
    "reconstruct",
]

# Imported on use, so that `rtattitude --help` doesn't wait for numba.
_HOMES = {
    "Attitude": "library.attitude",
    "Client": "library.client",
    "Estimator": "library.estimator",
    "InputError": "errors",
    "PixelCalibration": "detection.calibration",
    "Solution": "solution",
    "Solver": "solver",
    "Stars": "detection.stars",
    "find_stars": "detection.finder",
    "read_image": "formats.images.reader",
    "read_log": "library.logs",
    "reconstruct": "library.logs",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rtattitude' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"rtattitude.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
