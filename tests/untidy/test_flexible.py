"""The one switch, wherever a result is used."""

import html
import json
import re
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import special

import pymc_heredity as ph
from benchmarks.untidy import table
from pymc_heredity.cli import main
from pymc_heredity.results import store
from tests.helpers import fit, probabilities, simulated
from tests.plots.drawn import assert_legible, draw, rows
from tests.reporting.conftest import without_plots  # noqa: F401

HELICOPTER = Path(__file__).parents[3] / "shared" / "data" / "experiments" / "helicopter.csv"


@pytest.fixture(scope="module")
def data():
    """Curved, fanning and with outliers, all at once."""
    data = table("curved", 500, 0)[["x1", "x2", "x3", "y"]]
    extra = np.random.default_rng(1).standard_t(3, 500) * 0.5 * data.x1
    return data.assign(y=data.y + extra + 30 * (1 + data.x1) * data.index.isin([7, 8]))


@pytest.fixture(scope="module")
def idata(data):
    idata = fit("y ~ .", data, degree=2, flexible=True, draws=100)
    spec = store.read(idata).marginal.design.spec
    assert spec.variance is not None
    assert spec.family.has_heavy_tails
    return idata


@pytest.mark.parametrize("kind", ["curved", "fanning"])
def test_false_interactions_go_away(kind):
    def highest(seed, **options):
        found = probabilities(fit("y ~ x1 + x2 + x3", table(kind, 2000, seed), degree=2, **options))
        return found.filter(like=":").max()

    assert sum(highest(seed) > 0.5 for seed in range(10)) >= 3
    # At the promised rate of 10%, more than three in ten happen once in 80 times.
    assert sum(highest(seed, flexible=True) > 0.5 for seed in range(10)) <= 3


def test_a_true_interaction_stays():
    idata = fit("y ~ x1 + x2 + x3", table("curved", 2000, 0, True), degree=2, flexible=True)
    assert probabilities(idata).filter(like=":").round().tolist() == [1, 0, 0]


def test_a_tiny_design_gets_the_plain_analysis():
    found = (fit("y ~ .", simulated(16), degree=2, flexible=x) for x in (True, False))
    pd.testing.assert_frame_equal(*map(ph.inclusion, found))


def test_clean_data_get_plain_noise():
    design = store.read(fit("y ~ .", table("clean", 300, 0), flexible=True)).marginal.design
    assert (design.spec.variance, design.family.name) == (None, "gaussian")


def test_a_given_prior_is_kept(data):
    assert store.read(fit("y ~ .", data, flexible=True, prior=ph.HOP())).prior == ph.HOP()


@pytest.mark.skipif(not HELICOPTER.exists(), reason="needs the helicopter data")
def test_the_helicopters_interactions_are_found():
    idata = fit("ave ~ x1 + x2 + x3 + x4", pd.read_csv(HELICOPTER), degree=2, flexible=True)
    assert probabilities(idata)[["x1:x2", "x1:x3", "x1:x4", "x2:x3"]].min() > 0.5


@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
def test_other_families_get_curves(family):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": rng.uniform(-3, 3, 500)})
    eta = 1.5 * np.sin(2 * data.a)
    y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(1, special.expit(eta))
    idata = fit("y ~ a", data.assign(y=y), family=family, flexible=True, draws=100)
    assert probabilities(idata)["s(a)"] > 0.99
    assert ph.check(idata).passed.all()


def test_a_saved_result_answers_alike(idata, data, tmp_path):
    idata.to_netcdf(str(tmp_path / "result.nc"))
    loaded = az.from_netcdf(str(tmp_path / "result.nc"))
    for answer in (
        ph.inclusion,
        ph.check,
        ph.coefficients,
        lambda x: ph.predict(x, data[:9] * 1.2),
    ):
        pd.testing.assert_frame_equal(answer(loaded), answer(idata))
    assert repr(ph.summary(loaded)) == repr(ph.summary(idata))


def test_a_missing_value_spoils_only_its_row(idata, data):
    found = ph.predict(idata, data[:3].assign(x1=[1, np.nan, 2]))
    assert found.isna().sum(axis=1).tolist() == [0, 3, 0]


def test_the_summary_says_what_was_fitted(idata):
    found = ph.summary(idata)
    text = " ".join(repr(found).split())
    assert re.search("variance is fitted, and changes with .*x1.*t distribution", text)
    assert {7, 8} <= set(found.discounted.index)
    assert "Discounted rows" in text
    assert "+ s(x" in found.equation
    assert "s(x1, 3)" in found.terms.index
    assert "s(x1, 3)" not in text


@pytest.mark.parametrize(
    "name", ["graph", "inclusion", "models", "interactions", "coefficients", "residuals", "size"]
)
def test_the_plots_are_legible(idata, name):
    assert_legible(draw(getattr(ph, f"plot_{name}"), idata))


def test_the_plots_show_the_curve_and_not_its_parts(idata):
    assert [x for x in rows(draw(ph.plot_inclusion, idata, 50)) if "s(x1" in x] == ["s(x1)"]
    assert not [x for x in rows(draw(ph.plot_coefficients, idata, 50)) if "s(" in x]
    assert_legible(draw(ph.plot_surface, idata, "x1", "x2", using="best"))
    assert_legible(draw(ph.plot_effect, idata, "x2", using="best"))


@pytest.mark.usefixtures("without_plots")
def test_the_report_explains_and_its_call_repeats(idata, data):
    text = ph.report(idata)
    assert "bends beyond its powers" in text
    assert "count for little, at positions" in text
    code = html.unescape(re.search(r"<code>(import .*?)</code>", text, re.DOTALL)[1])
    exec(code, namespace := {"data": data})
    pd.testing.assert_frame_equal(ph.inclusion(namespace["idata"]), ph.inclusion(idata))


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        (["--flexible"], {"flexible": True}),
        (["--smooth"], {"smooth": True}),
        (["--smooth", "x1,x3", "--family", "t"], {"smooth": ["x1", "x3"], "family": "t"}),
        (["--variance", "fitted"], {"variance": "fitted"}),
    ],
)
def test_the_command_line(data, flags, options, tmp_path, capsys):
    data.to_csv(path := tmp_path / "data.csv", index=False)
    assert main(["fit", str(path), "y ~ .", "--json", "--seed", "1", *flags]) == 0
    found, expected = json.loads(capsys.readouterr().out), fit("y ~ .", data, **options)
    assert found["inclusion"] == pytest.approx(probabilities(expected).to_dict())
    assert {k: x["passed"] for k, x in found["checks"].items()} == ph.check(
        expected
    ).passed.to_dict()


def test_the_estimator(idata, data):
    x = data.drop(columns="y")
    model = ph.HeredityRegressor(flexible=True, draws=100, random_state=1).fit(x, data.y)
    np.testing.assert_allclose(model.predict(x), ph.predict(idata, x, interval=None)["mean"])
    with pytest.raises(ph.HeredityError, match="family must be one of 'gaussian', 't'"):
        ph.HeredityRegressor(family="poisson").fit(x, data.y)
