"""Saving a result, and opening one."""

import gc
import io
import os
import sys
from typing import Any

import xarray as xr

from pymc_heredity.errors import HeredityError
from pymc_heredity.reporting.files import write_bytes
from pymc_heredity.results import store

# With a checksum, damaged numbers are an error and not a wrong answer.
_ENCODING = {"zlib": True, "fletcher32": True}


def save(idata: Any, path: str) -> None:
    """Write a result atomically, as a file that ``az.from_netcdf`` opens."""
    tree = idata if isinstance(idata, xr.DataTree) else idata.to_datatree()
    encoding = {
        group.path: {
            name: dict(_ENCODING)
            for name, array in group.data_vars.items()
            if array.dtype.kind in "iuf" and array.ndim and array.size
        }
        for group in tree.children.values()
    }
    # HDF5 crashes the process if the disk fills up under it, so it writes to memory.
    tree.to_netcdf(content := io.BytesIO(), engine="h5netcdf", encoding=encoding)
    write_bytes(path, content.getvalue())


def load(path: str) -> xr.DataTree:
    """Read a whole result into memory, so that any damage shows here."""
    remedy = "Save one with fit --out."
    try:
        with open(path, "rb") as file:
            is_hdf5 = file.read(8) == b"\x89HDF\r\n\x1a\n"
    except OSError as error:
        raise HeredityError(f"Cannot read {path!r}: {str(error.strerror).lower()}.") from error
    if not is_hdf5:
        raise HeredityError(f"{path!r} is not a saved result. {remedy}")
    if (idata := _read_quietly(path)) is None:
        raise HeredityError(f"{path!r} is damaged or incomplete, or is not a result. {remedy}")
    if store.GROUP not in idata.children:
        raise HeredityError(f"{path!r} is not a pymc_heredity result. {remedy}")
    try:
        store.read(idata)
    except HeredityError as error:
        raise HeredityError(f"Cannot use {path!r}. {error}") from error
    return idata


def _read_quietly(path: str) -> xr.DataTree | None:
    """Give None for a damaged file, whose half-opened handle fails again when it is collected."""
    hook, sys.unraisablehook = sys.unraisablehook, lambda _: None
    try:
        if (idata := _read(path)) is None:
            gc.collect()
        return idata
    finally:
        sys.unraisablehook = hook


def _read(path: str) -> xr.DataTree | None:
    try:
        # ArviZ would take seconds to import, and an absolute path is never taken for a URL.
        # Links are followed first, since xarray would cancel "link/.." and open another file.
        with xr.open_datatree(os.path.realpath(path), engine="h5netcdf", phony_dims="sort") as tree:
            return tree.load()
    except MemoryError:
        raise
    except Exception:  # HDF5 reports damage with errors of many kinds.
        return None
