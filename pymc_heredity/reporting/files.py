"""Writing a file whole or not at all."""

import os
import secrets
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pymc_heredity.errors import HeredityError


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise now the error that `write_bytes` would raise after the work is done."""
    with _explained(path):
        if (target := _regular_target(path)) is not None:
            _new_sibling(target).unlink()


def write_bytes(path: str | os.PathLike[str], content: bytes) -> None:
    """Write to a temporary file, which takes the place of `path` once it is whole."""
    with _explained(path):
        if (target := _regular_target(path)) is None:
            # A device or a pipe must be written to, never replaced.
            Path(path).write_bytes(content)
            return
        temporary = _new_sibling(target)
        try:
            with temporary.open("wb") as file:
                if target.exists():
                    # Some file systems have no permissions to copy.
                    with suppress(OSError):
                        shutil.copymode(target, temporary)
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write UTF-8 atomically, with the line ends as they are."""
    write_bytes(path, text.encode("utf-8", "backslashreplace"))


def _regular_target(path: str | os.PathLike[str]) -> Path | None:
    """Give the file that a path leads to through any links, or None for a device or a pipe."""
    if not os.path.basename(path) or os.path.isdir(path):
        raise OSError("name a file, not a folder")
    try:
        mode = os.stat(path).st_mode
    except FileNotFoundError:
        mode = stat.S_IFREG
    else:
        # Renaming over a read-only file would succeed.
        if not os.access(path, os.W_OK):
            raise OSError("it is read-only")
    return Path(os.path.realpath(path)) if stat.S_ISREG(mode) else None


def _new_sibling(target: Path) -> Path:
    if not target.parent.is_dir():
        raise OSError("its folder does not exist")
    # Unlike tempfile's, this file gets the permissions of any other new one.
    sibling = target.with_name(f".pymc-heredity-{secrets.token_hex(6)}.tmp")
    sibling.touch(exist_ok=False)
    return sibling


@contextmanager
def _explained(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        reason = os.strerror(error.errno).lower() if error.errno else error
        raise HeredityError(f"Cannot write {os.fspath(path)!r}: {reason}.") from error
