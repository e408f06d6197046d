"""Filling a result with a run and with the coefficient draws that follow from it."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_heredity.errors import warn
from pymc_heredity.priors.mixture import RSS_RATIO_FLOOR
from pymc_heredity.results import store
from pymc_heredity.results.container import get_group, new_container, set_group
from pymc_heredity.results.least_squares import LeastSquares
from pymc_heredity.results.run import Regression, Run

_DRAW = ("chain", "draw")
_PARAMETERS = ("intercept", "beta", "sigma", "g")


def new_result(run: Run, stats: dict[str, np.ndarray], rng: np.random.Generator) -> Any:
    """Make the result of `fit`."""
    design = run.collapsed().design
    coords = dict(zip(_DRAW, map(np.arange, run.gamma.shape), strict=False))
    terms = {"term": store.as_labels(run.space.terms)}
    name = design._response.name
    # NetCDF forbids some characters in names, and a variable may not shadow a dimension.
    name = name if name.isidentifier() and name not in (*_DRAW, "row") else "y"
    groups = {
        "posterior": xr.Dataset(
            {"gamma": ((*_DRAW, "term"), run.gamma.astype(np.int64))}, coords | terms
        ),
        "observed_data": xr.Dataset({name: ("row", design.y.copy())}, {"row": design.rows}),
    }
    if stats:
        groups["sample_stats"] = xr.Dataset({k: (_DRAW, v) for k, v in stats.items()}, coords)
    idata = new_container(groups)
    add_run(idata, run, "gamma", name, rng)
    return idata


def add_run(
    idata: Any, run: Run, var_name: str, observed_name: str | None, rng: np.random.Generator
) -> None:
    """Add the group ``heredity`` and the coefficient draws, in place."""
    posterior = get_group(idata, "posterior")
    assert posterior is not None
    earlier = _earlier_names(idata)
    posterior = posterior.drop_vars(earlier, errors="ignore")
    if run.regression is not None:
        clash = {*_PARAMETERS, "column"} & {*posterior.variables, *posterior.dims}
        prefix = f"{observed_name}_" if clash else ""
        posterior = posterior.assign(_parameters(run.regression, run.gamma, prefix, rng))
        run = replace(
            run, settings=run.settings | {"observed_name": observed_name, "prefix": prefix}
        )
    set_group(idata, "posterior", posterior)
    set_group(
        idata, store.GROUP, store.as_group(run, var_name, {d: posterior[d].values for d in _DRAW})
    )


def _earlier_names(idata: Any) -> list[str]:
    """List what an earlier call added to the posterior."""
    prefix = store.settings_of(idata).get("prefix")
    return [] if prefix is None else [prefix + name for name in (*_PARAMETERS, "column")]


def _parameters(
    regression: Regression, gamma: np.ndarray, prefix: str, rng: np.random.Generator
) -> dict[str, xr.DataArray]:
    """Draw the parameters, with ``beta`` for the columns of ``design.X``."""
    encoding, shape = regression.design._encoding, gamma.shape[:2]
    drawn = LeastSquares(regression).draw(gamma.reshape(shape[0] * shape[1], -1), rng)
    if drawn.least_rss_ratio <= RSS_RATIO_FLOOR:
        warn(
            "A model fits the response perfectly, so the smallest perfect model takes nearly all "
            "the probability. Check that the response was not computed from the predictors."
        )
    coefficients = drawn.coefficients
    if not encoding.standardize:
        coefficients = coefficients @ encoding.change_of_units(standardized=False).T
    column = prefix + "column"
    beta = xr.DataArray(
        coefficients[:, 1:].reshape(*shape, -1),
        {column: store.as_labels(encoding.labels)},
        (*_DRAW, column),
    )
    scalars = {"intercept": coefficients[:, 0], "sigma": drawn.sigma, "g": drawn.g}
    arrays = {name: xr.DataArray(x.reshape(shape), dims=_DRAW) for name, x in scalars.items()}
    return {prefix + name: (arrays | {"beta": beta})[name] for name in _PARAMETERS}
