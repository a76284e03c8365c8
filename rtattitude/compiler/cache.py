"""Keeps kernels' machine code on disk: a file for each signature and processor.

Unlike numba's own cache, it can be read where it can't be written, and it knows a damaged file.
"""

import hashlib
import os
import pickle
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numpy as np
from platformdirs import user_cache_path

from rtattitude.compiler.loader import MachineCode, numba_folder
from rtattitude.compiler.signature import ArgumentType
from rtattitude.compiler.sources import reach_digest

_CHECK_BYTES = 4
_CHOICES_OF_PROCESSOR = "NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES", "NUMBA_ENABLE_AVX"


def kernel_folders() -> list[Path]:
    """A kernel is sought in each, and kept in the first that can be written."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen)]
    own = Path(os.environ.get("RTATTITUDE_CACHE") or user_cache_path("rtattitude"))
    return [Path(__file__).parents[1] / "__pycache__/kernels", own / "kernels"]


def name_of(function: Callable[..., Any], arguments: ArgumentType) -> str:
    """Its path, below one of the `kernel_folders`."""
    digest = hashlib.sha256(f"{_platform()} {arguments.name}".encode()).hexdigest()[:16]
    source = reach_digest(Path(function.__code__.co_filename))
    return f"{function.__module__}-{source}/{function.__name__}-{digest}"


def read(name: str) -> MachineCode | None:
    for folder in kernel_folders():
        with suppress(OSError):
            data = (folder / name).read_bytes()
            if data[_CHECK_BYTES:] and data[:_CHECK_BYTES] == _checksum(data[_CHECK_BYTES:]):
                return MachineCode(*pickle.loads(data[_CHECK_BYTES:]))
    return None


def write(name: str, code: MachineCode) -> None:
    data = pickle.dumps(tuple(code))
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


@cache
def _platform() -> str:
    """All but the source that decides what is compiled."""
    python = sys.implementation.cache_tag, getattr(sys, "abiflags", ""), np.__version__
    compiler = (numba_folder() / "_version.py").read_text("utf-8"), llvmlite.__version__
    features = ""
    with suppress(RuntimeError):  # LLVM can't tell them on every system
        features = llvm.get_host_cpu_features().flatten()
    processor = llvm.get_process_triple(), llvm.get_host_cpu_name(), features
    if os.environ.get("NUMBA_CPU_NAME") == "generic":
        processor = llvm.get_process_triple(), "generic", ""
    return repr((python, compiler, processor, [*map(os.environ.get, _CHOICES_OF_PROCESSOR)]))


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(_CHECK_BYTES)
