import itertools
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import special

import pymc_heredity as ph
from pymc_heredity.checks.diagnostics import posterior_of
from pymc_heredity.experiments.discrimination import Forecasts, best_runs, criterion, gains
from pymc_heredity.experiments.identification import Trials
from pymc_heredity.experiments.rivals import Rivals
from tests import helpers

REACTOR = Path(__file__).parents[3] / "shared" / "data" / "reactor.csv"
SAVED = Path(__file__).parents[1] / "release" / "saved"
pytestmark = pytest.mark.filterwarnings(
    "ignore:Aliased",
    "ignore:a, b, c sum to",
    "ignore:The best model has",
    "ignore:.*cannot be trusted",
)


def fit(formula, data, **options):
    return helpers.fit(formula, data, **{"draws": 200, "chains": 2, "cores": 1, **options})


def factorial(names, levels=(-1, 1)):
    return pd.DataFrame(itertools.product(levels, repeat=len(names)), columns=list(names))


def noise(n, seed=0):
    return np.random.default_rng(seed).normal(size=n)


def covariances(forecasts):
    return np.diag(forecasts.noise) + forecasts.loading @ forecasts.loading.mT


def by_pairs(forecasts, runs, shift=0.0):
    """The criterion as published, with a normal shift of this variance."""
    loading, means = forecasts.loading[:, runs], forecasts.mean[:, runs]
    v, total = np.diag(forecasts.noise[runs]) + loading @ loading.mT + shift, 0
    for i, j in itertools.permutations(range(len(means)), 2):
        inverse, d = np.linalg.inv(v[j]), means[i] - means[j]
        divergence = np.trace(inverse @ v[i]) - len(runs) + d @ inverse @ d / forecasts.variance[i]
        total += forecasts.probability[i] * forecasts.probability[j] * divergence / 2
    return total


def arbitrary(has_shift):
    rng = np.random.default_rng(0)
    by_model = rng.dirichlet(np.ones(6)), rng.uniform(0.5, 2, 6), rng.normal(size=(6, 9))
    return Forecasts(*by_model, rng.normal(size=(6, 9, 3)), rng.uniform(0.5, 2, 9), has_shift)


@pytest.fixture(scope="module")
def reactor():
    """The inputs of Meyer, Steinberg and Box (1996), under their prior."""
    if not REACTOR.exists():
        pytest.skip("The reactor data are not here.")
    data, old = pd.read_csv(REACTOR), np.array([25, 2, 19, 12, 13, 22, 7, 32]) - 1
    y, models = data.y.to_numpy()[old], []
    for factors in (x for k in range(6) for x in itertools.combinations("ABCDE", k)):
        terms = [x for k in (1, 2, 3) for x in itertools.combinations(factors, k)]
        z = np.column_stack([np.ones((32, 2)), *(data[list(x)].prod(axis=1) for x in terms)])
        x = z[old] * np.where(np.arange(z.shape[1]) == 1, -1, 1)
        penalty = np.diag([0] + [0.4**-2] * (z.shape[1] - 1))
        a = np.linalg.inv(x.T @ x + penalty)
        b = a @ x.T @ y
        s = ((y - x @ b) ** 2).sum() + b @ penalty @ b
        p = 3.0 ** -len(factors) * 0.4 ** (1 - len(b)) * np.linalg.det(a) ** 0.5 * s**-3.5
        models.append(
            (p, s / 7, z @ b, np.pad(z @ np.linalg.cholesky(a), ((0, 0), (0, 27 - len(b)))))
        )
    p, *rest = map(np.array, zip(*models, strict=True))
    return Forecasts(p / p.sum(), *rest, np.ones(32))


@pytest.mark.parametrize(
    ("rows", "value"),
    [([4, 10, 11, 26], 0.6153445), ([4, 10, 11, 28], 0.6104264), ([4, 10, 26, 27], 0.6078585)],
)
def test_the_criterion_has_the_reference_values(reactor, rows, value):
    assert criterion(reactor, np.array(rows) - 1) == pytest.approx(value, abs=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_the_search_finds_the_reference_runs(reactor, seed):
    assert sorted(best_runs(reactor, 4, 40, np.random.default_rng(seed)) + 1) == [4, 10, 11, 26]


@pytest.mark.parametrize("has_shift", [False, True])
def test_the_criterion_and_its_gains_are_the_sum_over_pairs(has_shift):
    forecasts, runs, shift = arbitrary(has_shift), np.array([3, 5, 3]), 1e7 * has_shift
    before = by_pairs(forecasts, runs, shift)
    after = np.array([by_pairs(forecasts, [*runs, x], shift) for x in range(9)])
    assert criterion(forecasts, runs) == pytest.approx(before, rel=1e-5)
    assert gains(forecasts, runs) == pytest.approx(after - before, rel=1e-5)


@pytest.mark.parametrize("has_shift", [False, True])
def test_the_search_agrees_with_enumeration(has_shift):
    forecasts = arbitrary(has_shift)
    every = itertools.combinations_with_replacement(range(9), 4)
    best = max(criterion(forecasts, np.array(runs)) for runs in every)
    found = best_runs(forecasts, 4, 40, np.random.default_rng(0))
    assert criterion(forecasts, found) == pytest.approx(best)


def rivals_and_columns(idata, new):
    """Also yield, for each model, the old and the new columns with the base's first."""
    posterior = posterior_of(idata)
    rivals, design = Rivals(posterior, None), posterior.run.marginal.design
    old, fresh = design.matrix(), design.encoding.with_intercept(new)
    term_of = np.append(-1, design.encoding.term_of)
    kept = [np.isin(term_of, [-1, *np.flatnonzero(x)]) for x in rivals.models.toarray()]
    return rivals.forecasts(new), [(old[:, x], fresh[:, x]) for x in kept]


def g_prior_forecast(x, z, y, precision, p0, g):
    """Give the mean and covariance, as differences from the first run, and the shrunk RSS."""
    information = x.T @ precision @ x
    penalty = information - information[:, :p0] @ np.linalg.solve(
        information[:p0, :p0], information[:p0]
    )
    a, d = np.linalg.inv(information + penalty / g), z[1:] - z[0]
    b = a @ x.T @ precision @ y
    return d @ b, d @ a @ d.T, y @ precision @ (y - x @ b)


@pytest.mark.parametrize("grouped", [False, True])
def test_gaussian_forecasts_are_those_of_the_g_prior(grouped):
    data = helpers.simulated(24).assign(w=np.tile([0.5, 1.5], 12), day=np.arange(24) // 4)
    data["y"] += grouped * 2 * noise(6, 1)[data.day]
    formula = "y ~ a*b + c" + " + (1 | day)" * grouped
    idata = fit(formula, data, base=["c"], weights="w", coef_prior=ph.GPrior(5))
    covariance = np.diag(1 / data.w)
    if grouped:
        ratio = float((idata.posterior["1|day_sigma"] / idata.posterior["sigma"]).median())
        covariance += ratio**2 * np.equal.outer(*[data.day.to_numpy()] * 2)
    found, columns = rivals_and_columns(idata, noise(12, 2).reshape(4, 3))
    assert len(columns) > 2
    y, precision = data.y.to_numpy(), np.linalg.inv(covariance)
    expected = [g_prior_forecast(x, z, y, precision, 2, 5) for x, z in columns]
    # No model's residual variance counts as less than the posterior's median.
    every = np.array([rss for *_, rss in expected])
    least = min(x for x in every if found.probability[every <= x].sum() >= 0.5)
    for i, (mean, v, rss) in enumerate(expected):
        loading = found.loading[i, 1:] - found.loading[i, 0]
        effect = (found.mean[i, 1:] - found.mean[i, 0]) / found.variance[i] ** 0.5
        assert effect == pytest.approx(mean / (max(rss, least) / 22) ** 0.5)
        assert loading @ loading.T == pytest.approx(v)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_other_families_forecast_as_their_posterior_draws_do(family):
    data, rng = pd.concat([factorial("abc")] * 2), np.random.default_rng(0)
    eta = 0.5 * data.a + 0.1 * data.b + 0.3 * data.a * data.b
    if family == "poisson":
        data, options = data.assign(y=rng.poisson(30 * np.exp(eta)), t=np.log(30)), {"offset": "t"}
    else:
        data, options = data.assign(y=rng.binomial(120, special.expit(eta))), {"trials": 120}
    idata = fit("y ~ a*b + c", data, family=family, draws=2000, **options)
    posterior, new = posterior_of(idata), factorial("abc").to_numpy(float)
    found, run = Rivals(posterior, None).forecasts(new), posterior.run
    drawn = run.parameters.coefficients @ run.marginal.design.encoding.with_intercept(new).T
    mean = drawn.mean(axis=0)
    information = 30 * np.exp(mean) if family == "poisson" else 30 / np.cosh(mean / 2) ** 2
    assert 1 / found.noise == pytest.approx(information, rel=1e-5)

    found, drawn = found.less_run(0), drawn[:, 1:] - drawn[:, :1]
    centre = found.probability @ found.mean
    spread = (found.mean - centre) ** 2 + (found.loading[..., 1:] ** 2).sum(axis=2)
    # The draws' errors are 0.016 sd for a mean and about 2% for an sd; the rest is approximation.
    assert (abs(centre[1:] - drawn.mean(axis=0)) < 0.15 * drawn.std(axis=0)).all()
    assert np.sqrt(found.probability @ spread)[1:] == pytest.approx(drawn.std(axis=0), rel=0.1)


@pytest.fixture(scope="module")
def half():
    """Half of four factors' runs, in which a:b is c:d, and one of them is active."""
    data = factorial("abc").assign(d=lambda x: x.a * x.b * x.c)
    data = pd.concat([data] * 2, ignore_index=True)
    data["y"] = data @ [2, 2, 2, 2] + 3 * data.a * data.b + noise(16)
    return data, fit("y ~ a*b + c*d", data, coef_prior=ph.GPrior(50))


def test_aliased_columns_keep_their_prior_variance_where_no_run_saw_them(half):
    # The contrast of these runs is four times the effect of a:b, apart from c:d.
    new = np.array([[1.0, 1, 1, 1], [-1, -1, 1, 1], [1, -1, 1, 1], [-1, 1, 1, 1]])
    found, columns = rivals_and_columns(half[1], new)
    [both] = [i for i, (x, _) in enumerate(columns) if x.shape[1] == 7]
    variance = ((np.array([1, 1, -1, -1]) @ found.loading[both]) ** 2).sum()
    # Of unit length, their sum has the squared singular value 2, and five directions share 6.
    assert variance == pytest.approx(4**2 / 16 * (50 / 51 / 2 + 50 / (6 / 5)) / 2)


def test_the_runs_break_the_alias_and_settle_it(half):
    data, idata = half
    assert ph.top_models(idata, 1).probability[0] < 0.5
    runs = ph.follow_up(idata, random_seed=0)
    assert list(runs) == list("abcd")
    assert (runs.a * runs.b - runs.c * runs.d).nunique() > 1
    runs = runs.assign(y=runs @ [2, 2, 2, 2] + 3 * runs.a * runs.b + 10 + noise(4, 1), block=2)
    again = fit("y ~ a*b + c*d + block", pd.concat([data.assign(block=1), runs]), base=["block"])
    assert set(ph.top_models(again, 1).terms[0]) == {"a", "b", "c", "d", "a:b"}


def test_the_runs_carry_their_criterion(half):
    runs, rivals = ph.follow_up(half[1], 3, random_seed=0), Rivals(posterior_of(half[1]), None)
    own = by_pairs(rivals.forecasts(runs.to_numpy(float)), [0, 1, 2], 1e8)
    assert runs.attrs["criterion"] == pytest.approx(own, rel=1e-4)


def test_the_chance_of_identifying_the_truth_is_that_of_two_normal_laws():
    mean, loading = np.array([[0, 0, 0.0], [5, 6, 8]]), np.full((2, 3, 1), [[0.0], [1], [2]])
    forecasts = Forecasts(np.array([0.5, 0.5]), np.full(2, 4.0), mean, loading, np.ones(3), True)
    found = Trials(forecasts, 2, np.random.default_rng(0)).chances(np.array([0, 0]), 1)
    # The log odds of the truth are N(d^2 / 2, d^2), for the distance d between the laws.
    d = (mean[1] - mean[1, 0]) / np.sqrt(4 * (2 + loading[0, :, 0] ** 2))
    z, weights = np.polynomial.hermite_e.hermegauss(40)
    expected = weights @ special.expit(d**2 / 2 + np.outer(z, d)) / weights.sum()
    # A trial's sd is under 0.2, so this is three standard errors of 1,000.
    np.testing.assert_allclose(found, expected, atol=0.02)
    assert expected[2] > expected[0] + 0.04


def test_four_runs_part_all_of_four_aliases():
    data = factorial("abcd").eval("e = b*c*d\nf = a*c*d\ng = a*b*c\nh = a*b*d")
    data["y"] = data.sum(axis=1) + 2 * data.a * data.b + 0.3 * noise(16)
    pairs = ["a:b", "c:g", "d:h", "e:f"]
    idata = fit("y ~ " + " + ".join(pairs), data, base=list("abcdefgh"))
    runs = ph.follow_up(idata, random_seed=0)
    products = np.array([runs[x.split(":")].prod(axis=1) for x in pairs])
    assert len(np.unique(products - products[:, :1], axis=0)) == 4


def test_a_long_list_and_a_large_grid_reach_what_a_short_list_does(monkeypatch):
    monkeypatch.setattr("pymc_heredity.experiments.follow_up.improved", lambda _, runs: runs)
    data = pd.DataFrame(np.sign(noise(16 * 9).reshape(16, 9)), columns=list("abcdefghi"))
    idata = fit("y ~ .", data.assign(y=data.a + noise(16, 1)), max_size=2)
    grid = factorial("abcdefghi")
    forecasts = Rivals(posterior_of(idata), None).forecasts(grid.to_numpy(float))
    # Reversing every factor changes nothing, so half the grid serves for the first run.
    best = max(gains(forecasts, np.array([i])).max() for i in range(256))
    for candidates in (None, grid):
        runs = ph.follow_up(idata, 2, candidates=candidates, random_seed=0)
        assert runs.attrs["criterion"] == pytest.approx(best, rel=0.01)


def test_a_seed_fixes_the_runs(half):
    first, *others = (ph.follow_up(half[1], random_seed=seed) for seed in (1, 1, 2))
    assert [first.equals(x) for x in others] == [True, False]


def test_candidates_are_kept_to(half):
    allowed = factorial("dcba").query("a + b < 2").assign(note="ok", y=np.nan)
    runs = ph.follow_up(half[1], 6, candidates=pa.table(allowed), random_seed=0)
    assert list(runs) == list("abcd")
    assert len(runs.merge(allowed)) == 6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"runs": 1}, "shift of the new block"),
        ({"runs": 2.5}, "whole number"),
        ({"runs": 1000}, "at most 64"),
        ({"candidates": factorial("abc")}, "candidates.*no column 'd'"),
        ({"candidates": factorial("abcd").replace({"b": {1: np.nan}})}, "b is missing in row 4"),
        ({"candidates": factorial("abcd")[:0]}, "two different runs"),
        ({"candidates": factorial("abcd").iloc[[3, 3]]}, "two different runs"),
        ({"candidates": 5}, "candidates.*table"),
    ],
)
def test_bad_arguments_are_refused(half, options, message):
    with pytest.raises(ph.HeredityError, match=message):
        ph.follow_up(half[1], **options)


def test_candidates_in_other_units_give_a_warning(half):
    with pytest.warns(ph.HeredityWarning, match="far outside"):
        ph.follow_up(half[1], candidates=factorial("abcd", (100, 200)), random_seed=0)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ([1, 2], 3),
        (["day 09", "day 08"], "day 10"),
        (["A", "B"], "C"),
        (["am", "pm"], "follow-up"),
        (["2024-01-30", "2024-01-31"], "2024-02-01"),
    ],
)
def test_the_runs_can_be_appended_to_the_data(old, new):
    data = pd.DataFrame(
        itertools.product(old, [20, 50], ["zinc", "tin"], [1, 2]),
        columns=["block", "dose", "metal", "line"],
    ).astype({"line": "category"})
    formula, data = "y ~ C(block) + log(dose) + metal + line", data.assign(y=noise(16))
    runs = ph.follow_up(fit(formula, data, base=["C(block)"]), random_seed=0)
    assert runs.block.tolist() == [new] * 4
    both = pd.concat([data, runs.assign(y=noise(4))])
    assert both.dtypes.equals(data.dtypes)
    assert both.nunique().tolist()[:4] == [3, 2, 2, 2]
    assert len(ph.Design(formula, both).y) == 20


def test_followers_are_left_out_and_ratios_need_candidates():
    data = factorial("abc", (1, 2, 4)).assign(y=noise(27))
    assert list(ph.follow_up(fit("y ~ a + log(a) + b", data), random_seed=0)) == ["a", "b"]
    idata = fit("y ~ I(a / b) + c", data)
    with pytest.raises(ph.HeredityError, match="Give candidates"):
        ph.follow_up(idata)
    runs = ph.follow_up(idata, candidates=data, random_seed=0)
    assert list(runs) == ["a", "b", "c"]
    assert set(runs.a / runs.b) == {0.25, 4}


@pytest.mark.parametrize("names", ["abc", "abcdefg"])
def test_a_composite_design_is_followed_up_within_its_sphere(names):
    k = len(names)
    axial = np.vstack([np.eye(k), -np.eye(k), np.zeros((2, k))]) * round(k**0.5, 2)
    data = pd.DataFrame(np.vstack([factorial(names), axial]), columns=list(names))
    idata = fit("y ~ . + a^2 + a:b", data.assign(y=noise(len(data))))
    runs = ph.follow_up(idata, random_seed=0)
    assert runs.isin(data.a.tolist()).all(axis=None)
    assert np.linalg.norm(runs, axis=1).max() <= 1.1 * np.linalg.norm(data, axis=1).max()


def test_correlated_predictors_stay_together():
    a, gap, y = noise(120).reshape(3, 40)
    runs = ph.follow_up(fit("y ~ a*b", {"a": a, "b": a + 0.1 * gap, "y": y}), random_seed=0)
    assert abs(runs.a - runs.b).max() < 0.15 * abs(gap).max()


def test_blends_keep_to_the_simplex_and_their_ranges():
    shares = (0.1 + 0.7 * np.random.default_rng(0).dirichlet(np.ones(3), 14)).round(3)
    data = pd.DataFrame(shares, columns=list("abc")).assign(heat=[1, 2] * 7)
    idata = fit("y ~ a*b + c + heat", data.assign(y=noise(14)))
    runs = ph.follow_up(idata, 5, random_seed=0)
    assert runs[list("abc")].sum(axis=1).tolist() == pytest.approx([1] * 5, abs=1e-9)
    assert ((runs >= data.min()) & (runs <= data.max())).all(axis=None)
    with pytest.raises(ph.HeredityError, match="sum to 1 in row 0"):
        ph.follow_up(idata, candidates=data.assign(a=data.a + 0.2))


@pytest.mark.filterwarnings("ignore:block is taken")
def test_a_blocked_mixture_is_followed_up_and_fitted_again():
    lattice = factorial("abc", range(4)).query("a + b + c == 3") / 3
    data = pd.concat([lattice.round(2).assign(block=x) for x in (1, 2)]).assign(y=noise(20))
    idata = fit("y ~ .", data, experiment=True)
    # Rounding takes a run off the simplex, which must not look like a new direction.
    few = pd.DataFrame({"a": [1, 0.33], "b": [0, 0.33], "c": [0, 0.33]})
    exact, typed = (ph.follow_up(idata, 2, candidates=x) for x in (few.replace(0.33, 1 / 3), few))
    assert typed.attrs["criterion"] == pytest.approx(exact.attrs["criterion"])
    runs = ph.follow_up(idata, random_seed=0).assign(y=noise(4))
    again = fit("y ~ .", pd.concat([data, runs]), experiment=True)
    assert "block[3]" in ph.coefficients(again).index


@pytest.mark.parametrize("formula", ["y ~ a*b + c", "y ~ a*b + c + (1 | day)"])
def test_a_certain_model_gives_a_warning_and_runs_that_differ(formula):
    data = pd.concat([factorial("abc")] * 4).assign(day=np.arange(32) // 8)
    data["y"] = 50 * (data.a + data.b + data.c + data.a * data.b) + noise(32)
    with pytest.warns(ph.HeredityWarning, match="little to tell apart"):
        runs = ph.follow_up(fit(formula, data), random_seed=0)
    assert len(runs.drop_duplicates()) > 1
    assert 0 < runs.attrs["criterion"] < np.inf
    assert "day" not in formula or runs.day.tolist() == [4] * 4


def test_candidates_that_no_model_tells_apart_give_a_warning():
    data = pd.concat([factorial("ab")] * 2).assign(y=noise(8))
    idata = fit("y ~ a + b", data, base=["a"])
    with pytest.warns(ph.HeredityWarning, match="predict the same"):
        ph.follow_up(idata, candidates=data.assign(b=1), random_seed=0)


def test_a_split_plot_is_refused():
    data = pd.concat([factorial("abc")] * 2).assign(plot=np.arange(16) // 4, y=noise(16))
    with pytest.raises(ph.HeredityError, match="a never changes within a level of plot"):
        ph.follow_up(fit("y ~ a + b + c + (1 | plot)", data))


@pytest.mark.parametrize(
    "kind",
    [
        "1_probit",
        "1_negativebinomial",
        "1_streamed",
        pytest.param("1_wide", marks=pytest.mark.slow),
        "2_gamma",
        "2_flexible",
    ],
)
def test_saved_results_are_served(kind):
    idata = az.from_netcdf(SAVED / f"format{kind}.nc")
    runs = ph.follow_up(idata, 2, random_seed=0)
    assert list(runs) == list(posterior_of(idata).run.space.predictors)
    assert len(runs.dropna().drop_duplicates()) == 2
    assert 0 < runs.attrs["criterion"] < np.inf


@pytest.mark.parametrize(
    ("kind", "message"), [("own_likelihood", "own likelihood"), ("mixed", "plain intercepts")]
)
def test_what_cannot_be_forecast_is_refused(kind, message):
    with pytest.raises(ph.HeredityError, match=message):
        ph.follow_up(az.from_netcdf(SAVED / f"format1_{kind}.nc"))
