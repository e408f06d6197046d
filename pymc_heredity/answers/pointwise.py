"""Groups with a value for each draw and row, which are too large to add unasked."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from pymc_heredity.design.data import Rows, Spec
from pymc_heredity.errors import HeredityError, check_seed
from pymc_heredity.families.normal import draw_between, log_between
from pymc_heredity.marginals.latent import draw_latent
from pymc_heredity.marginals.marginal import Parameters
from pymc_heredity.marginals.outcomes import latent_of, linear_predictor, outcome
from pymc_heredity.results import store
from pymc_heredity.results.container import get_group, set_group


def add_log_likelihood(idata: Any) -> Any:
    """Add the pointwise log-likelihood in place, as ``az.loo`` and ``az.compare`` need.

    It is that of each row given the draws of the parameters, group effects included. A
    censored row has the probability of lying beyond its value.

    Parameters
    ----------
    idata : InferenceData or DataTree

    Returns
    -------
    InferenceData or DataTree
        `idata` itself, with the group ``log_likelihood``.
    """

    def log_likelihood(spec: Spec, rows: Rows, parameters: Parameters) -> np.ndarray:
        law = outcome(spec, rows, parameters)
        found = (law.logpmf if spec.family.is_discrete else law.logpdf)(rows.y)
        if (censored := rows.censoring != 0).any():
            limits = latent_of(spec, rows.take(censored), parameters).limits
            found[:, censored] = log_between(*limits)
        return found

    return _add(idata, "log_likelihood", log_likelihood)


def add_posterior_predictive(idata: Any, *, random_seed: Any = None) -> Any:
    """Add a replicate of the response for each draw, in place, for ArviZ's predictive checks.

    Replicates are never censored.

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
    return _add(
        idata, "posterior_predictive", lambda *fitted: outcome(*fitted).rvs(random_state=rng)
    )


def add_latent(idata: Any, *, random_seed: Any = None) -> Any:
    """Add the latent normal variables to the posterior, in place, as ``latent``.

    They are drawn exactly, given each draw of the parameters. In a probit fit their sign is the
    response, and in a cumulative one they lie between its thresholds. For a censored response they
    are its values without the censoring, as logs in the lognormal family.

    Parameters
    ----------
    idata : InferenceData or DataTree
    random_seed : int or Generator, optional

    Returns
    -------
    InferenceData or DataTree
        `idata` itself.
    """
    rng = check_seed(random_seed)

    def latent(spec: Spec, rows: Rows, parameters: Parameters) -> np.ndarray:
        if not spec.family.is_latent_normal:
            raise HeredityError(
                'Only a fit with link="probit", or a censored response, has latent variables.'
            )
        if not spec.family.has_intervals:
            return draw_latent(rows.y, linear_predictor(spec, rows, parameters), rng)
        mean, sd, limits = latent_of(spec, rows, parameters)
        if spec.family.is_ordered:
            # The thresholds in the posterior have taken in the intercept.
            units = spec.encoding.change_of_units(standardized=spec.encoding.standardize)
            mean = mean - (parameters.coefficients @ units[0])[:, None]
        return mean + sd * draw_between(*limits, rng)

    return _add(idata, "posterior", latent, "latent")


def _add(
    idata: Any,
    group: str,
    compute: Callable[..., np.ndarray],
    name: str | None = None,
) -> Any:
    run = store.read(idata)
    design, observed_name = run.collapsed().design, run.settings["observed_name"]
    posterior, observed = get_group(idata, "posterior"), get_group(idata, "observed_data")
    if design.is_sample:
        raise HeredityError(
            "The data were streamed, so the result holds only a sample of the rows."
        )
    rows = (observed or {}).get(observed_name, xr.DataArray(design.rows.y, dims="row"))
    if not np.array_equal(rows, design.rows.y):
        raise HeredityError(
            "observed_data no longer holds the fitted response, row for row. Add this to the whole "
            "result, and select rows afterwards."
        )
    assert posterior is not None
    assert run.parameters is not None
    values = compute(design.spec, design.rows, run.parameters).reshape(*run.gamma.shape[:2], -1)
    coords = {"chain": posterior["chain"], "draw": posterior["draw"], **rows.coords}
    array = xr.DataArray(values, coords, ("chain", "draw", *rows.dims))
    existing = get_group(idata, group) or xr.Dataset()
    set_group(idata, group, existing.assign({name or observed_name: array}))
    return idata
