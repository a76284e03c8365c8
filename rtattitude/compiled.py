"""The decorators that make a function a cached numba kernel."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar, cast

from numba.core import event

from rtattitude.compiler.dispatcher import KernelDispatcher

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile `function` on first use. It runs without the GIL, on strict IEEE arithmetic."""
    return _compile(function, fastmath=False, _nrt=True)


def inner_kernel(function: Function) -> Function:
    """A kernel for hot loops. Neither it nor what it calls may make an array, and
    if it returns a view of one, only another inner kernel may call it.

    In return it counts no references, which is an atomic operation on each slice and call, and its
    sums may be reordered so that they vectorise.
    """
    return _compile(function, fastmath={"reassoc", "contract", "arcp", "nsz"}, _nrt=False)


def exact_kernel(function: Function) -> Function:
    """An inner kernel on strict arithmetic, so that its bits don't depend on where it's inlined."""
    return _compile(function, fastmath=False, _nrt=False)


def _compile(function: Function, **options: object) -> Function:
    return cast(Function, KernelDispatcher(function, **options))


class NotCompiled(BaseException):
    """Not an Exception, so that it passes through code that survives those."""


class _OnCompile(event.Listener):  # type: ignore[misc]
    """numba tells its listeners only when the cache has missed."""

    def __init__(self, act: Callable[[], None]) -> None:
        self._act = act

    def on_start(self, news: Any) -> None:
        if news.data["dispatcher"].__module__.startswith("rtattitude."):
            self._act()

    def on_end(self, news: Any) -> None:
        pass


@contextmanager
def only_cached_kernels() -> Iterator[None]:
    """Within this block, a kernel that would have to be compiled raises `NotCompiled`."""

    def refuse() -> None:
        raise NotCompiled

    with event.install_listener("numba:compile", _OnCompile(refuse)):
        yield


@cache
def _explain_the_wait() -> None:
    logging.getLogger(__name__).info("compiling kernels: a minute or two, this time only")


event.register("numba:compile", _OnCompile(_explain_the_wait))
