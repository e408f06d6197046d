import re

import numpy as np
import pytest

import pymc_heredity as ph
from tests import oracle
from tests.helpers import fit, simulated


def test_the_summary_of_ozone(ozone_fit):
    found = ph.summary(ozone_fit)
    text = repr(found)
    assert "70,927,591,153 models" in text
    assert re.search(r"1 +0\.42\d +214\.2 +hum, temp, ibt, hum\^2, hum:ibt, temp:ibt\n", text)
    assert re.search(r"temp +0\.111 +0\.817", text)
    assert max(map(len, text.splitlines())) <= 88
    assert found.predictors.probability["dpg"] == pytest.approx(0.275552, abs=0.001)


def test_the_printed_equation_has_the_digits_to_be_evaluated():
    year = np.arange(1950.0, 2020)
    y = ((year - 1990) / 20) ** 3 + np.random.default_rng(0).normal(0, 0.1, 70)
    idata = fit("y ~ year^3", {"year": year, "y": y})
    found = eval(ph.summary(idata).equation.removeprefix("y = ").replace("^", "**"), {"year": year})
    np.testing.assert_allclose(
        found, ph.predict(idata, {"year": year}, using="best")["mean"], atol=0.003
    )


def test_each_predictors_probability_under_weak_heredity():
    data, options = simulated(), {"degree": 2, "heredity": "weak", "base": ["c"]}
    truth = oracle.Space(ph.Design("y ~ .", data, **options).space)
    posterior = oracle.normalised(truth.log_priors(ph.HOP()) + truth.log_bayes_factors(data, "y"))
    uses = truth.gamma @ np.array(truth.terms) > 0
    found = ph.summary(fit("y ~ .", data, **options)).predictors.probability
    np.testing.assert_allclose(found, [*(posterior @ uses)[:2], 1])


def test_selection_at_a_false_discovery_rate(ozone_fit):
    # From the exact probabilities, the running rates are 0, 0, .002, .047, .091 and .132.
    assert ph.select(ozone_fit, 0.01) == ("hum", "ibt", "hum:ibt")
    assert ph.select(ozone_fit) == ("hum", "temp", "ibt", "hum:ibt")
    assert ph.select(ozone_fit, 0.1) == ("hum", "temp", "ibt", "hum^2", "hum:ibt")
    with pytest.raises(ph.HeredityError, match="fdr must be"):
        ph.select(ozone_fit, 5)


def test_selection_counts_the_parents_that_weak_heredity_needs():
    data = simulated(n=200, signal=0)
    idata = fit("y ~ a*b", data.assign(y=data.y + data.a * data.b), heredity="weak")
    probability = ph.inclusion(idata).probability
    parent = probability[:2].idxmax()
    rate = 1 - probability[[parent, "a:b"]].mean()
    assert ph.select(idata, rate * 0.99) == ()
    assert ph.select(idata, rate * 1.01) == (parent, "a:b")


def test_names_stay_text_in_html():
    idata = fit("y ~ .", simulated(signal=2).rename(columns={"a": "<b>x</b>"}), method="mcmc")
    for shown in (ph.summary(idata), ph.diagnose(idata), ph.sensitivity(idata)):
        assert "&lt;b&gt;x&lt;/b&gt;" in shown._repr_html_()
        assert "<b>" not in shown._repr_html_()


def test_a_space_without_selectable_terms():
    idata = fit("y ~ a", simulated(), base=["a"])
    assert "(no terms)" in repr(ph.summary(idata))
    assert ph.diagnose(idata).trusted
    assert ph.sensitivity(idata).priors.probability.eq(1).all()
