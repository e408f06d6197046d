"""Read one sheet of an xlsx workbook."""

import datetime
import io
import math
import re
import warnings
from typing import Any

import openpyxl
from openpyxl.utils import range_boundaries
from openpyxl.utils.escape import unescape

from pymc_heredity.errors import HeredityError, listing, suggestion
from pymc_heredity.reading.grid import UNCALCULATED, Grid, spell_stored, tidy
from pymc_heredity.reading.numerals import is_numeral

_MERGED = re.compile(rb"mergeCell ref=\"([A-Z]+\d+:[A-Z]+\d+)\"")
_SAMPLE_ROWS = 200


def read_sheet(raw: bytes, sheet: str | int | None, header: int | None, notices: list[str]) -> Grid:
    """Read the given sheet, or else the only one that holds a table."""
    try:
        with warnings.catch_warnings():
            # These are about styles and extensions that would be lost on saving.
            warnings.filterwarnings("ignore", module="openpyxl")
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            page = _only_table(book, notices) if sheet is None else _named(book, sheet)
            rows = _rows(page)
            # openpyxl tells neither whether there are formulas nor, read-only, what is merged.
            with page._get_source() as source:  # noqa: SLF001
                xml = source.read()
            if re.search(rb"<(\w+:)?f[ >/]", xml):
                formulas = openpyxl.load_workbook(io.BytesIO(raw), read_only=True)[page.title]
                _mark_uncalculated(rows, page, formulas, notices)
    except (HeredityError, MemoryError):
        raise
    except Exception as error:  # Damage surfaces as almost any error of zipfile, XML or openpyxl.
        raise HeredityError(
            f"It is a damaged workbook, or another kind of zip archive ({error}). Unpack it, or "
            "save it again as xlsx or CSV."
        ) from error
    for merged in _MERGED.findall(xml):
        _fill_down(rows, merged.decode())
    return Grid.collect((i, row) for i, row in enumerate(rows, 1) if i >= (header or 1))


def _named(book: Any, sheet: str | int) -> Any:
    names = [tidy(page.title).strip() for page in book.worksheets]
    wanted = tidy(str(sheet)).strip()
    if isinstance(sheet, str) and wanted in names:
        return book.worksheets[names.index(wanted)]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return book.worksheets[int(wanted) - 1]
    raise HeredityError(f"It has no sheet {sheet!r}. {suggestion(wanted, names)}")


def _only_table(book: Any, notices: list[str]) -> Any:
    pages = [page for page in book.worksheets if page.sheet_state == "visible"]
    if len(pages) == 1:
        return pages[0]
    samples = {page.title: _rows(page, _SAMPLE_ROWS) for page in pages}
    used = [name for name, rows in samples.items() if any(map(any, rows))]
    tables = [name for name in used if _holds_table(samples[name])] or used
    if len(tables) > 1:
        raise HeredityError(
            f"It has several sheets of data: {listing(map(repr, tables))}. Set sheet to one of "
            "them."
        )
    if len(used) > 1:
        others = listing(repr(name) for name in used if name != tables[0])
        notices.append(f"Read the sheet {tables[0]!r}, not {others}. Set sheet to read another.")
    return book[tables[0]] if tables else book.worksheets[0]


def _holds_table(rows: list[list[str]]) -> bool:
    wide = [row for row in rows if sum(map(bool, row)) > 1]
    return any(is_numeral(cell) for row in wide[1:] for cell in row)


def _rows(page: Any, most: int | None = None) -> list[list[str]]:
    # Some programs declare a size that is wrong, and openpyxl would stop there.
    page.reset_dimensions()
    return [[_text(v) for v in row] for row in page.iter_rows(max_row=most, values_only=True)]


def _text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, float) and math.isfinite(value):
        return spell_stored(value)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    if isinstance(value, str):
        return tidy(unescape(value)).replace("\0", "").replace("\r\n", "\n")
    return str(value)


def _mark_uncalculated(rows: list[list[str]], page: Any, formulas: Any, notices: list[str]) -> None:
    """Mark the formulas with no saved result, which would otherwise pass for blanks."""
    formulas.reset_dimensions()
    results = []
    for row, saved, written in zip(rows, page.iter_rows(), formulas.iter_rows(), strict=True):
        for j, cell in enumerate(written):
            if cell.data_type == "f":
                # A formula that gave empty text has no value either, but it has a type.
                if saved[j].value is None and saved[j].data_type == "n":
                    row[j] = f"{UNCALCULATED}={cell.coordinate}"
                results.append(row[j])
    if set(results) == {"0"}:
        notices.append(
            "Every formula in the sheet has the saved result 0, which some programs write in "
            "place of calculating. If that is wrong, recalculate the workbook and save it."
        )


def _fill_down(rows: list[list[str]], merged: str) -> None:
    """Give each row the value of a cell that was merged over several, as a block's label is."""
    left, top, _, bottom = range_boundaries(merged)
    if top <= len(rows) and left <= len(rows[top - 1]):
        for row in rows[top:bottom]:
            if any(row):
                row += [""] * (left - len(row))
                row[left - 1] = rows[top - 1][left - 1]
