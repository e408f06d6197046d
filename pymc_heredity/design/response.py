"""Reading the response, and the weights, offset and trials that go with it."""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from pymc_heredity.design.calls import Response
from pymc_heredity.design.encoding import Values, read_numbers
from pymc_heredity.design.expressions import Variable
from pymc_heredity.design.levels import spelling_notices
from pymc_heredity.design.table import Kind, Table
from pymc_heredity.errors import HeredityError, listing
from pymc_heredity.families.family import Family, count_faults

ROLES = "weights", "offset", "trials"
# As the second of unordered categories, these were put there by sorting and not by choice.
_NEGATIVES = {"no", "n", "false", "absent", "negative", "failure"}


def is_binary(variable: Variable, table: Table) -> bool:
    """Tell whether a response holds words, or only zeros and ones."""
    if not variable.computed and table.kind(variable.name) is Kind.FACTOR:
        return True
    values = read_numbers(variable, table)
    return bool(np.isin(values[~np.isnan(values)], (0, 1)).all())


def read_response(
    family: Family, left: Response, table: Table, trials: np.ndarray | None
) -> Values:
    """Read the response as numbers or, if categorical, as level numbers with their levels."""
    variable = left.variable
    if family.is_ordered:
        return _ordered(variable, left.order or (), table)
    if left.order is not None:
        raise HeredityError('With ordered(...) as the response, use family="cumulative".')
    if family.is_categorical:
        return _classes(variable, table)
    if not variable.computed:
        _refuse_words(variable.name, table)
    values = read_numbers(variable, table)
    if trials is not None and not (values > 1).any() and (values % 1 > 0).any():
        values = _successes(variable.name, values, trials, table)
    table.refuse_faults(f"The {family.name} response {variable.name}", family.faults(values))
    table.refuse_rows(
        values > (np.inf if trials is None else trials), f"{variable.name} exceeds trials"
    )
    return Values(values)


def _classes(variable: Variable, table: Table) -> Values:
    if variable.computed:
        codes, levels = Table({"y": read_numbers(variable, table)}).factor("y")
        return Values(codes, tuple(levels))
    codes, levels = table.factor(variable.name)
    classes = Values(codes, tuple(levels))
    if len(levels) > 2 and (notices := spelling_notices(variable.name, codes, levels, table)):
        raise HeredityError(f"A Bernoulli response needs two classes. {notices[0]}")
    # Programs sort capitals first, which would make "no" the event beside "Yes".
    dtype = table.column(variable.name).dtype
    is_chosen = isinstance(dtype, pd.CategoricalDtype) and (
        dtype.ordered or not _NEGATIVES & set(levels[1:])
    )
    if levels == sorted(levels) and not is_chosen:
        return classes.reordered(sorted(levels, key=str.casefold))
    return classes


def _ordered(variable: Variable, order: tuple[Any, ...], table: Table) -> Values:
    """Read categories in an order that the user gave, with any that were listed but never occur."""
    name = variable.name
    table = Table({name: read_numbers(variable, table)}) if variable.computed else table
    (codes, levels), dtype = table.factor(name), table.column(name).dtype
    if not order and isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
        order = tuple(dtype.categories)
    numbers = pd.to_numeric(pd.Series(levels).replace({"False": "0", "True": "1"}), errors="coerce")
    if order:
        listed = [x for level in order for x in Table({name: [level]}).factor(name)[1]]
    elif numbers.notna().all():
        listed = [levels[i] for i in np.argsort(numbers.to_numpy(), kind="stable")]
    else:
        shown = name if name.isidentifier() else f"`{name}`"
        raise HeredityError(
            f"The categories of {name} have no order: {listing(map(repr, levels), 8)}. Make it an "
            f"ordered categorical, or list them from the lowest, as in ordered({shown}, 'low', "
            "'middle', 'high') ~ ..."
        )
    if unlisted := [level for level in levels if level not in listed]:
        raise HeredityError(f"The order of {name} lacks {listing(map(repr, unlisted), 8)}.")
    if len(set(listed)) < len(listed):
        raise HeredityError(f"The order of {name} lists a category twice.")
    return Values(codes, tuple(levels)).reordered(listed)


def _refuse_words(name: str, table: Table) -> None:
    if table.column(name).dtype.kind in "biuf" or table.kind(name) is not Kind.FACTOR:
        return
    levels = table.factor(name)[1]
    if pd.to_numeric(pd.Series(levels), errors="coerce").isna().all() and set(levels) - {
        "True",
        "False",
    }:
        shown = name if name.isidentifier() else f"`{name}`"
        choice = f""", with I({shown} == "{levels[-1]}") as the response""" * (len(levels) != 2)
        raise HeredityError(
            f"The response {name!r} should hold numbers, but has {listing(map(repr, levels), 4)}. "
            f'Use family="bernoulli"{choice}.'
            + ' If they have an order, use family="cumulative".'
            * (len(levels) > 2)
        )


def _successes(name: str, shares: np.ndarray, trials: np.ndarray, table: Table) -> np.ndarray:
    """Turn proportions into counts, allowing for the decimals that they were rounded to."""
    counts = np.round(shares * trials)
    decimals = next(
        (k for k in range(2, 7) if not (abs(shares - shares.round(k)) > 1e-12).any()), 6
    )
    off = abs(shares * trials - counts) > 10.0**-decimals * trials
    table.refuse_rows(off, f"The proportion {name} is not a whole number of its trials")
    return counts


def check_extras(extras: dict[str, np.ndarray], table: Table) -> None:
    """Refuse negative weights, and trials that are not counts."""
    if "weights" in extras:
        table.refuse_rows(extras["weights"] < 0, "The weights are negative")
    if "trials" in extras:
        table.refuse_faults("trials", count_faults(extras["trials"]))


def read_vector(role: str, given: Any, table: Table) -> np.ndarray:
    """Read weights, an offset or trials, given as a column's name or as one number per row."""
    if isinstance(given, Variable):
        return read_numbers(given, table)
    if isinstance(given, str):
        return table.numbers(given)
    if isinstance(given, numbers.Real):
        given = np.full(len(table), given)
    if np.ndim(given) != 1 or len(given) != len(table):
        raise HeredityError(
            f"{role} must be a column's name or {len(table):,} numbers, one for each row; got "
            f"shape {np.shape(given)}."
        )
    labels = getattr(given, "index", None)
    if hasattr(labels, "equals") and not labels.equals(table.index):  # type: ignore[union-attr]
        raise HeredityError(
            f"The index of {role} differs from the data's. Align them, or pass an array to match "
            "by position."
        )
    return Table({role: np.asanyarray(given)}).numbers(role)
