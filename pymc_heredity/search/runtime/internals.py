"""All that leans on Numba's internals, and a check that it still holds.

Compiled code never allocates, so it can do without Numba's reference counting (``_nrt``), which
would cost more than the jumps themselves. And Numba passes a tuple by value, an array as seven or
more words, so a call with the walk's state would copy hundreds of them. Hence `by_reference`.

The rest only shortens the wait for a first answer, and gives way to Numba's own methods where it
does not work. It changes nothing for functions that lack `OPTIONS`.
"""

# ruff: noqa: SLF001

import gc
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from types import SimpleNamespace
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
    from numba.core import cgutils, codegen, runtime, types
    from numba.core.compiler import Compiler
    from numba.core.typing.templates import AttributeTemplate, infer_getattr
    from numba.cpython.unsafe.numbers import trailing_zeros as _trailing_zeros
    from numba.extending import intrinsic, lower_getattr_generic, models, register_model
except ImportError as _error:
    raise HeredityError(_UNSUPPORTED.format(_error)) from _error

trailing_zeros = _trailing_zeros
_NumbaLibrary: Any = getattr(codegen, "JITCodeLibrary", object)


class _Library(_NumbaLibrary):
    """The LLVM code of one function."""

    _linking_libraries: list[Any]

    def _optimize_functions(self, module: Any) -> None:
        # Numba would also set up its passes for each declaration, and for Python's wrapper.
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration and not _is_wrapper(function):
                passes, builder = self._codegen._function_pass_manager()
                passes.run(function, builder)


class _Inner(_Library):
    """Code that waits for an entry point.

    Numba would link in its callees, optimise them all again, and make machine code that never runs.
    """

    environment: tuple[Any, ...] = ()

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda *found: setattr(self, "environment", found))

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    def _get_module_for_linking(self) -> Any:
        # Only a caller that was compiled the plain way asks for this.
        whole = _Whole(self._codegen, self.name)
        whole._final_module.link_in(self._final_module, preserve=True)
        whole._linking_libraries = self._linking_libraries
        return whole._get_module_for_linking()


class _Whole(_Library):
    """An entry point with all that it calls, optimised together, once."""

    def add_ir_module(self, module: Any) -> None:
        # Unpacking the arguments is much code, and little time.
        for function in filter(_is_wrapper, module.functions):
            function.attributes.add("noinline")
            function.attributes.add("optnone")
        super().add_ir_module(module)

    def finalize(self) -> None:
        self._exported = {x.name for x in self._final_module.functions if not x.is_declaration}
        callees = list(dict.fromkeys(self._linking_libraries))
        for callee in callees:
            if isinstance(callee, _Inner):
                self._final_module.link_in(callee._final_module, preserve=True)
                callees += [x for x in dict.fromkeys(callee._linking_libraries) if x not in callees]
        self._linking_libraries = [x for x in callees if not isinstance(x, _Inner)]
        super().finalize()
        for callee in callees:
            if isinstance(callee, _Inner) and callee.environment:
                self.codegen.set_env(*callee.environment)

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration and function.name not in self._exported:
                function.linkage = "internal"
        # Numba's preliminary round serves only to prune reference counts.
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


def _is_wrapper(function: Any) -> bool:
    return function.name.startswith("_ZN7cpython")


class _LeanCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        # The collector would search the compiler's many objects over and over.
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()

    def define_pipelines(self) -> Any:
        state = self.state
        is_inner = state.flags.no_cpython_wrapper and state.flags.no_cfunc_wrapper
        kind = _Inner if is_inner else _Whole
        state.library = kind(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        return super().define_pipelines()


@cache
def _compiler_class() -> type:
    """Give the lean compiler if it works on this Numba, and otherwise the plain one."""
    options = OPTIONS | {"pipeline_class": _LeanCompiler}
    with suppress(Exception):
        inner = numba.njit(no_cpython_wrapper=True, **options)(lambda x: x + 1)
        if numba.njit(**options)(lambda x: inner(x) * 2)(2) == 6:
            return _LeanCompiler
    return Compiler


OPTIONS: dict[str, Any] = {
    "_nrt": False,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "pipeline_class": lambda *arguments: _compiler_class()(*arguments),
}


def without_literals(dispatcher: Any) -> Any:
    """Keep a function from being compiled once more for each constant that it is called with."""
    with suppress(AttributeError):
        plain, widen = dispatcher.get_call_template, types.unliteral
        dispatcher.get_call_template = lambda args, kws: plain(tuple(map(widen, args)), kws)
    return dispatcher


def loading_lightly(dispatcher: Any) -> Any:
    """Have cached code loaded without first importing all that Numba needs to compile."""
    with suppress(AttributeError):
        plain, load = dispatcher._cache.load_overload, dispatcher._cache._load_overload

        def load_overload(signature: Any, context: Any) -> Any:
            with suppress(Exception):
                runtime.rtsys.initialize(context)
                return load(signature, context)
            return plain(signature, context)

        dispatcher._cache.load_overload = load_overload
    return dispatcher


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
