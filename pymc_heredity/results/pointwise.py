"""Groups with a value for each draw and row, which are too large to add unasked."""

from collections.abc import Callable
from typing import Any

import xarray as xr
from scipy import stats

from pymc_heredity.errors import HeredityError, check_seed, listing
from pymc_heredity.results import store
from pymc_heredity.results.container import get_group, set_group


def add_log_likelihood(idata: Any) -> Any:
    """Add the pointwise log-likelihood in place, as ``az.loo`` and ``az.compare`` need.

    It is that of each row given the draws of the coefficients and sigma.

    Parameters
    ----------
    idata : InferenceData or DataTree

    Returns
    -------
    InferenceData or DataTree
        `idata` itself, with the group ``log_likelihood``.
    """
    return _add(idata, "log_likelihood", stats.norm.logpdf)


def add_posterior_predictive(idata: Any, *, random_seed: Any = None) -> Any:
    """Add a replicate of the response for each draw, in place, for ArviZ's predictive checks.

    Parameters
    ----------
    idata : InferenceData or DataTree
    random_seed : int or Generator, optional

    Returns
    -------
    InferenceData or DataTree
        `idata` itself, with the group ``posterior_predictive``.
    """
    rng = check_seed(random_seed)
    return _add(idata, "posterior_predictive", lambda _, mean, sd: rng.normal(mean, sd))


def _add(idata: Any, group: str, compute: Callable[..., Any]) -> Any:
    run = store.read(idata)
    design, name = run.collapsed().design, run.settings["observed_name"]
    posterior, observed = get_group(idata, "posterior"), get_group(idata, "observed_data")
    assert posterior is not None
    names = [run.settings["prefix"] + part for part in ("intercept", "beta", "sigma")]
    if absent := [part for part in names if part not in posterior]:
        raise HeredityError(f"The posterior has lost its draws of {listing(absent)}.")
    intercept, beta, sigma = (
        posterior[part].transpose("chain", "draw", ...).values for part in names
    )
    values = compute(design.y, *design._mean_and_sd(intercept, beta, sigma, design.X))

    rows = (
        observed[name]
        if observed is not None and name in observed
        else xr.DataArray(design.y, dims="row")
    )
    coords = {"chain": posterior["chain"], "draw": posterior["draw"], **rows.coords}
    array = xr.DataArray(values, coords, ("chain", "draw", *rows.dims))
    set_group(idata, group, (get_group(idata, group) or xr.Dataset()).assign({name: array}))
    return idata
