"""Read one sheet of an xlsx, xls or ods workbook."""

import warnings

from pymc_heredity.errors import HeredityError, listing, suggestion
from pymc_heredity.reading.excel import xls_sheets, xlsx_sheets
from pymc_heredity.reading.grid import Grid, tidy
from pymc_heredity.reading.numerals import is_numeral
from pymc_heredity.reading.ods import ods_sheets
from pymc_heredity.reading.packing import ZIP, check_size, open_workbook_zip
from pymc_heredity.reading.sheet import CELL_BYTES, Sheet

WORKBOOK = (*ZIP, b"\xd0\xcf\x11\xe0")
_SAMPLE_ROWS = 200


def read_sheet(raw: bytes, sheet: str | int | None, header: int | None, notices: list[str]) -> Grid:
    """Read the given sheet, or else the only one that holds a table."""
    try:
        with warnings.catch_warnings():
            # These are about styles and extensions that would be lost on saving.
            warnings.filterwarnings("ignore", module="openpyxl")
            pages = _sheets(raw)
            if not pages:
                raise HeredityError(
                    "It has no sheet of cells, or is in Strict Open XML. Save it as plain xlsx."
                )
            page = _only_table(pages, notices) if sheet is None else _named(pages, sheet)
            rows = page.rows()
            if page.mark_formulas:
                page.mark_formulas(rows, notices)
            for merge in page.merged():
                _fill_down(rows, *merge)
    except (HeredityError, MemoryError):
        raise
    except Exception as error:  # Damage surfaces as almost any error of the libraries.
        cause = str(error) or "its parts do not agree"
        raise HeredityError(
            f"It is a damaged workbook, or another kind of document ({cause}). Save the table "
            "again as xlsx or CSV."
        ) from error
    return Grid.collect((i, row) for i, row in enumerate(rows, 1) if i >= (header or 1))


def _sheets(raw: bytes) -> list[Sheet]:
    if not raw.startswith(ZIP):
        return xls_sheets(raw)
    archive = open_workbook_zip(raw)
    return xlsx_sheets(raw) if "[Content_Types].xml" in archive.namelist() else ods_sheets(archive)


def _named(pages: list[Sheet], sheet: str | int) -> Sheet:
    names = [tidy(page.title).strip() for page in pages]
    wanted = tidy(str(sheet)).strip()
    if isinstance(sheet, str) and wanted in names:
        return pages[names.index(wanted)]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return pages[int(wanted) - 1]
    raise HeredityError(f"It has no sheet {sheet!r}. {suggestion(wanted, names)}")


def _only_table(pages: list[Sheet], notices: list[str]) -> Sheet:
    visible = {page.title: page for page in pages if page.visible}
    if len(visible) == 1:
        return next(iter(visible.values()))
    samples = {name: page.rows(_SAMPLE_ROWS) for name, page in visible.items()}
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
    return visible[tables[0]] if tables else pages[0]


def _holds_table(rows: list[list[str]]) -> bool:
    wide = [row for row in rows if sum(map(bool, row)) > 1]
    return any(is_numeral(cell) for row in wide[1:] for cell in row)


def _fill_down(rows: list[list[str]], j: int, top: int, end: int) -> None:
    """Give each row the value of a cell that was merged over several, as a block's label is."""
    if top < len(rows) and j < len(rows[top]):
        check_size((min(end, len(rows)) - top) * (CELL_BYTES * j + len(rows[top][j])))
        for i in range(top + 1, min(end, len(rows))):
            # Repeated rows of an ods file are one list, so this makes a new one.
            if any(row := rows[i]):
                rows[i] = [*row[:j], *[""] * (j - len(row)), rows[top][j], *row[j + 1 :]]
