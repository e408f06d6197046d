"""The region that a design explored: what an experimenter can set, and in which units."""

import datetime
import math
import numbers
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_heredity.design.data import DesignData
from pymc_heredity.design.layout import BLOCK_NAME, Mixture, find_mixture
from pymc_heredity.design.table import Table
from pymc_heredity.errors import HeredityError, listing, suggestion
from pymc_heredity.space.labels import quote

EPOCH = np.datetime64("1970-01-01T00:00:00")
DAY = 86_400


class Region:
    """A design's predictors, by position. *Values* are laid out as `Rows.values` has them.

    Attributes
    ----------
    followers : list of int
        Predictors such as ``log(x)`` beside ``x`` itself, which cannot be set apart from it.
    block : int or None
        The predictor that only tells the blocks of runs apart.
    settable : list of int
        All the others.
    """

    def __init__(self, design: DesignData) -> None:
        self.design, self.names = design, design.space.predictors
        self.predictors = design.encoding.predictors
        numeric = {j: p.variable for j, p in enumerate(self.predictors) if p.levels is None}
        self._plain = {v.name: j for j, v in numeric.items() if not v.computed}
        self.followers = [
            j for j, v in numeric.items() if v.computed and set(v.columns) <= set(self._plain)
        ]
        columns = [p.variable.factor_column or p.variable.name for p in self.predictors]
        named = [j for j, name in enumerate(columns) if BLOCK_NAME.fullmatch(name)]
        given = design.spec.block
        self.block = columns.index(given) if given in columns else next(iter(named), None)
        self.settable = [j for j in range(len(columns)) if j not in (*self.followers, self.block)]

    @cached_property
    def mixture(self) -> Mixture | None:
        """The predictors whose sum is the same in every row, if there are any."""
        plain = [j for j in self._plain.values() if j != self.block]
        return find_mixture(self.design.rows.values.T, plain)

    def find(self, argument: str, name: object) -> int:
        """Give the position of the predictor that an argument names."""
        if not isinstance(name, str):
            raise HeredityError(f"{argument} must be the name of a predictor, not {name!r}.")
        found = [j for j, known in enumerate(self.names) if name in (known, quote(known))]
        if not found:
            raise HeredityError(
                f"{argument} names {name!r}, which is not a predictor. "
                + suggestion(name, self.names)
            )
        if found[0] in self.followers:
            sources = listing(self.predictors[found[0]].variable.columns)
            raise HeredityError(
                f"{argument} names {name}, which follows from {sources}. Name {sources} instead."
            )
        return found[0]

    def span(self, j: int) -> tuple[float, float]:
        """Give a predictor's range in the data."""
        return self.design.rows.values[:, j].min(), self.design.rows.values[:, j].max()

    def followed(self, values: np.ndarray) -> np.ndarray:
        """Fill in the followers' values: NaN where they are undefined."""
        values = values.copy()
        for j in self.followers:
            found = self.predictors[j].variable.evaluate(
                lambda name, *_: values[:, self._plain[name]]
            )
            values[:, j] = np.where(np.isfinite(found), found, np.nan)
        return values

    def encode(self, argument: str, j: int, value: Any) -> float:
        """Turn one of the user's values of a predictor into a number, or a level's number."""
        name, levels = self.names[j], self.predictors[j].levels
        if self.predictors[j].is_date:
            return _days(argument, name, value)
        if levels is None:
            if not isinstance(value, numbers.Real) or not math.isfinite(value):
                raise HeredityError(
                    f"{argument} must give {name} one finite number, not {value!r}."
                )
            return float(value)
        # A table spells the level as the fit did, whether it comes as 2, 2.0 or "2".
        found = Table({"level": [value]}).factor("level")[1] if np.isscalar(value) else []
        if not found or found[0] not in levels:
            raise HeredityError(
                f"{argument} must give {name} one of its levels, {listing(map(repr, levels))}, "
                f"not {value!r}."
            )
        return float(levels.index(found[0]))

    def column(self, j: int) -> str:
        """Name the data's column behind a predictor, or the predictor if it cannot be undone."""
        variable = self.predictors[j].variable
        return (
            variable.columns[0] if variable.factor_column or self._is_undone(j) else variable.name
        )

    def in_data_units(self, j: int, values: np.ndarray) -> np.ndarray:
        """Turn a predictor's values into those of its `column`: numbers, levels or dates."""
        predictor = self.predictors[j]
        if predictor.levels is not None:
            return _as_typed(predictor.levels)[values.astype(int)]
        if predictor.is_date:
            return EPOCH + np.round(values * DAY).astype("timedelta64[s]")
        if not self._is_undone(j):
            return values
        # exp(log(20)) is not quite 20.
        return np.array([float(f"{x:.12g}") for x in predictor.variable.undone(values)])

    def _is_undone(self, j: int) -> bool:
        variable = self.predictors[j].variable
        if not variable.computed or variable.factor_column:
            return False
        is_shared = sum(variable.columns[0] in p.variable.columns for p in self.predictors) > 1
        return not is_shared and bool(np.isfinite(variable.undone(np.array(self.span(j)))).all())


def _as_typed(levels: tuple[str, ...]) -> np.ndarray:
    """Give levels as the numbers or truths that they spell, if all do and read back the same."""
    if set(levels) <= {"False", "True"}:
        return np.array([level == "True" for level in levels])
    typed = pd.to_numeric(pd.Series(levels), errors="coerce")
    reads_back = typed.notna().all() and {*Table({"x": typed}).factor("x")[1]} == {*levels}
    return typed.to_numpy() if reads_back else np.array(levels, dtype=object)


def _days(argument: str, name: str, value: Any) -> float:
    """Count the days to a date, as the fit did. Text must be ISO: 03/04 can be read two ways."""
    moment = pd.NaT
    if isinstance(value, str | datetime.date | np.datetime64):
        moment = pd.to_datetime(value, format="ISO8601", errors="coerce")
    if moment is pd.NaT:
        raise HeredityError(
            f"{argument} must give {name} one date, such as '2024-01-31', not {value!r}."
        )
    return float(Table({name: [moment]}).numbers(name)[0])
