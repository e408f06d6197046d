"""Groups with a value for each draw and row, which are too large to add unasked."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from pymc_heredity.design.data import Rows, Spec
from pymc_heredity.errors import HeredityError, check_seed
from pymc_heredity.marginals.latent import draw_latent
from pymc_heredity.marginals.marginal import Parameters
from pymc_heredity.marginals.outcomes import linear_predictor, outcome
from pymc_heredity.results import store
from pymc_heredity.results.container import get_group, set_group


def add_log_likelihood(idata: Any) -> Any:
    """Add the pointwise log-likelihood in place, as ``az.loo`` and ``az.compare`` need.

    It is that of each row given the draws of the parameters, group effects included.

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
        return (law.logpmf if spec.family.is_discrete else law.logpdf)(rows.y)

    return _add(idata, "log_likelihood", log_likelihood)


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
    return _add(
        idata, "posterior_predictive", lambda *fitted: outcome(*fitted).rvs(random_state=rng)
    )


def add_latent(idata: Any, *, random_seed: Any = None) -> Any:
    """Add a probit model's latent variables to the posterior, in place, as ``latent``.

    They are drawn exactly, given each draw of the coefficients.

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
            raise HeredityError('Only a fit with link="probit" has latent variables.')
        return draw_latent(rows.y, linear_predictor(spec, rows, parameters), rng)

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
