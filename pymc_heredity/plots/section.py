"""A section through the predictors: some vary, and the others are held at one value."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axis import Axis

from pymc_heredity.answers.averaging import Average
from pymc_heredity.answers.prediction import at_rows
from pymc_heredity.design.data import DesignData, Rows
from pymc_heredity.design.region import DAY, EPOCH, Region
from pymc_heredity.errors import HeredityError, listing
from pymc_heredity.plots.text import NORMAL

# The days that, with a margin, lie in the years 1 to 9999, beyond which Matplotlib fails.
_CALENDAR = -600_000, 2_700_000


class Section(Region):
    """Rows of predictor values. Unless set, a predictor is at its median or commonest level.

    A predictor such as ``log(x)`` beside ``x`` itself is not held: it follows ``x``. The
    components of a mixture that are not set make up its total, in proportion.
    """

    def __init__(self, design: DesignData) -> None:
        super().__init__(design)
        self._held = np.median(design.rows.values, axis=0)
        for j, predictor in enumerate(self.predictors):
            if predictor.levels is not None:
                self._held[j] = self.counts(j).argmax()
        self._chosen: list[int] = []
        self._has_gaps = False
        self._makes_up: list[int] = []

    def settings(self, at: Mapping[str, Any] | None) -> dict[int, Any]:
        """Key the argument `at` by the predictors' positions."""
        if at is not None and not isinstance(at, Mapping):
            raise HeredityError(f"at must be a dict from predictors to values, not {at!r}.")
        return {self.find("at", name): value for name, value in (at or {}).items()}

    def hold(self, settings: Mapping[int, Any], varied: list[int]) -> None:
        """Hold predictors at the user's values."""
        for j, value in settings.items():
            if j in varied:
                raise HeredityError(f"{self.names[j]} varies in this plot, so at cannot hold it.")
            self._held[j] = self.encode("at", j, value)
            self._chosen.append(j)
        components = self.mixture.components if self.mixture else ()
        self._makes_up = [j for j in components if j not in (*varied, *self._chosen)]

    def hold_best(self, best: Mapping[int, float], varied: list[int]) -> None:
        """Hold the rest at their best values."""
        rest = [j for j in best if j not in (*varied, *self._chosen)]
        self._held[rest] = [best[j] for j in rest]
        if self.mixture and len(self._makes_up) == len(self.mixture.components):
            self._makes_up = []
        self._chosen += [j for j in rest if j not in self._makes_up]

    def text(self, j: int, value: float) -> str:
        """Write a value or a level."""
        levels = self.predictors[j].levels
        if levels is not None:
            return levels[int(value)]
        if self.predictors[j].is_date:
            # The median of whole days may fall at a noon that means nothing.
            unit = "s" if (self.design.rows.values[:, j] % 1).any() else "D"
            moment = EPOCH + np.timedelta64(round(value * DAY), "s")
            return str(moment.astype(f"datetime64[{unit}]")).replace("T", " ")
        low, high = self.span(j)
        # Enough digits to place the value in its range, as for a year.
        digits = 4 + max(int(math.log10(max(abs(value) / (high - low), 1))), 0)
        return f"{value:.{digits}g}" if abs(value) < 1e3 or high - low < 1e3 else f"{value:.7g}"

    def origin(self, j: int) -> float:
        """Give where a predictor's zero lies on an axis. Matplotlib's for dates is a setting."""
        return float(dates.date2num(EPOCH)) if self.predictors[j].is_date else 0.0

    def mark(self, axis: Axis, j: int) -> None:
        """Give an axis the ticks of a calendar, if its predictor holds dates."""
        low, high = self.span(j)
        if self.predictors[j].is_date and _CALENDAR[0] < low and high < _CALENDAR[1]:
            axis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=8))
            axis.set_major_formatter(dates.ConciseDateFormatter(locator))
            axis.get_offset_text().set_fontsize(NORMAL)

    def counts(self, j: int) -> np.ndarray:
        """Count the rows at each level of a factor."""
        return np.bincount(self.design.rows.values[:, j].astype(int))

    def predict(self, average: Average, varied: Mapping[int, Any], prob: float) -> np.ndarray:
        """Give the mean and its bounds at the varied predictors' values, which broadcast."""
        found, lost = at_rows(average, self._rows(varied), prob)
        self._has_gaps = bool(np.isnan(found[lost > 0]).any())
        if self._has_gaps and np.isnan(found[:, 0]).all():
            raise HeredityError(
                "The data cannot estimate the mean here, as some columns are aliased."
            )
        return found

    def _rows(self, varied: Mapping[int, Any]) -> Rows:
        columns = np.broadcast_arrays(*varied.values())
        rows = np.tile(self._held, (columns[0].size, 1))
        rows[:, list(varied)] = np.column_stack([column.ravel() for column in columns])
        rows = self.followed(self._blended(rows))
        for j in self.followers:
            if np.isnan(rows[:, j]).all():
                raise HeredityError(f"{self.names[j]} is undefined at these values. Change at.")
        return Rows(rows)

    def _blended(self, rows: np.ndarray) -> np.ndarray:
        if self.mixture is None or not (own := self._makes_up):
            return rows
        low, high = np.array([self.span(j) for j in own]).T
        others = [j for j in self.mixture.components if j not in own]
        spare = self.mixture.total - rows[:, others].sum(axis=1) - low.sum()
        shares = np.maximum(self._held[own] - low, 1e-9 * (high - low))
        rows[:, own] = low + spare[:, None] * shares / shares.sum()
        slack = 1e-9 * self.mixture.total
        rows[(spare < -slack) | (rows[:, own] > high + slack).any(axis=1)] = np.nan
        return rows

    def notes(self, varied: list[int]) -> list[str]:
        """Say where the other predictors are held, the user's choices first."""
        unlisted = {*self._chosen, *varied, *self.followers, *self._makes_up}
        held = [*self._chosen, *(j for j in range(len(self.names)) if j not in unlisted)]
        # The spaces do not break, so that a name stays on one line with its value.
        places = [f"{self.names[j]}\u00a0=\u00a0{self.text(j, self._held[j])}" for j in held]
        notes = [f"Held at {listing(places, max(len(self._chosen), 8))}."] if held else []
        if self._makes_up:
            notes.append(
                f"The rest of the mixture is {listing(self.names[j] for j in self._makes_up)}."
            )
        outside = [
            j for j in self._chosen if not self.span(j)[0] <= self._held[j] <= self.span(j)[1]
        ]
        if outside:
            notes.append(f"Outside the data's range: {listing(self.names[j] for j in outside)}.")
        moving = {column for j in varied for column in self.predictors[j].variable.columns}
        if tied := [j for j in held if moving.intersection(self.predictors[j].variable.columns)]:
            names = listing(self.names[j] for j in tied)
            notes.append(f"Held although computed from a column that varies here: {names}.")
        notes += ["Blank where the data cannot estimate it."] * self._has_gaps
        notes += ["Group effects are zero."] * bool(self.design.spec.groupings)
        return notes + ["The offset is zero."] * ("offset" in self.design.rows.extras)
