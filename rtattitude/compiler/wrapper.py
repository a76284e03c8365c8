"""Writes, in LLVM's IR, the CPython function through which Python calls one kernel.

numba's own needs numba's dispatcher, and takes from one to several microseconds a call. This one
checks each argument's type in place, and only borrows arrays, so the kernel counts no references
to them. Its `self` is a tuple of constants: whom to call if a type differs, what
`ArgumentType.expected` gives, and then the `makers` of the result.
"""

from itertools import count
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.np.arrayobj import populate_array
from numba.np.numpy_support import as_dtype

from rtattitude.compiler.signature import ArgumentType

_OBJECT, _SIZE, _INT = cgutils.voidptr_t, cgutils.intp_t, cgutils.int32_t
_LONG, _DOUBLE = ir.IntType(64), ir.DoubleType()
_EQUAL = 2  # Py_EQ
# What follows the header of an ndarray and of a record, in numpy's stable ABI (ndarraytypes.h and
# arrayscalars.h).
_NDARRAY = ir.LiteralStructType(
    [_OBJECT, _INT, _SIZE.as_pointer(), _SIZE.as_pointer(), _OBJECT, _OBJECT, _INT]
)
_DATA, _NDIM, _SHAPE, _STRIDES, _BASE, _DTYPE, _FLAGS = range(7)
_VOID_SCALAR = ir.LiteralStructType([_SIZE, _OBJECT, _OBJECT])
_RECORD_DATA, _RECORD_DTYPE = 1, 2
_C_ORDER, _F_ORDER, _WRITEABLE = 0x1, 0x2, 0x400
# For each layout: the flags that tell it, and what they must be.
_LAYOUTS = {
    "C": (_C_ORDER, _C_ORDER),
    "F": (_C_ORDER | _F_ORDER, _F_ORDER),
    "A": (_C_ORDER | _F_ORDER, 0),
}


def numba_type(given: ArgumentType) -> Any:
    if issubclass(given.of, tuple):
        return types.BaseTuple.from_types([*map(numba_type, given.parts)], given.of)
    if given.dtype is None:
        return numba.typeof(b"")
    item = numba.from_dtype(given.dtype)
    if issubclass(given.of, np.ndarray):
        return types.Array(item, given.ndim, given.layout, readonly=not given.is_writeable)
    return item


class Wrapper:
    def __init__(self, result: Any, arguments: ArgumentType, symbol: str) -> None:
        """`result` is numba's, of compiling the kernel for these arguments."""
        self._context, described = result.target_context, result.fndesc
        self.module = self._context.create_module(symbol)
        self.makers: list[object] = []
        function = ir.Function(self.module, ir.FunctionType(_OBJECT, [_OBJECT] * 3), symbol)
        self._builder = builder = ir.IRBuilder(function.append_basic_block("entry"))
        self._api, self._places = self._context.get_python_api(builder), count()
        self._constants, self._given, named = function.args

        self._mismatch = function.append_basic_block("mismatch")
        with builder.goto_block(self._mismatch):
            builder.ret(self._c("PyObject_Call", _OBJECT, self._constant(), self._given, named))
        with builder.if_then(cgutils.is_not_null(builder, named)):  # `partial` gives an empty dict
            self._require_equal(self._c("PyDict_Size", _SIZE, named), 0)
        self._require_type(self._given)
        values = self._parts(self._given, arguments)

        thread = self._api.save_thread()
        kernel = self._context.declare_function(self.module, described)
        status, value = self._context.call_conv.call_function(
            builder, kernel, described.restype, described.argtypes, values, attrs=("noinline",)
        )
        self._api.restore_thread(thread)
        with builder.if_then(status.is_error, likely=False):
            self._context.call_conv.raise_error(builder, self._api, status)
            builder.ret(_OBJECT(None))
        builder.ret(self._boxed(value, types.unliteral(described.restype)))

    def _unboxed(self, given: ir.Value, expected: ArgumentType) -> ir.Value:
        builder, native = self._builder, numba_type(expected)
        self._require_type(given)
        if isinstance(native, types.BaseTuple):
            return self._context.make_tuple(builder, native, self._parts(given, expected))
        if isinstance(native, types.Array):
            return self._borrowed(given, expected, native)
        if isinstance(native, types.Bytes):
            data, size = (
                self._c("PyBytes_AsString", _OBJECT, given),
                self._c("PyBytes_Size", _SIZE, given),
            )
            return self._array(native, data, [size], [_SIZE(1)])
        if isinstance(native, types.Record):
            self._require_dtype(self._field(given, _VOID_SCALAR, _RECORD_DTYPE))
            data = self._field(given, _VOID_SCALAR, _RECORD_DATA)
            return builder.bitcast(data, self._context.get_value_type(native))
        if isinstance(native, types.Float):
            value = self._c("PyFloat_AsDouble", _DOUBLE, given)
            return self._context.cast(builder, value, types.float64, native)
        if isinstance(native, types.Boolean):
            return cgutils.is_not_null(builder, self._c("PyObject_IsTrue", _INT, given))
        value = self._c("PyLong_AsLongLong", _LONG, given)
        with cgutils.if_unlikely(builder, builder.icmp_signed("==", value, _LONG(-1))):  # noqa: SIM117
            with builder.if_then(self._api.c_api_error()):  # it is too large
                builder.ret(_OBJECT(None))
        return self._context.cast(builder, value, types.int64, native)

    def _parts(self, given: ir.Value, expected: ArgumentType) -> list[ir.Value]:
        self._require_equal(self._at(given, object.__basicsize__, _SIZE), len(expected.parts))
        return [self._unboxed(self._item(given, k), part) for k, part in enumerate(expected.parts)]

    def _borrowed(self, given: ir.Value, expected: ArgumentType, native: Any) -> ir.Value:
        builder, (telling, wanted) = self._builder, _LAYOUTS[expected.layout]
        flags = builder.and_(self._field(given, _NDARRAY, _FLAGS), _INT(telling | _WRITEABLE))
        self._require_equal(flags, wanted | _WRITEABLE * expected.is_writeable)
        self._require_equal(self._field(given, _NDARRAY, _NDIM), expected.ndim)
        self._require_dtype(self._field(given, _NDARRAY, _DTYPE))
        shape, strides = (
            [builder.load(builder.gep(first, [_INT(k)])) for k in range(expected.ndim)]
            for first in [self._field(given, _NDARRAY, each) for each in (_SHAPE, _STRIDES)]
        )
        return self._array(native, self._field(given, _NDARRAY, _DATA), shape, strides)

    def _array(self, native: Any, data: ir.Value, shape: list[Any], strides: list[Any]) -> ir.Value:
        context = self._context
        array = context.make_array(native)(context, self._builder)
        itemsize = context.get_abi_sizeof(context.get_data_type(native.dtype))
        data = self._builder.bitcast(data, array.data.type)
        populate_array(array, data, shape, strides, itemsize, meminfo=None)
        return array._getvalue()

    def _boxed(self, value: ir.Value, native: Any) -> ir.Value:
        """A new reference, or null if memory has run out."""
        builder = self._builder
        if isinstance(native, types.Array):
            return self._boxed_array(value, native)
        if isinstance(native, types.BaseTuple):
            parts = zip(cgutils.unpack_tuple(builder, value, len(native)), native, strict=True)
            boxed = [self._boxed(part, types.unliteral(each)) for part, each in parts]
            plain = self._c(
                "Py_BuildValue", _OBJECT, self._text(f"({'N' * len(boxed)})"), more=boxed
            )
            if not isinstance(native, types.BaseNamedTuple):
                return plain
            new, more = self._maker(tuple.__new__), [self._maker(native.instance_class), plain]
            return self._c("PyObject_CallFunction", _OBJECT, new, self._text("ON"), more=more)
        if native == types.none:
            self._api.incref(none := self._maker(None))
            return none
        if isinstance(native, types.Number | types.Boolean):
            return self._api.from_native_value(native, value)
        raise TypeError(f"a kernel can't give Python a {native}")

    def _boxed_array(self, value: ir.Value, native: Any) -> ir.Value:
        builder = self._builder
        array = self._context.make_array(native)(self._context, builder, value)
        form = self._maker(np.ndarray), _INT(native.ndim), _INT(int(native.mutable))
        where, dtype = builder.bitcast(array._getpointer(), _OBJECT), as_dtype(native.dtype)
        made = self._c(
            "NRT_adapt_ndarray_to_python_acqref", _OBJECT, where, *form, self._maker(dtype)
        )
        with builder.if_else(cgutils.is_null(builder, array.meminfo)) as (is_borrowed, is_owned):
            with is_borrowed, builder.if_then(cgutils.is_not_null(builder, made)):
                self._api.incref(self._given)  # it is a view, and so keeps the arguments alive
                builder.store(self._given, self._place(made, _NDARRAY, _BASE))
            with is_owned:
                self._c("NRT_decref", ir.VoidType(), array.meminfo)
        return made

    def _require(self, condition: ir.Value) -> None:
        following = self._builder.append_basic_block()
        self._builder.cbranch(condition, following, self._mismatch).set_weights([99, 1])
        self._builder.position_at_end(following)

    def _require_equal(self, value: ir.Value, wanted: int) -> None:
        self._require(self._builder.icmp_signed("==", value, value.type(wanted)))

    def _require_type(self, given: ir.Value) -> None:
        """It is the last word of any object's header."""
        own = self._at(given, object.__basicsize__ - _SIZE.width // 8, _OBJECT)
        self._require(self._builder.icmp_unsigned("==", own, self._constant()))

    def _require_dtype(self, dtype: ir.Value) -> None:
        wanted = self._constant()
        self._require_equal(
            self._c("PyObject_RichCompareBool", _INT, dtype, wanted, _INT(_EQUAL)), 1
        )

    def _constant(self) -> ir.Value:
        """The next."""
        return self._item(self._constants, next(self._places))

    def _maker(self, maker: object) -> ir.Value:
        self.makers.append(maker)
        return self._constant()

    def _item(self, items: ir.Value, index: int) -> ir.Value:
        return self._at(items, tuple.__basicsize__ + index * tuple.__itemsize__, _OBJECT)

    def _at(self, given: ir.Value, offset_bytes: int, of: ir.Type) -> ir.Value:
        return self._builder.load(
            cgutils.pointer_add(self._builder, given, offset_bytes, of.as_pointer())
        )

    def _place(self, given: ir.Value, struct: ir.Type, field: int) -> ir.Value:
        start = cgutils.pointer_add(self._builder, given, object.__basicsize__, struct.as_pointer())
        return cgutils.gep_inbounds(self._builder, start, 0, field)

    def _field(self, given: ir.Value, struct: ir.Type, field: int) -> ir.Value:
        return self._builder.load(self._place(given, struct, field))

    def _text(self, text: str) -> ir.Value:
        return self._context.insert_const_string(self.module, text)

    def _c(
        self, name: str, returns: ir.Type, *given: ir.Value, more: list[Any] | None = None
    ) -> ir.Value:
        """Call a C function. Only one with a variable number of arguments has `more`."""
        form = ir.FunctionType(returns, [each.type for each in given], var_arg=more is not None)
        function = cgutils.get_or_insert_function(self.module, form, name)
        return self._builder.call(function, [*given, *(more or ())])
