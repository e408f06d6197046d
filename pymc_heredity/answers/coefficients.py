"""The table of coefficients, and the equation that it spells."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_heredity.answers.averaging import Average, coefficient_average
from pymc_heredity.answers.draw_average import DrawAverage, tail_levels
from pymc_heredity.answers.estimability import by_estimating_models
from pymc_heredity.answers.selection import Using
from pymc_heredity.checks.diagnostics import posterior_of
from pymc_heredity.design.expressions import Variable
from pymc_heredity.errors import check_flag, check_number, listing, warn
from pymc_heredity.results.posterior import Posterior
from pymc_heredity.results.store import threshold_labels

STRATA = 4000


def coefficients(
    idata: Any, *, using: Using = "average", prob: float = 0.95, standardize: bool = False
) -> pd.DataFrame:
    """Give the posterior of the coefficients, in the data's own units.

    The means multiply products of the raw predictors, and dummies against each factor's first
    level: evaluated on a row, they give the linear predictor, which for a Gaussian response is the
    mean of `predict`. A curve's columns, ``s(x)[1]`` and so on, are those of `Design.transform`,
    and are best read in `plot_effect`; for values far from the rest only `predict` holds.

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
        only under weak heredity. For a single model, columns that are zero are not listed. A
        coefficient that an empty cell leaves open is NaN, with a warning. Ordered categories have
        thresholds, such as ``threshold[low|high]``, in place of the intercept. For `Coefficients`
        there is neither, and a single model must be one that was drawn. Scheffé's model of a
        mixture has no intercept, and is never standardised.
    """
    prob, standardize = check_number("prob", prob, 0, 1), check_flag("standardize", standardize)
    table = table_of(posterior_of(idata), using, prob, standardize)
    if len(open_columns := table.index[table["mean"].isna()]):
        warn(
            f"The data cannot estimate the coefficients of {listing(open_columns)}, as some "
            "combinations of levels never occur, so they are NaN."
        )
    return table


def table_of(posterior: Posterior, using: Using, prob: float, standardize: bool) -> pd.DataFrame:
    """Tabulate a result's coefficients. The intercept beside `Coefficients` is the user's own."""
    table = coefficient_table(coefficient_average(posterior, using, STRATA), prob, standardize)
    return table if posterior.run.block is None else table.iloc[1:]


def coefficient_table(average: Average, prob: float, standardize: bool = False) -> pd.DataFrame:
    """Tabulate the coefficients of an average."""
    design = average.design
    units = design.spec.reported_units(standardized=standardize)
    included = included_columns(average)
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
    table.iloc[inestimable_columns(average, standardize, prob), :4] = np.nan
    table = table[(included | implied)[0]] if len(average.weights) == 1 else table
    if not isinstance(average, DrawAverage) or "threshold" not in average.parameters.others:
        return table if design.spec.mixture is None else table.iloc[1:]
    # They are open just if the intercept is.
    drawn = _thresholds(average, units) + 0 * table["mean"].iloc[0]
    bounds = np.quantile(drawn, tail_levels(prob), axis=0)
    columns = dict(
        zip(table, [drawn.mean(axis=0), drawn.std(axis=0), *bounds, 1.0, 0.0], strict=True)
    )
    labels = pd.Index([f"threshold[{x}]" for x in threshold_labels(design)], name="column")
    return pd.concat([pd.DataFrame(columns, labels), table.iloc[1:]])


def _thresholds(average: DrawAverage, units: np.ndarray) -> np.ndarray:
    """Give their draws for a linear predictor in these units, without its intercept."""
    drawn = average.parameters
    return drawn.others["threshold"] - (drawn.coefficients @ units[0])[:, None]


def inestimable_columns(average: Average, standardize: bool, prob: float) -> np.ndarray:
    """Mark the coefficients that an empty cell leaves open in more than a tail of the models."""
    encoding = average.design.encoding
    # Numeric columns that are aliased share their effect. Between levels no share is the fair one.
    of_levels, found = np.append(False, encoding.has_factor), np.zeros(encoding.n_columns + 1, bool)
    # A factor is the sum of its products with a mixture's components, with no cell empty.
    spec = average.design.spec
    factors = [x for x in encoding.predictors if x.levels and x.variable.columns != [spec.block]]
    if not of_levels.any() or (spec.mixture and len(factors) < 2):
        return found
    units = spec.reported_units(standardized=standardize)
    for rows, _, weight in by_estimating_models(average, units):
        found[rows] = weight > (1 - prob) / 2 and of_levels[rows].any()
    return found


def included_columns(average: Average) -> np.ndarray:
    """Mark the intercept and the columns that each model has."""
    reduction = average.design.reduction
    padding = (0, 0), (1 + reduction.n_base, 0)
    return np.pad(reduction.active(average.models), padding, constant_values=True)


def coefficient_labels(average: Average) -> list[str]:
    """Name the intercept and the columns."""
    columns = average.design.encoding.labels
    return ["(Intercept)" if "Intercept" in columns else "Intercept", *columns]


def equation(average: Average) -> str:
    """Write the posterior mean in the data's units, with the digits needed to evaluate it."""
    design, spec = average.design, average.design.spec
    means = average.mean(units := spec.reported_units(standardized=False))
    rows = design.rows.values[:: 1 + len(design.rows.values) // 500]
    columns = design.encoding.with_intercept(rows, raw=True)
    is_measured = design.family.is_least_squares or design.family.takes_censoring
    unit = design.reduction.y_scale if is_measured else 1
    for digits in range(4, 18):
        rounding = np.array([float(f"{mean:.{digits}g}") for mean in means]) - means
        if np.abs(columns @ rounding).max() < 1e-3 * unit:
            break
    parts = [f"{design.family.linear_label(design.spec.response.name)} = {means[0]:.{digits}g}"]
    encoding = design.encoding
    for label, mean, is_spline in zip(encoding.labels, means[1:], encoding.is_spline, strict=True):
        if mean != 0 and not is_spline:
            parts.append(f"{'-' if mean < 0 else '+'} {abs(mean):.{digits}g}*{label}")
        elif mean != 0 and (curve := f"+ {label.rpartition('[')[0]}") not in parts:
            parts.append(curve)
    if "offset" in design.rows.extras:
        offset = design.spec.formula_extras.get("offset", Variable("offset")).name
        parts.append(f"+ {design.spec.extra_columns.get('offset', offset)}")
    parts += [
        f"+ ({effect})" for grouping in design.spec.groupings for effect in grouping.term.effects
    ]
    if not design.family.is_ordered:
        text = " ".join(parts)
        return text.replace(" = 0 + ", " = ").replace(" = 0 - ", " = -") if spec.mixture else text
    assert isinstance(average, DrawAverage)
    cuts = zip(threshold_labels(design), _thresholds(average, units).mean(axis=0), strict=True)
    return (
        f"{design.family.linear_label(design.spec.response.name)} = "
        f"{' '.join(parts[1:]).removeprefix('+ ') or 0}, with thresholds "
        + ", ".join(f"{label} at {cut:.{digits}g}" for label, cut in cuts)
    )
