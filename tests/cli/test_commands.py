import csv
import io
import json
import shlex
import sys

import arviz as az
import numpy as np
import pandas as pd
import pytest

import pymc_heredity as ph
from pymc_heredity.cli.formats import as_csv
from pymc_heredity.results import store
from tests.helpers import fit, probabilities
from tests.reporting.page import Page


def strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_demo(run, ozone_fit):
    assert run("demo")[:2] == (0, f"{ph.summary(ozone_fit)}\n")


def test_fit_prints_the_summary(run, idata):
    outcome = run("fit", "data.csv", "y ~ a*b + site", "--seed", "1", "--draws", "50")
    assert outcome[:2] == (0, f"{ph.summary(idata)}\n")


def test_every_flag_reaches_fit(run, data):
    flags = """--degree 2 --heredity weak --base a --exclude b^2,a:site --exclude b:site
        --no-standardize --prior 'HIP(1,2)' --coef-prior 'GPrior(g=9)' --family gaussian
        --link identity --weights w --offset c --method mcmc --draws 300 --tune 30 --chains 2
        --thin 20 --cores 1 --random-seed 7 --json --out out.nc"""
    status, out, _ = run("fit", "data.csv", "y ~ .", *shlex.split(flags))
    space = {"degree": 2, "heredity": "weak", "base": ["a"], "exclude": ["b^2", "a:site", "b:site"]}
    model = {"prior": ph.HIP(1, 2), "coef_prior": ph.GPrior(9), "weights": "w", "offset": "c"}
    search = {"method": "mcmc", "draws": 300, "tune": 30, "chains": 2, "thin": 20, "random_seed": 7}
    expected = fit("y ~ .", data, standardize=False, **space, **model, **search)
    found, best = strict_json(out), ph.top_models(expected).iloc[0]
    assert status == 0
    assert found["inclusion"] == pytest.approx(probabilities(expected).to_dict(), abs=1e-12)
    assert found["top_models"][0] == best.to_dict() | {"terms": list(best.terms)}
    assert (found["trusted"], found["verdict"]) == (True, ph.diagnose(expected).verdict)
    assert (found["rows"], found["base"], found["random_seed"]) == (40, ["a"], 7)
    assert store.settings_of(az.from_netcdf("out.nc")) == store.settings_of(expected)


def test_a_result_with_no_terms_is_saved(run):
    out = run("fit", "data.csv", "y ~ a", "--base", "a", "--out", "out.nc", "--json").out
    assert strict_json(out)["inclusion"] == {}
    assert run("predict", "out.nc", "data.csv").out.count("\n") == 41


def test_notices_and_the_seed_are_recorded(run, data, folder, without_plots):
    text = data.assign(a=data.a.mask(data.index < 2)).to_csv(index=False, sep=";", decimal=",")
    (folder / "messy.csv").write_text(f"Field trial\n{text}", encoding="cp1252")
    flags = "--json --report r.html --out out.nc --draws 50 --sep ; --decimal , --encoding cp1252"
    status, out, err = run("fit", "messy.csv", "y ~ a + b", *flags.split())
    found, page = strict_json(out), Page((folder / "r.html").read_text("utf-8"))
    assert status == 0
    assert "Field trial" in found["notices"][0]
    assert found["notices"][1:] == ["Dropped 2 of 40 rows for missing values (a: 2)."]
    assert page.texts("li") == found["notices"]
    assert Page(run("report", "out.nc").out).texts("li") == found["notices"]
    assert {f"Notice: {notice}" for notice in found["notices"]} < set(err.splitlines())
    assert f"--random-seed {found['random_seed']}" in err
    assert f"random_seed={found['random_seed']}," in page.text("call")
    with pytest.warns(ph.HeredityWarning):
        assert probabilities(page.run_the_call()).to_dict() == found["inclusion"]


def test_a_sheet_and_a_header_row(run, data, idata):
    with pd.ExcelWriter("book.xlsx") as book:
        data[:9].to_excel(book, sheet_name="pilot", index=False)
        data.to_excel(book, sheet_name="2024", index=False, startrow=2)
    flags = ["--sheet", "2024", "--header", "3", "--json", "--draws", "50"]
    found = strict_json(run("fit", "book.xlsx", "y ~ a*b + site", *flags).out)
    assert found["inclusion"] == pytest.approx(probabilities(idata).to_dict())


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        ("--using best --prob 0.8", {"using": "best", "prob": 0.8}),
        ("--using 2 --interval mean", {"using": 2, "interval": "mean"}),
        ("--using a,b,a:b --interval none", {"using": ["a", "b", "a:b"], "interval": None}),
    ],
)
def test_predict(run, data, idata, flags, options):
    new = data[["site", "b", "a"]][8::-1].reset_index(drop=True)
    new.loc[3, "a"] = np.nan
    new.to_csv("new.csv", index=False)
    status, out, err = run("predict", "result.nc", "new.csv", *flags.split())
    expected = new.join(ph.predict(idata, new, **options))
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(out)), expected, rtol=1e-12)
    assert status == 0
    assert err.startswith("Notice: No prediction for 1 of 9 rows, for missing values")


def test_predict_to_a_file_and_from_its_own_output(run, folder):
    assert run("predict", "result.nc", "data.csv", "--out", "p.csv") == (0, "", "")
    assert run("predict", "result.nc", "data.csv").out == (folder / "p.csv").read_text()
    _, out, err = run("predict", "result.nc", "p.csv")
    again = pd.read_csv(io.StringIO(out))
    np.testing.assert_array_equal(again["mean"], again["input_mean"])
    assert "mean is written as input_mean" in err


def test_dates_are_written_as_they_were_read(run, data):
    data[:3].assign(when=["2024-01-31", None, "2024-02-01"]).to_csv("new.csv", index=False)
    rows = csv.DictReader(io.StringIO(run("predict", "result.nc", "new.csv").out))
    assert [row["when"] for row in rows] == ["2024-01-31", "", "2024-02-01"]


def test_text_never_becomes_a_spreadsheet_formula():
    risky = ["=1+1", "+A1", "-A1", "@SUM(A1)", "\t=1", "\r=1", " =1", "-1+2", '=A1,"x"']
    safe = ["-5", "-1.5e-07", "a=b", "x\ry", "x;=1", "007"]
    data = pd.DataFrame({"=head": risky + safe, "n": [-2.0, np.nan, -0.25] * 5})
    text = as_csv(data, pd.DataFrame({"mean": [-1.5] * 15}))
    header, *rows = csv.reader(io.StringIO(text, newline=""))
    assert header == ["'=head", "n", "mean"]
    assert [row[0] for row in rows] == [f"'{cell}" for cell in risky] + safe
    assert [row[1:] for row in rows[:3]] == [["-2", "-1.5"], ["", "-1.5"], ["-0.25", "-1.5"]]
    assert '"x;=1"' in text


def test_report(run, refusal, idata, folder, monkeypatch, request):
    assert run("report", "result.nc") == (0, ph.report(idata), "")
    request.getfixturevalue("without_plots")
    html = ph.report(idata)
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert "--out" in refusal("report", "result.nc", status=2)
    assert run("report", "result.nc", "--out", "r.html") == (0, "", "")
    assert (folder / "r.html").read_text("utf-8") == html


def test_a_stdout_that_cannot_encode_a_name(run, data, monkeypatch):
    def printed(*arguments):
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", stdout := io.TextIOWrapper(io.BytesIO(), "ascii"))
            assert run(*arguments).status == 0
        return stdout.buffer.getvalue().decode()

    data.rename(columns={"c": "温度"}).to_csv("named.csv", index=False)
    command = "fit", "named.csv", "y ~ 温度", "--draws", "50"
    assert r"\u6e29\u5ea6" in printed(*command)
    assert list(strict_json(printed(*command, "--json"))["inclusion"]) == ["温度"]
    assert printed("predict", "result.nc", "named.csv").startswith("a,b,温度,")
