"""The decorators that make a function a cached numba kernel."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parent
_FOUNDATIONS = (_PACKAGE / "geometry", _PACKAGE / "sky")


def kernel(function: Function) -> Function:
    """Compile `function` on first use. It runs without the GIL, on strict IEEE arithmetic."""
    return _compile(function, fastmath=False)


def simd_kernel(function: Function) -> Function:
    """A kernel whose sums may be reordered, so that they vectorise. It must meet no NaN."""
    return _compile(function, fastmath=True)


def _compile(function: Function, fastmath: bool) -> Function:
    # numba notices a change to a cached kernel's own file, but not to a kernel that it calls. A
    # cache folder named after all the source that a kernel can reach keeps stale code from flying.
    folder = Path(function.__code__.co_filename).parent
    users_choice = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(Path(users_choice or folder / "__pycache__") / _digest(folder))
    try:
        options = {"cache": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
        return cast(Function, numba.njit(function, fastmath=fastmath, **options))
    finally:
        numba.config.CACHE_DIR = users_choice


@cache
def _digest(folder: Path) -> str:
    """Kernels call only into their own folder and the foundations."""
    sources = sorted({path for root in (folder, *_FOUNDATIONS) for path in root.glob("*.py")})
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]
