"""The ArviZ container: ``InferenceData`` before ArviZ 1.0, and ``DataTree`` from then on."""

import warnings
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import xarray as xr

from pymc_heredity.errors import HeredityError


def new_container(groups: Mapping[str, xr.Dataset]) -> Any:
    """Gather groups in the container of the installed ArviZ."""
    if not version("arviz").startswith("0."):
        return xr.DataTree.from_dict(dict(groups))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        from arviz import InferenceData
    return InferenceData(**groups)


def get_group(idata: Any, name: str) -> xr.Dataset | None:
    """Give a group, or None if the container lacks it."""
    if isinstance(idata, xr.DataTree):
        return idata[name].to_dataset() if name in idata.children else None
    if type(idata).__name__ != "InferenceData":
        raise HeredityError(
            f"Expected the result of ph.fit or pm.sample, not {type(idata).__name__}. Open a "
            "saved result with az.from_netcdf."
        )
    return idata[name] if name in idata.groups() else None


def set_group(idata: Any, name: str, group: xr.Dataset) -> None:
    """Add or replace a group in place."""
    if get_group(idata, name) is not None and not isinstance(idata, xr.DataTree):
        setattr(idata, name, group)
    else:
        idata[name] = group
