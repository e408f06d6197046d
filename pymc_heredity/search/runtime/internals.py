"""All that leans on Numba's internals, and a check that it still holds.

Compiled code never allocates, so it can do without Numba's reference counting (``_nrt``), which
would cost more than the jumps themselves. And Numba passes a tuple by value, an array as seven or
more words, so a call with the walk's state would copy hundreds of them. Hence `by_reference`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np

from pymc_heredity.errors import HeredityError

_UNSUPPORTED = (
    f"The compiled core cannot run on Numba {numba.__version__} as it is set up: {{}}. Unset "
    "NUMBA_DISABLE_JIT if it is set; otherwise upgrade pymc-heredity, or install 'numba<0.69'."
)

try:
    from llvmlite import ir
    from numba.core import cgutils, types
    from numba.core.typing.templates import AttributeTemplate, infer_getattr
    from numba.cpython.unsafe.numbers import trailing_zeros as _trailing_zeros
    from numba.extending import intrinsic, lower_getattr_generic, models, register_model
except ImportError as _error:
    raise HeredityError(_UNSUPPORTED.format(_error)) from _error

OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
trailing_zeros = _trailing_zeros


class ReferenceType(types.Type):
    """The address of a named tuple. It reads like the tuple, and so does one nested in it."""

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


@intrinsic
def call_address(typing_context: Any, address: Any, first: Any, second: Any) -> Any:
    """Call the C function at an address, which takes these two arguments and returns a float."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, *values = arguments
        function = ir.FunctionType(ir.DoubleType(), [value.type for value in values])
        return builder.call(builder.inttoptr(address, function.as_pointer()), values)

    return types.float64(types.int64, first, second), generate


def signature_by_reference(example: Any) -> Any:
    """Give the signature of a C function of a reference like `example`, and of a float."""
    return types.float64(ReferenceType(numba.typeof(example)), types.float64)


@intrinsic
def _counts_references(typing_context: Any) -> Any:
    def generate(context: Any, *_: Any) -> Any:
        return context.get_constant(types.boolean, context.enable_nrt)

    return types.boolean(), generate


class _Nest(NamedTuple):
    flag: bool
    number: float
    content: Any


def _double_in_place(outer: _Nest) -> bool:
    inner = by_reference(outer).content
    # Numbers come first: under another layout, reading the array would crash.
    if _counts_references() or not inner.flag or inner.number != 2:
        return False
    inner.content[1] *= inner.number
    return True


def check_internals(compiler: Callable[..., Any]) -> None:
    """Raise an error unless a function with `OPTIONS` reads and writes through a reference."""
    values = np.ones(2)
    try:
        holds = compiler(_double_in_place)(_Nest(False, 3.0, _Nest(True, 2.0, values)))
    except Exception as error:
        raise HeredityError(_UNSUPPORTED.format(repr(error)[:200])) from error
    if not holds or values.tolist() != [1, 2]:
        raise HeredityError(_UNSUPPORTED.format("it counts references, or lays tuples out anew"))
