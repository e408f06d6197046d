"""The cells of a text file or a sheet, as text, before anything is made of them."""

import datetime
import itertools
import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

# Starts a cell whose formula has no saved result. No file's own text reaches a grid with it.
UNCALCULATED = "\0"
_SPACES = re.compile("[\xa0\u2000-\u200a\u202f\u3000]")
_INVISIBLE = re.compile("[\xad\u200b\u200e\u200f\u2060\ufeff]")
_STORED_FRACTION = re.compile(r"-?\d+e-\d+")


def tidy(text: str) -> str:
    """Spell text that looks the same in the same way."""
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", _SPACES.sub(" ", _INVISIBLE.sub("", text)))


def spell_stored(number: float) -> str:
    """Spell a sheet's number exactly and with no decimal mark, which could be misread."""
    if number % 1 == 0:
        return str(int(number))
    sign, digits, exponent = Decimal(repr(number)).as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"


def spell_cell(value: Any) -> str:
    """Spell a sheet's value of any type."""
    if value is None:
        return ""
    if isinstance(value, float) and math.isfinite(value):
        return spell_stored(value)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    if isinstance(value, str):
        return tidy(value).replace("\0", "").replace("\r\n", "\n")
    return str(value)


def matches(texts: pa.Array, pattern: str) -> np.ndarray:
    """Mark the texts that match a pattern in full."""
    return pc.match_substring_regex(texts, f"^(?:{pattern})$").to_numpy(zero_copy_only=False)


@dataclass(frozen=True)
class Grid:
    """Rows of trimmed cells, of any lengths, with the blank rows left out.

    Attributes
    ----------
    cells : pyarrow.Array
        Every cell, row after row, and then one blank that stands for those a short row lacks.
    starts, lengths : numpy.ndarray
        Where each row lies in `cells`.
    places : numpy.ndarray
        Each row's number in the file.
    after_gap : numpy.ndarray
        Whether a blank row came just before.
    sep : str or None
        The separator of a text file; a sheet has none.
    quoted : bool
        Whether the lines start with a quoted cell, as R writes row names.
    """

    cells: pa.Array
    starts: np.ndarray
    lengths: np.ndarray
    places: np.ndarray
    after_gap: np.ndarray
    sep: str | None
    quoted: bool

    @classmethod
    def collect(
        cls, rows: Iterable[tuple[int, list[str]]], sep: str | None = None, *, quoted: bool = False
    ) -> "Grid":
        """Gather numbered rows, in batches so that few Python strings are alive at once."""
        rows = iter(rows)
        parts: list[pa.Array] = []
        places: list[int] = []
        counts: list[int] = []
        while batch := list(itertools.islice(rows, 256)):
            places += [place for place, _ in batch]
            counts += [len(row) for _, row in batch]
            flat = list(itertools.chain.from_iterable(row for _, row in batch))
            parts.append(pc.utf8_trim_whitespace(pa.array(flat, pa.large_string())))
        cells = pa.concat_arrays([*parts, pa.array([""], pa.large_string())])
        lengths = np.array(counts, dtype=int)
        starts = np.cumsum(lengths) - lengths
        filled = pc.not_equal(cells, "").to_numpy(zero_copy_only=False)
        kept = np.flatnonzero(np.logical_or.reduceat(filled, starts) & (lengths > 0))
        after_gap = np.diff(kept, prepend=-1) > 1
        numbers = np.array(places, dtype=int)[kept]
        return cls(cells, starts[kept], lengths[kept], numbers, after_gap, sep, quoted)

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def unit(self) -> str:
        """What the file's rows are called."""
        return "line" if self.sep else "row"

    def place(self, i: int) -> str:
        """Name a row for a message."""
        return f"{self.unit} {self.places[i]}"

    def row(self, i: int) -> list[str]:
        """Give a row as a person would read it."""
        cells = self.cells.slice(self.starts[i], self.lengths[i]).to_pylist()
        if self.sep:
            return cells
        return [repr(float(c)) if _STORED_FRACTION.fullmatch(c) else c for c in cells]

    def show(self, i: int) -> str:
        """Name a row and quote its start."""
        text = ", ".join(cell.lstrip(UNCALCULATED) for cell in self.row(i) if cell)
        return f"{self.place(i)} ({text if len(text) <= 50 else text[:47] + '...'!r})"

    def column(self, j: int, rows: np.ndarray) -> pa.Array:
        """Give a column's cells in some rows."""
        blank = len(self.cells) - 1
        return self.cells.take(np.where(j < self.lengths[rows], self.starts[rows] + j, blank))
