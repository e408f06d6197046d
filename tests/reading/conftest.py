import io
import warnings
import zipfile

import openpyxl
import pytest

import pymc_heredity as ph


@pytest.fixture
def read(tmp_path):
    """Save text, bytes, rows or a workbook and read it, expecting just the given notices."""

    def read(content, *notices, name="data.csv", **options):
        path = tmp_path / name
        if isinstance(content, list):
            content = workbook(Sheet=content)
        if isinstance(content, openpyxl.Workbook):
            content.save(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ph.HeredityWarning)
            frame = ph.read_table(path, **options)
        messages = [str(warning.message) for warning in caught]
        assert len(messages) == len(notices), messages
        for notice, message in zip(notices, messages, strict=True):
            assert notice in message
        return frame

    return read


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(row)
    return book


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(content := io.BytesIO(), "w", method) as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


def parts(book):
    """Give the files within an xlsx workbook."""
    book.save(content := io.BytesIO())
    with zipfile.ZipFile(content) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def values(frame):
    """Give the columns as lists, with None where missing."""
    return frame.astype(object).where(frame.notna(), None).to_dict("list")
