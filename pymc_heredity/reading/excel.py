"""Read the sheets of xlsx and xls workbooks."""

import io
import re
from collections.abc import Iterator
from functools import cache
from typing import Any

import openpyxl
import xlrd
import xlrd.compdoc
from openpyxl.reader.excel import ExcelReader
from openpyxl.styles.numbers import is_timedelta_format
from openpyxl.utils import range_boundaries
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_excel
from openpyxl.utils.escape import unescape

from pymc_heredity.errors import HeredityError
from pymc_heredity.reading.grid import UNCALCULATED, spell_cell
from pymc_heredity.reading.packing import LOCKED
from pymc_heredity.reading.sheet import Merge, Sheet

_MERGED = re.compile(rb"mergeCell\s[^>]*?ref=[\"']([A-Z]+\d+:[A-Z]+\d+)")
_PLACE = re.compile(rb"<(?:\w+:)?(?:row|c)\s[^>]*?\br=[\"']([A-Z]*)(\d+)")


def xlsx_sheets(raw: bytes) -> list[Sheet]:
    """List the sheets of an xlsx workbook."""
    reader = ExcelReader(io.BytesIO(raw), read_only=True, data_only=True)
    reader.read()
    # openpyxl passes over a sheet whose part is lost, and another would be read in its place.
    for entry, _ in reader.parser.find_sheets():
        if entry.name not in reader.wb.sheetnames:
            raise ValueError(f"the sheet {entry.name!r} is lost")
    return [_xlsx_sheet(raw, page) for page in reader.wb.worksheets]


def _xlsx_sheet(raw: bytes, page: Any) -> Sheet:
    # Some programs declare a size that is wrong, and openpyxl would stop there.
    page.reset_dimensions()

    # openpyxl tells neither whether there are formulas nor, read-only, what is merged.
    @cache
    def xml() -> bytes:
        with page._get_source() as source:  # noqa: SLF001
            return _in_order(source.read())

    def cells() -> Iterator[list[str]]:
        for row in page.iter_rows(values_only=True):
            yield [spell_cell(_unescape(v) if isinstance(v, str) else v) for v in row]

    def merged() -> Iterator[Merge]:
        for area in _MERGED.findall(xml()):
            left, top, _, bottom = range_boundaries(area.decode())
            yield left - 1, top - 1, bottom

    def mark_formulas(rows: list[list[str]], notices: list[str]) -> None:
        if re.search(rb"<(\w+:)?f[ >/]", xml()):
            formulas = openpyxl.load_workbook(io.BytesIO(raw), read_only=True)[page.title]
            _mark_uncalculated(rows, page, formulas, notices)

    return Sheet(page.title, page.sheet_state == "visible", cells, merged, mark_formulas)


def _unescape(text: str) -> str:
    if "_x" not in text:
        return text
    # A character such as an emoji is escaped as two halves, which openpyxl leaves apart.
    return unescape(text).encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def _in_order(xml: bytes) -> bytes:
    """Refuse rows and cells that are out of order, which openpyxl drops in silence."""
    last = (0, 0, b"")
    for found in _PLACE.finditer(xml):
        if (place := (int(found[2]), len(found[1]), found[1])) < last:
            raise ValueError(f"the cells of row {place[0]} are out of order")
        last = place
    return xml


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


def xls_sheets(raw: bytes) -> list[Sheet]:
    """List the sheets of an xls workbook."""
    _refuse_circle(raw)
    try:
        # Merged cells come only with the formatting, and remarks would go to stdout.
        book = xlrd.open_workbook(
            file_contents=raw, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
        )
    except xlrd.XLRDError as error:
        # An xlsx file with a password is wrapped in the container that xls uses.
        if "encrypted" in str(error) or "EncryptedPackage".encode("utf-16-le") in raw:
            raise HeredityError(LOCKED) from error
        raise
    return [_xls_sheet(page) for page in book.sheets()]


def _refuse_circle(raw: bytes) -> None:
    """Follow the sectors of a small workbook, since xlrd would go round a circle for ever."""
    container = xlrd.compdoc.CompDoc(raw, logfile=io.StringIO())
    for entry in container.dirlist:
        if entry.name.lower() in ("workbook", "book") and (
            entry.tot_size < container.min_size_std_stream
        ):
            sector = entry.first_SID
            for _ in container.SSAT:
                sector = container.SSAT[sector] if sector >= 0 else sector
            if sector >= 0:
                raise ValueError("its sectors run in a circle")


def _xls_sheet(page: Any) -> Sheet:
    return Sheet(
        page.name,
        page.visibility == 0,
        lambda: ([spell_cell(_xls_value(c, page.book)) for c in row] for row in page.get_rows()),
        lambda: ((left, top, end) for top, end, left, _ in page.merged_cells),
    )


def _xls_value(cell: Any, book: Any) -> Any:
    if cell.ctype == xlrd.XL_CELL_BOOLEAN:
        return bool(cell.value)
    if cell.ctype == xlrd.XL_CELL_ERROR:
        return xlrd.error_text_from_code.get(cell.value, "#VALUE!")
    if cell.ctype != xlrd.XL_CELL_DATE:
        return cell.value
    style = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
    epoch = MAC_EPOCH if book.datemode else WINDOWS_EPOCH
    try:
        return from_excel(cell.value, epoch, timedelta=is_timedelta_format(style))
    except (OverflowError, ValueError):
        return "#VALUE!"
