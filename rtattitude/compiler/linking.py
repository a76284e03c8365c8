"""Makes machine code only for the kernels that Python calls.

Left alone, numba gives every kernel a Python wrapper, optimises it together with all that it calls,
and makes machine code of that: so the work on a leaf is done again at each level above it. Here a
kernel that another calls stays as LLVM's IR, until it is linked into the one at the top.
"""

from typing import Any

import llvmlite.binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Unlinked(JITCodeLibrary):  # type: ignore[misc]
    """It never reaches the engine, so it has no address and no environment there."""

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


class _Topmost(JITCodeLibrary):  # type: ignore[misc]
    """Nothing links to it. So its cache keeps no IR, which would take time and memory to load."""

    def _get_module_for_linking(self) -> Any:
        names = (each.name for each in self.get_defined_functions())
        return llvm.parse_assembly("\n".join(f'define void @"{n}"() {{ ret void }}' for n in names))


class _Into(Compiler):  # type: ignore[misc]
    library_class: type

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library_class(self.state.targetctx.codegen(), function.__name__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class CalleeCompiler(_Into):
    library_class = _Unlinked


class EntryCompiler(_Into):
    library_class = _Topmost
