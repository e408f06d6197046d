"""Saving a result, and opening one."""

import os
from typing import Any

import xarray as xr

from pymc_heredity.errors import HeredityError
from pymc_heredity.reporting.files import replacing
from pymc_heredity.results import store


def save(idata: Any, path: str) -> None:
    """Write a result atomically."""
    with replacing(path) as temporary:
        idata.to_netcdf(str(temporary))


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
    try:
        # ArviZ would take seconds to import, and an absolute path is never taken for a URL.
        with xr.open_datatree(os.path.abspath(path), engine="h5netcdf", phony_dims="sort") as tree:
            idata = tree.load()
    except MemoryError:
        raise
    except Exception as error:  # HDF5 reports damage with errors of many kinds.
        raise HeredityError(
            f"{path!r} is damaged or incomplete, or is not a saved result. {remedy}"
        ) from error
    if store.GROUP not in idata.children:
        raise HeredityError(f"{path!r} is not a pymc_heredity result. {remedy}")
    try:
        store.read(idata)
    except HeredityError as error:
        raise HeredityError(f"Cannot use {path!r}. {error}") from error
    return idata
