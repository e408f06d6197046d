"""Each check fails on its own kind of fault, names it, and passes on clean data."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pymc_heredity as ph
from benchmarks.untidy import table
from pymc_heredity.checks.cross_products import CrossProducts
from pymc_heredity.cli import main
from tests.helpers import fit
from tests.reporting.conftest import without_plots  # noqa: F401


def checked(data, formula="y ~ x1 + x2 + x3", **options):
    return ph.check(fit(formula, data, **{"degree": 2, "draws": 200, **options}))


def failed(checks):
    assert (checks.passed == (checks.remedy == "")).all()
    return set(checks.index[~checks.passed])


def factorial(mean, repeats=3):
    data = pd.DataFrame([*itertools.product([-1, 1], repeat=3)] * repeats, columns=list("abc"))
    return data.assign(y=data.eval(mean) + np.random.default_rng(0).normal(size=len(data)))


def test_cross_products_give_the_f_test_and_bic():
    rng = np.random.default_rng(0)
    x, w = np.column_stack([np.ones(40), rng.normal(5, 2, (40, 4))]), rng.uniform(1, 3, 40)
    y = x[:, 1] + 0.2 * x[:, 3] + rng.normal(size=40)
    rss = {
        k: np.linalg.lstsq(x[:, :k] * w[:, None] ** 0.5, y * w**0.5, rcond=None)[1][0]
        for k in (2, 3, 5)
    }
    products, block = CrossProducts.of(x, y, w), np.array([3, 4])
    left = products.given(np.arange(3))
    ratio = (rss[3] - rss[5]) / 2 / (rss[5] / 35)
    assert left.p_value(left.gain(block)) == pytest.approx(stats.f.sf(ratio, 2, 35))
    expected = [
        39 * np.log(rss[2] / rss[3]) - np.log(40),
        39 * np.log(rss[3] / rss[5]) - 2 * np.log(40),
    ]
    assert 2 * products.evidence(np.arange(3), [np.array([2]), block]) == pytest.approx(expected)


@pytest.mark.parametrize("n", [16, 300, 4000])
@pytest.mark.slow
def test_clean_data_seldom_fail(n):
    found = [checked(table("clean", n, seed).assign(y=lambda d: d.y + 30)) for seed in range(30)]
    assert len(found[0]) >= 4
    # At 3% a data set, more than four of thirty happen once in 500 times.
    assert sum(bool(failed(checks)) for checks in found) <= 4


@pytest.mark.filterwarnings("error:The model does not suit")
def test_fit_warns_of_a_false_interaction_and_the_remedy_works():
    data = table("curved", 2000, 0)
    with pytest.warns(ph.HeredityWarning, match=r"answer for .*x\d:x\d.*flexible=True") as caught:
        idata = fit("y ~ x1 + x2 + x3", data, degree=2)
    assert caught[0].filename.endswith("helpers.py")
    row, found = ph.check(idata).loc["curvature"], ph.inclusion(idata).probability
    assert "smooth=['x1', 'x2', 'x3']" in row.remedy
    assert set(found[found > 0.9].filter(like=":").index) <= set(row.terms)
    assert not failed(checked(data, flexible=True))


@pytest.mark.filterwarnings("error:The model does not suit")
def test_a_failure_that_changes_nothing_is_listed_without_a_warning():
    checks = checked(table("fanning", 2000, 0), degree=1)
    assert failed(checks) >= {"variance"}
    assert "the fitted value" in checks.finding["variance"]
    assert checks.terms["variance"] == ()


def test_a_hidden_curve_puts_its_predictor_at_risk():
    data = table("clean", 300, 0).assign(y=lambda d: d.y + np.cos(3 * d.x4))
    checks = checked(data, "y ~ .", degree=1)
    assert failed(checks) == {"curvature"}
    assert checks.terms["curvature"] == ("x4",)


@pytest.mark.parametrize("n", [16, 200, 50_000])
def test_an_outlier_is_named_with_the_terms_that_it_hides(n):
    data = table("clean", n, 0).assign(y=lambda d: 3 * d.x1 + 0.1 * d.y)
    data.loc[0, "x1"] = np.nan
    data.loc[5, "y"] = 1e5
    with pytest.warns(ph.HeredityWarning, match="Dropped"):
        row = checked(data, degree=1).loc["outliers"]
    assert (row.passed, row.rows[0]) == (False, 5)
    assert "x1" in row.terms


def test_a_row_that_makes_a_term_alone():
    data = table("clean", 100, 0)
    data.loc[9, ["x1", "x2", "y"]] = 8, 8, 50
    data.loc[9, "x4"] = 30
    row = checked(data, "y ~ x1 + x2 + x3 + x4", degree=1).loc["influence"]
    assert (row.passed, row.rows, row.terms) == (False, (9,), ("x4",))


def test_lack_of_fit_is_the_f_test_against_replicates():
    data = factorial("1.5*a + 4*a*b*c")
    row = checked(data, "y ~ a + b + c").loc["lack of fit"]
    pure = data.groupby(list("abc")).y.var().mean()
    ratio = (data.y @ data.eval("a*b*c")) ** 2 / 24 / pure
    assert f"by {ratio**0.5:.1f} times" in row.finding
    assert "a" in row.terms
    assert checked(factorial("2*a + b"), "y ~ a + b + c").passed["lack of fit"]


def test_repeated_records_are_not_replicates():
    assert "lack of fit" not in checked(pd.concat([table("clean", 50, 0)] * 2)).index


@pytest.mark.parametrize("flexible", [False, True])
def test_an_interaction_that_the_log_scale_removes(flexible):
    data = table("clean", 400, 0).assign(y=lambda d: np.exp(0.4 * (d.x1 + d.x2) + 0.1 * d.x6))
    checks = checked(data, "y ~ x1 + x2", flexible=flexible)
    assert checks.terms["log scale"] == ("x1:x2",)
    assert "log(y)" in checks.remedy["log scale"]
    assert not failed(checked(data, "log(y) ~ x1 + x2"))


def test_a_dense_truth_leaves_signal():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(300, 25))).add_prefix("x")
    data["y"] = 0.09 * data.sum(axis=1) + rng.normal(size=300)
    row = checked(data, "y ~ .", degree=1, draws=1000).loc["signal left"]
    assert not row.passed
    assert "MixturePrior" in row.remedy


def test_new_rows_beyond_a_range_or_off_the_data():
    data = table("clean", 300, 0).assign(x2=lambda d: d.x1 + 0.2 * d.x6)
    idata = fit("y ~ x1 + x2", data, base=["x1", "x2"])
    new = pd.DataFrame({"x1": [0, 20, 2, 1, np.nan], "x2": [0, 20, -2, 1, 0]})
    assert ph.check(idata, new).rows["extrapolation"] == (1, 2)
    assert ph.check(idata, data).passed["extrapolation"]


@pytest.mark.parametrize("options", [{"link": "logit"}, {"link": "probit"}, {"family": "poisson"}])
def test_other_families_are_checked_for_curvature(options):
    data, rng = table("clean", 500, 0), np.random.default_rng(0)
    for eta, expected in (0.7 * data.x1, set()), (1.5 * np.sin(2.5 * data.x1), {"curvature"}):
        y = rng.binomial(1, special.expit(eta)) if "link" in options else rng.poisson(np.exp(eta))
        with warnings.catch_warnings(action="ignore"):
            checks = checked(
                data.assign(y=y), "y ~ x1", **{"family": "bernoulli", **options}, degree=1
            )
        assert failed(checks) == expected


@pytest.mark.slow
def test_group_effects_are_not_taken_for_faults():
    data = table("clean", 300, 0).assign(g=np.arange(300) % 15)
    data["y"] += 20 * (data.g == 3)
    assert not failed(checked(data, "y ~ x1 + x2 + x3 + (1 | g)", degree=1))
    data.loc[4, "y"] += 12
    assert checked(data, "y ~ x1 + x2 + x3 + (1 | g)", degree=1).rows["outliers"] == (4,)


@pytest.mark.usefixtures("without_plots")
def test_failures_reach_the_summary_the_report_and_the_command_line(tmp_path, capsys):
    table("curved", 2000, 0).to_csv(path := tmp_path / "data.csv", index=False)
    report = tmp_path / "report.html"
    assert main(["fit", str(path), "y ~ x1+x2+x3", "--degree", "2", "--report", str(report)]) == 0
    out, err = capsys.readouterr()
    assert "Failed, curvature: x1, x2, x3 bend" in out
    assert "Notice: The model does not suit" in err
    assert "--flexible" in err
    assert 'class="caution">The model does not suit' in report.read_text(encoding="utf-8")
