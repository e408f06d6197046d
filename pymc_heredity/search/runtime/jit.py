"""The decorators that compile the core, and its cache on disk."""

import hashlib
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, wraps
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from pymc_heredity.search.runtime.internals import OPTIONS, check_internals, signature_by_reference

Function = TypeVar("Function", bound=Callable[..., Any])

_INNER = OPTIONS | {"no_cpython_wrapper": True}
# Compiled code also freezes constants from the last two.
_SOURCES = "search/**/*.py", "priors/mixture.py", "design/reduction.py"
_FULL_OR_DAMAGED = OSError, EOFError, pickle.UnpicklingError


def _source_digest() -> str:
    """Give a key for the cache. Numba's own misses a callee's file, and bounds checking."""
    paths = sorted(path for pattern in _SOURCES for path in Path(__file__).parents[2].glob(pattern))
    text = b"".join(path.read_bytes() for path in paths if path.is_file())
    return hashlib.sha256(text + repr(numba.config.BOUNDSCHECK).encode()).hexdigest()[:12]


_DIGEST = _source_digest()


def compiled(function: Function) -> Function:
    """Compile a function that only compiled code calls."""
    return numba.njit(**_INNER)(function)


def inlined(function: Function) -> Function:
    """Compile a small, hot function into its callers."""
    return numba.njit(forceinline=True, **_INNER)(function)


def inlined_early(function: Function) -> Function:
    """Inline a function before its callers are compiled.

    Each compiled function optimises all that it calls once more, so this suits a thin layer above
    much code. A function that returns an array needs it too, having no reference counts.
    """
    return numba.njit(inline="always", **_INNER)(function)


def vectorised(function: Function) -> Function:
    """Compile a loop whose sums may be taken in any order."""
    return numba.njit(forceinline=True, fastmath={"reassoc", "contract"}, **_INNER)(function)


def entry_point(function: Function, variant: str = "") -> Function:
    """Compile a function that Python calls. Each `variant` has cache files of its own."""
    compiled_function = _cached(function, variant)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        _check_numba()
        return compiled_function(*arguments)

    return cast(Function, call)


def c_function(function: Callable[..., float], example: Any) -> Any:
    """Compile a function of a named tuple like `example` and a float, for `call_address`."""
    _check_numba()
    signature, options = signature_by_reference(example), OPTIONS | {"no_cfunc_wrapper": False}
    try:
        return numba.cfunc(signature, cache=True, **options)(_renamed(function))
    except (RuntimeError, *_FULL_OR_DAMAGED):
        return numba.cfunc(signature, **options)(function)


def _renamed(function: Any, variant: str = "") -> FunctionType:
    """Copy a function under a longer name, since Numba names cache files after it."""
    twin = FunctionType(function.__code__, function.__globals__)
    twin.__qualname__ = f"{function.__qualname__}_{variant}{_DIGEST}"
    return twin


def _cached(function: Callable[..., Any], variant: str = "") -> Callable[..., Any]:
    function = _renamed(function, variant)
    uncached = numba.njit(nogil=True, **OPTIONS)(function)
    try:
        dispatcher = numba.njit(nogil=True, cache=True, **OPTIONS)(function)
    except RuntimeError:  # No cache folder can be written.
        return uncached

    def call(*arguments: Any) -> Any:
        nonlocal dispatcher
        try:
            return dispatcher(*arguments)
        except _FULL_OR_DAMAGED:
            dispatcher = uncached
            return dispatcher(*arguments)

    return call


@cache
def _check_numba() -> None:
    check_internals(_cached)


class _Announcer(event.Listener):
    announced = False

    def on_start(self, _: Any) -> None:
        if not _Announcer.announced:
            _Announcer.announced = True
            print("Compiling the search; later runs reuse it.", file=sys.stderr)

    def on_end(self, _: Any) -> None:
        pass


@contextmanager
def announcing_compilation(enabled: bool) -> Iterator[None]:
    """Explain the wait if something in this block has to be compiled."""
    if enabled:
        with event.install_listener("numba:compile", _Announcer()):
            yield
    else:
        yield
