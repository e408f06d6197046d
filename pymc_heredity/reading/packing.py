"""Take a table out of its compression, and refuse what would expand without bound."""

import bz2
import copy
import gzip
import io
import lzma
import re
import sys
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import IO

from pymc_heredity.errors import HeredityError, listing

MOST_BYTES = 512 * 2**20
ZIP = (b"PK\x03\x04", b"PK\x05\x06")
LOCKED = "It is protected by a password. Save a copy without one."
_STREAMS = {"gzip": rb"\x1f\x8b", "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", "xz": rb"\xfd7zXZ"}
_NOT_PADDING = re.compile(rb"[^\0]")
_CHUNK = 2**20
_HIDDEN = re.compile(r"(?i)(^|/)(\.[^./]|~\$|__MACOSX/|thumbs\.db$|desktop\.ini$)|/$")
_DOCUMENT = re.compile(
    r"(?i)(^|/)(readme|licen[cs]e)(\.txt)?$|\.(md|pdf|docx?|html?|json|png|jpe?g)$"
)


def unpack(raw: bytes, notices: list[str]) -> bytes:
    """Give the one file that is compressed in `raw`, or else `raw` itself."""
    if kind := _packing(raw):
        with _damage(f"{kind} file"):
            raw = _only_member(raw, notices) if kind == "zip" else _inflate(raw, kind)
    if raw[257:265] in (b"ustar\x0000", b"ustar  \0"):
        raise HeredityError("It is a tar archive. Unpack it, and give the table itself.")
    if kind and _packing(raw):
        raise HeredityError("It holds another archive. Unpack it, and give the table itself.")
    return raw


def open_workbook_zip(raw: bytes) -> zipfile.ZipFile:
    """Open an xlsx or ods file, once it is known that its parts are safe to read whole."""
    archive = zipfile.ZipFile(io.BytesIO(raw))
    _check_members(archive, archive.infolist())
    return archive


def check_size(n_bytes: int) -> None:
    """Raise an error if a file has expanded past the limit."""
    if n_bytes > MOST_BYTES:
        raise HeredityError(
            f"It expands to more than the limit of {MOST_BYTES / 2**20:g} MiB. If it really is "
            "so large, unpack it or save it as plain CSV or Parquet."
        )


@contextmanager
def _damage(kind: str) -> Iterator[None]:
    try:
        yield
    except HeredityError:
        raise
    except (
        *(zipfile.BadZipFile, zlib.error, lzma.LZMAError),
        *(OSError, EOFError, ValueError, OverflowError, NotImplementedError),
    ) as error:
        raise HeredityError(
            f"It is a damaged {kind} ({str(error) or 'it ends too soon'}). Copy or save it again."
        ) from error


def _packing(raw: bytes) -> str | None:
    if not raw.startswith(ZIP):
        return next((kind for kind, mark in _STREAMS.items() if re.match(mark, raw)), None)
    with _damage("workbook or zip file"):
        names = set(zipfile.ZipFile(io.BytesIO(raw)).namelist())
    # LibreOffice locks a workbook by putting it whole into one part.
    if {"mimetype", "encrypted-package"} <= names:
        raise HeredityError(LOCKED)
    return None if names & {"[Content_Types].xml", "content.xml"} else "zip"


def _measure(chunks: Iterable[bytes], size: int = 0) -> int:
    """Add up bytes without keeping them, so that a refusal takes little memory."""
    for chunk in chunks:
        check_size(size := size + len(chunk))
    return size


def _chunks(stream: IO[bytes] | gzip.GzipFile) -> Iterator[bytes]:
    with stream:
        while chunk := stream.read(_CHUNK):
            yield chunk


def _expand(raw: bytes, kind: str) -> Iterator[bytes]:
    source = io.BytesIO(raw)
    if kind == "gzip":
        yield from _chunks(gzip.GzipFile(fileobj=source))
        return
    # bz2.open and lzma.open take a damaged later stream for the end, and would lose its rows.
    while start := _NOT_PADDING.search(raw, source.tell()):
        source.seek(start.start())
        stream = bz2.BZ2Decompressor() if kind == "bzip2" else lzma.LZMADecompressor()
        while not stream.eof:
            data = source.read(2**14) if stream.needs_input else b""
            if stream.needs_input and not data:
                raise EOFError
            yield stream.decompress(data, _CHUNK)
        source.seek(-len(stream.unused_data), io.SEEK_CUR)


def _inflate(raw: bytes, kind: str) -> bytes:
    _measure(_expand(raw, kind))
    return b"".join(_expand(raw, kind))


def _check_members(archive: zipfile.ZipFile, members: list[zipfile.ZipInfo]) -> None:
    check_size(sum(member.file_size for member in members))
    size = 0
    for member in map(copy.copy, members):
        if member.flag_bits & 1:
            raise HeredityError(LOCKED)
        # zipfile expands the other methods in steps of unlimited size, or not at all.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise HeredityError("It is zipped by a method other than Deflate. Unpack it first.")
        # zipfile would stop counting at the declared size, which may be false.
        member.file_size = sys.maxsize
        size = _measure(_chunks(archive.open(member)), size)


def _only_member(raw: bytes, notices: list[str]) -> bytes:
    archive = zipfile.ZipFile(io.BytesIO(raw))
    files = [member for member in archive.infolist() if not _HIDDEN.search(member.filename)]
    tables = [member for member in files if not _DOCUMENT.search(member.filename)]
    if not tables:
        raise HeredityError("It is a zip archive with no table in it. Give the table itself.")
    if len(tables) > 1:
        raise HeredityError(
            f"It holds several files: {listing(repr(table.filename) for table in tables)}. "
            "Unpack it, and give one of them."
        )
    if others := listing(repr(member.filename) for member in files if member is not tables[0]):
        notices.append(f"Read {tables[0].filename!r}, not {others}.")
    _check_members(archive, tables)
    return archive.read(tables[0])
