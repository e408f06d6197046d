import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import pymc_heredity as ph
from pymc_heredity.design.design import check_design
from pymc_heredity.marginals.group_effects import GroupEffects
from pymc_heredity.results.monte_carlo import mixing
from pymc_heredity.sampling.workers import run_on_threads
from pymc_heredity.search.runtime.jit import entry_point
from pymc_heredity.search.scorers.whitening import factorise, roots_of, triangles
from tests import oracle
from tests.helpers import COEF_PRIORS, fit, probabilities, simulated

N = 48
RNG = np.random.default_rng(3)
SITE = RNG.integers(0, 8, N)
DATA = simulated(N, signal=0.5).assign(site=SITE, rater=list("pqr") * 16, w=RNG.uniform(0.5, 2, N))
DATA["b"] = RNG.normal(size=8)[SITE] + 0.3 * DATA.b
DATA["y"] += 0.5 * DATA.b + RNG.normal(size=8)[SITE]
Z = pd.get_dummies(DATA.site).to_numpy(float)


def dense_scores(design, truth, covariance, y, coef_prior):
    """Give each model's log marginal likelihood from the whole covariance matrix."""
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    full = whiten @ np.column_stack([np.ones(len(y)), design.X])
    matrices = [full[:, np.append(1, design.expand(gamma)) > 0] for gamma in truth.gamma]
    base, y = matrices[0], whiten @ y
    rss = np.linalg.lstsq(base, y, rcond=None)[1][0]
    shared = np.log(np.diag(whiten)).sum() - np.linalg.slogdet(base.T @ base)[1] / 2
    return (
        shared
        - (len(y) - base.shape[1]) / 2 * np.log(rss)
        + oracle.log_bayes_factors(y, matrices, coef_prior)
    )


@pytest.mark.parametrize(
    ("groups", "options"),
    [
        ("(1 | site)", {}),
        ("(1|site)", {"weights": "w", "base": ["a"]}),
        ("(1 | site) + (1 | rater)", {}),
    ],
    ids=["plain", "weights and base", "crossed"],
)
@pytest.mark.slow
def test_against_quadrature_over_the_variance_ratio(groups, options):
    check_by_quadrature(groups, options, ph.Intrinsic())


@pytest.mark.slow
@pytest.mark.parametrize("coef_prior", COEF_PRIORS[1:], ids=str)
def test_against_quadrature_under_the_other_coefficient_priors(coef_prior):
    check_by_quadrature("(1 | site)", {}, coef_prior)


def check_by_quadrature(groups, options, coef_prior):
    design = ph.Design("y ~ a*b", DATA, **options)
    truth, noise = (
        oracle.Space(design.space),
        np.diag(DATA.w.mean() / DATA.w) if options else np.eye(N),
    )
    blocks = [Z @ Z.T, *[np.equal.outer(*[DATA.rater.to_numpy()] * 2)] * ("rater" in groups)]
    # A half-Cauchy ratio is the tangent of a uniform angle.
    nodes, widths = np.polynomial.legendre.leggauss(24)
    grid = list(
        itertools.product(
            zip(np.tan((nodes + 1) * np.pi / 4), widths, strict=True), repeat=len(blocks)
        )
    )
    joint = [
        dense_scores(
            design,
            truth,
            noise + sum(r**2 * z for (r, _), z in zip(point, blocks, strict=True)),
            design.y,
            coef_prior,
        )
        + sum(np.log(width) for _, width in point)
        for point in grid
    ]
    joint = oracle.normalised(np.array(joint) + truth.log_priors(ph.HOP()))

    idata = fit(f"y ~ a*b + {groups}", DATA, coef_prior=coef_prior, **options)
    found = ph.inclusion(idata)
    assert found.mcse.max() < 0.01
    assert (abs(found.probability - joint.sum(axis=0) @ truth.gamma) < 4 * found.mcse).all()
    angle = np.arctan(idata.posterior["1|site_sigma"] / idata.posterior["sigma"])
    expected = joint.sum(axis=1) @ np.arctan([point[0][0] for point in grid])
    assert abs(angle.mean() - expected) < 4 * angle.std() / 800**0.5


@pytest.mark.slow
def test_correlated_slopes_against_importance_sampling_from_the_prior():
    rng, size, design = np.random.default_rng(0), 10_000, ph.Design("y ~ a", DATA)
    truth, x = oracle.Space(design.space), stats.zscore(DATA.a.to_numpy(), ddof=1)
    # In two dimensions an LKJ(2) correlation is a stretched Beta(2, 2).
    angles, rho = rng.uniform(0, np.pi / 2, (2, size)), 2 * rng.beta(2, 2, size) - 1
    patterns = np.array([np.ones((N, N)), np.outer(x, x), np.add.outer(x, x)]) * (Z @ Z.T)
    joint = [
        dense_scores(
            design,
            truth,
            np.eye(N) + np.tensordot([s * s, t * t, r * s * t], patterns, 1),
            design.y,
            ph.GPrior(),
        )
        for s, t, r in zip(*np.tan(angles), rho, strict=True)
    ]
    joint = oracle.normalised(np.array(joint) + truth.log_priors(ph.HOP()))
    weights = joint.sum(axis=1)
    values = np.column_stack(
        [*angles, rho, rho**2, joint @ truth.gamma / (weights + 1e-300)[:, None]]
    )
    expected = weights @ values

    found = fit("y ~ a + (a | site)", DATA, coef_prior=ph.GPrior()).posterior
    series = [np.arctan(found[f"{name}|site_sigma"] / found["sigma"]) for name in "1a"]
    series = np.dstack(
        [*series, found["1,a|site_corr"], found["1,a|site_corr"] ** 2, found["gamma"]]
    )
    error = np.hypot(mixing(series).mcse, np.sqrt(weights**2 @ (values - expected) ** 2))
    assert (abs(series.mean(axis=(0, 1)) - expected) < 4 * error).all()
    assert error.max() < 0.02


@entry_point
def _log_weight(whitening, theta, factor):
    return factorise(whitening, theta, factor)


@pytest.mark.parametrize(
    "groups", ["(a | site)", "(a || site)", "(0 + a | site) + (1 | rater)", "(a | rater/site)"]
)
def test_whitening_and_the_effects_match_dense_algebra(groups):
    design = check_design(ph.Design(f"y ~ a + b + {groups}", DATA))
    effects, rng = GroupEffects(design), np.random.default_rng(0)
    whitening, theta = effects.new_whitening(), rng.normal(0, 0.5, (1, effects.n_parameters))
    roots = [root for [root] in roots_of(whitening, theta)[0]]
    columns, covariance = [], []
    for grouping, root in zip(design.spec.groupings, roots, strict=True):
        labels = DATA[list(grouping.term.factors)].astype(str).agg(":".join, axis=1)
        x = np.column_stack(
            [np.ones(N), (DATA.a - grouping.term.intercept * DATA.a.mean()) / DATA.a.std()]
        )[:, [int(e[0] != "1") for e in grouping.term.effects]]
        columns += [x * (labels == level).to_numpy()[:, None] for level in grouping.levels]
        covariance += [root @ root.T] * len(grouping.levels)
    z, prior = np.hstack(columns), linalg.block_diag(*covariance)
    data, v = np.vstack(list(design.blocks())), np.eye(N) + z @ prior @ z.T

    [upper] = triangles(whitening, theta, np.arange(4))
    np.testing.assert_allclose(upper.T @ upper, data.T @ np.linalg.solve(v, data), atol=1e-9)
    log_weight = _log_weight(whitening, theta[0], np.empty(whitening.patterns.shape[1]))
    [log_prior] = roots_of(whitening, theta)[1]
    assert log_prior - log_weight == pytest.approx(np.linalg.slogdet(v)[1] / 2)

    beta, gain = np.array([0.1, 0.2, -0.3]), prior @ z.T @ np.linalg.inv(v)
    given = np.tile(theta, (2000, 1)), np.tile(beta, (2000, 1)), np.full(2000, 0.7)
    draws = np.hstack([x.reshape(2000, -1) for x in effects.draw(*given, rng)])
    sd = 0.7 * np.sqrt(np.diag(prior - gain @ z @ prior))
    assert (
        abs(draws.mean(axis=0) - gain @ (data[:, -1] - data[:, :-1] @ beta)) < 4.5 * sd / 2000**0.5
    ).all()
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=4.5 / 4000**0.5)


def test_the_prior_of_correlations_is_lkj():
    grid = np.linspace(-4, 4, 27)
    whitening = GroupEffects(
        check_design(ph.Design("y ~ a + (a + c | site)", DATA))
    ).new_whitening()
    thetas = np.array([[0, 0, 0, *x] for x in itertools.product(grid, repeat=3)])
    [roots], log_priors = roots_of(whitening, thetas)
    second = np.tensordot(oracle.normalised(log_priors), (roots @ roots.mT) ** 2, 1)
    # Under LKJ(2) in three dimensions each correlation has variance 1 / 6.
    np.testing.assert_allclose(second, np.where(np.eye(3), 1, 1 / 6), atol=1e-4)


@pytest.fixture(scope="module")
def clustered():
    """Twelve sites, whose effects happen to line up a little with a site-level noise predictor."""
    rng, site = np.random.default_rng(0), np.repeat(np.arange(12), 40)
    noise, other = stats.zscore(np.linalg.qr(stats.zscore(rng.normal(size=(12, 2))))[0]).T
    effect, slope = 0.25 * noise + other, 0.5 * rng.normal(size=12)
    data = pd.DataFrame({"x": rng.normal(size=480), "noise": noise[site], "site": site})
    data["y"] = (1 + slope[site]) * data.x + effect[site] + 0.5 * rng.normal(size=480)
    return data, fit("y ~ . + (x | site)", data, draws=400, chains=2)


def test_a_site_level_noise_predictor_fools_only_the_plain_fit(clustered):
    data, idata = clustered
    assert probabilities(fit("y ~ x + noise", data))["noise"] > 0.95
    assert probabilities(idata)["noise"] < 0.3
    assert probabilities(idata)["x"] > 0.95


def test_prediction_for_seen_and_new_groups(clustered):
    data, idata = clustered
    seen = ph.predict(idata, data)
    assert (data.y - seen["mean"]).std() == pytest.approx(0.5, abs=0.05)
    assert data.y.between(seen.lower, seen.upper).mean() == pytest.approx(0.95, abs=0.03)

    rows = pd.DataFrame({"x": [0.0, 2, 2], "noise": 0, "site": [99, 99, np.nan]})
    new = ph.predict(idata, rows)
    pd.testing.assert_frame_equal(ph.predict(idata, rows.drop(columns="site"))[:2], new[:2])
    assert new.iloc[2].isna().all()
    draws = {
        name: np.tile(x.values.reshape(800, -1), (200, 1))
        for name, x in idata.posterior.data_vars.items()
    }
    x, noise = ((rows[c].to_numpy()[:2] - data[c].mean()) / data[c].std() for c in ("x", "noise"))
    z, rho = np.random.default_rng(0).normal(size=(3, 160_000, 1)), draws["1,x|site_corr"]
    y = (
        draws["intercept"]
        + draws["beta"] @ [x, noise]
        + draws["sigma"] * z[0]
        + draws["1|site_sigma"] * z[1]
    )
    y += draws["x|site_sigma"] * (rho * z[1] + np.sqrt(1 - rho**2) * z[2]) * x
    np.testing.assert_allclose(
        new[:2], np.transpose([y.mean(axis=0), *np.quantile(y, [0.025, 0.975], axis=0)]), atol=0.06
    )


@pytest.mark.parametrize("kept", [slice(None, None, -1), slice(5)], ids=["reversed", "some"])
def test_effects_are_not_matched_to_the_wrong_levels(clustered, kept):
    data, idata = clustered
    with pytest.raises(ph.HeredityError, match="levels of site"):
        ph.predict(idata.isel(site_level=kept), data)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ a + (1 | place)", {}, "no column 'place'"),
        ("y ~ a + (1 | w)", {}, "fewer than there are rows"),
        ("y ~ a + (1 | site) + (b | site)", {}, "twice"),
        ("y ~ a:(1 | site)", {}, "group-level term"),
        ("y ~ a + (0 | site)", {}, "Cannot read"),
        ("site ~ a + (1 | rater)", {"family": "t"}, "Gaussian"),
        ("y ~ a + (1 | site)", {"method": "exact"}, "variances of the group effects"),
    ],
)
def test_bad_groups(formula, options, message):
    with pytest.raises(ph.HeredityError, match=message):
        fit(formula, DATA, **options)


def test_slopes_without_an_intercept_cross_at_zero():
    rng, t, group = np.random.default_rng(0), np.tile(np.arange(10.0), 12), np.repeat(range(12), 10)
    data = {"t": t, "g": group, "y": (1 + rng.normal(size=12)[group]) * t + rng.normal(0, 0.3, 120)}
    idata = fit("y ~ t + (0 + t | g)", data, draws=200, chains=2)
    assert idata.posterior["sigma"].mean() == pytest.approx(0.3, abs=0.06)


def test_a_nested_grouping_may_be_left_out_of_new_rows():
    idata = fit("y ~ a + (1 | rater/site)", DATA, draws=500, chains=2)
    pd.testing.assert_frame_equal(
        ph.predict(idata, DATA.drop(columns="site")), ph.predict(idata, DATA.assign(site=99))
    )


@pytest.mark.filterwarnings("ignore:This run cannot be trusted")
def test_the_limit_on_the_variance_ratio_is_announced():
    with pytest.warns(ph.HeredityWarning, match="100,000 times"):
        fit("y ~ a + (1 | site)", DATA.assign(y=DATA.y + 1e7 * np.sin(SITE)), draws=100, chains=2)


@pytest.mark.filterwarnings("ignore:This run cannot be trusted")
def test_threads_are_used_and_change_nothing(monkeypatch):
    used = []

    def counting(workers, cores, report):
        used.append(cores)
        return run_on_threads(workers, cores, report)

    monkeypatch.setattr("pymc_heredity.sampling.exploration.run_on_threads", counting)
    data = simulated(600).assign(site=np.arange(600) % 8, rater=np.arange(600) % 3)
    options = {"draws": 10, "tune": 10, "chains": 2}
    one, two = (fit("y ~ a + (1|site) + (1|rater)", data, **options, cores=n) for n in (1, 2))
    assert used == [1, 2]
    assert one["posterior"].equals(two["posterior"])


def test_a_factor_as_a_slope_is_its_dummy_and_no_level_comes_first():
    data = DATA.assign(h=list("uuvv") * 12, v=[0, 0, 1, 1] * 12)
    options = {"draws": 60, "tune": 20, "chains": 2}
    with warnings.catch_warnings(action="ignore", category=ph.HeredityWarning):
        factor, dummy = (fit(f"y ~ a + (1 + {x} | site)", data, **options) for x in "hv")
    np.testing.assert_allclose(factor.posterior["h[v]|site"], dummy.posterior["v|site"])
    pd.testing.assert_frame_equal(ph.predict(factor, data), ph.predict(dummy, data))
    with pytest.raises(ph.HeredityError, match="never saw"):
        ph.predict(factor, data.assign(h="w"))

    def covariance(levels):
        ordered = DATA.assign(rater=pd.Categorical(DATA.rater, list(levels)))
        design = check_design(ph.Design("y ~ a + (1 + rater | site)", ordered))
        loadings = design.spec.groupings[0].loadings(design.rows.groups[0])
        return loadings @ loadings.T

    # The effects' prior is exchangeable, so equal loadings up to their order give one model.
    np.testing.assert_allclose(covariance("pqr"), covariance("rpq"), atol=1e-12)
