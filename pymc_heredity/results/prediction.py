"""Predictions for new rows."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_heredity.design.design import Design
from pymc_heredity.design.response import check_counts
from pymc_heredity.design.selection import read_vector
from pymc_heredity.design.table import Table
from pymc_heredity.errors import HeredityError, check_choice, check_number, listing, warn
from pymc_heredity.families.outcomes import Context
from pymc_heredity.results import store
from pymc_heredity.results.averaging import Average, average_of
from pymc_heredity.results.estimators import Posterior
from pymc_heredity.results.selection import Using

_BLOCK_CELLS = 1 << 22
# How far beyond a predictor's range is far, as a share of that range.
_FAR = 0.5


def predict(
    idata: Any,
    data: Any,
    *,
    using: Using = "average",
    prob: float = 0.95,
    interval: str | None = "prediction",
    weights: Any = None,
    offset: Any = None,
    trials: Any = None,
) -> pd.DataFrame:
    """Predict the response, on the scale on which the formula models it.

    For a Bernoulli or binomial response the mean is the event's probability, and
    ``interval="mean"`` bounds that. In a mixed model, a group that the fit has seen gets its own
    effects; a new one, or any if its column is absent, gets the spread between groups.

    Parameters
    ----------
    idata : InferenceData or DataTree
    data : table
        It needs the predictors' columns, in any order. A row with a missing value gives NaN.
        Rows far outside the range of the fit's data give a warning.
    using : {"average", "best", "median"}, int or iterable of str
        The models to use, as for `coefficients`; ``using=500`` averages over the top 500.
    prob : float
        The probability of the equal-tailed interval.
    interval : {"prediction", "mean", None}
        For a new observation, for its mean, or none, which is faster.
    weights : str or array, optional
        The new rows' precision weights. By default these are the fit's weights column if `data`
        has it, and otherwise the mean weight of the fit.
    offset : str or array, optional
        The new rows' offset, if the fit had one. By default its column is used.
    trials : str, int or array, optional
        For a binomial response, the trials behind a new observation, whose interval is for the
        share of successes. By default these are the fit's column if `data` has it, or else 1.

    Returns
    -------
    DataFrame
        ``mean``, ``lower`` and ``upper``, with the index of `data`.
    """
    average = average_of(Posterior(store.read(idata)), using)
    given = {"weights": weights, "offset": offset, "trials": trials}
    return predictions(average, data, prob=prob, interval=interval, **given)


def predictions(
    average: Average,
    data: Any,
    *,
    prob: float = 0.95,
    interval: str | None = "prediction",
    weights: Any = None,
    offset: Any = None,
    trials: Any = None,
) -> pd.DataFrame:
    """Do the work of `predict`, for an average that may be used again."""
    prob = check_number("prob", prob, 0, 1)
    if interval is not None:
        check_choice("interval", interval, ("prediction", "mean"))
    design, table = average.design, Table(data)
    values = design._encoding.read(table)
    new = interval == "prediction"
    context = Context(
        _offset(design, table, offset),
        _noise(design, table, weights) if new else np.ones(len(table)),
        _trials(design, table, trials) if new else np.ones(len(table)),
        tuple(grouping.read(table) for grouping in design._groupings),
    )
    _warn_if_far(design, table, values)
    result = at_values(average, values, prob if interval else None, context, new=new)
    return pd.DataFrame(result, table.index, ["mean", "lower", "upper"][: result.shape[1]])


def at_values(
    average: Average,
    values: np.ndarray,
    prob: float | None,
    context: Context | None = None,
    *,
    new: bool = False,
) -> np.ndarray:
    """Give the mean and, with `prob`, its bounds or a `new` observation's, at predictor values."""
    encoding, context = average.design._encoding, context or Context.plain(len(values))
    result = np.full((len(values), 1 if prob is None else 3), np.nan)
    complete = np.flatnonzero(
        ~np.isnan(np.column_stack([values, context.offset, *context.groups])).any(axis=1)
    )
    unbounded = np.isnan(context.noise + context.trials)
    context = context._replace(
        noise=np.nan_to_num(context.noise, nan=1), trials=np.nan_to_num(context.trials, nan=1)
    )
    size = _BLOCK_CELLS // (len(encoding.labels) + 1)
    for start in range(0, len(complete), size):
        rows = complete[start : start + size]
        functionals = np.column_stack([np.ones(len(rows)), encoding.columns(values[rows])])
        result[rows] = average.predict(functionals, context.take(rows), prob, new)
    result[unbounded, 1:] = np.nan
    return result


def _optional(role: str, design: Design, table: Table, given: Any) -> np.ndarray | None:
    """Read what was given, or else the fit's column if the new rows have it."""
    if given is None and design._extra_columns.get(role) in table.names:
        given = design._extra_columns[role]
    return read_vector(role, given, table)


def _trials(design: Design, table: Table, trials: Any) -> np.ndarray:
    values = _optional("trials", design, table, trials)
    if values is None:
        return np.ones(len(table))
    if design._trials is None:
        raise HeredityError("The fit was not binomial, so predict takes no trials.")
    check_counts("trials", values, table)
    return np.where(values > 0, values, np.nan)


def _noise(design: Design, table: Table, weights: Any) -> np.ndarray:
    """Give each new row's variance, as a multiple of sigma^2."""
    values = _optional("weights", design, table, weights)
    if values is None:
        return np.ones(len(table))
    if not design._family.is_gaussian:
        raise HeredityError("Precision weights are for a Gaussian response.")
    table.refuse_rows(values < 0, "The weights are negative")
    # An observation of no precision has no interval.
    return design._mean_weight / np.where(values > 0, values, np.nan)


def _offset(design: Design, table: Table, offset: Any) -> np.ndarray:
    if design._offset is None:
        if offset is not None:
            raise HeredityError("The fit had no offset, so predict takes none.")
        return np.zeros(len(table))
    values = read_vector(
        "offset", design._extra_columns.get("offset") if offset is None else offset, table
    )
    if values is None:
        raise HeredityError("The fit had an offset, so pass offset= for the new rows too.")
    return values


def _warn_if_far(design: Design, table: Table, values: np.ndarray) -> None:
    low, high = design._values.min(axis=0), design._values.max(axis=0)
    far = np.maximum(low - values, values - high) > _FAR * (high - low)
    if far.any():
        details = (
            f"{design.space.predictors[j]} is {values[far[:, j].argmax(), j]:g} in "
            f"{table.row(far[:, j].argmax())}, against {low[j]:g} to {high[j]:g}"
            for j in np.flatnonzero(far.any(axis=0))
        )
        warn(
            f"{far.any(axis=1).sum():,} of {len(values):,} rows are far outside the range of the "
            f"fit's data, where a polynomial extrapolates badly: {listing(details, 3)}."
        )
