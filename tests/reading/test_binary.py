"""Workbooks and Parquet files."""

import datetime
import io
import re
import struct
import zipfile
from decimal import Decimal

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import pymc_heredity as ph
from tests.reading.conftest import parts, values, workbook, zipped

ROWS = [["y", "g"], [1.234, "a"], [-2e-7, "b"], [3, "a"]]
EXPECTED = {"y": [1.234, -2e-7, 3], "g": ["a", "b", "a"]}


def test_a_sheet_gives_what_its_text_would(read):
    day = datetime.datetime(2024, 1, 31)
    sheet = read([["y ", "ok", "day", "code", "n"], [0.1, True, day, "01", "2"], [None, False]])
    text = read("y,ok,day,code,n\n0.1,TRUE,2024-01-31,01,2\n,FALSE,,,\n")
    pd.testing.assert_frame_equal(sheet, text.rename_axis("row"))


def test_rows_are_numbered_as_in_the_sheet(read):
    rows = [["Trial"], [], *([None, *row] for row in ROWS)]
    frame = read(rows, "names from row 3")
    assert (values(frame), frame.index.tolist()) == (EXPECTED, [4, 5, 6])
    assert read(rows, header=3).equals(frame)


def test_a_decimal_comma_leaves_true_numbers_alone(read):
    assert read([["y"], [1.234], ["2,5"]], decimal=",")["y"].tolist() == [1.234, 2.5]


def test_sheets(read):
    notes = workbook(Notes=[["About this file"]], Data=ROWS, Empty=[])
    assert values(read(notes, "sheet 'Data', not 'Notes'")) == EXPECTED
    two = workbook(Old=ROWS[:2], New=ROWS)
    for sheet in ("New", 2, "2"):
        assert values(read(two, sheet=sheet)) == EXPECTED
    with pytest.raises(ph.HeredityError, match=r"'Old', 'New'\. Set sheet"):
        read(two)
    with pytest.raises(ph.HeredityError, match="Did you mean 'New'"):
        read(two, sheet="new")
    with pytest.raises(ph.HeredityError, match="empty"):
        read([])


def test_error_cells_are_missing(read):
    assert values(read([*ROWS, ["#VALUE!", "b"]], "first in row 5"))["y"][-1] is None


def test_formulas(read):
    with pytest.raises(ph.HeredityError, match="no saved result in cell A5"):
        read([*ROWS, ["=A4*2", "b"]])
    assert values(read([*ROWS, ["=SUM(A2:A4)", "Total"]], "totals")) == EXPECTED

    saved, calculated = io.BytesIO(), io.BytesIO()
    workbook(Sheet=[*ROWS, ["=A4*2", "b"]]).save(saved)
    with zipfile.ZipFile(saved) as source, zipfile.ZipFile(calculated, "w") as target:
        for name in source.namelist():
            xml = source.read(name).replace(b"<v />", b"<v/>").replace(b"<v></v>", b"<v/>")
            target.writestr(name, xml.replace(b"<v/>", b"<v>6</v>"))
    assert read(calculated.getvalue())["y"][5] == 6


def test_a_merged_label_covers_its_rows(read):
    book = workbook(Sheet=[["block", "y"], ["I", 1], [None, 2], ["II", 3], [None, 4]])
    book["Sheet"].merge_cells("A2:A3")
    assert values(read(book))["block"] == ["I", "I", "II", None]


@pytest.mark.parametrize(
    ("kind", "levels"), [(pl.Categorical, ["no", "yes"]), (pl.Enum(["yes", "no"]), ["yes", "no"])]
)
def test_parquet_levels_do_not_follow_the_order_of_the_rows(read, kind, levels):
    for cells in (["yes", "no"], ["no", "yes"]):
        pl.DataFrame({"y": cells}, {"y": kind}).write_parquet(content := io.BytesIO())
        column = read(content.getvalue())["y"]
        assert (column.tolist(), column.cat.categories.tolist()) == (cells, levels)


def test_parquet_keeps_its_types(read):
    data = pd.DataFrame(
        {
            "plot": ["01", "NA"],
            " y": [0.1, None],
            "g": pd.Categorical(["low", "high"], ["low", "high"]),
            "cost": [Decimal("1.10"), None],
        }
    )
    expected = {"plot": ["01", "NA"], "y": [0.1, None], "g": ["low", "high"], "cost": [1.1, None]}
    for saved in (data.set_index("plot"), data.set_axis(["p", "q"])):
        frame = read(saved.to_parquet())
        assert values(frame) == expected
        assert frame["g"].cat.categories.tolist() == ["low", "high"]
        assert frame.index.tolist() == [1, 2]


def test_parquet_checksums_are_checked(read):
    options = {"write_page_checksum": True, "compression": "none"}
    pq.write_table(pa.table({"y": [1.5, 2.5, 3.5]}), content := io.BytesIO(), **options)
    with pytest.raises(ph.HeredityError, match="damaged Parquet"):
        read(content.getvalue().replace(struct.pack("<d", 2.5), struct.pack("<d", 9.5)))


def edited(book, pattern, replacement):
    members, name = parts(book), "xl/worksheets/sheet1.xml"
    members[name], count = re.subn(pattern, replacement, members[name])
    assert count == 1
    return zipped(members)


def test_a_lost_sheet_is_not_replaced_by_another(read):
    members = parts(workbook(New=ROWS, Old=ROWS[:2]))
    del members["xl/worksheets/sheet1.xml"]
    with pytest.raises(ph.HeredityError, match="'New' is lost"):
        read(zipped(members))


@pytest.mark.parametrize(
    "pair", [rb'(<row r="2".*?</row>)(<row.*?</row>)', rb'(<c r="A2".*?</c>)(<c.*?</c>)']
)
def test_cells_out_of_order_are_not_dropped(read, pair):
    with pytest.raises(ph.HeredityError, match="row 2 are out of order"):
        read(edited(workbook(Sheet=ROWS), pair, rb"\2\1"))


def test_other_spellings_of_the_xml(read):
    book = workbook(Sheet=[["g", "y"], ["_xD83C__xDF3E_", 1], [None, 2]])
    book["Sheet"].merge_cells("A2:A3")
    content = edited(book, b' ref="A2:A3"', b"\n ref='A2:A3'")
    assert values(read(content))["g"] == ["\U0001f33e"] * 2
