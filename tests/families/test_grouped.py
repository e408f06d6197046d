import pickle

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pymc_heredity as ph
from pymc_heredity.design.design import check_design
from pymc_heredity.marginals.grouped import GroupedMarginal
from pymc_heredity.space.graph import as_models
from tests.families.grouped_oracle import CROSSED, INTERCEPT, SLOPE, by_importance_sampling, case
from tests.families.test_laplace import FAMILIES
from tests.helpers import fit, marked_slow, probabilities

FORMULA = f"y ~ a*b + {INTERCEPT}"
SHAPES = {family: (family, INTERCEPT, (), {}) for family in FAMILIES} | {
    "base": ("poisson", INTERCEPT, ("b",), {}),
    "binary pairs": ("bernoulli", INTERCEPT, (), {"n_sites": 60, "size": 2, "sd": 1.5}),
    "few sites": ("poisson", INTERCEPT, (), {"n_sites": 5, "size": 24}),
    "no spread": ("bernoulli", INTERCEPT, (), {"sd": 0}),
    "slope": ("poisson", SLOPE, (), {}),
    "crossed": ("poisson", CROSSED, (), {}),
}


@pytest.mark.parametrize(
    ("family", "groups", "base", "shape"), marked_slow(SHAPES, lambda x: x in ("slope", "crossed"))
)
def test_against_importance_sampling_of_the_same_prior(family, groups, base, shape):
    data, options = case(family, groups, **shape)
    truth, scores, _ = by_importance_sampling(family, groups, base, **shape)
    idata = fit(f"y ~ a*b + {groups}", data, base=base, draws=10, **options)
    for prior in (ph.HOP(), ph.HOP(1, 1)):
        exact = special.softmax(scores + truth.log_priors(prior)) @ truth.gamma
        np.testing.assert_allclose(probabilities(idata, prior=prior), exact, atol=0.02)
    ours = ph.top_models(idata, 5).set_index("terms").log_bayes_factor.to_dict()
    np.testing.assert_allclose([ours[truth.labels(x)] for x in truth.models], scores, atol=0.15)


@pytest.mark.parametrize(
    ("family", "groups", "names"),
    [
        ("bernoulli", INTERCEPT, ["1|site_sigma"]),
        ("negativebinomial", INTERCEPT, ["1|site_sigma", "alpha"]),
        ("poisson", CROSSED, ["1|site_sigma", "1|rater_sigma"]),
        pytest.param("poisson", SLOPE, ["1|site_sigma", "a|site_sigma"], marks=pytest.mark.slow),
    ],
)
def test_draws_against_importance_sampling(family, groups, names):
    data, options = case(family, groups)
    theta, log_weights, draws = by_importance_sampling(family, groups, only_full=True)[2]
    design = check_design(ph.Design(f"y ~ a*b + {groups}", data, **options))
    full, rng = as_models(np.ones((1000, 3), bool)), np.random.default_rng(0)
    ours = GroupedMarginal(design, ph.Intrinsic()).draw(full, np.empty((1000, 0)), rng)
    found = np.column_stack([*(np.log(ours.others[name]) for name in names), ours.coefficients])
    scales = np.repeat(theta[:, : len(names)], draws.shape[1], axis=0)
    exact = np.column_stack([scales, draws[..., -4:].reshape(-1, 4)])
    weights = special.softmax(log_weights.ravel())
    mean = weights @ exact
    sd = np.sqrt(weights @ (exact - mean) ** 2)
    # Chance gives up to 0.1 of either, and a skewed posterior's mode is as far from its mean.
    np.testing.assert_allclose((found.mean(axis=0) - mean) / sd, 0, atol=0.25)
    np.testing.assert_allclose(found.std(axis=0) / sd, 1, atol=0.2)


OZONE = ph.datasets.ozone().assign(
    week=lambda d: d.index // 7, t=lambda d: d.temp / 10, h=lambda d: d.hum / 10
)
# Estimates, standard errors and scales from lme4 1.1.31: glmer(nAGQ = 25), and glmer.nb.
LME4 = {
    "bernoulli": (
        "vote ~ selfLR + ClinLR + (1 | PID)",
        ph.datasets.election(),
        ([-1.0300, 0.5846, -0.7534], [0.9659, 0.1156, 0.1064], {"1|PID_sigma": 2.0075}),
    ),
    "poisson": (
        "ozone ~ t + h + (1 | week)",
        OZONE,
        ([-0.4917, 0.3741, 0.08014], [0.1378, 0.01966, 0.01238], {"1|week_sigma": 0.1907}),
    ),
    "negativebinomial": (
        "ozone ~ t + h + (1 | week)",
        OZONE,
        (
            [-0.4507, 0.3675, 0.08045],
            [0.1469, 0.02135, 0.0138],
            {"1|week_sigma": 0.1759, "alpha": 30.96},
        ),
    ),
}


@pytest.mark.parametrize("family", LME4)
def test_coefficients_agree_with_lme4(family):
    formula, data, (estimates, errors, scales) = LME4[family]
    idata = fit(formula, data, family=family, coef_prior=ph.GPrior(), draws=250)
    table = ph.coefficients(idata)
    # 1,000 draws leave 0.03 of an error in a mean. lme4's errors take the scales as known.
    np.testing.assert_allclose((table["mean"] - estimates) / errors, 0, atol=0.15)
    np.testing.assert_allclose(table["sd"][1:], errors[1:], rtol=0.12)
    for name, value in scales.items():
        assert 0.25 < (idata["posterior"][name] < value).mean() < 0.75


@pytest.fixture(scope="module")
def counts():
    data, options = case("poisson", n_sites=30)
    return data, fit(FORMULA, data, draws=500, **options)


def linear_predictor(idata, data):
    """Give it by draw and row, without the sites' effects."""
    x, posterior = ph.Design("y ~ a*b", data).X, idata["posterior"]
    slopes = posterior["beta"].values.reshape(-1, 3) @ x.T
    return posterior["intercept"].values.reshape(-1, 1) + slopes + data.o.to_numpy()


def test_effects_follow_their_conditional_posterior(counts):
    data, idata = counts
    sd = idata["posterior"]["1|site_sigma"].values.reshape(-1, 1, 1)
    effects = idata["posterior"]["1|site"].sel(site_level=[*map(str, range(30))]).values
    site, grid = pd.get_dummies(data.site).to_numpy(float), np.linspace(-6, 6, 241)
    events, rates = data.y.to_numpy() @ site, np.exp(linear_predictor(idata, data)) @ site
    logs = events[:, None] * grid - rates[::4, :, None] * np.exp(grid) - (grid / sd[::4]) ** 2 / 2
    below = (effects.reshape(-1, 30, 1)[::4] - grid) / 0.05 + 0.5
    levels = (special.softmax(logs, axis=2) * below.clip(0, 1)).sum(axis=2)
    # Chance gives up to 0.016 with 15,000 values, one time in a thousand.
    assert stats.kstest(levels.ravel(), "uniform").statistic < 0.02


def test_seen_and_new_groups(counts):
    (data, idata), rng = counts, np.random.default_rng(0)
    eta, posterior = linear_predictor(idata, data), idata["posterior"]
    own = posterior["1|site"].sel(site_level=data.site.astype(str).to_numpy()).values
    seen, sd = np.exp(eta + own.reshape(eta.shape)), posterior["1|site_sigma"].values.reshape(-1, 1)
    np.testing.assert_allclose(ph.predict(idata, data, interval=None)["mean"], seen.mean(axis=0))
    pointwise = ph.add_log_likelihood(idata.copy())["log_likelihood"]["y"].values
    np.testing.assert_allclose(pointwise.reshape(eta.shape), stats.poisson.logpmf(data.y, seen))

    rows = data.head(4).assign(site=[data.site.iloc[0], -1, -1, -1])
    mean, new = (ph.predict(idata, rows, interval=x, prob=0.8) for x in ("mean", "prediction"))
    pd.testing.assert_frame_equal(new.head(1), ph.predict(idata, data.head(1), prob=0.8))
    pd.testing.assert_frame_equal(
        new[1:], ph.predict(idata, rows[1:].drop(columns="site"), prob=0.8)
    )
    rates = np.exp(eta[:, 1:4] + sd * rng.standard_normal((100, len(sd), 1))).reshape(-1, 3)
    np.testing.assert_allclose(mean["mean"][1:], rates.mean(axis=0), rtol=0.03)
    np.testing.assert_allclose(mean.iloc[1:, 1:].T, np.quantile(rates, [0.1, 0.9], 0), rtol=0.05)
    np.testing.assert_allclose(new.upper[1:], np.quantile(rng.poisson(rates), 0.9, 0), atol=1)


def test_a_new_group_is_averaged_through_the_logit():
    data, options = case("bernoulli", sd=2)
    idata = fit(FORMULA, data, draws=50, **options)
    z = special.ndtri((np.arange(400) + 0.5) / 400)[:, None, None]
    eta = linear_predictor(idata, data)[:, :9]
    eta = eta + z * idata["posterior"]["1|site_sigma"].values.reshape(-1, 1)
    found = ph.predict(idata, data.head(9).drop(columns="site"), interval=None)["mean"]
    np.testing.assert_allclose(found, special.expit(eta).mean(axis=(0, 1)), atol=0.003)


def test_a_saved_result_answers_alike(counts, tmp_path):
    data, idata = counts
    idata.to_netcdf(tmp_path / "result.nc")
    loaded = az.from_netcdf(tmp_path / "result.nc")
    for answer in (ph.check, lambda x: ph.predict(x, data.head(), using="best")):
        pd.testing.assert_frame_equal(answer(loaded), answer(idata))
    assert ph.check(loaded).passed.all()
    assert "(1|site)" in repr(ph.summary(loaded))
    replicates = ph.add_posterior_predictive(loaded, random_seed=0)["posterior_predictive"]["y"]
    assert float(replicates.mean()) == pytest.approx(data.y.mean(), rel=0.02)


@pytest.mark.parametrize("options", [{}, {"jumps": {"local": 1}}], ids=["default", "local"])
def test_sampling_agrees_with_enumeration(options):
    data, shared = case("poisson")
    shared |= {"degree": 2, "draws": 100, "max_size": 4}
    formula = f"y ~ a + b + {INTERCEPT}"
    exact = fit(formula, data, method="exact", **shared)
    sampled = fit(formula, data, method="mcmc", **shared, **options)
    np.testing.assert_allclose(probabilities(sampled), probabilities(exact), atol=0.01)
    counted = ph.inclusion(sampled, estimator="frequency")
    assert (abs(counted.probability - probabilities(exact)) < 4 * counted.mcse + 0.005).all()
    ours, theirs = (ph.top_models(x, 3).log_bayes_factor for x in (sampled, exact))
    np.testing.assert_allclose(ours, theirs, atol=1e-9)


def test_what_is_sent_to_a_cluster_holds_no_address():
    data, options = case("poisson")
    marginal = GroupedMarginal(check_design(ph.Design(FORMULA, data, **options)), ph.Intrinsic())
    marginal.prepare()
    address = marginal.new_scoring(np.random.default_rng(0)).scorer.newton.kernel
    assert address.to_bytes(8, "little").rstrip(b"\0") not in pickle.dumps(marginal)


def test_noise_between_groups_is_not_taken_for_a_predictor():
    rng, site = np.random.default_rng(0), np.repeat(np.arange(15), 40)
    data = pd.DataFrame(rng.normal(size=(15, 4))[site], columns=list("abcd"))
    data = data.assign(site=site, y=rng.poisson(np.exp(1 + rng.normal(size=15)[site])))
    with pytest.warns(ph.HeredityWarning, match="Overdispersion"):
        plain = fit("y ~ a + b + c + d", data, family="poisson", draws=50)
    mixed = fit("y ~ a + b + c + d + (1 | site)", data, family="poisson", draws=50)
    assert probabilities(plain).max() > 0.99
    assert probabilities(mixed).max() < 0.5


def test_a_cell_of_zeros_is_scored_and_predicted_small():
    data, options = case("poisson")
    data = data.assign(k=data.rater == 0, y=data.y * (data.rater != 0))
    with pytest.warns(ph.HeredityWarning, match="Separation"):
        idata = fit(f"y ~ a + k + {INTERCEPT}", data, draws=100, **options)
    assert probabilities(idata)["k"] > 0.99
    # Half an observation was added to the cell.
    assert ph.predict(idata, data[data.k], interval=None)["mean"].sum() < 1.5


@pytest.mark.parametrize(
    ("family", "groups", "y", "message"),
    [
        ("bernoulli", INTERCEPT, lambda d: d.site % 2, "all but determine"),
        ("poisson", INTERCEPT, lambda d: d.y * 5, "Overdispersion"),
        ("bernoulli", "(1 | site) + (1 | pair)", lambda d: d.pair % 2, "say little"),
    ],
)
def test_notices(family, groups, y, message):
    data = case("poisson")[0].assign(pair=np.arange(120) % 18)
    with pytest.warns(ph.HeredityWarning) as caught:
        fit(f"y ~ a + {groups}", data.assign(y=y), family=family, draws=10)
    assert any(message in str(warning.message) for warning in caught)


def test_a_perfect_gamma_fit_picks_the_smallest_model():
    data = case("gamma")[0].assign(y=lambda d: np.exp(d.a + np.sin(d.site)))
    found = probabilities(fit(FORMULA, data, family="gamma", draws=10))
    assert found.round().to_dict() == {"a": 1, "b": 0, "a:b": 0}


@pytest.mark.parametrize(
    ("groups", "options", "message"),
    [
        (INTERCEPT, {"link": "probit"}, 'link="logit"'),
        ("(1 | site) + (1 | other)", {}, "the limit is 200"),
    ],
)
def test_what_cannot_be_fitted(groups, options, message):
    data = case("bernoulli", n_sites=250, size=2)[0].assign(other=np.arange(500) % 201)
    with pytest.raises(ph.HeredityError, match=message):
        fit(f"y ~ a + {groups}", data, family="bernoulli", **options)


@pytest.mark.slow
def test_thousands_of_binary_pairs_are_not_biased():
    rng, site = np.random.default_rng(0), np.repeat(np.arange(3000), 2)
    a = rng.normal(size=6000)
    y = a + 2 * rng.normal(size=3000)[site] + rng.logistic(size=6000) > 0
    idata = fit("y ~ a + (1 | site)", {"a": a, "y": y, "site": site}, family="bernoulli", draws=50)
    slope, sd = ph.coefficients(idata).loc["a"], idata["posterior"]["1|site_sigma"]
    assert abs(slope["mean"] - 1) < 3 * slope["sd"] < 0.2
    assert abs(sd.mean() - 2) < 3 * sd.std() < 0.4
