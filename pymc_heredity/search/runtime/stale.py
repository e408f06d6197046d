"""Removing the compiled code of other versions from the cache."""

import os
import re
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

_OURS = re.compile(r"\w+\.[\w.]+_\w*(?P<digest>[0-9a-f]{12})-\d+\.py\d+\w*\.(nbi|\d+\.nbc)")
_DAY = 24 * 3600
_DAYS_KEPT = 7


@cache
def remove_stale(folder: Path, digest: str) -> None:
    """Delete our files that have another digest from the cache of one folder of sources.

    Numba names a cache outside ``__pycache__`` after the sources' path, which installations in
    different containers may have in common. There, files stay for as long as they are in use.
    """
    is_shared = folder.name != "__pycache__"
    with suppress(OSError):
        for path in folder.iterdir():
            if found := _OURS.fullmatch(path.name):
                # The folder may be read-only, or another process may get there first.
                with suppress(OSError):
                    _review(path, found["digest"] == digest, is_shared)


def _review(path: Path, is_current: bool, is_shared: bool) -> None:
    days = (time.time() - path.stat().st_mtime) / _DAY
    if not is_current and (not is_shared or days > _DAYS_KEPT):
        path.unlink()
    elif is_current and is_shared and days > 1:
        os.utime(path)
