"""Read the sheets of an OpenDocument workbook.

python-calamine turns error cells into blanks or zeros and does not tell what is merged, and it and
odfpy hold a whole sheet before its size can be checked. So the XML is streamed here.
"""

import datetime
import re
import zipfile
from collections.abc import Iterator
from xml.etree.ElementTree import Element, iterparse

from openpyxl.utils import get_column_letter

from pymc_heredity.errors import HeredityError
from pymc_heredity.reading.grid import UNCALCULATED, spell_cell
from pymc_heredity.reading.packing import LOCKED, check_size
from pymc_heredity.reading.sheet import CELL_BYTES, Merge, Sheet, size_of

_OFFICE, _STYLE, _TABLE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}"
    for name in ("office", "style", "table", "text")
)
_DURATION = re.compile(r"(-?)P(?:(\d+)D)?T?(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?")
_ERROR = re.compile(r"#[^#\s]+[!?]|#N/[AD]|#NV|Err:5\d\d")


def ods_sheets(archive: zipfile.ZipFile) -> list[Sheet]:
    """Read every sheet, since all lie in one stream."""
    manifest = "META-INF/manifest.xml"
    if manifest in archive.namelist() and b"encryption-data" in archive.read(manifest):
        raise HeredityError(LOCKED)
    sheets: list[Sheet] = []
    hidden: set[str | None] = set()
    rows: list[list[str]] = []
    merged: list[Merge] = []
    height = size = 0
    for node in _outer_nodes(archive):
        if node.tag == f"{_STYLE}style":
            if any(part.get(f"{_TABLE}display") == "false" for part in node):
                hidden.add(node.get(f"{_STYLE}name"))
        elif node.tag == f"{_TABLE}table-row":
            row, repeats = _row(node, height, merged), _count(node, f"{_TABLE}number-rows-repeated")
            # A million blank rows often end a sheet, and count only if something follows.
            if row:
                size += (height - len(rows)) * size_of([]) + repeats * size_of(row)
                check_size(size)
                rows += [[]] * (height - len(rows)) + [row] * repeats
            height += repeats
        else:
            visible = node.get(f"{_TABLE}style-name") not in hidden
            sheets.append(Sheet(node.get(f"{_TABLE}name", ""), visible, rows.__iter__, merged.copy))
            rows, merged, height = [], [], 0
        node.clear()
    return sheets


def _outer_nodes(archive: zipfile.ZipFile) -> Iterator[Element]:
    """Yield the styles, rows and sheets, but not the tables within a cell or a text document."""
    depth, is_spreadsheet = 0, False
    with archive.open("content.xml") as source:
        for event, node in iterparse(source, ("start", "end")):
            is_spreadsheet |= node.tag == f"{_OFFICE}spreadsheet"
            if node.tag == f"{_TABLE}table":
                depth += 1 if event == "start" else -1
            wanted = {0: (f"{_STYLE}style", f"{_TABLE}table"), 1: (f"{_TABLE}table-row",)}
            if event == "end" and node.tag in wanted.get(depth, ()):
                yield node
    if not is_spreadsheet:
        raise HeredityError("It is a document, not a workbook. Save the table as CSV or ods.")


def _count(node: Element, attribute: str) -> int:
    if (count := int(node.get(attribute, 1))) < 1:
        raise ValueError(f"a count of {count}")
    return count


def _row(node: Element, i: int, merged: list[Merge]) -> list[str]:
    row: list[str] = []
    j = 0
    for cell in node:
        repeats, text = _count(cell, f"{_TABLE}number-columns-repeated"), _cell(cell)
        if text == UNCALCULATED:
            text += f"={get_column_letter(j + 1)}{i + 1}"
        # What a merged cell covers may keep an old value, which nobody sees.
        if text and cell.tag == f"{_TABLE}table-cell":
            check_size((j + repeats) * CELL_BYTES)
            row += [""] * (j - len(row)) + [text] * repeats
            if (span := _count(cell, f"{_TABLE}number-rows-spanned")) > 1:
                merged += [(column, i, i + span) for column in range(j, j + repeats)]
        j += repeats
    return row


def _cell(cell: Element) -> str:
    kind, paragraphs = cell.get(f"{_OFFICE}value-type"), cell.findall(f"{_TEXT}p")
    shown = "\n".join(map(_shown, paragraphs))
    if f"{_TABLE}formula" in cell.attrib:
        if kind is None and not paragraphs:
            return UNCALCULATED
        # An error is stored as empty text, or as 0.
        if _ERROR.fullmatch(shown):
            return shown
    if kind in ("float", "percentage", "currency"):
        return spell_cell(float(cell.attrib[f"{_OFFICE}value"]))
    if kind == "boolean":
        return str(cell.attrib[f"{_OFFICE}boolean-value"].lower() in ("true", "1"))
    if kind == "date":
        return spell_cell(datetime.datetime.fromisoformat(cell.attrib[f"{_OFFICE}date-value"]))
    if kind == "time" and (found := _DURATION.fullmatch(cell.attrib[f"{_OFFICE}time-value"])):
        days, hours, minutes, seconds = (float(part or 0) for part in found.groups()[1:])
        span = datetime.timedelta(days, seconds, minutes=minutes, hours=hours)
        if found[1] or span.days:
            return str(-span if found[1] else span)
        return str((datetime.datetime.min + span).time())
    return spell_cell(cell.get(f"{_OFFICE}string-value") or shown)


def _shown(node: Element) -> str:
    if node.tag == f"{_TEXT}s":
        return " " * min(_count(node, f"{_TEXT}c"), 100)
    if node.tag == f"{_OFFICE}annotation":
        return ""
    start = {f"{_TEXT}tab": "\t", f"{_TEXT}line-break": "\n"}.get(node.tag, node.text or "")
    return start + "".join(_shown(part) + (part.tail or "") for part in node)
