"""Results to stdout, and all else to stderr."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from typing import Any

from pymc_heredity.reporting.markup import printable


class OutputError(Exception):
    """Stdout cannot be written to."""


def say(message: str) -> None:
    """Write a line to stderr, if there is one to write to."""
    if sys.stderr is not None:
        try:
            print(_encodable(message, sys.stderr), file=sys.stderr, flush=True)
        except OSError:
            _discard(sys.stderr)


def show(text: str) -> None:
    """Write text that a person will read, spelling out what stdout cannot encode."""
    with _stdout() as stdout:
        stdout.write(_encodable(text, stdout))


def emit(text: str) -> None:
    """Write a file's content: in UTF-8 whatever the locale, unless it goes to a terminal."""
    if is_terminal() or not hasattr(sys.stdout, "buffer"):
        return show(text)
    with _stdout() as stdout:
        rest = memoryview(text.encode("utf-8", "backslashreplace"))
        # An unbuffered stdout may take only a part.
        while rest:
            rest = rest[stdout.buffer.write(rest) or 0 :]


def is_terminal() -> bool:
    """Tell whether stdout is a terminal."""
    return sys.stdout is not None and sys.stdout.isatty()


@contextlib.contextmanager
def plain_notices() -> Iterator[list[str]]:
    """Say each warning once, as a plain line, and yield the list of the package's own."""
    from pymc_heredity.errors import HeredityWarning

    notices: list[str] = []

    def announce(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if not issubclass(category, HeredityWarning):
            say(f"Warning: {message}")
        elif str(message) not in notices:
            notices.append(str(message))
            say(f"Notice: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", HeredityWarning)
        warnings.showwarning = announce
        yield notices


def _encodable(text: str, stream: Any) -> str:
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return printable(text).encode(encoding, "backslashreplace").decode(encoding)


@contextlib.contextmanager
def _stdout() -> Iterator[Any]:
    if sys.stdout is None:
        raise OutputError("Cannot write to stdout: it is closed.")
    try:
        yield sys.stdout
        sys.stdout.flush()
    except OSError as error:
        _discard(sys.stdout)
        reason = "the pipe was closed" if isinstance(error, BrokenPipeError) else error.strerror
        raise OutputError(f"Cannot write to stdout: {str(reason or error).lower()}.") from error


def _discard(stream: Any) -> None:
    """Keep Python from failing again when it flushes a broken stream at exit."""
    with contextlib.suppress(OSError, ValueError), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())
