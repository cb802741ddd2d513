"""A Numba type that passes a named tuple as one pointer.

Numba passes a tuple by value, as seven machine words or more for each array in it. A series' state
has dozens of arrays, so each call would be hundreds of instructions for the compiler to work off.
"""

import hashlib
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed, lower_getattr_generic
from numba.core.registry import cpu_target
from numba.core.typing.templates import AttributeTemplate
from numba.extending import NativeValue, infer_getattr, models, register_model, unbox


class Reference(types.Type):  # type: ignore[misc]
    """The type of a pointer to a named tuple, which lies on the stack while its kernel runs."""

    def __init__(self, target: Any) -> None:
        self.target = target
        self.fields = dict(zip(target.fields, map(by_reference, target.types), strict=True))
        # The name identifies the type, in the cache too. It is short since every symbol repeats it.
        python_class = target.instance_class
        layout = repr((python_class.__module__, self.fields)).encode()
        super().__init__(f"{python_class.__name__}_{hashlib.sha256(layout).hexdigest()[:16]}")


def by_reference(kind: Any) -> Any:
    """Return a `Reference` for the Numba type of a named tuple, and any other type as it is."""
    return Reference(kind) if isinstance(kind, types.BaseNamedTuple) else kind


class _Pointer(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Reference) -> None:
        super().__init__(manager, kind, cgutils.voidptr_t)

    def from_argument(self, builder: Any, value: Any) -> Any:
        # Knowing that all of the tuple may be read, LLVM loads its fields once, before a loop.
        context = cpu_target.target_context
        size = context.get_abi_sizeof(context.get_value_type(self.fe_type.target))
        value.attributes.dereferenceable, value.attributes.align = size, 8
        value.attributes.add("noalias")
        return value


class _FieldTypes(AttributeTemplate):  # type: ignore[misc]
    key = Reference

    def generic_resolve(self, kind: Reference, name: str) -> Any:
        return kind.fields.get(name)


def _read_field(context: Any, builder: Any, kind: Reference, pointer: Any, name: str) -> Any:
    """Generate the code for `pointer.name`."""
    whole = builder.bitcast(pointer, context.get_value_type(kind.target).as_pointer())
    address = cgutils.gep_inbounds(builder, whole, 0, kind.target.fields.index(name))
    if isinstance(kind.fields[name], Reference):
        return builder.bitcast(address, cgutils.voidptr_t)
    # A tuple never changes. Unless LLVM knows that, it reads a field again after every store.
    value = builder.load(address)
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return impl_ret_borrowed(context, builder, kind.fields[name], value)


def _unbox(kind: Reference, value: Any, unboxing: Any) -> Any:
    """Generate the code that puts a Python tuple on the stack, and releases it after the call."""
    builder, native = unboxing.builder, unboxing.unbox(kind.target, value)

    def release() -> None:
        if native.cleanup:
            native.cleanup()
        unboxing.context.nrt.decref(builder, kind.target, native.value)

    pointer = builder.bitcast(cgutils.alloca_once_value(builder, native.value), cgutils.voidptr_t)
    return NativeValue(pointer, native.is_error, release)


register_model(Reference)(_Pointer)
infer_getattr(_FieldTypes)
lower_getattr_generic(Reference)(_read_field)
unbox(Reference)(_unbox)
