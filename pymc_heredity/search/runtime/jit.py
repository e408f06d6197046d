"""The decorators that compile the core, and its cache on disk."""

import hashlib
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, wraps
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from pymc_heredity.search.runtime.internals import (
    OPTIONS,
    check_internals,
    loading_lightly,
    signature_by_reference,
    without_literals,
)
from pymc_heredity.search.runtime.stale import remove_stale

Function = TypeVar("Function", bound=Callable[..., Any])

# Compiled code also freezes constants from the others.
_SOURCES = "search/**/*.py", "families/elementary.py", "priors/mixture.py", "design/reduction.py"
_FULL_OR_DAMAGED = OSError, EOFError, pickle.UnpicklingError


def _source_digest() -> str:
    """Give a key for the cache. Numba's own misses a callee's file."""
    paths = sorted(path for pattern in _SOURCES for path in Path(__file__).parents[2].glob(pattern))
    text = b"".join(path.read_bytes() for path in paths if path.is_file())
    return hashlib.sha256(text).hexdigest()[:12]


_DIGEST = _source_digest()


def _inner(function: Function, **options: Any) -> Function:
    return without_literals(numba.njit(no_cpython_wrapper=True, **OPTIONS, **options)(function))


def compiled(function: Function) -> Function:
    """Compile a function that only compiled code calls."""
    return _inner(function)


def inlined(function: Function) -> Function:
    """Compile a small, hot function into its callers."""
    return _inner(function, forceinline=True)


def inlined_early(function: Function) -> Function:
    """Inline a function before its callers are compiled.

    A function that returns an array needs this, having no reference counts.
    """
    return _inner(function, inline="always")


def vectorised(function: Function) -> Function:
    """Compile a loop whose sums may be taken in any order."""
    return _inner(function, forceinline=True, fastmath={"reassoc", "contract"})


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
        _on_disk(_renamed(function))
        return numba.cfunc(signature, cache=True, **options)(_renamed(function))
    except (RuntimeError, *_FULL_OR_DAMAGED):
        return numba.cfunc(signature, **options)(function)


def _renamed(function: Any, variant: str = "") -> FunctionType:
    """Copy a function under a longer name, since Numba names cache files after it."""
    twin = FunctionType(function.__code__, function.__globals__)
    checked = "checked_" if numba.config.BOUNDSCHECK else ""
    twin.__qualname__ = f"{function.__qualname__}_{checked}{variant}{_DIGEST}"
    return twin


def _on_disk(function: FunctionType) -> Any:
    """Have a function cached, in a folder that is cleared of other versions."""
    dispatcher: Any = numba.njit(nogil=True, cache=True, **OPTIONS)(function)
    with suppress(AttributeError):  # NUMBA_DISABLE_JIT is reported on first use.
        remove_stale(Path(dispatcher.stats.cache_path), _DIGEST)
    return loading_lightly(dispatcher)


def _cached(function: Callable[..., Any], variant: str = "") -> Callable[..., Any]:
    function = _renamed(function, variant)
    uncached = numba.njit(nogil=True, **OPTIONS)(function)
    try:
        dispatcher = _on_disk(function)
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
