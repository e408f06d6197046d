"""The few rows of a large table on which the rules for columns give what they would on all."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_heredity.design.data import MAX_COLUMNS
from pymc_heredity.design.encoding import read_numbers
from pymc_heredity.design.expressions import Variable
from pymc_heredity.design.partitions import stacked
from pymc_heredity.design.table import Table
from pymc_heredity.design.usable import ID_NAME, ID_SHARE
from pymc_heredity.errors import HeredityError
from pymc_heredity.space.labels import MAX_ORDER

_MAX_LEVELS = MAX_COLUMNS + 2
# Its multiples spread evenly, yet keep step with no pattern in the rows as a stride would.
_GOLDEN = (5**0.5 - 1) / 2


def evenly(positions: np.ndarray, share: float) -> np.ndarray:
    """Mark a share of the rows at these positions."""
    return positions * _GOLDEN % 1 < share


@dataclass(frozen=True)
class Representatives:
    """Picks a `share` of the rows, and the first rows to show each thing that the rules look for.

    A row is usable if it has the `required` columns and a weight other than zero.
    """

    required: list[str]
    variables: list[Variable]
    response: Variable
    weights: str | None
    offset: Variable | None
    share: float

    def __call__(self, part: pd.DataFrame, *, is_all: bool = False) -> pd.DataFrame:
        """Thin a part of the table or, with `is_all`, the rows kept from every part."""
        table, keep = Table(part), evenly(part.index.to_numpy(), self.share)
        columns = {name: table.column(name) for name in table.names}
        usable = ~np.any([columns[name].isna() for name in self.required], axis=0)
        if self.weights in columns:
            usable &= table.numbers(self.weights) != 0
        factors = {v.factor_column for v in self.variables}
        for name, column in [*columns.items(), *self._computed(table)]:
            present = column.notna().to_numpy()
            keep[present.argmin()] = True
            numeric = column.dtype.kind in "iuf" and name not in factors
            for among in [usable] if usable.all() else [usable, present]:
                rows = np.flatnonzero(among & present)
                values = column.iloc[rows]
                found = _of_numbers(name, values) if numeric else _of_levels(values, is_all)
                keep[rows[found]] = True
        return part[keep]

    def gathered(self, parts: Iterator[pd.DataFrame]) -> pd.DataFrame:
        """Join the parts' rows, thinning them now and then so that they stay few."""
        held: list[pd.DataFrame] = []
        for part in parts:
            held = [*held, part] if len(held) < 32 else [self(stacked([*held, part]))]
        return self(stacked(held), is_all=True)

    def _computed(self, table: Table) -> Iterator[tuple[str, pd.Series]]:
        """Evaluate what may vary in rows where no single column stands out."""
        computed = [v for v in self.variables if v.computed and not v.factor_column]
        # A later pass raises these errors, for the variables that turn out to be used.
        for variable in computed:
            with suppress(HeredityError):
                yield variable.name, pd.Series(read_numbers(variable, table))
        if self.response.computed or self.offset:
            with suppress(HeredityError):
                offset = read_numbers(self.offset, table) if self.offset else 0
                yield self.response.name, pd.Series(read_numbers(self.response, table) - offset)


def _of_levels(column: pd.Series, is_all: bool) -> np.ndarray:
    """Find each level, and enough rows that they do not look like an identifier's."""
    first = np.flatnonzero(~column.duplicated().to_numpy())[:_MAX_LEVELS]
    enough = int((len(first) if is_all else _MAX_LEVELS) / ID_SHARE) + 1
    return np.append(first, np.arange(min(enough, len(column))))


def _of_numbers(name: str, column: pd.Series) -> np.ndarray:
    """Find the extremes, enough values for any power, and what tells an identifier apart."""
    values = column.to_numpy(dtype=float)
    if not len(values):
        return np.arange(0)
    # The first rows usually have enough distinct values, which spares hashing them all.
    first = np.unique(values[: 8 * MAX_ORDER], return_index=True)[1]
    if len(first) <= MAX_ORDER:
        first = np.flatnonzero(~column.duplicated().to_numpy())
    found = [*np.sort(first)[: MAX_ORDER + 1], values.argmin(), values.argmax()]
    if ID_NAME.fullmatch(name):
        repeated = values == values[column.duplicated().to_numpy().argmax()]
        found += [*np.flatnonzero(repeated)[:2], (values != values.round()).argmax()]
    return np.array(found)
