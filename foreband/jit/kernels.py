"""Kernels: compiled functions that Python calls, and that are kept on disk between runs."""

import gc
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar, cast

from numba import config
from numba.core.compiler import Compiler, CompileResult
from numba.core.registry import CPUDispatcher

from foreband.jit.cache import KernelCache, cache_folder
from foreband.jit.libraries import KernelLibrary
from foreband.jit.references import by_reference

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS = {"nopython": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_YOUNG_OBJECTS = 200_000
"""The garbage collector's threshold during compilation."""

log = logging.getLogger(__package__)
_in_progress: list[str] = []


def kernel(function: _Function) -> _Function:
    """Compile `function` at its first call, unless the cache holds its machine code.

    A kernel releases the GIL, may allocate, and divides by zero as numpy does. It can only read the
    fields of a named tuple that Python passes to it, and can neither unpack nor return one.
    """
    return function if config.DISABLE_JIT else cast(_Function, _Kernel(function))


def is_compiling() -> bool:
    """Return whether any thread is compiling a kernel at this moment."""
    return bool(_in_progress)


class _Kernel(CPUDispatcher):  # type: ignore[misc]
    """Numba's dispatcher, with our cache, and with named tuples passed by reference."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function, targetoptions=_OPTIONS, pipeline_class=_KernelCompiler)
        self._cache = KernelCache(function)

    def typeof_pyval(self, value: object) -> Any:
        kind = by_reference(super().typeof_pyval(value))
        self._types_active_call.add(kind)  # Numba holds its types only weakly
        return kind


class _KernelCompiler(Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Callable[..., Any]) -> CompileResult:
        self.state.library = KernelLibrary(self.state.targetctx.codegen(), function.__name__)
        self.state.library.enable_object_caching()
        with _compiling(function.__name__):
            return super().compile_extra(function)

    # CPython maps a new 16 KB block of its frame stack whenever a call does not fit, and unmaps it
    # on return. The compiler's deep recursion spent a tenth of its time on that. This frame is just
    # over half of a large block, so all the calls below it fit in the other half.
    compile_extra.__code__ = compile_extra.__code__.replace(co_stacksize=2**17)


@contextmanager
def _compiling(name: str) -> Iterator[None]:
    """Tell the user, and hold back the garbage collector. Numba's lock admits one thread here."""
    _announce()
    # The compiler makes millions of objects that last, and each collection walks through them.
    thresholds = gc.get_threshold()
    gc.set_threshold(_YOUNG_OBJECTS)
    _in_progress.append(name)
    try:
        yield
    finally:
        _in_progress.pop()
        gc.set_threshold(*thresholds)


@cache
def _announce() -> None:
    log.warning(
        "compiling the numerical kernels, which can take a minute; later starts load them from %s",
        cache_folder(),
    )
