"""From a file of runs, through a run sheet, to the best settings."""

import json
from itertools import product

import arviz as az
import numpy as np
import pandas as pd
import pytest

import pymc_heredity as ph

NAMES = ["=1+1", "<b>", "tool"]


def response(runs, noise):
    a, b, plus = runs["=1+1"] - 20, runs["<b>"], runs["tool"] == "+"
    return (
        50 - 0.1 * (a - 3) ** 2 + b + 2 * plus + np.random.default_rng(0).normal(0, noise, len(a))
    )


@pytest.fixture
def runs(run):
    runs = pd.DataFrame(product([10, 20, 30], [-1, 1], "-+"), columns=NAMES).assign(day=1)
    runs = pd.concat([runs, runs.assign(day=2)], ignore_index=True)
    runs.assign(y=response(runs, 1)).to_csv("runs.csv", index=False)
    flags = "--experiment", "--block", "day", "--draws", "100", "--seed", "1"
    assert run("fit", "runs.csv", "y ~ .", *flags, "--out", "runs.nc").status == 0
    return ph.read_table("runs.csv")


@pytest.mark.filterwarnings("ignore:The best model has a probability")
def test_a_run_sheet_is_text_to_a_spreadsheet_and_reads_back(run, runs, folder):
    outcome = run("follow-up", "runs.nc", "--runs", "6", "--seed", "2", "--out", "sheet.csv")
    assert outcome[:2] == (0, "")
    header, *lines = (folder / "sheet.csv").read_text().splitlines()
    assert header == "'=1+1,<b>,tool,day,y"
    assert len(lines) == 6
    assert all(line.endswith(("+,3,", "-,3,")) for line in lines)

    sheet = ph.read_table("sheet.csv")
    expected = ph.follow_up(az.from_netcdf("runs.nc"), 6, random_seed=2)
    assert sheet[NAMES].to_numpy().tolist() == expected[NAMES].to_numpy().tolist()


def test_runs_are_chosen_among_a_file_s_candidates(run, runs):
    runs[runs["=1+1"] > 10].to_csv("allowed.csv", sep=";", index=False)
    outcome = run("follow-up", "runs.nc", "--candidates", "allowed.csv", "--sep", ";")
    assert "--random-seed" in outcome.err
    assert {line[:2] for line in outcome.out.splitlines()[1:]} <= {"20", "30"}


def test_the_optimum_is_that_of_the_function(run, runs):
    idata = az.from_netcdf("runs.nc")
    assert run("optimum", "runs.nc").out == f"{ph.optimum(idata)}\n"
    flags = "--goal", "minimize", "--bounds", "=1+1=15..25", "--bounds", "tool=+", "--json"
    found = json.loads(run("optimum", "runs.nc", *flags).out)
    assert {name: row["best"] for name, row in found["settings"].items()} == {
        "=1+1": 15,
        "<b>": -1,
        "tool": "+",
    }
    expected = ph.optimum(idata, "minimize", bounds={"=1+1": (15, 25), "tool": "+"})
    assert found["response"]["y"] == expected.response.to_dict()

    limits = json.loads(run("optimum", "runs.nc", "--goal", "52..", "--json").out)
    assert limits["probability"] == ph.optimum(idata, (52, None)).probability


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("optimum result.nc result.nc", 2, "one --goal for each result"),
        ("optimum result.nc --goal most", 1, "goal must be"),
        ("optimum result.nc --bounds a", 1, "Write it like temp=150..180"),
        ("optimum result.nc --bounds a=1 --bounds a=2", 1, "has a twice"),
        ("optimum result.nc --bounds z=1..2", 1, "'z'"),
        ("follow-up result.nc --runs 1", 1, "at least 2 runs"),
        ("follow-up result.nc --sep ;", 2, "--candidates, which is missing"),
        ("follow-up result.nc --out result.nc", 1, "result.nc"),
    ],
)
def test_wrong_requests_are_named(refusal, arguments, status, message):
    assert message in refusal(*arguments.split(), status=status)
