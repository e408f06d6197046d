"""Passing a named tuple by address in compiled code.

Numba passes a tuple by value, and an array as seven or more words, so a call with the walk's
state would copy hundreds of them. That costs more than a jump, and most of the compile time.
A reference reads like its tuple, and a nested named tuple comes out as a reference too.
"""

from typing import Any

from numba.core import cgutils, types
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import intrinsic, lower_getattr_generic, models, register_model


class ReferenceType(types.Type):
    """The address of a named tuple."""

    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(name=f"reference({target})")

    @property
    def key(self) -> Any:
        """What makes two of these types equal."""
        return self.target

    @property
    def mangling_args(self) -> tuple[str, tuple[Any, ...]]:
        """The type's part in a symbol's name."""
        return "reference", (self.target,)


@register_model(ReferenceType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, reference: ReferenceType) -> None:
        pointer = manager.lookup(reference.target).get_value_type().as_pointer()
        super().__init__(manager, reference, pointer)


@infer_getattr
class _Fields(AttributeTemplate):
    key = ReferenceType

    def generic_resolve(self, reference: ReferenceType, name: str) -> Any:
        if name not in reference.target.fields:
            return None
        field = reference.target[reference.target.fields.index(name)]
        return ReferenceType(field) if isinstance(field, types.BaseNamedTuple) else field


@lower_getattr_generic(ReferenceType)
def _read_field(context: Any, builder: Any, reference: ReferenceType, value: Any, name: str) -> Any:
    position = reference.target.fields.index(name)
    address = cgutils.gep_inbounds(builder, value, 0, position)
    nested = isinstance(reference.target[position], types.BaseNamedTuple)
    return address if nested else builder.load(address)


@intrinsic
def by_reference(typing_context: Any, target: Any) -> Any:
    """Give a reference to a named tuple, valid until the calling function returns."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once_value(builder, arguments[0])

    return ReferenceType(target)(target), generate
