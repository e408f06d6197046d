"""Numbers, missing values, codes and dates."""

import pandas as pd
import pytest

import pymc_heredity as ph
from pymc_heredity.design.table import Table
from tests.reading.conftest import values


def table(cells, sep=";"):
    return f"n{sep}x\n" + "".join(f'{i}{sep}"{cell}"\n' for i, cell in enumerate(cells))


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1.234", "0.125"], [1.234, 0.125]),
        (["1,234", "2,5"], [1.234, 2.5]),
        (["1.234", "1.234.567"], [1234, 1234567]),
        (["1,234", "2,000.5"], [1234, 2000.5]),
        (["1'234.5", "12,34,567"], [1234.5, 1234567]),
        (["1 234,567", "+1,5E-3"], [1234.567, 0.0015]),
        (["+1", "-1"], [1, -1]),
        (["1.5", "2", "-Inf"], [1.5, 2, float("-inf")]),
        (["1,5", "oops", "2,5"], [1.5, "oops", 2.5]),
        (["5%", "5", "6"], ["5%", 5, 6]),
        (["01.5", "02"], [1.5, 2]),
        (["01", "10"], ["01", "10"]),
        (["9007199254740993", "1"], ["9007199254740993", "1"]),
        (["1.1", "1.10", "a", "b"], ["1.1", "1.10", "a", "b"]),
        (["TRUE", "false", "NA"], [True, False, None]),
        (["T", "F"], ["T", "F"]),
        (["1", "NA", "n/a", "NaN", "#N/A"], [1, None, None, None, None]),
        (["None", "Low", "High"], ["None", "Low", "High"]),
        (["-", "0", "0", "+"], ["-", "0", "0", "+"]),
        (["01/02/2024", "03/02/2024"], ["01/02/2024", "03/02/2024"]),
    ],
)
def test_cells(read, cells, expected):
    assert values(read(table(cells)))["x"] == expected


@pytest.mark.parametrize(
    ("cells", "expected", "notice"),
    [
        (["7,1%", "50 %"], [0.071, 0.5], "fractions"),
        (["$1,200.50", "-$3"], [1200.5, -3], "sign $"),
        (["(1.5)", "2", "3-"], [-1.5, 2, -3], "(1.5) and the like are negative"),
        (["1", "-", "-"], [1, None, None], "'-' (2 of 3 cells, first in line 3) was read as miss"),
        (["1", "#DIV/0!"], [1, None], "'#DIV/0!' (1 of 2 cells"),
        (["NA", "EU", "APAC"], ["NA", "EU", "APAC"], "kept as a level"),
        (["NA"], ["NA"], "kept as a level"),
        (["YES", "NO", "NA"], ["YES", "NO", None], "read as missing"),
        (["red", "?"], ["red", "?"], "kept as a level"),
        (["red", "NA"], ["red", None], "'NA' (1 of 2 cells, first in line 3) was read as missing"),
    ],
)
def test_cells_that_need_a_notice(read, cells, expected, notice):
    assert values(read(table(cells), notice))["x"] == expected


def test_numeric_columns_show_how_the_file_spells_missing(read):
    assert values(read("y,g\nNA,NY\n1,NA\n", "read as missing"))["g"] == ["NY", None]


@pytest.mark.parametrize(
    ("cells", "sep", "point", "comma"),
    [
        (["12", "1.234"], ";", 1.234, 1234),
        (["12", "1,234"], "\t", 1234, 1.234),
        (["12", "1,234"], ",", 1234, 1.234),
        (["2,5", "1.234"], ",", 1.234, 1234),
    ],
)
def test_a_doubtful_mark_is_never_guessed(read, cells, sep, point, comma):
    with pytest.raises(ph.HeredityError, match=f"'{cells[1]}' in line 3.*Set decimal"):
        read(table(cells, sep))
    assert read(table(cells, sep), decimal=".")["x"][3] == point
    assert read(table(cells, sep), decimal=",")["x"][3] == comma


def test_other_columns_settle_the_mark(read):
    assert read("x,y\n1.234,2\n")["x"].tolist() == [1.234]
    assert read("x;y\n1,234;2,5\n")["x"].tolist() == [1.234]
    assert read("x;y\n1.234;2,5\n7;3,5\n")["x"].tolist() == [1234, 7]
    assert read("x;y\n1,5;2.5\n", "commas in 'x'")["x"].tolist() == [1.5]


@pytest.mark.parametrize(
    "cell", ["2024-01-31", "2024/1/31", "31.01.2024", "1/31/2024", "31/01/2024", "31 Jan 2024"]
)
def test_dates(read, cell):
    assert values(read(table([cell, "NA"])))["x"] == [pd.Timestamp(2024, 1, 31), None]


@pytest.mark.parametrize(
    "cells",
    [
        ["01", "02", "10"],
        ["01", "1", "A", "B", "C"],
        ["TRUE", "FALSE"],
        ["TRUE", "false", "unsure"],
        ["1.0", "2,50", "low", "high", "None"],
        ["(1)", "a", "b", "ab"],
    ],
)
def test_a_level_is_spelt_the_same_in_a_file_of_one_row(read, cells):
    codes, levels = Table(read(table(cells))).factor("x")
    assert len(levels) == len(cells)
    for cell, code in zip(cells, codes, strict=True):
        assert Table(read(table([cell]))).factor("x")[1] == [levels[int(code)]]
