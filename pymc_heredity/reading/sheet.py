"""What every kind of workbook has in common: a sheet of text cells."""

import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple

from pymc_heredity.reading.packing import check_size

# A column, a first row and the row after the last, from 0.
Merge = tuple[int, int, int]
# What a cell counts for besides its text. Blanks and repeats take no room in a file.
CELL_BYTES = 16


class Sheet(NamedTuple):
    """A sheet, which is read only if it is wanted."""

    title: str
    visible: bool
    cells: Callable[[], Iterable[list[str]]]
    merged: Callable[[], Iterable[Merge]]
    mark_formulas: Callable[[list[list[str]], list[str]], None] | None = None

    def rows(self, most: int | None = None) -> list[list[str]]:
        """Give the rows from the first, blank ones too."""
        rows, size = [], 0
        for row in itertools.islice(self.cells(), most):
            check_size(size := size + size_of(row))
            rows.append(row)
        return rows


def size_of(row: list[str]) -> int:
    """Count a row towards the limit on a file's expansion."""
    return CELL_BYTES * (len(row) + 4) + sum(map(len, row))
