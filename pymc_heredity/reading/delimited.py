"""Split text into rows and cells, finding the separator."""

import csv
import io
import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Iterator

from pymc_heredity.errors import HeredityError
from pymc_heredity.reading.grid import Grid, tidy
from pymc_heredity.reading.numerals import is_numeral

# In a tie the rarer character wins: commas also occur in names and numbers.
_SEPARATORS = "\t;|,"
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*\n', re.IGNORECASE)
_MARKUP = re.compile(r'\s*(<(\?xml|!doctype|html|table)|\[?\s*\{\s*"|\[\s*\[)', re.IGNORECASE)
_SAMPLE_LINES = 200


def split(text: str, sep: str | None, header: int | None) -> Grid:
    """Read the rows of a text, from the header's line if that is given."""
    if _MARKUP.match(text):
        raise HeredityError("It holds HTML, XML or JSON. Save the table as CSV or xlsx.")
    text = tidy(text)
    skip = (header or 1) - 1
    if declared := _DECLARATION.match(text):
        sep, skip = sep or declared[1], max(skip, 1)
    # What lies above the header need not even be well quoted.
    if skip:
        text = "".join(text.split("\n", min(skip, len(text)))[skip:])
    sample = list(itertools.islice(_lines(text[:1_000_000]), _SAMPLE_LINES))
    sep = sep or _find_separator(sample)
    quoted = all(line.startswith('"') for line in sample if line.strip())
    if sep != " " and '" ' in text:
        # The csv module allows spaces before an opening quote, but not after a closing one.
        text = re.sub(rf'(?<![{re.escape(sep)}\n"])" +(?={re.escape(sep)}|\n|$)', '"', text)
    return Grid.collect(_records(text, sep, skip), sep, quoted=quoted)


def _lines(text: str) -> Iterator[str]:
    # StringIO would take four bytes for each character.
    return io.TextIOWrapper(io.BytesIO(text.encode()), encoding="utf-8")


def _find_separator(lines: list[str]) -> str:
    lines = [line for line in lines if line.strip()]
    # The commas in a lone column of numbers separate nothing.
    alone = len(lines) > 1 and not set(lines[0]) & set(_SEPARATORS)
    if alone and all(is_numeral(line.strip()) for line in lines[1:]):
        return ";" if any("," in line for line in lines) else ","
    scores = {sep: sum(_fit(lines, sep)) for sep in _SEPARATORS}
    if not any(scores.values()):
        regular, numeric = _fit([line.strip() for line in lines], " ")
        return " " if regular >= 0.5 and numeric else ","
    likely = max(scores, key=scores.__getitem__)
    if _fit(lines, likely)[0] == 1 and not any(_is_prose(line, likely) for line in lines):
        return likely
    # Titles and notes sway those scores, but seldom have the shape of rows below a header.
    votes = _votes(lines)
    sep = max([likely, *_SEPARATORS, " "], key=votes.__getitem__)
    if sep == " ":
        raise HeredityError(
            "Its cells seem to be separated by spaces, so its titles or notes cannot be told from "
            "rows. Delete them, or set sep to 'space' and header to the line of the column names."
        )
    return sep


def _votes(lines: list[str]) -> Counter[str]:
    """Let each row below a header vote for the separators that leave most of its numbers whole."""
    readings: dict[int, dict[str, int]] = defaultdict(dict)
    for sep in _SEPARATORS + " ":
        width, end = 0, 0
        for row in _rows([line.strip(" \n") + "\n" for line in lines], sep):
            text = sep.join(row)
            end += 1 + text.count("\n")
            digits = sum(sum(map(str.isdigit, c)) for c in row[:50] if is_numeral(c.strip()))
            if len(row) != width:
                parts = re.split(f"[{_SEPARATORS}]", text)
                is_data = digits or any(is_numeral(part.strip()) for part in parts)
                width = 0 if is_data or (sep == " " and len(parts) > 1) else len(row)
            elif width > 1 and (digits or sep != " "):
                readings[end][sep] = digits
    votes: Counter[str] = Counter()
    for end, found in readings.items():
        for sep, digits in found.items():
            if digits == max(found.values()):
                # Prose has the right shape by chance, and seldom has numbers.
                votes[sep] += (2 if digits else 1) * (1 if _is_prose(lines[end - 1], sep) else 3)
    return votes


def _is_prose(line: str, sep: str) -> bool:
    return sep == " " or line.count(sep) == line.count(f"{sep} ")


def _rows(lines: list[str], sep: str) -> list[list[str]]:
    try:
        return list(csv.reader(lines, delimiter=sep, skipinitialspace=True))
    except csv.Error:
        return [line.split(sep) for line in lines]


def _fit(lines: list[str], sep: str) -> tuple[float, float]:
    """Give the share of rows of the usual length, and the share of numbers in those rows."""
    rows = _rows(lines, sep)
    counts = Counter(len(row) for row in rows if len(row) > 1)
    if not counts:
        return 0.0, 0.0
    usual = max(counts, key=lambda length: (counts[length], length))
    cells = [cell.strip() for row in rows if len(row) == usual for cell in row[:50]]
    return counts[usual] / len(rows), sum(map(is_numeral, cells)) / len(cells)


def _records(text: str, sep: str, skipped: int) -> Iterator[tuple[int, list[str]]]:
    """Yield each row with the line on which it starts."""
    reader = csv.reader(_lines(text), delimiter=sep, skipinitialspace=True, strict=True)
    line = skipped + 1
    try:
        for row in reader:
            last = skipped + reader.line_num
            if last > line and _has_swallowed_rows(row, sep):
                raise HeredityError(
                    f"A quote opens in line {line} and closes only in line {last}, which would "
                    "join those rows into one. Remove the stray quotes."
                )
            yield line, row
            line = last + 1
    except csv.Error as error:
        fault = "is not closed at the end of its cell"
        if "field limit" in str(error):
            fault = f"is not closed, or a cell has over {csv.field_size_limit():,} characters"
        raise HeredityError(
            f"A quote that opens in line {line} {fault}. Close or remove it; inside a quoted "
            'cell, write a quote as "".'
        ) from None


def _has_swallowed_rows(row: list[str], sep: str) -> bool:
    """Tell two stray quotes from a cell of several lines: the lines would be rows of one shape."""
    lines = [line for line in sep.join(row).split("\n") if line.strip()]
    shapes = [[is_numeral(cell.strip()) for cell in line.split(sep)] for line in lines]
    alike = all(len(shape) == len(row) for shape in shapes)
    return len(row) > 1 and len(lines) > 1 and alike and all(map(any, shapes))
