"""Give each column of cells its type."""

import re
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pymc_heredity.errors import HeredityError, listing
from pymc_heredity.reading import missing
from pymc_heredity.reading.dates import is_date, read_dates
from pymc_heredity.reading.grid import Grid, matches
from pymc_heredity.reading.numerals import OTHER, Numerals

_BOOLEANS = {"true": True, "false": False}
# The apostrophe that keeps a spreadsheet from running a cell, as in our own run sheets.
_GUARDED = r"^'([=+\-@].*[^']|[+-])$"


def build_frame(
    grid: Grid, names: dict[int, str], rows: np.ndarray, decimal: str | None, notices: list[str]
) -> pd.DataFrame:
    """Read the named columns in some rows, indexed by their places in the file."""
    index = pd.Index(grid.places[rows], name=grid.unit)
    plain = {j: re.sub(_GUARDED, r"\1", name) for j, name in names.items()}
    names = plain if len({*plain.values()}) == len(names) else names
    columns = [_Column(name, grid.column(j, rows), index) for j, name in names.items()]
    numeric = [column for column in columns if column.is_numeric]
    votes: Counter[str] = Counter()
    for column in numeric:
        votes.update(dict(column.numerals.votes.most_common(1)))
    if decimal is None and len(votes) > 1:
        commas = listing(repr(c.name) for c in numeric if c.numerals.mark(votes, grid.sep) == ",")
        notices.append(
            f"The commas in {commas} were read as decimal marks, though other columns use a "
            "point. To keep those cells as text, set decimal to '.'."
        )
    in_use = {marker for column in numeric for marker in column.markers.values()}
    data = {}
    for column in columns:
        mark = decimal or column.numerals.mark(votes, grid.sep)
        data[column.name] = column.read(mark, decimal is not None, in_use, notices)
    return pd.DataFrame(data, index=index)


class _Column:
    """A column's distinct texts, so that each is judged once, and which of them each row has."""

    def __init__(self, name: str, cells: pa.Array, index: pd.Index) -> None:
        self.name, self._index = name, index
        encoded = pc.dictionary_encode(cells)
        if matches(encoded.dictionary, _GUARDED).any():
            encoded = pc.dictionary_encode(pc.replace_substring_regex(cells, _GUARDED, r"\1"))
        self._texts, self._codes = encoded.dictionary, encoded.indices.to_numpy()
        self._counts = np.bincount(self._codes)
        self._blank = matches(self._texts, "")
        marked = matches(self._texts, missing.MARKER)
        self.markers = {int(i): self._texts[i].as_py() for i in np.flatnonzero(marked)}
        self._present = ~self._blank & ~marked
        self.numerals = Numerals(self._texts, self._counts, ~self._present)
        n_numbers = self._counts[self.numerals.found].sum()
        # The levels -, 0 and + of a designed experiment are not numbers with gaps.
        signs = pc.index(self._texts, "+").as_py() >= 0
        self.is_numeric = n_numbers > self._counts[self._present].sum() / 2 and not signs

    def read(self, mark: str | None, is_given: bool, in_use: set[str], notices: list[str]) -> Any:
        """Give numbers, booleans, dates or text, or else numbers and words side by side."""
        if mark is None and self.is_numeric:
            raise self._ambiguity()
        values = self.numerals.values(mark) if mark else np.full(len(self._texts), np.nan)
        if self.is_numeric:
            for i in np.flatnonzero(matches(self._texts, "(?i)[+-]?inf(inity)?")):
                values[i] = float(self._texts[i].as_py())
        elif mark and not is_given and self.numerals.votes[OTHER[mark]]:
            # Each level of a factor is read as it would be on its own.
            values = np.where(np.isnan(values), self.numerals.values(OTHER[mark]), values)
        if self.numerals.remarks and not np.isnan(values).all():
            notices.append(f"In column {self.name!r}, {' and '.join(self.numerals.remarks)}.")
        is_word = self._present & np.isnan(values)
        words = self._texts.filter(is_word).to_pylist()
        only_words = bool(words) and np.isnan(values).all()
        dates = read_dates(words) if only_words else None
        booleans = only_words and all(word.lower() in _BOOLEANS for word in words)
        typed = self.is_numeric or booleans or (only_words and all(map(is_date, words)))
        absent = self._absent(None if typed else words, in_use, notices)

        if dates is not None:
            position = np.where(is_word, np.cumsum(is_word) - 1, -1)
            return dates.take(position[self._codes], allow_fill=True, fill_value=pd.NaT)
        if booleans:
            truth = matches(self._texts, "(?i)true")[self._codes]
            return pd.arrays.BooleanArray(truth, absent[self._codes]) if absent.any() else truth
        values[self._code_texts(values)] = np.nan
        if (absent | ~np.isnan(values)).all():
            whole = not absent.any() and self.numerals.are_whole(values)
            return (values.astype(np.int64) if whole else values)[self._codes]
        return self._mixed(values, absent)[self._codes]

    def _absent(self, levels: list[str] | None, in_use: set[str], notices: list[str]) -> np.ndarray:
        """Mark the texts that are missing, given the other levels if this is a factor."""
        absent = self._blank.copy()
        for i, marker in self.markers.items():
            absent[i], notable = (
                missing.among_values(marker)
                if levels is None
                else missing.among_words(marker, levels, in_use)
            )
            if notable:
                outcome = (
                    "read as missing. If it is a value, spell it another way"
                    if absent[i]
                    else "kept as a level. If it means missing, leave those cells blank"
                )
                notices.append(
                    f"In column {self.name!r}, {marker!r} ({self._counts[i]:,} of "
                    f"{len(self._codes):,} cells, first in {self._place(i)}) was {outcome}."
                )
        return absent

    def _code_texts(self, values: np.ndarray) -> np.ndarray:
        """Mark the numerals that are codes, and would lose something as numbers."""
        numbers = ~np.isnan(values)
        digits = matches(self._texts, r"\d+")
        # A leading zero marks a code, as do more digits than a float keeps.
        if (digits == numbers).all() or not self.is_numeric:
            padded = digits & (matches(self._texts, r"0\d+") | (values >= 2**53))
            # Among words, 1.1 and 1.10 are two levels.
            merged = not self.is_numeric and pd.Index(values[numbers & ~padded]).has_duplicates
            if padded.any() or merged:
                return numbers if merged else digits
        return np.zeros(len(values), dtype=bool)

    def _mixed(self, values: np.ndarray, absent: np.ndarray) -> np.ndarray:
        """Spell each cell as it would be if alone, so that a later one-row file agrees."""
        cells = self._texts.to_numpy(zero_copy_only=False).astype(object)
        for text, truth in _BOOLEANS.items():
            cells[matches(self._texts, f"(?i){text}")] = str(truth)
        numbers = ~np.isnan(values)
        cells[numbers] = [
            value if self.is_numeric else str(int(value)) if value % 1 == 0 else repr(value)
            for value in values[numbers].tolist()
        ]
        cells[absent] = np.nan
        return cells

    def _place(self, i: int) -> str:
        return f"{self._index.name} {self._index[np.argmax(self._codes == i)]}"

    def _ambiguity(self) -> HeredityError:
        i = int(self.numerals.doubtful.argmax())
        point, comma = (self.numerals.values(mark)[i] for mark in ".,")
        return HeredityError(
            f"Column {self.name!r} has {self._texts[i].as_py()!r} in {self._place(i)}, which is "
            f"{point:g} with a decimal point and {comma:g} with a decimal comma, and the other "
            "numbers do not settle it. Set decimal to '.' or ','."
        )
