"""Predictions for new rows."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_heredity.design.design import Design
from pymc_heredity.design.encoding import mean_and_sd
from pymc_heredity.design.selection import read_vector
from pymc_heredity.design.table import Table
from pymc_heredity.errors import HeredityError, check_choice, check_number, listing, warn
from pymc_heredity.results import store
from pymc_heredity.results.averaging import Average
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
) -> pd.DataFrame:
    """Predict the response, on the scale on which the formula models it.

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

    Returns
    -------
    DataFrame
        ``mean``, ``lower`` and ``upper``, with the index of `data`.
    """
    average = Average(Posterior(store.read(idata)), using)
    return predictions(average, data, prob=prob, interval=interval, weights=weights, offset=offset)


def predictions(
    average: Average,
    data: Any,
    *,
    prob: float = 0.95,
    interval: str | None = "prediction",
    weights: Any = None,
    offset: Any = None,
) -> pd.DataFrame:
    """Do the work of `predict`, for an average that may be used again."""
    prob = check_number("prob", prob, 0, 1)
    if interval is not None:
        check_choice("interval", interval, ("prediction", "mean"))
    design, table = average.design, Table(data)
    values = design._encoding.read(table)
    noise = _noise(design, table, weights) if interval == "prediction" else np.zeros(len(table))
    shift = _offset(design, table, offset)
    _warn_if_far(design, table, values)
    result = at_values(average, values, prob if interval else None, noise) + shift[:, None]
    return pd.DataFrame(result, table.index, ["mean", "lower", "upper"][: result.shape[1]])


def at_values(
    average: Average, values: np.ndarray, prob: float | None, noise: np.ndarray | float = 0.0
) -> np.ndarray:
    """Give the mean and, with `prob`, its bounds, at rows of predictor values, without offset."""
    encoding, noise = average.design._encoding, np.broadcast_to(noise, len(values))
    result = np.full((len(values), 1 if prob is None else 3), np.nan)
    complete = np.flatnonzero(~np.isnan(values).any(axis=1))
    size = _BLOCK_CELLS // (len(encoding.labels) + 1)
    for start in range(0, len(complete), size):
        rows = complete[start : start + size]
        functionals = np.column_stack([np.ones(len(rows)), encoding.columns(values[rows])])
        result[rows, 0] = average.mean(functionals)
        if prob is not None:
            known = ~np.isnan(noise[rows])
            bounds = average.interval(functionals[known], prob, noise[rows[known]])
            result[rows[known], 1:] = np.transpose(bounds)
    return result


def _noise(design: Design, table: Table, weights: Any) -> np.ndarray:
    """Give each new row's variance, as a multiple of sigma^2."""
    if weights is None and design._weights_column in table.names:
        weights = design._weights_column
    values = read_vector("weights", weights, table)
    if values is None:
        return np.ones(len(table))
    table.refuse_rows(values < 0, "The weights are negative")
    unit = 1 if design._weights is None else mean_and_sd(design._weights)[0]
    # An observation of no precision has no interval.
    return unit / np.where(values > 0, values, np.nan)


def _offset(design: Design, table: Table, offset: Any) -> np.ndarray:
    if design._offset is None:
        if offset is not None:
            raise HeredityError("The fit had no offset, so predict takes none.")
        return np.zeros(len(table))
    values = read_vector("offset", design._offset_column if offset is None else offset, table)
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
