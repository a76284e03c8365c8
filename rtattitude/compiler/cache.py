"""Keeps compiled kernels on disk: a file for each signature and processor.

Unlike numba's own cache, it can be read where it can't be written, it knows a damaged file, and a
kernel loads without the compiler's tables, which take most of a second and tens of megabytes.
"""

import hashlib
import os
import pickle
import sys
import zlib
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from platformdirs import user_cache_path

from rtattitude.compiler.sources import reach_digest

_VERSIONS = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__
_CHECK_BYTES = 4


def kernel_folders() -> list[Path]:
    """A kernel is sought in each, and kept in the first that can be written."""
    if chosen := numba.config.CACHE_DIR:
        return [Path(chosen)]
    own = Path(os.environ.get("RTATTITUDE_CACHE") or user_cache_path("rtattitude"))
    return [Path(__file__).parents[1] / "__pycache__/kernels", own / "kernels"]


class KernelCache(NullCache):  # type: ignore[misc]
    def __init__(self, function: Any) -> None:
        self._function = function

    @cached_property
    def cache_path(self) -> str:
        """Below one of the `kernel_folders`."""
        source = Path(self._function.__code__.co_filename)
        return f"{self._function.__module__}-{reach_digest(source)}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        name = self._name_of(signature, context.codegen())
        for folder in kernel_folders():
            with suppress(OSError):
                data = (folder / name).read_bytes()
                if data[_CHECK_BYTES:] and data[:_CHECK_BYTES] == _checksum(data[_CHECK_BYTES:]):
                    rtsys.initialize(context)
                    return CompileResult._rebuild(context, *pickle.loads(data[_CHECK_BYTES:]))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # addresses that hold only in this process
            return
        name, data = self._name_of(signature, result.codegen), serialize.dumps(result._reduce())
        for folder in kernel_folders():
            draft = folder / f"{name}.{os.getpid()}"
            try:
                draft.parent.mkdir(parents=True, exist_ok=True)
                draft.write_bytes(_checksum(data) + data)
                draft.replace(folder / name)
                return
            except OSError:
                with suppress(OSError):
                    draft.unlink()

    def _name_of(self, signature: Any, codegen: Any) -> str:
        key = repr((_VERSIONS, codegen.magic_tuple(), [each.name for each in signature]))
        digest = hashlib.sha256(key.encode()).hexdigest()[:16]
        return f"{self.cache_path}/{self._function.__name__}-{digest}"


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(_CHECK_BYTES)
