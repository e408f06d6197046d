"""The table of coefficients, and the equation that it spells."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_heredity.errors import check_flag, check_number
from pymc_heredity.results import store
from pymc_heredity.results.averaging import Average, average_of
from pymc_heredity.results.estimators import Posterior
from pymc_heredity.results.selection import Using

STRATA = 4000


def coefficients(
    idata: Any, *, using: Using = "average", prob: float = 0.95, standardize: bool = False
) -> pd.DataFrame:
    """Give the posterior of the coefficients, in the data's own units.

    The means multiply products of the raw predictors, and dummies against each factor's first
    level: evaluated on a row, they give the linear predictor, which for a Gaussian response is the
    mean of `predict`.

    Parameters
    ----------
    idata : InferenceData or DataTree
    using : {"average", "best", "median"}, int or iterable of str
        Average over all models; take the most probable one; take the terms of probability 1/2 or
        more, with the parents they need; average over that many top models; or take these terms.
    prob : float
        The probability of the equal-tailed interval.
    standardize : bool
        Give coefficients of products of the standardised predictors instead.

    Returns
    -------
    DataFrame
        By column, from ``Intercept`` on: ``mean``, ``sd``, ``lower``, ``upper``; ``inclusion``,
        the probability that the column's term is in the model; and ``implied``, the probability
        that it is left out but gets a coefficient when the centring is undone, which happens
        only under weak heredity. For a single model, columns that are zero are not listed.
    """
    prob, standardize = check_number("prob", prob, 0, 1), check_flag("standardize", standardize)
    average = average_of(Posterior(store.read(idata)), using, STRATA)
    return coefficient_table(average, prob, standardize)


def coefficient_table(average: Average, prob: float, standardize: bool = False) -> pd.DataFrame:
    """Tabulate the coefficients of an average."""
    design = average.design
    units = design._encoding.change_of_units(standardized=standardize)
    included = np.pad(design.expand(average.gamma), ((0, 0), (1, 0)), constant_values=1) > 0
    implied = (included @ (units != 0).T.astype(np.float32) > 0) & ~included
    table = pd.DataFrame(
        {
            "mean": average.mean(units),
            "sd": average.sd(units),
            **dict(zip(("lower", "upper"), average.interval(units, prob), strict=True)),
            "inclusion": np.minimum(average.weights @ included, 1),
            "implied": average.weights @ implied,
        },
        index=pd.Index(coefficient_labels(average), name="column"),
    )
    return table[(included | implied)[0]] if len(average.gamma) == 1 else table


def coefficient_labels(average: Average) -> list[str]:
    """Name the intercept and the columns."""
    columns = average.design.columns
    return ["(Intercept)" if "Intercept" in columns else "Intercept", *columns]


def equation(average: Average) -> str:
    """Write the posterior mean in the data's units, with the digits needed to evaluate it."""
    design = average.design
    means = average.mean(design._encoding.change_of_units(standardized=False))
    rows = design._values[:: 1 + len(design._values) // 500]
    columns = np.column_stack([np.ones(len(rows)), design._encoding.columns(rows, raw=True)])
    unit = design._reduction.y_scale if design._family.is_gaussian else 1
    for digits in range(4, 18):
        rounding = np.array([float(f"{mean:.{digits}g}") for mean in means]) - means
        if np.abs(columns @ rounding).max() < 1e-3 * unit:
            break
    parts = [f"{design._family.linear_label(design._response.name)} = {means[0]:.{digits}g}"]
    for label, mean in zip(design.columns, means[1:], strict=True):
        if mean != 0:
            parts.append(f"{'-' if mean < 0 else '+'} {abs(mean):.{digits}g}*{label}")
    if design._offset is not None:
        parts.append(f"+ {design._extra_columns.get('offset', 'offset')}")
    parts += [f"+ ({effect})" for grouping in design._groupings for effect in grouping.term.effects]
    return " ".join(parts)
