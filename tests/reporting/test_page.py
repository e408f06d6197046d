import re

import matplotlib as mpl
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_heredity as ph
from pymc_heredity.plots import coefficients, effect
from tests.helpers import fit, probabilities, simulated
from tests.reporting.page import Page


@pytest.fixture(scope="module")
def ozone_page(ozone_fit):
    with pytest.MonkeyPatch.context() as patch:
        # Each point of a curve averages thousands of models, and no test here reads one.
        for module in (coefficients, effect):
            patch.setattr(module, "_POINTS", 3)
        return Page(ph.report(ozone_fit))


def assert_self_contained(page):
    assert not {e.tag for e in page.root.iter()} & {"script", "link", "iframe", "object", "svg"}
    assert not re.search(r"url\(|@import", page.texts("style")[0])
    for root in [page.root, *page.plots.values()]:
        for element in root.iter():
            assert not element.tag.endswith("script")
            for key, value in element.items():
                assert not key.startswith("on")
                assert not key.endswith(("src", "href")) or value.startswith(("#", "data:"))
    ids = {section.get("id") for section in page.root.iter("section")}
    assert {link.get("href")[1:] for link in page.root.iter("a")} == ids


def test_findings_come_first_in_one_file(ozone_page):
    order = ["Findings", "Tables", "Plots", "Data notices", "How to reproduce it"]
    assert ozone_page.texts("h2") == order
    assert len(ozone_page.plots) == 9
    assert "Effect of hum, by ibt" in ozone_page.plots
    assert_self_contained(ozone_page)


def test_the_ozone_findings(ozone_page):
    predictors, terms, undecided, best, trust, suits, prior = ozone_page.answers.values()
    assert re.search(r"Failed, log scale: .* At risk: temp:ibt\.", suits)
    assert predictors.startswith(
        "hum and ibt (each over 99%) almost certainly matter. temp (82%) probably matters. "
        "There is little support for ibh (13%)"
    )
    assert terms.startswith("hum, ibt and hum:ibt (each over 99%) almost certainly matter.")
    assert "little support for 35 of the 44 terms" in terms
    assert re.search(r"predictor dpg \(28%\), nor the terms hum\^2 \(7[34]%\), temp:ibt", undecided)
    assert best.startswith("The best model has hum, temp, ibt, hum^2, hum:ibt, temp:ibt. Its")
    assert trust.startswith("The run can be trusted")
    assert prior.startswith("Yes.")
    assert "It stays above 95% for hum, ibt and hum:ibt." in prior
    assert "does not cover EPP" in prior


def test_the_tables_are_those_of_the_functions(ozone_fit, ozone_page):
    terms = {row[0]: float(row[1]) for row in ozone_page.table("Terms")}
    assert terms == pytest.approx(probabilities(ozone_fit).to_dict(), abs=5e-4)
    assert list(terms.values()) == sorted(terms.values(), reverse=True)
    models = [", ".join(model) for model in ph.top_models(ozone_fit)["terms"]]
    assert [row[0] for row in ozone_page.table("Best models")] == models
    shown = np.array(ozone_page.table("Coefficients of the best model"))[:, 1:].astype(float)
    expected = ph.coefficients(ozone_fit, using="best")[["mean", "lower", "upper"]]
    np.testing.assert_allclose(shown, expected, rtol=1e-3)
    assert "EPP" not in [row[0] for row in ozone_page.table("Other priors")]


def test_names_stay_text():
    names = ['<script>alert("{0}")</script>', "$\\x_{^$ &amp; 温度\x1b"]
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(40, 2)), columns=names)
    data["site"] = rng.choice(["</td>", "<img src=x>"], 40)
    data["</title>"] = data[names].sum(axis=1) + (data.site == "</td>") + rng.normal(size=40) / 4
    data["<b>"] = 1
    with pytest.warns(ph.HeredityWarning, match="constant"):
        page = Page(ph.report(fit("`</title>` ~ .", data, draws=50)))
    assert_self_contained(page)
    shown = {names[0], names[1].replace("\x1b", r"\x1b"), "site"}
    assert {row[0] for row in page.table("Terms")} == shown
    assert shown <= set(page.plots["Probabilities of the terms"].itertext())
    assert "site[<img src=x>]" in page.texts("td")
    assert page.texts("title") == ["What matters for </title>"]
    assert page.texts("li") == ["<b> was left out: it is constant."]


def test_one_predictor_whatever_the_plot_settings():
    idata = fit("y ~ a", simulated(), draws=50)
    with mpl.rc_context({"text.usetex": True, "axes.facecolor": "black"}):
        html = ph.report(idata)
        assert mpl.rcParams["text.usetex"]
    assert html == ph.report(idata)
    answers = Page(html).answers
    assert answers["Which predictors matter?"] == "a (85%) probably matters."
    assert answers["Does the prior matter?"].startswith("Little.")
    assert "Which terms matter?" not in answers


def test_no_selectable_terms():
    page = Page(ph.report(fit("y ~ a", simulated(), base=["a"], draws=50)))
    assert list(page.answers) == [
        "Which predictors matter?",
        "Can the run be trusted?",
        "Does the model suit the data?",
    ]
    assert "only one model" in page.answers["Which predictors matter?"]
    assert list(page.plots) == ["Coefficients", "Effect of a", "Residuals"]


def test_many_terms_and_too_few_draws(ozone, without_plots):
    with pytest.warns(ph.HeredityWarning, match="cannot be trusted"):
        idata = fit("ozone ~ vh + wind + hum + temp + ibh", ozone, degree=4, draws=10, tune=0)
    page = Page(ph.report(idata))
    assert len(page.table("Terms")) == 125
    assert page.texts("p[@class='caution']") == [ph.diagnose(idata).verdict]
    assert page.answers["Can the run be trusted?"].startswith("No")
    assert page.answers["Does the prior matter?"].startswith("This run cannot tell")


def test_a_perfect_fit_is_flagged(without_plots):
    with pytest.warns(ph.HeredityWarning, match="perfectly"):
        idata = fit("y ~ .", simulated().assign(y=lambda d: 2 * d.a), draws=50)
    [caution] = Page(ph.report(idata)).texts("p[@class='caution']")
    assert "fits the response perfectly" in caution


def test_no_signal(without_plots):
    answers = Page(ph.report(fit("y ~ .", simulated(300, signal=0), draws=50))).answers
    assert answers["Which predictors matter?"].startswith("No predictor is clearly supported")
    assert answers["Which model is best?"].startswith("The best model has only the intercept.")


@pytest.mark.filterwarnings("ignore::pymc_heredity.HeredityWarning")
def test_a_model_without_a_collapsed_likelihood():
    design = ph.Design("y ~ a*b", simulated(signal=2))
    with pm.Model():
        gamma = ph.Heredity("gamma", design.space)
        slope = pm.Normal("slope", 2, 0.5)
        pm.Normal("y", design.X @ (slope * design.expand(gamma)), 1, observed=design.y)
        idata = pm.sample(
            60,
            tune=20,
            chains=1,
            step=pm.Metropolis([slope]),
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
        )
        ph.complete(idata)
    page = Page(ph.report(idata))
    assert {row[0]: float(row[1]) for row in page.table("Terms")} == pytest.approx(
        probabilities(idata).to_dict(), abs=5e-4
    )
    assert not {"Coefficients", "Residuals", "Data notices"} & {*page.plots, *page.texts("h2")}
    assert "Log BF" not in page.texts("th")
    assert "a PyMC model of your own" in page.text("reproduce")


def test_it_writes_what_it_returns(tmp_path, without_plots):
    idata = fit("y ~ é", simulated().rename(columns={"a": "é"}), draws=50)
    assert ph.report(idata, tmp_path / "r.html") == (tmp_path / "r.html").read_text("utf-8")
    with pytest.raises(ph.HeredityError, match="folder does not exist"):
        ph.report(idata, tmp_path / "absent" / "r.html")
    with pytest.raises(ph.HeredityError, match="path must be"):
        ph.report(idata, 1)
    with pytest.raises(ph.HeredityError, match="result of ph"):
        ph.report(simulated(), tmp_path / "other.html")
    assert [path.name for path in tmp_path.iterdir()] == ["r.html"]
