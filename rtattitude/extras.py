"""The libraries that only some drivers and files need."""

from importlib import import_module
from typing import Any

from rtattitude.errors import InputError

# By module: the package that has it, and the extra of ours that brings it.
_SOURCES = {
    "serial": ("pyserial", "serial"),
    "pynmeagps": ("pynmeagps", "gnss"),
    "pyubx2": ("pyubx2", "gnss"),
    "harvesters": ("harvesters", "genicam"),
    "cv2": ("opencv-python-headless", "video"),
    "astropy": ("astropy", "fits"),
    "pyarrow": ("pyarrow", "parquet"),
    "matplotlib": ("matplotlib", "plot"),
    "distributed": ("distributed", "dask"),
    "pygetdata": ("pygetdata", "dirfile"),
    "rosbags": ("rosbags", "ros"),
    "foxglove": ("foxglove-sdk", "foxglove"),
    "pymavlink": ("pymavlink", "mavlink"),
}


class MissingExtra(InputError):
    """No retry will mend it."""


def needed(module: str, by: str = "it") -> Any:
    try:
        return import_module(module)
    except ImportError:
        package, extra = _SOURCES[module.partition(".")[0]]
        raise MissingExtra(
            f'{by} needs {package}. Run: pip install {package} (or ".[{extra}]" in a clone)'
        ) from None
