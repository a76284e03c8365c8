"""Links a kernel's machine code into this process, with LLVM's loader and numba's C runtime.

It does not import numba, which takes longer than the rest of a `solve`, and 60 MB.
"""

import builtins
import ctypes
import hashlib
import mmap
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite.binding as llvm
import numpy as np

from rtattitude.compiler.signature import ArgumentType

_VARARGS_AND_KEYWORDS = 3  # METH_VARARGS | METH_KEYWORDS
_LLVM_CODE = re.compile(rb"^(\w+)-(\w+) r-xp .*/libllvmlite\.so$", re.M)  # a line of Linux's maps


class MachineCode(NamedTuple):
    object_file: bytes
    symbol: str  # of its wrapper
    makers: tuple[object, ...]  # the dtypes, classes and so on from which that makes the result


class _PyMethodDef(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_char_p),
        ("address", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


_new_function = ctypes.PYFUNCTYPE(
    ctypes.py_object, ctypes.POINTER(_PyMethodDef), ctypes.py_object, ctypes.c_void_p
)(("PyCFunction_NewEx", ctypes.pythonapi))
_loaded: dict[str, _PyMethodDef] = {}


def symbol_for(name: str) -> str:
    """From a name in the cache."""
    return f"rtattitude_{hashlib.sha256(name.encode()).hexdigest()[:16]}"


def load(
    code: MachineCode,
    function: Callable[..., Any],
    arguments: ArgumentType,
    otherwise: Callable[..., Any],
) -> Callable[..., Any]:
    """A built-in function, which calls `otherwise` if its arguments are not of these types."""
    if code.symbol not in _loaded:
        (engine := _engine()).add_object_file(llvm.ObjectFileRef.from_data(code.object_file))
        engine.finalize_object()
        name, address = function.__name__.encode(), engine.get_function_address(code.symbol)
        _loaded[code.symbol] = method = _PyMethodDef(name, address, _VARARGS_AND_KEYWORDS, None)
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(method))  # it must outlast Python's shutdown
    makers = (_familiar(each, function) for each in code.makers)
    constants = otherwise, *arguments.expected(), *makers
    return _new_function(_loaded[code.symbol], constants, None)


@cache
def numba_folder() -> Path:
    spec = find_spec("numba")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("No module named 'numba'", name="numba")
    return Path(spec.origin).parent


def _familiar(maker: object, function: Callable[..., Any]) -> object:
    """Of equal dtypes, the one that other arrays will have: that is much the quickest to check."""
    if not isinstance(maker, np.dtype):
        return maker
    if not maker.names:
        return np.dtype(maker.str)
    known = (each for each in function.__globals__.values() if isinstance(each, np.dtype))
    return next((each for each in known if each == maker), maker)


@cache
def _engine() -> Any:
    helpers, runtime = _extension("numba._helperlib"), _extension("numba.core.runtime._nrt_python")
    runtime.memsys_use_cpython_allocator()
    # By the names that numba gives them, in core/base.py and core/runtime/nrt.py.
    symbols = {f"numba_{name}": at for name, at in helpers.c_helpers.items()}
    symbols |= {n if n[0] == "_" else f"NRT_{n}": at for n, at in runtime.c_helpers.items()}
    symbols |= {f"PyExc_{n}": id(e) for n, e in vars(builtins).items() if n.endswith("Error")}
    symbols["PyExc_StopIteration"] = id(StopIteration)
    for name, address in symbols.items():
        llvm.add_symbol(name, address)
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine()
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    _release_pages()
    return engine


def _release_pages() -> None:
    """LLVM's start touches 30 MB of its code. What the loader needs of that is read back."""
    with suppress(OSError):
        for limits in _LLVM_CODE.findall(Path("/proc/self/maps").read_bytes()):
            start, end = (int(each, 16) for each in limits)
            span = ctypes.c_void_p(start), ctypes.c_size_t(end - start)
            ctypes.CDLL(None).madvise(*span, mmap.MADV_DONTNEED)


def _extension(name: str) -> Any:
    """One of numba's C modules, without the package."""
    if name in sys.modules:
        return sys.modules[name]
    spec = PathFinder.find_spec(name, [str(numba_folder().joinpath(*name.split(".")[1:-1]))])
    if spec is None or spec.loader is None:
        raise ModuleNotFoundError(f"No module named {name!r}", name=name)
    spec.loader.exec_module(module := module_from_spec(spec))
    sys.modules.pop(name, None)  # so that numba, if it comes later, imports it in the usual way
    return module
