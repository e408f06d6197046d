"""How the core is compiled and cached.

Compiled code never allocates. That lets it do without Numba's reference counting, which would
otherwise cost more than the jumps themselves whenever a tuple of arrays is passed.
"""

import hashlib
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_INNER = OPTIONS | {"no_cpython_wrapper": True}


def _source_digest() -> str:
    here = Path(__file__).parent
    # Compiled code also freezes constants from these two files.
    others = [here.parent / "priors" / "mixture.py", here.parent / "design" / "reduction.py"]
    sources = [path for path in [*sorted(here.glob("*.py")), *others] if path.is_file()]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


_DIGEST = _source_digest()


def compiled(function: Function) -> Function:
    """Compile a function that only compiled code calls."""
    return numba.njit(**_INNER)(function)


def inlined(function: Function) -> Function:
    """Compile a small, hot function into its callers."""
    return numba.njit(forceinline=True, **_INNER)(function)


def pasted(function: Function) -> Function:
    """Paste a function into its callers before they are compiled.

    Each compiled function optimises all that it calls once more, so a thin layer above much
    code is pasted. So is a function that returns an array, which needs reference counts otherwise.
    """
    return numba.njit(inline="always", **_INNER)(function)


def vectorised(function: Function) -> Function:
    """Compile a loop whose sums may be taken in any order."""
    return numba.njit(forceinline=True, fastmath={"reassoc", "contract"}, **_INNER)(function)


def entry_point(function: Function) -> Function:
    """Compile a function that Python calls, caching it on disk where that is possible."""
    # Numba would miss a change in a callee's file, but it names the cache after the function.
    function.__qualname__ += f"_{_DIGEST}"
    uncached = numba.njit(nogil=True, **OPTIONS)(function)
    try:
        dispatcher = numba.njit(nogil=True, cache=True, **OPTIONS)(function)
    except RuntimeError:  # No cache folder can be written.
        dispatcher = uncached

    @wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal dispatcher
        try:
            return dispatcher(*arguments)
        except (OSError, EOFError, pickle.UnpicklingError):  # The cache is full or damaged.
            dispatcher = uncached
            return dispatcher(*arguments)

    return cast(Function, call)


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
