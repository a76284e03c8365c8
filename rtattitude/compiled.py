"""The decorators that make a function a cached numba kernel."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from rtattitude.compiler.kernel import Kernel

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile `function` on first use. It runs without the GIL, on strict IEEE arithmetic."""
    return cast(Function, Kernel(function, fastmath=False, _nrt=True))


def inner_kernel(function: Function) -> Function:
    """A kernel for hot loops. Neither it nor what it calls may make an array, and
    if it returns a view of one, only another inner kernel may call it.

    In return it counts no references, which is an atomic operation on each slice and call, and its
    sums may be reordered so that they vectorise.
    """
    fastmath = {"reassoc", "contract", "arcp", "nsz"}
    return cast(Function, Kernel(function, fastmath=fastmath, _nrt=False))


def exact_kernel(function: Function) -> Function:
    """An inner kernel on strict arithmetic, so that its bits don't depend on where it's inlined."""
    return cast(Function, Kernel(function, fastmath=False, _nrt=False))


def prefetch(array: object, offset_bytes: int) -> None:
    """In a kernel, asks for the cache line at that distance from the array's start.

    It is only a hint, and can never fault.
    """
