"""The reproductions of the paper run in their quick mode."""

import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from distributed import LocalCluster

import pymc_heredity as ph

pytestmark = pytest.mark.examples
PAPER = Path(__file__).parents[1] / "benchmarks" / "paper"


def quick(script, *arguments):
    command = [sys.executable, PAPER / script, "--quick", *arguments]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def numbers_after(start, output):
    """From the first line that starts so."""
    line = next(line for line in output.splitlines() if line.startswith(start))
    return [float(word) for word in line.removeprefix(start).split()]


def test_selection_finds_every_true_term_in_large_samples():
    assert numbers_after("HOP(1,ch)", quick("selection.py"))[-2:] == [1, 1]


def test_renormalisation_is_nearer_than_frequency():
    renormalized, frequency = numbers_after("200", quick("distance.py"))
    assert renormalized < 0.001 < frequency < 0.2


def test_the_ozone_predictions_beat_the_mean(tmp_path):
    best, average, *_ = numbers_after("strong   HOP(1,ch)", quick("ozone.py", "--out", tmp_path))
    assert max(best, average) < 0.6 * ph.datasets.ozone().ozone.std()


def test_the_study_resumes_and_gives_the_same_on_a_cluster(tmp_path):
    options = "--out", tmp_path, "--jumps", "paper"
    tables = quick("study.py", *options, "--cores", "1").partition("\n")[2]
    files = sorted(tmp_path.iterdir())
    results = pd.concat(map(pd.read_csv, files))
    assert len(results) == 6 * 2 * 11
    assert results.true_positives.eq(1).all()
    for file in files[:2]:
        file.unlink()
    with LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        resumed = quick("study.py", *options, "--scheduler", cluster.scheduler_address)
    assert "Ran 2 of 6" in resumed
    assert resumed.endswith(tables)
    pd.testing.assert_frame_equal(pd.concat(map(pd.read_csv, files)), results)


def test_each_target_is_the_one_smallest_model_that_nests_its_truth(monkeypatch):
    monkeypatch.syspath_prepend(PAPER)
    from scenarios import SCENARIOS, TRUTHS

    assert len(set(SCENARIOS)) == 162
    for scenario in SCENARIOS[:6]:
        names, truth = ["x1", "x2", "x5"], TRUTHS[scenario.truth]
        space = ph.ModelSpace.polynomial(names, 3, scenario.heredity)
        nesting = sorted((set(x) for x in space.models() if truth <= set(x)), key=len)
        assert nesting[0] == scenario.target
        assert len(nesting[1]) > len(nesting[0])
