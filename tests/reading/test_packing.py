"""Compressed files, and the limit on their expansion."""

import bz2
import gzip
import lzma
import struct
import tarfile
import tracemalloc
import zipfile
import zlib

import pytest

import pymc_heredity as ph
from pymc_heredity.reading import packing
from tests.reading.conftest import parts, values, workbook, zipped

TEXT = b"g;y\na;1,5\nb;2\n"
EXPECTED = {"g": ["a", "b"], "y": [1.5, 2]}
BOOK = parts(workbook(Sheet=[["g", "y"], ["a", 1.5], ["b", 2]]))
PACKERS = {
    "gzip": gzip.compress,
    "bzip2": lambda raw: bz2.compress(raw, 1),
    "xz": lambda raw: lzma.compress(raw, preset=0),
    "zip": lambda raw: zipped({"data.csv": raw}),
}


def declared(archive, offset, value):
    """Overwrite a field in the directory's entry for the last member."""
    at = archive.rindex(b"PK\x01\x02") + offset
    return archive[:at] + value + archive[at + len(value) :]


@pytest.mark.parametrize("kind", PACKERS)
def test_each_compression(read, kind):
    pack = PACKERS[kind]
    assert values(read(pack(TEXT))) == values(read(pack(zipped(BOOK)))) == EXPECTED
    for content, message in [
        (pack(b""), "It is empty"),
        (pack(TEXT)[:-9], f"damaged .*{kind}"),
        (pack(gzip.compress(TEXT)), "another archive"),
        (pack(zipped({"data.csv": TEXT})), "another archive"),
        (pack(tarfile.TarInfo("data.csv").tobuf()), "tar archive"),
    ]:
        with pytest.raises(ph.HeredityError, match=message):
            read(content)


@pytest.mark.parametrize("kind", ["gzip", "bzip2", "xz"])
def test_joined_streams_are_read_whole_or_refused(read, kind):
    first, second = PACKERS[kind](TEXT[:10]), PACKERS[kind](TEXT[10:])
    assert values(read(first + second)) == values(read(first + second + bytes(8))) == EXPECTED
    with pytest.raises(ph.HeredityError, match="damaged"):
        read(first + b"??" + second[2:])


def test_what_surrounds_the_table_in_a_zip(read):
    members = {"a/": "", "a/data.csv": TEXT, "__MACOSX/a/data.csv": "", "a/.DS_Store": ""}
    assert values(read(zipped(members))) == EXPECTED
    assert values(read(zipped(members | {"README.txt": ""}), "not 'README.txt'")) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (zipped({"a.csv": TEXT, "b.txt": TEXT}), "several files: 'a.csv', 'b.txt'"),
        (zipped({}), "no table"),
        (declared(zipped({"a.csv": TEXT}), 8, b"\1"), "password"),
        (zipped({"a.csv": TEXT}, zipfile.ZIP_STORED).replace(b"1,5", b"7,5"), "damaged zip"),
        (zipped({"a.csv": TEXT}, zipfile.ZIP_BZIP2), "other than Deflate"),
    ],
    ids=["several", "none", "password", "checksum", "method"],
)
def test_zips_that_are_refused(read, content, message):
    with pytest.raises(ph.HeredityError, match=message):
        read(content)


def understated(members):
    return declared(declared(zipped(members), 24, bytes(4)), 16, struct.pack("<I", zlib.crc32(b"")))


LARGE = {
    **PACKERS,
    "xlsx": lambda raw: zipped(BOOK | {"more": raw}),
    "understated zip": lambda raw: understated({"data.csv": raw}),
    "understated xlsx": lambda raw: understated(BOOK | {"more": raw}),
    "understated ods": lambda raw: understated({"content.xml": raw}),
}


@pytest.mark.parametrize("kind", LARGE)
def test_expansion_is_refused_in_little_memory(read, monkeypatch, kind):
    monkeypatch.setattr(packing, "MOST_BYTES", 16 * 2**20)
    content = LARGE[kind](bytes(20 * 2**20))
    read(TEXT)  # Imports take memory too.
    tracemalloc.start()
    try:
        with pytest.raises(ph.HeredityError, match="limit of 16 MiB"):
            read(content)
        assert tracemalloc.get_traced_memory()[1] < 8 * 2**20
    finally:
        tracemalloc.stop()


def test_a_distant_cell_counts_towards_the_limit(read, monkeypatch):
    monkeypatch.setattr(packing, "MOST_BYTES", 2**20)
    book = workbook(Sheet=[["y"], [1]])
    book["Sheet"]["A1000000"] = 2
    with pytest.raises(ph.HeredityError, match="limit of 1 MiB"):
        read(book)
