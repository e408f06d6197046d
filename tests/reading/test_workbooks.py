"""xls and ods workbooks give what xlsx does."""

import datetime
import struct
from pathlib import Path

import pandas as pd
import pytest

import pymc_heredity as ph
from tests.reading.conftest import values, workbook, zipped

# The sheets that `xlsx` makes, saved by xlwt with dates counted from 1904.
XLS = Path(__file__).with_name("trial.xls").read_bytes()
NAMES = ["block", "y", "ok", "day", "time", "code"]
DAYS = [datetime.datetime(2024, 1, 29 + i, 12 * (i == 2)) for i in range(3)]
EXPECTED = {
    "block": ["Côte", "Côte", "II"],
    "y": [1.234, -2e-7, None],
    "ok": [True, False, True],
    "day": DAYS,
    "time": ["08:30:00", "09:30:00", "10:30:00"],
    "code": ["01", "02", "03"],
}


def xlsx():
    starts = [["Côte", 1.234], [None, -2e-7], ["II", "#DIV/0!"]]
    body = [
        [None, *start, i != 1, DAYS[i], datetime.time(8 + i, 30), f"0{i + 1}"]
        for i, start in enumerate(starts)
    ]
    data = [[None, "Trial"], [], [None, *NAMES], *body]
    book = workbook(Notes=[["About this file"]], Data=data, Old=[["x", "y"], [1, 2]])
    book["Data"].merge_cells("B4:B5")
    book["Old"].sheet_state = "hidden"
    return book


def cell(shown="", more=""):
    return f"<t:table-cell {more}>{shown and f'<x:p>{shown}</x:p>'}</t:table-cell>"


def typed(kind, value, more="", shown="as shown"):
    name = "value" if kind == "float" else f"{kind}-value"
    return cell(shown, f'o:value-type="{kind}" o:{name}="{value}" {more}')


def row(*cells, times=1):
    return f'<t:table-row t:number-rows-repeated="{times}">{"".join(cells)}</t:table-row>'


def ods(manifest="", **sheets):
    spaces = {"o": "office", "t": "table", "x": "text", "s": "style"}
    declared = " ".join(
        f'xmlns:{short}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for short, name in spaces.items()
    )
    tables = "".join(
        f'<t:table t:name="{name}" t:style-name="{name}">{"".join(rows)}</t:table>'
        for name, rows in sheets.items()
    )
    content = (
        f'<o:document-content {declared}><o:automatic-styles><s:style s:name="Old">'
        '<s:table-properties t:display="false"/></s:style></o:automatic-styles>'
        f"<o:body><o:spreadsheet>{tables}</o:spreadsheet></o:body></o:document-content>"
    )
    return zipped({"content.xml": content, "META-INF/manifest.xml": manifest})


def trial_ods():
    covered = "<t:covered-table-cell><x:p>old</x:p></t:covered-table-cell>"
    starts = [
        cell("C<x:span>ô</x:span>te", 't:number-rows-spanned="2"') + typed("float", 1.234),
        covered + typed("float", -2e-7),
        cell("II") + typed("float", 0, 't:formula="of:=1/0"', "#DIV/0!"),
    ]
    padding = cell(more='t:number-columns-repeated="16000"')
    body = [
        row(
            cell() + start + typed("boolean", str(i != 1).lower()),
            typed("date", DAYS[i].isoformat()) + typed("time", f"PT{8 + i}H30M00S"),
            cell(f"0{i + 1}") + padding,
        )
        for i, start in enumerate(starts)
    ]
    top = [row(cell(), cell("Trial")), row(padding), row(cell(), *map(cell, NAMES))]
    return ods(
        Notes=[row(cell("About this file"))],
        Data=[*top, *body, row(padding, times=1_048_570)],
        Old=[row(cell("x"), cell("y")), row(typed("float", 1), typed("float", 2))],
    )


@pytest.mark.parametrize("make", [xlsx, lambda: XLS, trial_ods], ids=["xlsx", "xls", "ods"])
def test_every_kind_gives_the_same(read, make):
    frame = read(make(), "sheet 'Data', not 'Notes'.", "names from row 3", "'#DIV/0!'")
    assert (values(frame), frame.index.tolist()) == (EXPECTED, [4, 5, 6])
    pd.testing.assert_frame_equal(read(make(), "'#DIV/0!'", sheet="Data", header=3), frame)
    assert values(read(make(), sheet=3)) == {"x": [1], "y": [2]}
    with pytest.raises(ph.HeredityError, match="Did you mean 'Data'"):
        read(make(), sheet="data")


def test_ods_repeats_spaces_and_comments(read):
    comment = "<o:annotation><x:p>check</x:p></o:annotation>"
    label = f'<t:table-cell>{comment}<x:p>a<x:s x:c="2"/>b</x:p></t:table-cell>'
    twice = row(label, typed("float", 2.5, 't:number-columns-repeated="2"'), times=2)
    frame = read(ods(Data=[row(*map(cell, "gxy")), row(cell(), times=3), twice]))
    assert values(frame) == {"g": ["a  b"] * 2, "x": [2.5] * 2, "y": [2.5] * 2}
    assert frame.index.tolist() == [5, 6]


def circular_xls():
    """Make a container whose one small sector is followed by itself."""

    def entry(name, kind, child, first):
        label = f"{name}\0".encode("utf-16-le")
        return struct.pack("<64sHBB3i36x2i4x", label, len(label), kind, 1, -1, -1, child, first, 64)

    head = XLS[:44] + struct.pack("<9i", 1, 1, 0, 4096, 2, 1, -2, 0, 0)
    links = struct.pack("<4i", -3, -2, -2, -2)
    entries = (entry("Root Entry", 5, 1, 3) + entry("Workbook", 2, -1, 0)).ljust(512, b"\0")
    return b"".join(part.ljust(512, b"\xff") for part in (head, links, entries, bytes(4), b""))


REFUSED = {
    "no saved result in cell B2": ods(
        Data=[row(*map(cell, "xy")), row(typed("float", 1), cell(more='t:formula="of:=A2"'))]
    ),
    "limit of 512 MiB": ods(Data=[row(cell("a", 't:number-columns-repeated="999"'), times=10**6)]),
    "expands": ods(Data=[row(cell(), times=10**12), row(cell("a"))]),
    "more than": ods(Data=[row(cell("a", f't:number-columns-repeated="{10**12}"'))]),
    "empty": ods(Data=[]),
    "no sheet": ods(),
    "not a workbook": zipped({"content.xml": "<text/>"}),
    "damaged": zipped({"content.xml": "<text>"}),
    "damaged workbook": XLS[:2000],
    "circle": circular_xls(),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(read, message):
    with pytest.raises(ph.HeredityError, match=message):
        read(REFUSED[message])


@pytest.mark.parametrize(
    "content",
    [
        ods("<manifest:encryption-data/>"),
        zipped({"mimetype": "", "encrypted-package": ""}),
        # The record that announces a password, in place of a harmless one.
        XLS.replace(b"\xe1\x00\x02\x00", b"\x2f\x00\x02\x00", 1),
        XLS.replace(
            "Workbook".encode("utf-16-le").ljust(64, b"\0") + b"\x12",
            "EncryptedPackage".encode("utf-16-le").ljust(64, b"\0") + b"\x22",
        ),
    ],
    ids=["ods", "whole ods", "xls", "xlsx"],
)
def test_passwords(read, content):
    with pytest.raises(ph.HeredityError, match="protected by a password"):
        read(content)
