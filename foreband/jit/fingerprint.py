"""A digest of everything that goes into a kernel's machine code, and of nothing else.

Numba's own cache watches one file: it misses a change in a function that the kernel calls, and
compiles again for a comment. The digest covers the bytecode of the kernel and of all that it calls,
the constants that they read, the code of this package, and the versions of the compilers.
"""

import dis
import hashlib
import inspect
import sys
from collections.abc import Callable, Iterator
from enum import EnumMeta
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np


def fingerprint(function: Callable[..., Any]) -> str:
    """Return the digest of a kernel's Python function, as hexadecimal digits."""
    project = function.__module__.partition(".")[0]
    parts = [_compiler(), *_describe(function, project, seen=set())]
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()


@cache
def _compiler() -> str:
    """Describe the compilers, their options, and the modules here that steer them."""
    config: Any = numba.config
    versions = sys.version_info[:2], numba.__version__, llvmlite.__version__, np.__version__
    options = config.OPT, config.BOUNDSCHECK, config.LOOP_VECTORIZE, config.SLP_VECTORIZE
    parts = [repr((versions, options))]
    for name in ("kernels.py", "libraries.py", "references.py", "routines.py"):
        source = Path(__file__).with_name(name).read_bytes()
        parts += _instructions(compile(source, name, "exec", optimize=2))  # without docstrings
    return "\n".join(parts)


def _describe(value: Any, project: str, seen: set[object]) -> Iterator[str]:
    """Describe a global value that compiled code reads. Only the `project`'s code is followed."""
    value = inspect.unwrap(value) if callable(value) else value
    if isinstance(value, FunctionType) and value.__module__.partition(".")[0] == project:
        if value not in seen:
            seen.add(value)
            yield repr((value.__defaults__, vars(value)))
            yield from _instructions(value.__code__)
            for each in _globals(value, project):
                yield from _describe(each, project, seen)
        yield f"{value.__module__}.{value.__qualname__}"
    elif isinstance(value, EnumMeta):
        yield repr(list(value))
    elif isinstance(value, type) and hasattr(value, "_fields"):
        yield repr((value.__name__, value._fields, vars(value).get("_field_defaults")))
    elif isinstance(value, np.ndarray):
        yield repr((value.dtype, value.shape, value.tobytes()))
    elif isinstance(value, tuple):
        yield repr((len(value), getattr(value, "_fields", ())))
        for each in value:
            yield from _describe(each, project, seen)
    else:
        yield getattr(value, "__name__", None) or repr(value)


def _instructions(code: CodeType) -> Iterator[str]:
    """Describe bytecode, with that of nested functions, and without its line numbers."""
    yield repr(code.co_varnames[: code.co_argcount])
    for each in dis.get_instructions(code):
        if isinstance(each.argval, CodeType):
            yield from _instructions(each.argval)
        else:
            yield f"{each.opname} {each.argval!r}"


def _globals(function: FunctionType, project: str) -> Iterator[object]:
    """Yield what `function` reads from its closure, its module and the `project`'s modules."""
    yield from (cell.cell_contents for cell in function.__closure__ or ())
    names, namespaces = list(_names(function.__code__)), [function.__globals__]
    for namespace in namespaces:
        for value in (namespace[name] for name in names if name in namespace):
            is_ours = isinstance(value, ModuleType) and value.__name__.partition(".")[0] == project
            if is_ours and not any(vars(value) is each for each in namespaces):
                namespaces.append(vars(value))
            yield value


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
