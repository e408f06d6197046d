"""Encodings, separators and quotes, and files that are no tables."""

import subprocess
import sys
import unicodedata

import numpy as np
import pandas as pd
import pytest

import pymc_heredity as ph
from tests.reading.conftest import values

CLEAN = "y,débit,site\n1.5,-2,Côte\n2.25,,Müller\n1200.5,7,Côte\n"
EXPECTED = {"y": [1.5, 2.25, 1200.5], "débit": [-2, None, 7], "site": ["Côte", "Müller", "Côte"]}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32")},
    **{name: CLEAN.encode(name) for name in ("utf-16-le", "utf-16-be")},
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r", "\r\n", "\r\r\n", "\n \n", ",\n")},
    **{repr(sep): CLEAN.replace(",", sep) for sep in ("\t", ";", "|", " , ", ",\xa0")},
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1200", "1.200"),
    "thousands spaces": EUROPEAN.replace("1200", "1\u202f200"),
    "thousands commas": CLEAN.replace("1200.5", '"1,200.5"'),
    "declared separator": "sep=;\n" + EUROPEAN,
    "decomposed": unicodedata.normalize("NFD", CLEAN),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "full-width digit": CLEAN.replace("7", "\uff17"),
    "padded quotes": CLEAN.replace("Côte", ' "Côte" '),
    "padded with NUL": CLEAN.replace("Côte", "Côte\0\0"),
    "blank first column": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "bare separators": CLEAN + ",,\n,,",
    "write.csv": '"","y","débit","site"\n"1",1.5,-2,"Côte"\n"2",2.25,NA,"Müller"\n'
    '"3",1200.5,7,"Côte"\n',
    "write.table": '"y" "débit" "site"\n"1" 1.5 -2 "Côte"\n"2" 2.25 NA "Müller"\n'
    '"3" 1200.5 7 "Côte"\n',
    "savetxt": "# " + CLEAN,
}


@pytest.mark.parametrize("form", SAVED)
def test_each_form_gives_the_clean_values(read, form):
    assert values(read(SAVED[form])) == EXPECTED


def test_the_extension_does_not_matter(read):
    assert values(read(CLEAN, name="data.xlsx")) == EXPECTED


@pytest.mark.parametrize(
    ("encoding", "levels"),
    [
        ("cp1252", ["Côte", "Müller"]),
        ("cp1251", ["Северный участок", "Южный участок"]),
        ("cp932", ["東京都の試験場", "大阪のはたけ"]),
    ],
)
def test_a_code_page_is_guessed_with_a_notice(read, encoding, levels):
    raw = f"y,site\n1.5,{levels[0]}\n2.5,{levels[1]}\n".encode(encoding)
    expected = {"y": [1.5, 2.5], "site": levels}
    assert values(read(raw, f"read as {encoding}")) == expected
    assert values(read(raw, encoding=encoding)) == expected


def test_lines_are_numbered_as_in_the_file(read):
    frame = read('\ny,note\n1,"two\nlines"\n\n2,b\noops,c\n4,d\n')
    assert (frame.index.name, frame.index.tolist()) == ("line", [3, 6, 7, 8])
    assert frame["note"].iloc[0] == "two\nlines"
    with pytest.raises(ph.HeredityError, match="line 7 has 'oops'"):
        ph.Design("y ~ note", frame)


def test_commas_in_names_do_not_make_the_separator(read):
    assert values(read("mass, kg;height, m\n1,5;2,5\n")) == {"mass, kg": [1.5], "height, m": [2.5]}


def test_one_column(read):
    assert values(read("wind speed\n1,5\n2\n")) == {"wind speed": [1.5, 2]}
    assert values(read("site\nLe Mans\n")) == {"site": ["Le Mans"]}


@pytest.mark.parametrize(("sep", "decimal"), [(",", "."), (";", ",")])
def test_floats_come_back_exactly(read, sep, decimal):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(999, 2)) * 10.0 ** rng.integers(-300, 300, (999, 2)))
    text = data.to_csv(index=False, header=["a", "b"], sep=sep, decimal=decimal)
    np.testing.assert_array_equal(read(text), data)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("\ufeff \n\n", "empty"),
        (",,\n", "empty"),
        ("y,x\n", "no rows of data"),
        ("y,x,z\n1,2,3\n4,5\n6,7,8\n", r"3 cells, but line 3 .* has 2"),
        ("y,x\n1,2\n3,4,5\n6,7\n", r"2 cells, but line 3 .* has 3"),
        ("y,x,\n1,2,\n3,4,5,\n6,7,\n", "line 3"),
        ("y,x\n1,5,7\n2,5,8\n3,5,9\n", "line 2"),
        ("y,x,z\n1,2,3\n4,5,6\n7", "line 4"),
        ('y,g\n1,a\n2,"b\n3,c\n', "quote that opens in line 3"),
        ('y,g\n1,a\n2,"\n3,b\n4,"\n', "opens in line 3 and closes only in line 5"),
        ("y,x, x\n1,2,3\n", "several columns named 'x'"),
        ("1.5,2,a\n2.5,3,b\n3.5,4,a\n", "no header: line 1"),
        ("NA,2\n2.5,3\n3.5,4\n", "no header: line 1"),
        ("y,,z\n1,2,3\n4,5,6\n", "Column 2 has values but no name"),
        (CLEAN.encode() + "4,5,Côte\n".encode("cp1252"), "0xf4 in line 5"),
        ("y,x\n1,2\n3\0004,5\n", "NUL byte inside a value in line 3"),
        (np.random.default_rng(0).bytes(2000), "binary data"),
        (b"\x28\xb5\x2f\xfd", "Zstandard"),
        (b"PK\x03\x04junk", "damaged workbook"),
        (b"PAR1\0junk", "damaged Parquet"),
        ("<html><table></table></html>", "HTML"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_malformed_files_are_refused(read, content, message):
    with pytest.raises(ph.HeredityError, match=f"data.csv.*{message}"):
        read(content)


def test_paths_that_are_no_files(tmp_path):
    with pytest.raises(ph.HeredityError, match="folder"):
        ph.read_table(tmp_path)
    with pytest.raises(ph.HeredityError, match="no such file"):
        ph.read_table(tmp_path / "absent.csv")
    with pytest.raises(ph.HeredityError, match="name of a file"):
        ph.read_table(3)


@pytest.mark.parametrize(
    "option",
    [{"encoding": "klingon"}, {"encoding": "hex"}, {"sep": ";;"}, {"decimal": ";"}, {"header": 0}],
)
def test_bad_options_are_named(read, option):
    with pytest.raises(ph.HeredityError, match=f"^{next(iter(option))} must be"):
        read(CLEAN, **option)


def test_options(read):
    assert values(read(CLEAN.replace(",", ":"), sep=":")) == EXPECTED
    assert values(read(CLEAN.replace(",", "\t"), sep="tab")) == EXPECTED
    assert values(read(CLEAN, "Ignored sheet", sheet=1)) == EXPECTED


def test_reading_loads_neither_pymc_nor_numba():
    code = (
        "import sys, pymc_heredity.reading.files; assert not {'pymc', 'numba'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
