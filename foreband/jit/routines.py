"""Routines: functions on one series' state, which are compiled only as parts of a kernel."""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

from numba import types
from numba.core import compiler
from numba.core.cpu_options import FastMathOptions
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from foreband.jit.libraries import RoutineLibrary

_Function = TypeVar("_Function", bound=Callable[..., Any])


def routine(function: _Function) -> _Function:
    """Let kernels and other routines call `function`, with positional arguments.

    A routine may not allocate, which spares it all reference counting. Called from Python, it runs
    in the interpreter.
    """
    return _register(function, fastmath=())


def vector_routine(function: _Function) -> _Function:
    """Make a `routine` whose sums may be reordered, so that they can use vector instructions."""
    return _register(function, fastmath=("contract", "reassoc"))


class _Flags(compiler.Flags):  # type: ignore[misc]
    """Compiler flags that compare quickly, since Numba compares them at each `min` and `max`."""

    def __hash__(self) -> int:
        return len(self._values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Flags) and bool(self._values == other._values)


def _register(function: _Function, fastmath: tuple[str, ...]) -> _Function:
    """Teach Numba the type of a call to `function`, and the code to generate for that call."""
    vars(function)["fastmath"] = fastmath  # where `fingerprint` finds it

    @cache
    def compiled(arguments: tuple[Any, ...]) -> Any:
        flags = _Flags()
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.nrt, flags.error_model = False, "numpy"
        flags.fastmath = FastMathOptions(set(fastmath))
        typing, target = cpu_target.typing_context, cpu_target.target_context
        library = RoutineLibrary(target.codegen(), function.__name__)
        return compiler.compile_extra(typing, target, function, arguments, None, flags, {}, library)

    class Call(AbstractTemplate):  # type: ignore[misc]
        key = function

        def generic(self, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
            # With its literal type, each constant argument would get a version of its own.
            return None if keywords else compiled(tuple(map(types.unliteral, arguments))).signature

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = compiled(signature.args)
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, signature, values)

    infer_global(function, types.Function(Call))
    lower_builtin(function, types.VarArg(types.Any))(generate)
    return function
