"""Predictions for new rows."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_heredity.answers.averaging import Average, average_of
from pymc_heredity.answers.chances import Chances
from pymc_heredity.answers.estimability import by_estimating_models
from pymc_heredity.answers.selection import Using
from pymc_heredity.checks.extrapolation import warn_if_far
from pymc_heredity.design.data import DesignData, Rows
from pymc_heredity.design.expressions import Variable
from pymc_heredity.design.response import check_extras, read_vector
from pymc_heredity.design.table import Table
from pymc_heredity.errors import HeredityError, check_choice, check_number, listing, warn

_BLOCK_CELLS = 1 << 22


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
    times: Any = None,
) -> pd.DataFrame:
    """Predict the response, on the scale on which the formula models it.

    For a Bernoulli or binomial response the mean is the event's probability, and
    ``interval="mean"`` bounds that. In a mixed model, a group that the fit has seen gets its own
    effects; a new one, or any if its column is absent, gets the spread between groups, and its
    mean is the average over such groups. Predictions are of the response without any censoring.

    Parameters
    ----------
    idata : InferenceData or DataTree
    data : table
        It needs the predictors' columns, in any order. A row with a missing value gives NaN.
        Rows far outside the range of the fit's data give a warning. So do those that some
        models cannot estimate, such as a new combination of levels, which may give NaN.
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
    times : number or array, optional
        For a lognormal or censored response, give the survival curve instead: the probability
        that the response exceeds each of these.

    Returns
    -------
    DataFrame
        ``mean``, ``lower`` and ``upper``, with the index of `data`. Ordered categories have a
        column of probabilities for each category instead, and `times` one for each time. With
        ``interval="mean"`` those columns come three times, under ``mean``, ``lower`` and ``upper``.
    """
    average, prob = average_of(idata, using), check_number("prob", prob, 0, 1)
    if interval is not None:
        check_choice("interval", interval, ("prediction", "mean"))
    spec, table, new = average.design.spec, Table(data), interval == "prediction"
    values, chances = spec.encoding.read(table), Chances.of(spec.family, times)
    given = {"offset": offset} | ({"weights": weights, "trials": trials} if new else {})
    extras = _extras(average.design, table, given)
    rows = Rows(values, extras, tuple(grouping.read(table) for grouping in spec.groupings))
    warn_if_far(average.design, table, values)
    # A probability is all that there is to say of a new observation's outcome.
    is_bounded = interval is not None and not (chances and new)
    result, lost = at_rows(average, rows, prob if is_bounded else None, new=new, chances=chances)
    warn_if_inestimable(average.design, table, lost)
    if chances:
        return chances.table(result, table.index)
    return pd.DataFrame(result, table.index, ["mean", "lower", "upper"][: result.shape[1]])


def at_rows(
    average: Average,
    rows: Rows,
    prob: float | None,
    *,
    new: bool = False,
    chances: Chances | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Give the mean and, with `prob`, its bounds or a `new` observation's, or else `chances`.

    Also give each row's weight of the models that cannot estimate it, which are left out. Where
    that exceeds a half there is no mean, and where it exceeds a tail there are no bounds.
    """
    encoding, lost = average.design.encoding, np.zeros(len(rows.values))
    outcomes = chances.labels.shape if chances else ()
    result = np.full((len(rows.values), 1 if prob is None else 3, *outcomes), np.nan)
    absent = np.isnan(np.column_stack([rows.values, rows.offset, *rows.groups])).any(axis=1)
    # An observation of no weight, or of no trials, has no interval.
    unbounded = ~(rows.extras.get("weights", 1) * rows.trials > 0)
    usable = {
        role: np.where(unbounded, 1, x) for role, x in rows.extras.items() if role != "offset"
    }
    rows = replace(rows, extras=rows.extras | usable)
    complete, size = np.flatnonzero(~absent), _BLOCK_CELLS // (encoding.n_columns + 1)
    for start in range(0, len(complete), size):
        block = complete[start : start + size]
        functionals = encoding.with_intercept(rows.values[block])
        for some, able, weight in by_estimating_models(average, functionals):
            lost[block[some]] = weight
            if able is not None and weight <= 0.5:
                own = rows.take(block[some])
                found = chances.at(able, own, prob) if chances else able.predict(own, prob, new)
                result[block[some]] = found
    result[unbounded | (lost > (1 - (prob or 0)) / 2), 1:] = np.nan
    return result, lost


def warn_if_inestimable(
    design: DesignData, table: Table, lost: np.ndarray, rest: str = "is NaN"
) -> None:
    """Warn of rows that some models cannot estimate."""
    # With more columns than rows, a few improbable models are bound to have aliased ones.
    negligible = 0.01 if design.encoding.n_columns >= design.reduction.n else 0
    if len(rows := np.flatnonzero(lost > negligible)):
        warn(
            f"The data cannot estimate {listing(map(table.row, rows.tolist()), 3)} under models "
            f"with up to {lost.max():.1%} of the probability: they have no such combination of "
            "levels, or of aliased columns. The other models were used where they hold most of it; "
            f"the rest {rest}."
        )


def _extras(design: DesignData, table: Table, given: dict[str, Any]) -> dict[str, np.ndarray]:
    """Read what was given, or else the fit's columns. New rows need only the offset."""
    fitted = {role: Variable(name) for role, name in design.spec.extra_columns.items()}
    fitted |= design.spec.formula_extras
    usual = {k: x for k, x in fitted.items() if k == "offset" or set(x.columns) <= set(table.names)}
    given = {role: usual.get(role) if x is None else x for role, x in given.items()}
    extras = {role: read_vector(role, x, table) for role, x in given.items() if x is not None}
    if "offset" in extras and "offset" not in design.rows.extras:
        raise HeredityError("The fit had no offset, so predict takes none.")
    if "offset" in design.rows.extras and "offset" not in extras:
        raise HeredityError("The fit had an offset, so pass offset= for the new rows too.")
    if "trials" in extras and not design.family.takes_trials:
        raise HeredityError("The fit was not binomial, so predict takes no trials.")
    if "weights" in extras and not design.family.is_least_squares:
        raise HeredityError("Precision weights are for a Gaussian response without censoring.")
    check_extras(extras, table)
    return extras
