"""What must not change an answer, and what the data cannot answer."""

import itertools
import warnings
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import pymc_heredity as ph
from pymc_heredity.design.resolution import resolution
from tests import oracle
from tests.helpers import fit, marked_slow, probabilities, simulated

SHARED = Path(__file__).parents[2] / "shared" / "data"
quietly = pytest.mark.filterwarnings("ignore::pymc_heredity.HeredityWarning")
FAMILIES = {
    "gaussian": {},
    "bernoulli": {"family": "bernoulli"},
    "probit": {"family": "bernoulli", "link": "probit"},
    "binomial": {"family": "binomial", "trials": "m"},
    "poisson": {"family": "poisson"},
    "negativebinomial": {"family": "negativebinomial"},
    "gamma": {"family": "gamma"},
    "mixed": {},
}


def table(family, seed, n=90):
    rng, data = np.random.default_rng(seed), simulated(n, seed + 20)
    data = data.assign(f=rng.choice(list("uvw"), n), m=rng.integers(1, 5, n), g=np.arange(n) % 6)
    eta = 0.5 * data.a + 0.4 * (data.f == "v") * (1 + data.a) + 0.2 * data.b
    y = {
        "binomial": rng.binomial(data.m, special.expit(eta)),
        "poisson": rng.poisson(np.exp(eta)),
        "negativebinomial": rng.poisson(np.exp(eta + 1) * rng.gamma(3, 1 / 3, n)),
        "gamma": np.exp(eta) * rng.gamma(2, 0.5, n),
        "bernoulli": eta + rng.normal(size=n) > 0,
        "probit": eta + rng.normal(size=n) > 0,
    }
    return data.assign(y=y.get(family, eta + 0.3 * np.sin(data.g) + rng.normal(size=n)))


def rearranged(data, rng):
    """Reorder the rows and the levels, and change the predictors' units."""
    levels = [["w", "u", "v"], ["v", "w", "u"]][rng.integers(2)]
    moved = data.assign(a=1e4 - 37 * data.a, b=data.b / 1e6, f=pd.Categorical(data.f, levels))
    return moved.iloc[rng.permutation(len(data)), ::-1]


def by_set(series):
    return series.rename(lambda term: ":".join(sorted(term.split(":")))).sort_index()


@pytest.mark.parametrize("heredity", ["strong", "weak"])
@pytest.mark.parametrize("family", marked_slow({x: x for x in FAMILIES}, lambda x: x == "mixed"))
def test_order_and_units_change_nothing(family, heredity):
    seed = len(family) + len(heredity)
    data, options = table(family, seed), FAMILIES[family] | {"heredity": heredity}
    moved, groups = (
        rearranged(data, np.random.default_rng(seed)),
        " + (1 | g)" * (family == "mixed"),
    )
    options |= {"draws": 400} if groups else {}
    one, other = (
        fit(f"y ~ a*f + b{groups}", data, **options),
        fit(f"y ~ b + f*a{groups}", moved, **options),
    )
    first, second = (ph.inclusion(x).apply(by_set) for x in (one, other))
    assert first.probability.between(0.02, 0.98).any()
    allowed = 1e-5 + 4 * np.hypot(first.mcse, second.mcse)
    assert (abs(first.probability - second.probability) < allowed).all()

    here, there = ph.predict(one, data, interval="mean"), ph.predict(other, moved, interval="mean")
    # A mean of at least 800 effective draws, of a posterior whose interval is four sd wide.
    error = 1e-9 if family == "gaussian" else 4 * np.sqrt(2 / 800) / 4
    assert (
        abs(here["mean"] - there["mean"].sort_index()) < error * (here.upper - here.lower)
    ).all()


def cells(successes):
    return pd.DataFrame({"A": list("aabb"), "B": list("cdcd"), "s": successes, "n": 100})


def ungrouped(data):
    rows = data.loc[data.index.repeat(data.n)]
    return rows.assign(s=rows.groupby(level=0).cumcount() < rows.s).reset_index(drop=True)


@quietly
@pytest.mark.parametrize("method", ["exact", "mcmc"])
@pytest.mark.parametrize(
    ("formula", "data", "heredity"),
    [
        ("s ~ A*B", cells([30, 30, 30, 60]), "strong"),
        ("s ~ A*B", cells([20, 80, 70, 15]), "strong"),
        ("s ~ A*B", cells([30, 30, 30, 30]), "strong"),
        ("s ~ A*B", cells([0, 3, 4, 9]).assign(n=[10, 10, 30, 12]), "weak"),
        ("s ~ x^3", cells([3, 9, 20, 12]).assign(x=[0, 1, 2, 9], n=[50, 20, 30, 15]), "weak"),
        ("s ~ B", cells([30, 45, 0, 0])[:2], "strong"),
        (
            "s ~ .",
            pd.DataFrame({"hospital": list("abcdefgh"), "s": range(5, 21, 2), "n": 40}),
            "strong",
        ),
    ],
)
def test_grouped_trials_are_their_rows(formula, data, heredity, method):
    options = {"heredity": heredity, "method": method}
    grouped = fit(formula, data, family="binomial", trials="n", **options)
    rows = fit(formula, ungrouped(data).drop(columns="n"), family="bernoulli", **options)
    np.testing.assert_allclose(probabilities(grouped), probabilities(rows), atol=1e-4)
    means = [ph.predict(x, data, interval=None)["mean"] for x in (grouped, rows)]
    np.testing.assert_allclose(*means, atol=0.012)


def test_the_saturated_models_of_four_cells():
    found = [
        fit("s ~ A*B", cells(s), family="binomial", trials="n")
        for s in ([30, 30, 30, 60], [20, 80, 70, 15])
    ]
    assert [round(probabilities(x)["A:B"], 3) for x in found] == [0.854, 1]


@pytest.mark.parametrize(
    "counts", [[30, 30, 30, 60], [20, 80, 70, 15], [10, 20, 30, 60], [9, 9, 9, 9]]
)
def test_a_log_linear_model_has_its_closed_form(counts):
    y = np.array(counts, dtype=float)
    # The saturated fit is y itself, and the information is diag(y).
    wald = y @ (np.log(y) - y @ np.log(y) / y.sum()) ** 2

    def given_w(angle):
        g = 4 / 5 / np.sin(angle) ** 2
        return (1 + g) ** -1.5 * np.exp(-wald / (2 * (1 + g))) * 2 / np.pi

    expected = y @ np.log(y / y.mean()) + np.log(integrate.quad(given_w, 0, np.pi / 2)[0])
    models = ph.top_models(fit("s ~ A*B", cells(counts), family="poisson"))
    assert models.query("size == 3").log_bayes_factor.item() == pytest.approx(expected, abs=1e-4)


def test_one_row_for_each_hospital_with_its_exposure():
    data = pd.DataFrame(
        {"hospital": list("abcdefgh"), "t": 50.0 * 2 ** (np.arange(8) % 4), "y": 20}
    )
    for formula in ("y ~ . + offset(log(t))", "y ~ hospital + offset(log(t))"):
        idata = fit(formula, data, family="poisson")
        assert probabilities(idata)["hospital"] > 0.999
    # The prior shrinks the rates a little.
    np.testing.assert_allclose(ph.predict(idata, data)["mean"], 20, rtol=0.15)
    with pytest.raises(ph.HeredityError, match="different level in each"):
        fit("t ~ hospital", data)


def with_an_empty_cell(family, interaction):
    rng = np.random.default_rng(0)
    data = pd.DataFrame([*itertools.product("uv", "pqr")][:5] * 12, columns=["f", "h"])
    eta = 0.8 * (data.f == "v") + (data.h == "q") + 0.6 * (data.h == "r") + 1
    eta += interaction * (data.f == "v") * (data.h == "q")
    return data.assign(
        y=rng.poisson(np.exp(eta + 1)) if family == "poisson" else eta + rng.normal(0, 0.2, 60)
    )


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("levels", ["pqr", "rpq", "qrp"])
def test_a_combination_that_never_occurred(family, levels):
    new = pd.DataFrame({"f": ["v", "v"], "h": ["q", "r"]})
    for interaction in (-1.5, 0):
        data = with_an_empty_cell(family, interaction)
        data["h"] = pd.Categorical(data.h, list(levels))
        with pytest.warns(ph.HeredityWarning, match="Aliased.*nor predict"):
            idata = fit("y ~ f*h", data, family=family)
        with pytest.warns(ph.HeredityWarning, match="cannot estimate row 1 under"):
            found = ph.predict(idata, new)
        assert found.loc[0, "mean"] == pytest.approx(
            data.query("f == 'v' and h == 'q'").y.mean(), rel=0.05
        )
        if interaction:
            assert found.loc[1].isna().all()
            with pytest.warns(ph.HeredityWarning, match="cannot estimate the coefficients of"):
                assert ph.coefficients(idata)["mean"].isna().any()
        else:
            additive = ph.predict(idata, new, using=["f", "h"])
            assert found.loc[1, "mean"] == pytest.approx(additive.loc[1, "mean"], rel=0.01)


def test_the_report_and_the_plots_leave_an_empty_cell_blank():
    with pytest.warns(ph.HeredityWarning, match="Aliased"):
        idata = fit("y ~ f*h", with_an_empty_cell("gaussian", -1.5))
    page = ph.report(idata)
    assert "not estimable" in page
    assert "Not drawn" not in page
    assert "equation holds only for the combinations" in ph.summary(idata).notices[-1]


@quietly
@pytest.mark.parametrize(
    "family", ["gaussian", "probit", "poisson", pytest.param("mixed", marks=pytest.mark.slow)]
)
def test_copies_of_a_column_are_treated_alike(family):
    data = table(family, 0).assign(copy=lambda d: d.a)
    groups, options = " + (1 | g)" * (family == "mixed"), FAMILIES[family] | {"draws": 100}
    for formula in ("y ~ a + copy", "y ~ copy + a"):
        idata = fit(formula + groups, data, prior=ph.EPP(), **options)
        means = ph.coefficients(idata, using=["a", "copy"])["mean"]
        assert means["a"] == pytest.approx(means["copy"])
        assert means["a"] > 0.1
        assert np.isnan(ph.predict(idata, data[:1].assign(copy=-1), using=["a", "copy"])).all(
            axis=None
        )
    if family == "gaussian":
        assert ph.top_models(fit("y ~ copy + a", data), 2).terms.tolist() == [("a",), ("copy",)]


@pytest.mark.parametrize("decimals", [2, 3, 5])
@pytest.mark.filterwarnings("ignore:p, q, r sum to 1")
def test_proportions_that_sum_to_one_but_for_rounding(decimals):
    parts = np.array([x for x in itertools.product(range(4), repeat=3) if sum(x) == 3] * 2) / 3
    data = pd.DataFrame(parts.round(decimals), columns=["p", "q", "r"]).join(simulated(20))
    with pytest.warns(ph.HeredityWarning, match="Aliased but for rounding: p, q, r\\."):
        ph.Design("y ~ p + q + r + a", data)


@pytest.mark.parametrize("step", [1, 0.001, 0.25, 5, 5 / 9, 1e-12])
@pytest.mark.parametrize("n", [8, 5000])
def test_the_resolution_is_found_in_any_units(step, n):
    whole = np.append([0, 7, 300], np.random.default_rng(n).integers(0, 3000, n))
    assert resolution((whole + 32.3) * step) == pytest.approx(step)
    assert resolution(np.float32(whole % 200 * step).astype(float)) == pytest.approx(step, rel=1e-5)
    assert resolution(np.random.default_rng(n).normal(size=n)) == 0


def twelve_runs():
    generator = [1, -1, 1, -1, -1, -1, 1, 1, 1, -1, 1]
    runs = np.array([*(np.roll(generator, k) for k in range(11)), [-1] * 11])[:, :5]
    y = [51, 96, 59, 63, 82, 65, 94, 47, 48, 62, 67, 55]
    return pd.DataFrame(runs, columns=list("ABCDE")).assign(y=y)


@pytest.mark.parametrize("method", ["exact", "mcmc"])
def test_no_model_fits_better_than_the_rounding(method, tmp_path):
    data = twelve_runs()
    idata = fit("y ~ .", data, degree=2, method=method)
    space = ph.Design("y ~ .", data, degree=2).space
    truth, x, y = oracle.Space(space), data[list("ABCDE")].to_numpy(), data.y.to_numpy(float)
    ranks, rss = [], []
    for model in truth.models:
        matrix = np.column_stack([np.ones(12), *((x**term).prod(axis=1) for term in model)])
        ranks.append(np.linalg.matrix_rank(matrix))
        rss.append(((y - matrix @ np.linalg.lstsq(matrix, y, rcond=None)[0]) ** 2).sum())
    assert min(r for r, p in zip(rss, ranks, strict=True) if p <= 10) < 1e-9
    scores = ph.Intrinsic().log_bayes_factor(12, ranks, 1, np.clip(rss, 11 / 12, rss[0]) / rss[0])
    exact = oracle.normalised(scores + truth.log_priors(ph.HOP())) @ truth.gamma
    np.testing.assert_allclose(
        probabilities(idata), exact, atol=1e-9 if method == "exact" else 0.01
    )
    assert ph.top_models(idata)["size"][0] <= 5

    idata.to_netcdf(tmp_path / "result.nc")
    perfect = truth.labels(truth.models[np.argmin(np.where(np.array(ranks) <= 10, rss, np.inf))])
    bounds = ph.predict(az.from_netcdf(tmp_path / "result.nc"), data, using=perfect)
    assert (bounds.upper - bounds.lower).min() > 2 * stats.norm.ppf(0.975) / 12**0.5


@pytest.mark.parametrize(("n", "top"), [(16, 2), (40, 10), (400, 2)])
def test_an_exact_count_selects_its_smallest_model_with_a_warning(n, top):
    data = pd.DataFrame(np.random.default_rng(1).integers(0, top, (n, 3)), columns=list("abc"))
    with pytest.warns(ph.HeredityWarning, match="fits the response perfectly"):
        best = ph.top_models(fit("y ~ .", data.assign(y=data.a + data.b), degree=2)).iloc[0]
    assert best.terms == ("a", "b")
    assert best.probability > 0.9


def test_a_rare_zero_or_one_is_not_taken_for_rounding():
    data = simulated(400).assign(y=lambda d: 1.0 * (d.a > 1.6))
    truth = oracle.Space(ph.Design("y ~ a + b", data).space)
    exact = oracle.normalised(truth.log_priors(ph.HOP()) + truth.log_bayes_factors(data, "y"))
    np.testing.assert_allclose(
        probabilities(fit("y ~ a + b", data)), exact @ truth.gamma, atol=1e-9
    )


@pytest.mark.skipif(not SHARED.is_dir(), reason="These data are not distributed.")
def test_a_chance_fit_of_the_cast_fatigue_data_is_no_perfect_fit():
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit("y ~ .", pd.read_csv(SHARED / "cast_fatigue.csv"), degree=2, prior=ph.HOP(1, 1))
    assert not [x for x in caught if "perfectly" in str(x.message)]


def test_many_rows_close_to_their_steps_are_evidence():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": rng.integers(0, 20, 1000), "b": 1 * (rng.random(1000) < 0.05)})
    data["y"] = data.a + data.b + (rng.random(1000) < 0.02)
    idata = fit("y ~ a + b", data)
    assert probabilities(idata)["b"] > 0.999
    assert idata.posterior["sigma"].mean() == pytest.approx(
        (data.y - data.a - data.b).std(), rel=0.02
    )


def test_one_value_off_the_steps_counts_wherever_it_is():
    values = np.arange(5000.0)
    values[1] += 0.01
    assert resolution(values) == resolution(values[::-1]) == pytest.approx(0.01)


def test_the_dot_keeps_groups_but_not_identifiers():
    data = simulated(30).assign(s=np.arange(30) % 7, n=20)[["a", "s", "n"]]
    names, options = [f"P{i}" for i in range(30)], {"family": "binomial", "trials": "n"}
    with pytest.warns(ph.HeredityWarning, match="id was left out"):
        assert ph.Design("s ~ .", data.assign(id=names), **options).space.terms == ("a",)
    with pytest.warns(ph.HeredityWarning, match="write '. - ward'"):
        assert ph.Design("s ~ .", data.assign(ward=names), **options).space.terms == ("a", "ward")
    assert ph.Design("s ~ . - ward", data.assign(ward=names), **options).space.terms == ("a",)


@pytest.mark.filterwarnings("ignore:p, q, r sum to 1")
def test_a_mixture_is_predicted_on_its_simplex_however_that_is_typed():
    parts = np.array([x for x in itertools.product(range(4), repeat=3) if sum(x) == 3] * 2) / 3
    data = pd.DataFrame(parts, columns=list("pqr"))
    with pytest.warns(ph.HeredityWarning, match="Aliased"):
        idata = fit("y ~ .", data.assign(y=9 * data.p + simulated(20).c), base=list("pqr"))
    exact, typed = (ph.predict(idata, dict.fromkeys("pqr", x)) for x in (1 / 3, 0.333))
    np.testing.assert_allclose(typed, exact, atol=0.01)
    with pytest.warns(ph.HeredityWarning, match="cannot estimate"):
        assert ph.predict(idata, dict.fromkeys("pqr", 0.5)).isna().all(axis=None)


@quietly
def test_a_saturated_probit_model_is_possible():
    data = pd.DataFrame({"x": [-1.0, 0, 1], "y": [0, 1, 0]})
    found = ph.top_models(fit("y ~ x^2", data, family="bernoulli", link="probit"))
    # The importance sampler and the chain share no code.
    odds = np.exp(
        found.log_bayes_factor
        + [ph.HOP().logp(ph.Design("y ~ x^2", data).space, x) for x in found.terms]
    )
    assert sorted(found["size"]) == [0, 1, 2]
    np.testing.assert_allclose(found.probability, odds / odds.sum(), atol=0.025)
