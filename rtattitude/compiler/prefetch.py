"""Lets a kernel ask for memory before it needs it. It is only a hint, and can never fault."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_READ, _USED_ONCE, _DATA = 0, 0, 1


@intrinsic  # type: ignore[untyped-decorator]
def prefetch(_context: Any, array: Any, offset_bytes: Any) -> Any:
    """The cache line at that distance from the array's start, which is to be read just once."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        start = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        place = builder.gep(builder.bitcast(start, cgutils.voidptr_t), [arguments[1]])
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [place, *map(cgutils.int32_t, (_READ, _USED_ONCE, _DATA))])

    return types.void(array, types.intp), lower
