"""What a kernel's name stands for: one thing to Python, and another to other kernels."""

from functools import cached_property
from typing import Any

from numba.core.registry import CPUDispatcher
from numba.core.types.misc import unliteral

from rtattitude.compiler.cache import KernelCache
from rtattitude.compiler.linking import CalleeCompiler, EntryCompiler

_ALWAYS = {"nopython": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


class KernelDispatcher(CPUDispatcher):  # type: ignore[misc]
    def __init__(self, function: Any, **options: object) -> None:
        super().__init__(function, targetoptions=_ALWAYS | options, pipeline_class=EntryCompiler)
        self._cache = KernelCache(function)

    @cached_property
    def _as_callee(self) -> Any:
        options = self.targetoptions | {"no_cpython_wrapper": True}
        return CPUDispatcher(self.py_func, targetoptions=options, pipeline_class=CalleeCompiler)

    def get_call_template(self, args: Any, named: Any) -> Any:
        # Left alone, numba compiles a kernel again for each constant that another passes to it.
        return self._as_callee.get_call_template(tuple(map(unliteral, args)), named)

    def get_overload(self, signature: Any) -> Any:
        return self._as_callee.get_overload(signature)
