"""Find the table in a grid: its header, its rows, and what merely surrounds it."""

import re
from collections import Counter
from collections.abc import Iterable

import numpy as np
import pyarrow.compute as pc

from pymc_heredity.errors import HeredityError, listing
from pymc_heredity.reading.dates import is_date
from pymc_heredity.reading.grid import UNCALCULATED, Grid, matches, tidy
from pymc_heredity.reading.missing import is_marker
from pymc_heredity.reading.numerals import is_numeral

_SAMPLE_ROWS = 200
_NOTE = re.compile(r"(?i)(sources?|notes?)\b.+|[#*©`].*|[^:]+:( .*)?|\(\d+ rows?.*\)")


def tidy_name(name: str) -> str:
    """Spell a column's name as it would be typed, on one line."""
    return " ".join(tidy(name).split())


def refuse_repeats(names: Iterable[str], where: str) -> None:
    """Raise an error if two columns share a name."""
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise HeredityError(
            f"{where} has several columns named {listing(map(repr, repeated))}. Rename them."
        )


def find_table(
    grid: Grid, header: int | None, notices: list[str]
) -> tuple[dict[int, str], np.ndarray]:
    """Give the name of each column by its position, and the rows of data."""
    if header is not None and (len(grid) == 0 or grid.places[0] != header):
        raise HeredityError(
            f"There is nothing in {grid.unit} {header}. Set header to the number of the "
            f"{grid.unit} with the column names, counting from 1."
        )
    if len(grid) == 0:
        raise HeredityError("It is empty.")
    sample = [grid.row(i) for i in range(min(len(grid), _SAMPLE_ROWS))]
    top = 0 if header else _find_header(grid, sample, notices)
    names = [tidy_name(cell) for cell in sample[top]]
    # NumPy writes its header as a comment.
    names[0] = re.sub(r"^# (?=\S+$)", "", names[0])
    if any(name.startswith(UNCALCULATED) for name in names):
        raise HeredityError(f"The header, {grid.place(top)}, has formulas with no saved result.")
    refuse_repeats(filter(None, names), f"The header, {grid.place(top)},")

    first = top + 1
    if _is_second_header(sample[first:]):
        notices.append(f"Skipped {grid.show(first)}, which looks like units or descriptions.")
        first += 1
    end = _find_end(grid, first, names)
    if end < len(grid):
        notices.append(f"Skipped the notes below the table, from {grid.show(end)}.")
    rows = _without_repeated_headers(grid, top, np.arange(first, end), notices)
    if len(rows) == 0:
        raise HeredityError(f"It has no rows of data below the header, {grid.show(top)}.")
    if _lacks_name_for_row_names(grid, names, rows):
        names.insert(0, "")
    _refuse_ragged(grid, top, names, rows)
    _leave_out_unnamed(grid, top, names, rows, notices)
    return {j: name for j, name in enumerate(names) if name}, rows


def _filled(row: list[str]) -> list[str]:
    return [cell for cell in row if cell]


def _is_value(cell: str) -> bool:
    return is_numeral(cell.lstrip("<>")) or is_date(cell) or cell.startswith(UNCALCULATED)


def _is_word(cell: str) -> bool:
    return bool(cell) and not _is_value(cell) and not is_marker(cell)


def _numeric_columns(rows: list[list[str]]) -> set[int]:
    balance: Counter[int] = Counter()
    for row in rows[:20]:
        balance.update({j: _is_value(cell) - _is_word(cell) for j, cell in enumerate(row)})
    return set(+balance)


def _names_over_numbers(rows: list[list[str]]) -> int:
    """Count the first row's words that stand over numbers; none if it has numbers of its own."""
    if not rows or any(map(_is_value, rows[0])):
        return 0
    return sum(_is_word(rows[0][j]) for j in _numeric_columns(rows[1:]) if j < len(rows[0]))


def _find_header(grid: Grid, rows: list[list[str]], notices: list[str]) -> int:
    sizes = [len(_filled(row)) for row in rows]
    # The longest row may be a ragged one.
    width = sorted(sizes)[-2 if len(rows) > 2 else 0]
    # The blank above R's row names counts as a name.
    sizes[0] += len(rows) > 1 and rows[0][0] == "" != rows[1][0] and all(rows[0][1:])
    top = next(i for i, size in enumerate(sizes) if size > width / 2)
    top = _past_details(grid, rows, top, width)
    # Names of groups leave gaps or repeat, above a row that names every column.
    if _names_over_numbers(rows[top + 1 :]) and _is_second_header(rows[top + 1 :]):
        upper, lower = (_filled(row) for row in rows[top : top + 2])
        if len(set(upper)) < len(set(lower)) == len(lower):
            top += 1

    numbers = [cell for cell in rows[top] if _is_value(cell)]
    over_numbers = [rows[top][j] for j in _numeric_columns(rows[top + 1 :]) if j < len(rows[top])]
    if numbers and not any(map(_is_word, over_numbers)):
        raise HeredityError(
            f"It seems to have no header: {grid.show(top)} looks like data. Add the column names "
            f"above the data, or set header to the number of the {grid.unit} that has them."
        )
    if top or numbers:
        above = f", and skipped what is above it, from {grid.show(0)}" if top else ""
        notices.append(
            f"Took the column names from {grid.show(top)}{above}. Set header to choose the "
            f"{grid.unit} yourself."
        )
    return top


def _past_details(grid: Grid, rows: list[list[str]], top: int, width: int) -> int:
    """Move past comments, and pairs such as "Date, 1 May", if a header follows them."""
    titled = top > 0 or _NOTE.fullmatch(_filled(rows[0])[0]) or any(map(_is_value, rows[0]))
    for i in range(top + 1, len(rows)):
        above, size = _filled(rows[i - 1]), len(_filled(rows[i]))
        comment = above[0].startswith("#") and above[0] != "#"
        if not comment and (len(above) > 2 or not _is_word(above[0])):
            break
        set_apart = comment or size > 2 or (grid.after_gap[i] and titled)
        is_header = size >= width and not _filled(rows[i])[0].startswith("# ")
        if set_apart and is_header and _names_over_numbers(rows[i:]):
            return i
    return top


def _is_second_header(rows: list[list[str]]) -> bool:
    """Tell a row of units from a row of data with a stray word, which must stay to be reported."""
    if len(rows) < 2 or any(map(_is_value, rows[0])):
        return False
    if all(re.fullmatch(r"\(.+\)|\[.+\]|:?-{3,}:?", cell) for cell in _filled(rows[0])):
        return True
    levels = {(j, cell) for row in rows[1:] for j, cell in enumerate(row) if _is_word(cell)}
    return _names_over_numbers(rows) > 1 and not levels & set(enumerate(rows[0]))


def _find_end(grid: Grid, first: int, names: list[str]) -> int:
    """Find where the notes below the table start."""
    named = [j for j, name in enumerate(names) if name]
    start = max(first, len(grid) - _SAMPLE_ROWS)
    rows = [grid.row(i) for i in range(start, len(grid))]
    numeric = _numeric_columns(rows)
    end = len(grid)
    for i in range(len(grid) - 1, start, -1):
        row = rows[i - start]
        cells = _filled(row)
        label, j = cells[0], row.index(cells[0])
        short = bool(grid.sep) and len(row) <= named[-1]
        known = any(above[j : j + 1] == [label] for above in rows[: i - start])
        if known or j > named[0] or not _is_word(label):
            break
        if not (len(cells) == 1 < len(named) or len(cells) <= len(named) / 2 or short):
            break
        is_prose = len(cells) == 1 and (j in numeric or len(label.split()) > 3)
        is_prose |= short and len(row) == 1 and _is_phrase(label, len(named))
        is_apart = grid.after_gap[i] and (len(cells) == 1 or j in numeric)
        if _NOTE.fullmatch(label) or is_prose or is_apart:
            end = i
    return end


def _is_phrase(line: str, width: int) -> bool:
    """Tell words with punctuation from a row of data that was typed with another separator."""
    parts = [part.strip() for part in re.split(r"[,;|\t]", line)]
    could_be_row = len(parts) >= width and any(map(_is_value, parts))
    return bool(re.search(r"[,;|\t] ", line)) and not could_be_row


def _without_repeated_headers(
    grid: Grid, top: int, rows: np.ndarray, notices: list[str]
) -> np.ndarray:
    """Leave out the copies of the header that joining files leaves."""
    repeats = rows
    for j, name in enumerate(grid.row(top)):
        repeats = repeats[pc.equal(grid.column(j, repeats), name).to_numpy(zero_copy_only=False)]
    if len(repeats) == 0 or len(_filled(grid.row(top))) == 1:
        return rows
    notices.append(f"Skipped the header's repeats in {listing(map(grid.place, repeats), 3)}.")
    return np.setdiff1d(rows, repeats)


def _are_row_numbers(grid: Grid, j: int, rows: np.ndarray) -> bool:
    cells = grid.column(j, rows)
    if not matches(cells, r"\d{1,9}").all():
        return False
    numbers = pc.cast(cells, "int64").to_numpy()
    return bool(numbers[0] <= 1 and (np.diff(numbers) == 1).all())


def _are_row_names(grid: Grid, j: int, rows: np.ndarray) -> bool:
    cells = grid.column(j, rows)
    fractions = matches(cells, r"|[+-]?\d*[.,]\d+|-?\d+e-\d+")
    return not fractions.any() and len(pc.unique(cells)) == len(rows)


def _lacks_name_for_row_names(grid: Grid, names: list[str], rows: np.ndarray) -> bool:
    """Recognise R's write.table, whose header is one cell short."""
    if not grid.sep or (grid.lengths[rows] != len(names) + 1).any():
        return False
    if matches(grid.column(len(names), rows), "").all():
        return False
    # Unquoted decimal commas also lengthen every row of a comma-separated file.
    if grid.quoted and _are_row_names(grid, 0, rows):
        return grid.sep != "," or not matches(grid.column(len(names), rows), r"\d+").all()
    return grid.sep != "," and _are_row_numbers(grid, 0, rows)


def _refuse_ragged(grid: Grid, top: int, names: list[str], rows: np.ndarray) -> None:
    if not grid.sep:
        return
    width = max(j for j, name in enumerate(names) if name) + 1
    lengths = grid.lengths[rows]
    ragged = lengths < width
    # Separators at the end of a line do no harm, unless a value has been pushed past the header.
    usual = np.bincount(lengths).argmax()
    for j in range(width, lengths.max()):
        suspect = np.flatnonzero((lengths > j) & ((lengths != len(names)) | (lengths != usual)))
        ragged[suspect] |= ~matches(grid.column(j, rows[suspect]), "")
    if ragged.any():
        i = rows[ragged.argmax()]
        others = f" (and {ragged.sum() - 1:,} more lines)" if ragged.sum() > 1 else ""
        raise HeredityError(
            f"The header, {grid.place(top)}, has {width} cells, but {grid.show(i)} has "
            f"{grid.lengths[i]}{others}. Give each line one cell for each column, and quote "
            f"those that contain {grid.sep!r}; or set sep or header, if they were mistaken."
        )


def _leave_out_unnamed(
    grid: Grid, top: int, names: list[str], rows: np.ndarray, notices: list[str]
) -> None:
    """Pass over row names and remarks in the margin, but refuse data that have no name."""
    first = next(j for j, name in enumerate(names) if name)
    for j in range(grid.lengths[rows].max()):
        if j < len(names) and names[j]:
            continue
        filled = ~matches(grid.column(j, rows), "")
        if not filled.any() or (j < first and _are_row_numbers(grid, j, rows)):
            continue
        if j < first and _are_row_names(grid, j, rows):
            notices.append(f"Column {j + 1} has no name, and was left out as the rows' names.")
        elif filled.mean() > 0.5:
            raise HeredityError(
                f"Column {j + 1} has values but no name in {grid.show(top)}. Name it, or set "
                f"header to the number of the {grid.unit} with the column names."
            )
        else:
            i = rows[filled.argmax()]
            notices.append(
                f"Column {j + 1} has no name, and was left out; it has {grid.row(i)[j]!r} in "
                f"{grid.place(i)}."
            )
