"""What surrounds a table is skipped, with a notice, and data never are."""

import itertools

import pandas as pd
import pytest

import pymc_heredity as ph
from tests.reading.conftest import values

HEADER, BODY = "g,x,y\n", "a,1,2.5\nb,2,3.5\na,3,1.5\nb,4,4.5\na,5,3\n"
EXPECTED = {"g": list("ababa"), "x": [1, 2, 3, 4, 5], "y": [2.5, 3.5, 1.5, 4.5, 3]}


@pytest.mark.parametrize(
    "above",
    [
        "Field trial\n",
        "Field trial,,\n,,\n",
        "Trial, spring 2024\n",
        "Exported,2024-05-01\nBy,Ana\nRows,5\n\n",
        "# made by hand, in May, twice\n# units: none\n",
        "Design,,Result\n",
        "Design,Design,Result\n",
    ],
)
def test_titles(read, above):
    line = above.count("\n") + 1
    frame = read(above + HEADER + BODY, f"names from line {line}")
    assert values(frame) == EXPECTED
    assert frame.index[0] == line + 1
    assert read(above + HEADER + BODY, header=line).equals(frame)


@pytest.mark.parametrize("n_rows", [1, 2, 5])
@pytest.mark.parametrize("names", [("g", "y"), ("y", "g"), ("g", "mass, kg"), ("g", "x", "y")])
@pytest.mark.parametrize(("sep", "other"), list(itertools.permutations(",;|\t", 2)))
def test_titles_and_notes_may_hold_another_separator(read, sep, other, names, n_rows):
    table = pd.DataFrame({name: EXPECTED.get(name, EXPECTED["y"])[:n_rows] for name in names})
    text = table.to_csv(sep=sep, decimal="." if sep == "," else ",", index=False)
    title, note = f"Webstühle{other} März\n", f"geprüft{other} Meier\n"
    for content, notices in [
        (title + text, ["names from line 2"]),
        (text + note, ["notes below"]),
        (title + text + note, ["names from line 2", "notes below"]),
    ]:
        frame = read(content.encode("cp1252"), "read as cp1252", *notices)
        assert values(frame) == values(table)


def test_separators_within_cells_are_not_taken_for_a_table_under_a_title(read):
    tags = ["a;b", "c;2024", "d;2025"]
    text = "y,tags\n" + "".join(f"1,{tag}\n" for tag in tags)
    assert values(read(text)) == {"y": [1] * 3, "tags": tags}


def test_a_row_with_another_separator_is_no_note(read):
    with pytest.raises(ph.HeredityError, match="line 4"):
        read("g;y\na;1\nb;2\nc, 3\n")


def test_a_title_above_spaces_needs_options(read):
    text = "Trial, March\ng y\na 1.5\nb 2.5\n"
    with pytest.raises(ph.HeredityError, match="set sep to 'space' and header"):
        read(text)
    assert values(read(text, sep="space", header=2)) == {"g": ["a", "b"], "y": [1.5, 2.5]}


def test_details_above_two_columns(read):
    frame = read("Date:,1 May\nRuns:,2\n\nx,y\n1,2\n3,4\n", "names from line 4")
    assert values(frame) == {"x": [1, 3], "y": [2, 4]}


def test_header_settles_what_cannot_be_told(read):
    assert values(read('"Trial\n400,410\n1,2\n', header=2)) == {"400": [1], "410": [2]}
    with pytest.raises(ph.HeredityError, match="nothing in line 9"):
        read(HEADER + BODY, header=9)


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        (HEADER + ",m,kg\n" + BODY, "line 2 ('m, kg'), which looks like units"),
        (HEADER + BODY + "Source: lab, 2024\n", "notes below the table, from line 7"),
        (HEADER + BODY + ",,\nChecked,,\nby Ana,,\n", "notes below the table, from line 8"),
        (HEADER + BODY + "Total,15,15\n", "totals below the table, from line 7"),
        (HEADER + BODY + "\nMean,3,3\nMax,5,4.5\n", "totals below the table, from line 8"),
        (HEADER + BODY + ",15,15\n", "totals below the table, from line 7"),
        (HEADER + BODY[:16] + HEADER + BODY[16:], "repeats in line 4"),
        ("g,x,y,\n" + BODY.replace("\n", ",\n").replace("3.5,", "3.5,check"), "'check' in line 3"),
    ],
)
def test_other_things_that_are_not_data(read, text, notice):
    assert values(read(text, notice)) == EXPECTED


def test_a_total_under_numbers_leaves_them_numbers(read):
    frame = read("x,y\n1,2\n2,4\n3,5\nTotal,11\n", "totals")
    assert frame.dtypes.tolist() == ["int64", "int64"]


def test_rows_that_only_resemble_those_are_kept(read):
    assert len(read(HEADER + BODY + "Total,2,1\n", "Kept line 7")) == 6
    assert len(read(HEADER + BODY + "Max,5,4.5\n")) == 6
    assert len(read(HEADER + "Total,1,2\n")) == 1
    assert len(read(HEADER + BODY + "c,,\n")) == 6
    assert len(read(HEADER + "a,lost,lost\n" + BODY)) == 6
    assert len(read(HEADER + "c,NA,NA\n" + BODY)) == 6
    assert values(read("g,y\nc,oops\na,1\nb,2\n"))["y"] == ["oops", 1, 2]


def test_row_names_are_left_out(read):
    frame = read('"","mpg"\n"Mazda",21\n"Fiat",32.4\n', "rows' names")
    assert values(frame) == {"mpg": [21, 32.4]}


def test_a_subtotal_is_pointed_out(read):
    assert len(read(HEADER + BODY + "a Total,15,15\n" + BODY, "line 7 as data, but")) == 11
