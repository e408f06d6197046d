"""Open a file and hand it to the reader for what it holds."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from pymc_heredity.errors import HeredityError, check_choice, check_count, warn
from pymc_heredity.reading.columns import build_frame
from pymc_heredity.reading.decoding import decode
from pymc_heredity.reading.delimited import split
from pymc_heredity.reading.grid import UNCALCULATED, Grid
from pymc_heredity.reading.layout import find_table
from pymc_heredity.reading.packing import unpack
from pymc_heredity.reading.parquet import read_parquet
from pymc_heredity.reading.totals import count_totals, note_subtotals
from pymc_heredity.reading.workbook import WORKBOOK, read_sheet

_UNREADABLE = {
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    b"7z\xbc\xaf": "a 7z archive",
    b"Rar!\x1a\x07": "a RAR archive",
    b"%PDF-": "a PDF document",
    b"\x89HDF": "an HDF5 or netCDF file, such as a saved result",
}
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx, xls, ods or Parquet file, as people save them.

    The format is told from the contents, and so is every option that is not given.

    Parameters
    ----------
    path : str or path-like
        A local file, which may be compressed with gzip, bzip2 or xz, or be alone in a zip.
    sheet : str or int, optional
        A workbook's sheet, by name or by position from 1. Needed if several hold tables.
    encoding : str, optional
        The encoding of a text file that has no byte-order mark, such as ``"cp1250"``.
    sep : str, optional
        The character between the cells of a text file, or ``"tab"`` or ``"space"``.
    decimal : {".", ","}, optional
        The decimal mark of numbers written as text. The other one may mark thousands.
    header : int, optional
        The line or row that has the column names, counting from 1.

    Returns
    -------
    pandas.DataFrame
        Indexed by ``line`` for a text file and by ``row`` otherwise, so that later messages
        point into the file.

    Raises
    ------
    HeredityError
        If the file is unreadable or malformed, or could be read as different numbers.

    Warns
    -----
    HeredityWarning
        For what was skipped, such as a title, or decided, such as a code page.
    """
    return read_with_notices(path, sheet, encoding, sep, decimal, header)[0]


def read_with_notices(
    path: str | os.PathLike[str],
    sheet: str | int | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
) -> tuple[pd.DataFrame, list[str]]:
    """Do the work of `read_table`, and give the text of its warnings too."""
    if not isinstance(path, str | os.PathLike):
        raise HeredityError(f"path must be the name of a file, not {type(path).__name__}.")
    if sheet is not None and not isinstance(sheet, str):
        sheet = check_count("sheet", sheet)
    encoding = None if encoding is None else _check_encoding(encoding)
    sep = None if sep is None else _check_separator(sep)
    decimal = None if decimal is None else check_choice("decimal", decimal, (".", ","))
    header = None if header is None else check_count("header", header)

    notices: list[str] = []
    try:
        raw = unpack(_read_bytes(path), notices)
        _refuse_unreadable(raw)
        if raw.startswith(b"PAR1") and b"\0" in raw:
            frame = read_parquet(raw)
            unused = {"sheet": sheet, "encoding": encoding, "sep": sep}
            unused |= {"decimal": decimal, "header": header}
        elif raw.startswith(WORKBOOK):
            frame = _to_frame(read_sheet(raw, sheet, header, notices), header, decimal, notices)
            unused = {"encoding": encoding, "sep": sep}
        else:
            grid = split(decode(raw, encoding, notices), sep, header)
            frame = _to_frame(grid, header, decimal, notices)
            unused = {"sheet": sheet}
    except HeredityError as error:
        raise HeredityError(f"Cannot read {os.fspath(path)!r}. {error}") from error.__cause__
    if ignored := [name for name, value in unused.items() if value is not None]:
        notices.append(f"Ignored {' and '.join(ignored)}, which this kind of file does not need.")
    notices = [f"{Path(path).name}: {notice}" for notice in notices]
    for notice in notices:
        warn(notice)
    return frame, notices


def _check_encoding(encoding: str) -> str:
    try:
        b"abcd".decode(encoding, "replace")
    except (LookupError, TypeError, ValueError):
        raise HeredityError(
            f"encoding must be a name such as 'utf-8', 'cp1252' or 'shift_jis', not {encoding!r}."
        ) from None
    return encoding


def _check_separator(sep: str) -> str:
    character = _SEPARATOR_NAMES.get(sep, sep) if isinstance(sep, str) else ""
    if len(character) != 1 or character in '"\r\n\0':
        raise HeredityError(f"sep must be one character, such as ';', or 'tab', not {sep!r}.")
    return character


def _read_bytes(path: str | os.PathLike[str]) -> bytes:
    if os.path.isdir(name := os.path.expanduser(path)):
        raise HeredityError("It is a folder. Name a file in it.")
    try:
        raw = Path(name).read_bytes()
    except FileNotFoundError:
        remedy = "Download it first." if "://" in name else "Check its name and folder."
        raise HeredityError(f"There is no such file. {remedy}") from None
    except (OSError, ValueError) as error:
        raise HeredityError(f"{getattr(error, 'strerror', None) or error}.") from None
    return raw


def _refuse_unreadable(raw: bytes) -> None:
    if not raw:
        raise HeredityError("It is empty.")
    for signature, kind in _UNREADABLE.items():
        if raw.startswith(signature):
            raise HeredityError(f"It is {kind}. Give a CSV, TSV, workbook or Parquet file.")


def _to_frame(
    grid: Grid, header: int | None, decimal: str | None, notices: list[str]
) -> pd.DataFrame:
    names, rows = find_table(grid, header, notices)
    about_cells: list[str] = []
    frame = build_frame(grid, names, rows, decimal, about_cells)
    if n_totals := count_totals(frame, notices):
        notices.append(f"Skipped the totals below the table, from {grid.show(rows[-n_totals])}.")
        # Their labels and blanks had a say in the columns' types.
        rows, about_cells = rows[:-n_totals], []
        frame = build_frame(grid, names, rows, decimal, about_cells)
    note_subtotals(frame, notices)
    if grid.sep is None:
        _refuse_uncalculated(grid, names, rows)
    notices += about_cells
    return frame


def _refuse_uncalculated(grid: Grid, names: dict[int, str], rows: np.ndarray) -> None:
    for j, name in names.items():
        cells = grid.column(j, rows)
        if found := cells.filter(pc.starts_with(cells, UNCALCULATED)).to_pylist():
            raise HeredityError(
                f"Column {name!r} has a formula with no saved result in cell {found[0][2:]}. "
                "Open the workbook in a spreadsheet program and save it, which calculates them."
            )
