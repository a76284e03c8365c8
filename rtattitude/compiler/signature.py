"""What machine code depends on in an argument: its type, and not its value."""

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np

Layout = Literal["C", "F", "A"]  # as numba names them: by rows, by columns, or any strides


class ArgumentType(NamedTuple):
    of: type
    dtype: "np.dtype[Any] | None" = None  # of an array, a record or a number
    ndim: int = 0
    layout: Layout = "C"
    is_writeable: bool = False
    parts: tuple["ArgumentType", ...] = ()  # of a tuple

    @property
    def name(self) -> str:
        """Types of one name, such as `float` and numpy's, share their machine code."""
        if issubclass(self.of, tuple):
            kind = f"{self.of.__module__}.{self.of.__name__}{getattr(self.of, '_fields', '')}"
            return f"{kind}[{', '.join(part.name for part in self.parts)}]"
        if self.dtype is None:
            return "bytes"
        form = (self.ndim, self.layout, self.is_writeable) * issubclass(self.of, np.ndarray)
        return f"{_described(self.dtype)}{form}"

    def expected(self) -> Iterator[object]:
        """What the wrapper compares an argument with, in its order."""
        yield self.of
        if issubclass(self.of, np.ndarray | np.void):
            yield self.dtype
        for part in self.parts:
            yield from part.expected()


def type_of(value: object) -> ArgumentType:
    if isinstance(value, np.ndarray):
        flags = value.flags
        layout: Layout = "C" if flags.c_contiguous else "F" if flags.f_contiguous else "A"
        return ArgumentType(type(value), value.dtype, value.ndim, layout, flags.writeable)
    if isinstance(value, tuple):
        return ArgumentType(type(value), parts=tuple(map(type_of, value)))
    if isinstance(value, bytes):
        return ArgumentType(type(value))
    if isinstance(value, np.void | np.bool_ | np.integer | np.floating):
        return ArgumentType(type(value), value.dtype)
    for number in (bool, int, float):
        if isinstance(value, number):
            return ArgumentType(type(value), np.dtype(number))
    raise TypeError(f"a kernel can't be given a {type(value).__name__}")


def _described(dtype: "np.dtype[Any]") -> str:
    """`repr` would do, but is slow for a large record."""
    if dtype.subdtype:
        return f"{_described(dtype.base)}{dtype.shape}"
    fields = (dtype.fields or {}).items()
    return dtype.str + "".join(f"<{name} {at} {_described(of)}>" for name, (of, at, *_) in fields)
