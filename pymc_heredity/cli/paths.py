"""Checking a command's outputs before it starts work."""

import os
import stat
import sys
from collections.abc import Mapping, Sequence

from pymc_heredity.errors import HeredityError
from pymc_heredity.reporting.files import check_writable


def check_outputs(
    inputs: Sequence[str], outputs: Mapping[str, str | None], *, prints: bool
) -> None:
    """Refuse outputs, given by flag, that cannot be written or would overwrite a file in use."""
    taken = {_identity(path): f"the input {path!r}" for path in inputs if os.path.exists(path)}

    def claim(identity: object, output: str) -> None:
        if identity is not None and identity in taken:
            raise HeredityError(
                f"{output} is the same file as {taken[identity]}. Choose another name."
            )
        taken[identity] = output

    if prints:
        claim(_identity_of_stdout(), "stdout")
    for flag, path in outputs.items():
        if path is not None:
            claim(_identity(path), f"{flag} {path!r}")
            check_writable(path)


def _identity(path: str) -> object:
    """Give a value that every path to one file shares, or None for a device or a pipe."""
    # This is where the file would be written, even if a folder before a ".." does not exist.
    resolved = os.path.realpath(path)
    for spelling in (path, resolved):
        if os.path.exists(spelling):
            return _inode(os.stat(spelling))
    # Many file systems ignore case, and a file that is yet to be made cannot be asked.
    return resolved.casefold()


def _identity_of_stdout() -> object:
    try:
        return _inode(os.fstat(sys.stdout.fileno()))
    except (AttributeError, OSError, ValueError):
        return None


def _inode(status: os.stat_result) -> object:
    return (status.st_dev, status.st_ino) if stat.S_ISREG(status.st_mode) else None
