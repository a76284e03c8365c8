"""Has numba compile a kernel and all that it calls, and links them into one object file.

Left alone, numba optimises each function together with all that it calls, and makes machine code
of that: so the work on a leaf is done again at each level above it. Here each stays as LLVM's IR,
until it is linked into the kernel that Python calls.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher, cpu_target
from numba.core.runtime import rtsys
from numba.extending import lower_builtin, type_callable, typeof_impl

from rtattitude.compiled import prefetch
from rtattitude.compiler.kernel import Kernel
from rtattitude.compiler.loader import MachineCode
from rtattitude.compiler.signature import ArgumentType
from rtattitude.compiler.wrapper import Wrapper, numba_type

_OPTIONS = {"nopython": True, "error_model": "numpy"}
_NO_WRAPPERS = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_READ, _KEEP, _DATA = 0, 3, 1  # the arguments of llvm.prefetch


def compiled(kernel: Kernel, arguments: ArgumentType, symbol: str) -> MachineCode:
    signature, dispatcher = tuple(map(numba_type, arguments.parts)), dispatcher_of(kernel)
    with global_compiler_lock, _leaving_unlinked() as codegen:
        dispatcher.compile(signature)
        result = dispatcher.overloads[signature]
        wrapper, library = Wrapper(result, arguments, symbol), _Linked(codegen, symbol)
        library.add_ir_module(wrapper.module)
        library.add_linking_library(result.library)
        library.add_linking_library(rtsys.library)
        library.finalize()
        return MachineCode(library.object_file(), symbol, tuple(wrapper.makers))


# CPython maps a chunk of its stack whenever a call crosses the end of one, and unmaps it on return.
# In numba's deep recursion that is a tenth of the time. So large a frame gets a chunk with room.
compiled.__code__ = compiled.__code__.replace(co_stacksize=70_000)


@cache
def dispatcher_of(kernel: Kernel) -> "_Callee":
    return _Callee(kernel.function, targetoptions=_OPTIONS | _NO_WRAPPERS | kernel.options)


class _Callee(CPUDispatcher):  # type: ignore[misc]
    def get_call_template(self, args: Any, named: Any) -> Any:
        # Left alone, numba compiles a kernel again for each constant that another passes to it.
        return super().get_call_template(tuple(map(types.unliteral, args)), named)


class _Unlinked(JITCodeLibrary):  # type: ignore[misc]
    """It never reaches numba's engine, so it has no address and no environment there."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> Any:
        return self

    def set_env(self, name: str, environment: object) -> None:
        pass


class _Linked(_Unlinked):
    """Only the function that has its name can be called from outside."""

    def _optimize_final_module(self) -> None:
        module = self._final_module
        for each in (*module.functions, *module.global_variables):
            if not each.is_declaration and each.name != self.name:
                each.linkage = llvm.Linkage.internal
        passes, builder = self._codegen._module_pass_manager()
        passes.run(module, builder)

    def object_file(self) -> bytes:
        self._finalize_dynamic_globals()
        if self.has_dynamic_globals:
            raise TypeError(f"{self.name} has an address that holds only in this process")
        return self._codegen._tm.emit_object(self._final_module)


@contextmanager
def _leaving_unlinked() -> Iterator[Any]:
    """That goes for numba's own functions too, such as its `min` and its `np.empty`."""
    rtsys.initialize(cpu_target.target_context)
    codegen = cpu_target.target_context.codegen()
    codegen._library_class = _Unlinked
    try:
        yield codegen
    finally:
        del codegen._library_class


@typeof_impl.register(Kernel)  # type: ignore[untyped-decorator]
def _type_kernel(kernel: Kernel, _: Any) -> Any:
    return types.Dispatcher(dispatcher_of(kernel))


@type_callable(prefetch)  # type: ignore[untyped-decorator]
def _type_prefetch(_: Any) -> Any:
    return lambda array, offset_bytes: types.void


@lower_builtin(prefetch, types.Array, types.intp)  # type: ignore[untyped-decorator]
def _lower_prefetch(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    start = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    place = builder.gep(builder.bitcast(start, cgutils.voidptr_t), [arguments[1]])
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [place, *map(cgutils.int32_t, (_READ, _KEEP, _DATA))])
