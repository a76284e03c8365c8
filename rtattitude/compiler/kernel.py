"""A function that is compiled for the types of its arguments, when it is first given them."""

import inspect
import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, update_wrapper
from typing import Any

from rtattitude.compiler.signature import ArgumentType, type_of

_LOCK = threading.RLock()
_may_compile = ContextVar("may_compile", default=True)


class Kernel:
    """A call goes straight to the machine code that was last loaded. That checks the arguments'
    types, and passes any others on to the code before it, and so at last to `_load_and_call`.
    """

    __slots__ = ("__call__", "__dict__", "__weakref__")
    __call__: Callable[..., Any]

    def __init__(self, function: Callable[..., Any], **options: object) -> None:
        update_wrapper(self, function)
        self.function, self.options = function, options
        self.loaded: set[ArgumentType] = set()
        self.__call__ = self._load_and_call

    def __reduce__(self) -> str:
        return self.function.__qualname__

    def _load_and_call(self, *given: Any, **named: Any) -> Any:
        if named or len(given) != self.function.__code__.co_argcount:
            bound = inspect.signature(self.function).bind(*given, **named)
            bound.apply_defaults()
            return self(*bound.args)
        with _LOCK:
            if (arguments := type_of(given)) not in self.loaded:
                self._load(arguments)
        return self(*given)

    def _load(self, arguments: ArgumentType) -> None:
        from rtattitude.compiler import cache, loader

        name = cache.name_of(self.function, arguments)
        if (code := cache.read(name)) is None:
            if not _may_compile.get():
                raise NotCompiled
            _explain_the_wait()
            from rtattitude.compiler.linking import compiled

            cache.write(name, code := compiled(self, arguments, loader.symbol_for(name)))
        self.__call__ = loader.load(code, self.function, arguments, otherwise=self.__call__)
        self.loaded.add(arguments)


class NotCompiled(BaseException):
    """Not an Exception, so that it passes through code that survives those."""


@contextmanager
def only_cached_kernels() -> Iterator[None]:
    """Within this block, a kernel that would have to be compiled raises `NotCompiled`."""
    before = _may_compile.set(False)
    try:
        yield
    finally:
        _may_compile.reset(before)


@cache
def _explain_the_wait() -> None:
    logging.getLogger(__name__).info("compiling kernels: up to a minute, this time only")
