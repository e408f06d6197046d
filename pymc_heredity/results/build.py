"""Filling a result with a run and with the coefficient draws that follow from it."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_heredity.errors import warn
from pymc_heredity.results import store
from pymc_heredity.results.container import get_group, new_container, set_group
from pymc_heredity.results.run import Run

_DRAW = ("chain", "draw")


def new_result(run: Run, stats: dict[str, np.ndarray]) -> Any:
    """Make the result of `fit`."""
    design = run.collapsed().design
    coords = dict(zip(_DRAW, map(np.arange, run.gamma.shape), strict=False))
    terms = {"term": store.as_labels(run.labels)}
    name = design.spec.response.name
    # NetCDF forbids some characters in names, and a variable may not shadow a dimension.
    name = name if name.isidentifier() and name not in (*_DRAW, "row") else "y"
    groups = {
        "posterior": xr.Dataset(
            {"gamma": ((*_DRAW, "term"), run.gamma.astype(np.int64))}, coords | terms
        ),
        "observed_data": xr.Dataset(
            {name: ("row", design.rows.y.copy())}, {"row": design.rows.positions}
        ),
    }
    if "censoring" in design.rows.extras:
        censoring = {"censoring": ("row", design.rows.censoring.astype(np.int64))}
        groups["constant_data"] = xr.Dataset(censoring, {"row": design.rows.positions})
    if design.family.is_ordered:
        groups["observed_data"][name].attrs["levels"] = json.dumps(design.family.levels)
    elif design.family.levels:
        groups["observed_data"][name].attrs["event"] = design.family.levels[1]
    if stats:
        groups["sample_stats"] = xr.Dataset({k: (_DRAW, v) for k, v in stats.items()}, coords)
    idata = new_container(groups)
    add_run(idata, run, "gamma", name)
    return idata


def add_run(idata: Any, run: Run, var_name: str, observed_name: str | None) -> None:
    """Add the group ``heredity`` and the parameters' draws, in place."""
    posterior = get_group(idata, "posterior")
    assert posterior is not None
    earlier = [
        name
        for name in store.settings_of(idata).get("parameters", {}).values()
        if name in posterior
    ]
    posterior = posterior.drop_vars(earlier)
    used = {dim for array in posterior.data_vars.values() for dim in array.dims}
    posterior = posterior.drop_vars([dim for dim in posterior.dims if dim not in used])
    if run.parameters is not None:
        arrays = _parameters(run)
        ours = {*arrays, *(dim for array in arrays.values() for dim in array.dims[2:])}
        taken = {*posterior.variables, *posterior.dims}
        names = _saved_names(ours, f"{observed_name}_" if ours & taken else "", taken)
        added = xr.Dataset(arrays).rename(names)
        posterior = posterior.assign(added.data_vars)
        record = {
            "observed_name": observed_name,
            "parameters": {name: names[name] for name in arrays},
            "notices": run.parameters.notices,
        }
        for notice in run.parameters.notices:
            warn(notice)
        run = replace(run, settings=run.settings | record)
    set_group(idata, "posterior", posterior)
    coords = {dim: posterior[dim].values for dim in _DRAW}
    set_group(idata, store.GROUP, store.as_group(run, var_name, coords))


def _saved_names(ours: set[Any], prefix: str, taken: set[Any]) -> dict[str, str]:
    """Give each name one of its own without a slash, for which netCDF has no room."""
    names: dict[str, str] = {}
    for name in sorted(ours, key=lambda name: ("/" in name, name)):
        saved = (prefix + name).replace("/", "_")
        while saved in taken or saved in names.values():
            saved += "_"
        names[name] = saved
    return names


def _parameters(run: Run) -> dict[str, xr.DataArray]:
    """Label the parameters, with ``beta`` for the columns of ``design.X``."""
    assert run.parameters is not None
    design, coefficients = run.collapsed().design, run.parameters.coefficients
    if not design.encoding.standardize:
        coefficients = coefficients @ design.encoding.change_of_units(standardized=False).T
    last_dim = {"beta": {"column": store.as_labels(design.encoding.labels)}}
    for grouping in design.spec.groupings:
        levels = {f"{grouping.term.name}_level": store.as_labels(grouping.levels)}
        last_dim |= dict.fromkeys(grouping.term.effects, levels)
    values = {"intercept": coefficients[:, 0], "beta": coefficients[:, 1:], **run.parameters.others}
    if design.family.is_ordered:
        values["threshold"] = values["threshold"] - values.pop("intercept")[:, None]
        last_dim["threshold"] = {"threshold_dim": store.threshold_labels(design)}
    return {
        name: xr.DataArray(
            x.reshape(*run.gamma.shape[:2], *x.shape[1:]),
            last_dim.get(name),
            (*_DRAW, *last_dim.get(name, ())),
        )
        for name, x in values.items()
    }
