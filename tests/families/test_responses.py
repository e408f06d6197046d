"""Awkward responses, and everything that each family shares."""

import warnings

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pymc_heredity as ph
from pymc_heredity.cli import main
from tests.families.test_laplace import case
from tests.helpers import fit, marked_slow, probabilities, simulated

links = pytest.mark.parametrize("link", ["logit", "probit"])
DATA = simulated(80, signal=1)
BINARY = DATA.assign(y=(DATA.y > 0).astype(int))


def assert_finite(idata, data):
    tables = ph.inclusion(idata), ph.coefficients(idata), ph.predict(idata, data, interval="mean")
    for table in (*tables, ph.top_models(idata, 3).drop(columns="terms")):
        assert np.isfinite(table).all(axis=None)


@links
def test_separation(link):
    data = DATA.assign(y=DATA.a > 0.2)
    with pytest.warns(ph.HeredityWarning, match="Separation: models with 100%"):
        idata = fit("y ~ .", data, degree=2, family="bernoulli", link=link)
    assert_finite(idata, data)
    assert ph.top_models(idata, 1).terms[0] == ("a",)
    assert ((ph.predict(idata, data)["mean"] > 0.5) == data.y).mean() > 0.95
    assert any("Separation" in notice for notice in ph.summary(idata).notices)


@pytest.mark.slow
@links
def test_a_one_percent_event_rate(link):
    data = simulated(1000)
    data["y"] = (
        noisy := data.a + 0.7 * np.random.default_rng(1).normal(size=1000)
    ) > noisy.quantile(0.99)
    with pytest.warns(ph.HeredityWarning, match="only 10 of its rarer outcome in 1,000"):
        idata = fit("y ~ .", data, degree=2, family="bernoulli", link=link)
    assert_finite(idata, data)
    assert probabilities(idata)["a"] > 0.99
    assert ph.predict(idata, data)["mean"].mean() == pytest.approx(0.01, abs=0.003)


@pytest.mark.parametrize("family", ["poisson", "negativebinomial"])
def test_a_cell_of_zero_counts(family):
    data = DATA.assign(f=list("uvwx") * 20, y=np.random.default_rng(0).poisson(4, 80))
    data.loc[data.f == "w", "y"] = 0
    with pytest.warns(ph.HeredityWarning, match="all-zero counts"):
        idata = fit("y ~ a*f", data, family=family)
    assert_finite(idata, data)
    assert ph.top_models(idata, 1).terms[0] == ("f",)
    found = ph.predict(idata, data)["mean"].groupby(data.f).mean()
    np.testing.assert_allclose(found, data.y.groupby(data.f).mean(), atol=0.4)


@pytest.mark.parametrize(
    ("coded", "event"),
    [
        (BINARY.y == 1, "True"),
        (BINARY.y.map({0: "no", 1: "yes"}), "yes"),
        (BINARY.y + 1.0, "2"),
        (pd.Categorical.from_codes(BINARY.y, ["well", "ill", "unused"]), "ill"),
    ],
)
def test_any_two_values_and_the_result_names_the_event(coded, event):
    idata = fit("y ~ a*b", BINARY.assign(y=coded), family="bernoulli")
    expected = ph.predict(fit("y ~ a*b", BINARY, family="bernoulli"), DATA)
    pd.testing.assert_frame_equal(ph.predict(idata, DATA), expected)
    assert f"the event is y = {event}" in ph.summary(idata).description
    assert ph.summary(idata).equation.startswith(f"logit(P(y = {event})) = ")
    assert idata.observed_data["y"].attrs["event"] == event


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (1, {"family": "bernoulli"}, "one class: '1'"),
        (["a", "b", "c", "c"] * 20, {"family": "bernoulli"}, "3 classes: 'a', 'b', 'c'"),
        ([-1, 2] * 40, {"family": "poisson"}, "negative in row 0"),
        ([1, 2.5] * 40, {"family": "negativebinomial"}, "fractional in row 1"),
        ([1, 0] * 40, {"family": "gamma"}, "positive, but is zero or negative in row 1"),
        (0, {"family": "poisson"}, "constant"),
        ([1, 2] * 40, {"family": "binomial"}, "trials="),
        ([1, 2] * 40, {"family": "poisson", "trials": 3}, "trials="),
        ([1, 4] * 40, {"family": "binomial", "trials": 3}, "exceeds trials in row 1"),
        ([1, 2] * 40, {"family": "binomial", "trials": 2.5}, "trials must be a count"),
        ([1, 2] * 40, {"family": "poisson", "weights": 2}, "Precision weights"),
        ([1, 2] * 40, {"family": "poisson", "link": "probit"}, "link must be one of 'log'"),
    ],
)
def test_bad_responses(y, options, message):
    with pytest.raises(ph.HeredityError, match=message):
        fit("y ~ a", DATA.assign(y=y), **options)


def test_the_public_data_sets():
    votes = fit("vote ~ PID + selfLR + age", ph.datasets.election(), family="bernoulli")
    assert probabilities(votes).round().to_dict() == {"PID": 1, "selfLR": 1, "age": 0}
    visits = fit("mdvis ~ disea + health", ph.datasets.doctor_visits(), family="negativebinomial")
    assert probabilities(visits)["disea"] > 0.99


CASES = {
    name: ("y ~ a*b", *case(name)) for name in ("binomial", "poisson", "negativebinomial", "gamma")
}
CASES["logit"] = "y ~ a*b", *case("bernoulli")
CASES["probit"] = "y ~ a*b", CASES["logit"][1], CASES["logit"][2] | {"link": "probit"}
CASES["mixed"] = "y ~ a*b + (a | m)", CASES["poisson"][1], {"draws": 300}
CASES["grouped"] = "y ~ a*b + (1 | m)", CASES["logit"][1], CASES["logit"][2] | {"draws": 300}


@pytest.mark.parametrize(
    ("formula", "data", "options"), marked_slow(CASES, lambda x: x in ("mixed", "grouped"))
)
def test_the_command_line_the_report_and_the_plots(formula, data, options, tmp_path, capsys):
    data.to_csv(source := tmp_path / "data.csv", index=False)
    result, page = tmp_path / "result.nc", tmp_path / "report.html"
    flags = [text for name, value in options.items() for text in (f"--{name}", str(value))]
    assert (
        main(
            [
                "fit",
                str(source),
                formula,
                *flags,
                "--seed",
                "1",
                "--out",
                str(result),
                "--report",
                str(page),
            ]
        )
        == 0
    )
    capsys.readouterr()
    assert main(["predict", str(result), str(source), "--out", str(tmp_path / "new.csv")]) == 0
    idata, loaded = fit(formula, data, **options), az.from_netcdf(result)
    expected = ph.predict(idata, data)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "new.csv")[expected.columns], expected)
    assert repr(ph.summary(loaded)) == repr(ph.summary(idata))
    assert ph.diagnose(loaded).trusted
    assert all(f"{name}=" in page.read_text(encoding="utf-8") for name in options)

    plt.switch_backend("Agg")
    points = ph.plot_residuals(loaded).collections[0].get_offsets()
    np.testing.assert_allclose(points[:, 0], expected["mean"])
    ph.plot_surface(loaded, "a", "b")
    plt.close("all")


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_overdispersion_is_measured(family):
    rng, data = np.random.default_rng(0), simulated(2000)
    if family == "poisson":
        counts, options, ratio = rng.negative_binomial(2, 1 / 3, 2000), {}, 3
    else:
        counts, ratio = rng.binomial(10, rng.beta(2, 2, 2000)), 1 + 9 / 5
        options = {"trials": np.full(2000, 10)}
    with pytest.warns(ph.HeredityWarning, match="Overdispersion") as caught:
        idata = fit("y ~ .", data.assign(y=counts), family=family, draws=100, **options)
    # The sample variance is good to 5%.
    assert float(str(caught[0].message).split()[4]) == pytest.approx(ratio, rel=0.15)
    assert "Overdispersion" in ph.summary(idata).notices[-1]


@pytest.mark.parametrize(("n", "level"), [(20, 1), (200, -3), (200, 5)])
def test_poisson_counts_are_not_called_overdispersed(n, level):
    for seed in range(15):
        data = simulated(n, seed)
        data["y"] = np.random.default_rng(seed).poisson(np.exp(level + data.a))
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit("y ~ .", data, family="poisson", draws=25)
        assert not [x for x in caught if "Overdispersion" in str(x.message)]
