import itertools
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import pymc_heredity as ph
from pymc_heredity.families import family_of
from tests import oracle
from tests.helpers import COEF_PRIORS, drawn_response, fit, marked_slow, probabilities, simulated

N = 200
INVERSE_LINKS = {
    "bernoulli": special.expit,
    "binomial": special.expit,
    "poisson": np.exp,
    "negativebinomial": np.exp,
    "gamma": np.exp,
}
FAMILIES = list(INVERSE_LINKS)
COUNTS, WITH_ALPHA = ["poisson", "negativebinomial"], ["negativebinomial", "gamma"]


def case(family, n=N, seed=0):
    rng, data = np.random.default_rng(seed), simulated(n, seed + 10)
    data = data.assign(o=rng.normal(0, 0.3, n), m=rng.integers(1, 6, n))
    eta = (0.4 * data.a + 0.25 * data.b + 0.25 * data.a * data.b) * (
        1.5 if family == "bernoulli" else 0.7
    ) + data.o
    data["y"] = drawn_response(family, eta, data.m, rng)
    return data, {"family": family, "offset": "o"} | (
        {"trials": "m"} if family == "binomial" else {}
    )


def log_pmf(family, data, eta, log_alpha):
    y = data.y.to_numpy()
    if family == "poisson":
        return stats.poisson.logpmf(y, np.exp(eta))
    if family == "gamma":
        return stats.gamma.logpdf(y, np.exp(log_alpha), scale=np.exp(eta - log_alpha))
    if family == "negativebinomial":
        return stats.nbinom.logpmf(y, np.exp(log_alpha), special.expit(log_alpha - eta))
    return stats.binom.logpmf(
        y, data.m.to_numpy() if family == "binomial" else 1, special.expit(eta)
    )


def nodes_of_g(prior, n, p):
    """Give nodes and weights for g, from each prior's published definition."""
    u, weights = np.polynomial.legendre.leggauss(80)
    # Nodes crowd at both ends, where these quantile functions are steep.
    u, weights = np.sin((u + 1) * np.pi / 4) ** 2, weights * np.sin((u + 1) * np.pi / 2) * np.pi / 4
    g = {
        ph.Intrinsic(): n / (p + 1) / stats.beta(0.5, 0.5).ppf(u),
        ph.GPrior(): np.full(len(u), n),
        ph.ZellnerSiow(): stats.invgamma(0.5, scale=n / 2).ppf(u),
        ph.HyperG(): u**-2 - 1,
        ph.HyperGN(): n * (u**-2 - 1),
        ph.Robust(): (1 + n) / (p * u**2) - 1,
    }
    return g[prior], weights


def importance_sample(family, data, x, p0, size):
    """Weigh draws of the coefficients and of log alpha, which some families leave at its prior.

    The prior N(0, g J^-1) of Li and Clyde is left out, and its quadratic form and scale given.
    """

    def log_likelihood(theta):
        eta, log_alpha = theta[..., :-1] @ x.T + data.o.to_numpy(), theta[..., -1:]
        log_alpha = log_alpha if family in WITH_ALPHA else 0 * log_alpha
        prior = (
            -np.exp(-log_alpha / 2) - log_alpha / 2
            if family in WITH_ALPHA
            else -(theta[..., -1:] ** 2)
        )
        return log_pmf(family, data, eta, log_alpha).sum(axis=-1) + prior[..., 0]

    k = x.shape[1] + 1
    mode = optimize.minimize(lambda t: -log_likelihood(t), np.zeros(k), tol=1e-8).x
    steps = 1e-3 * np.eye(k)
    corners = itertools.product((1, -1), repeat=2)
    hessian = (
        -sum(a * b * log_likelihood(mode + a * steps[:, None] + b * steps) for a, b in corners)
        / 4e-6
    )
    # Quasi-random draws from a wide t leave an error far below that of the approximation.
    u = stats.qmc.Sobol(k + 1, rng=0).random(size)
    z = special.ndtri(u[:, 1:]) / np.sqrt(stats.chi2(20).ppf(u[:, :1]) / 20)
    shape = 1.1 * np.linalg.inv(hessian)
    theta = mode + z @ np.linalg.cholesky(shape).T
    log_weights = log_likelihood(theta) - stats.multivariate_t(mode, shape, df=20).logpdf(theta)
    covariance = np.linalg.inv(hessian[:-1, :-1])[p0:, p0:]
    square = (theta[:, p0:-1] @ np.linalg.inv(covariance) * theta[:, p0:-1]).sum(axis=1)
    return theta, log_weights - np.linalg.slogdet(covariance)[1] / 2, square


@cache
def importance_samples(family, base, n, seed):
    data, options = case(family, n, seed)
    design = ph.Design("y ~ a + b", data, degree=2, base=base, **options)
    truth, full = oracle.Space(design.space), np.column_stack([np.ones(n), design.X])
    columns = (full[:, np.append(1, design.expand(gamma)) > 0] for gamma in truth.gamma)
    return truth, [importance_sample(family, data, x, 1 + len(base), 4096) for x in columns]


def by_importance_sampling(family, prior, base=(), n=N, seed=0):
    """Give the space, each model's log Bayes factor, and the full model's weighted draws."""
    truth, samples = importance_samples(family, base, n, seed)
    n_trials, scores = case(family, n, seed)[0].m.sum() if family == "binomial" else n, []
    for gamma, (_, log_weights, square) in zip(truth.gamma, samples, strict=True):
        g, mass = nodes_of_g(prior, n_trials, 1 + len(base) + gamma.sum())
        by_g = -square[:, None] / (2 * g) - gamma.sum() / 2 * np.log(2 * np.pi * g)
        with_prior = log_weights + special.logsumexp(by_g, axis=1, b=mass)
        scores.append(special.logsumexp(with_prior))
    return truth, np.array(scores) - scores[0], (samples[-1][0], oracle.normalised(with_prior))


@pytest.mark.parametrize(
    "prior", marked_slow({str(x): x for x in COEF_PRIORS}, lambda x: x != str(ph.Intrinsic()))
)
@pytest.mark.parametrize("base", [(), ("b",)], ids=["no base", "base"])
@pytest.mark.parametrize("family", FAMILIES)
def test_against_importance_sampling_of_the_same_prior(family, base, prior):
    data, options = case(family)
    options |= {"degree": 2, "base": base, "coef_prior": prior}
    truth, scores, (theta, weights) = by_importance_sampling(family, prior, base)
    idata, model_priors = fit("y ~ a + b", data, **options), (ph.HOP(), ph.HOP(1, 1))
    exact = (
        np.array([oracle.normalised(scores + truth.log_priors(x)) for x in model_priors])
        @ truth.gamma
    )
    assert ((exact > 0.03) & (exact < 0.97)).sum() >= 3
    # The manual gives the hyper-g prior an error of its own.
    error = 0.02 if prior == ph.HyperG() else 0.01
    found = [probabilities(idata, prior=x) for x in model_priors]
    np.testing.assert_allclose(found, exact, atol=error)
    ours = ph.top_models(idata, 13).set_index("terms").log_bayes_factor.to_dict()
    np.testing.assert_allclose(
        [ours[truth.labels(model)] for model in truth.models], scores, atol=0.25
    )

    mean = weights @ theta[:, :-1]
    sd = np.sqrt(weights @ (theta[:, :-1] - mean) ** 2)
    table = ph.coefficients(idata, using=truth.labels(truth.models[-1]), standardize=True)
    assert (abs(table["mean"] - mean) < 0.4 * sd).all()
    np.testing.assert_allclose(table.sd, sd, rtol=0.12)


@pytest.mark.parametrize("family", FAMILIES)
def test_sampling_agrees_with_enumeration(family):
    data, options = case(family)
    data = data.assign(f=list("uvwx") * 50, copy=data.a)
    with pytest.warns(ph.HeredityWarning, match="Aliased"):
        exact, sampled = (
            fit("y ~ a*b + a*f + copy + c", data, method=m, prior=ph.EPP(), **options)
            for m in ("exact", "mcmc")
        )
    scores = [
        ph.top_models(x, 1000).set_index("terms").log_bayes_factor.to_dict()
        for x in (exact, sampled)
    ]
    assert scores[1] == pytest.approx({model: scores[0][model] for model in scores[1]}, abs=1e-4)
    assert scores[0]["a", "copy"] == pytest.approx(scores[0]["a",], abs=1e-4)
    counted = ph.inclusion(sampled, estimator="frequency")
    assert (abs(counted.probability - probabilities(exact)) < 4 * counted.mcse).all()


@pytest.mark.parametrize("family", [name for name in FAMILIES if family_of(name).is_discrete])
def test_a_predictor_that_separates_the_response_is_found(family):
    data, options = case(family)
    with pytest.warns(ph.HeredityWarning) as caught:
        idata = fit("y ~ f + c", data.assign(y=data.y * (data.a > 0), f=data.a > 0), **options)
    assert any("Separation" in str(warning.message) for warning in caught)
    assert probabilities(idata)["f"] > 0.99
    assert abs(ph.coefficients(idata)["mean"]).max() < 20


def test_binomial_rows_equal_their_bernoulli_trials():
    data, options = case("binomial")
    rows = data.loc[data.index.repeat(data.m)]
    rows = rows.assign(y=rows.groupby(level=0).cumcount() < rows.y)
    grouped, single = (
        fit("y ~ a*b", data, **options),
        fit("y ~ a*b", rows, family="bernoulli", offset="o"),
    )
    np.testing.assert_allclose(probabilities(grouped), probabilities(single), atol=1e-5)


@pytest.mark.parametrize("family", FAMILIES)
def test_predictions_and_log_likelihood_follow_the_draws(family):
    data, options = case(family)
    idata = fit("y ~ a*b", data, standardize=False, **options)
    draws = {name: x.values.reshape(4000, -1) for name, x in idata.posterior.data_vars.items()}
    eta = draws["intercept"] + draws["beta"] @ [data.a, data.b, data.a * data.b] + data.o.to_numpy()
    log_alpha = np.log(draws.get("alpha", 1))
    found = ph.add_log_likelihood(idata).log_likelihood["y"].values.reshape(4000, -1)
    np.testing.assert_allclose(found, log_pmf(family, data, eta, log_alpha), atol=1e-9)

    mean = INVERSE_LINKS[family](eta)
    expected = np.column_stack([mean.mean(axis=0), *np.quantile(mean, [0.05, 0.95], axis=0)])
    np.testing.assert_allclose(ph.predict(idata, data, interval="mean", prob=0.9), expected)
    replicates = ph.add_posterior_predictive(idata, random_seed=0).posterior_predictive["y"].values
    bounds = ph.predict(idata, data, prob=0.8)[["lower", "upper"]].to_numpy().T
    bounds = np.round(bounds * data.m.to_numpy()) if family == "binomial" else bounds
    for bound, level in zip(bounds, (0.1, 0.9), strict=True):
        assert (replicates <= bound).mean(axis=(0, 1)).min() > level - 0.025
        assert (replicates < bound).mean(axis=(0, 1)).max() < level + 0.025


def test_the_dispersion_is_recovered_and_no_dispersion_is_poisson():
    data, options = case("negativebinomial", n=3000)
    alpha = fit("y ~ a*b", data, **options).posterior["alpha"]
    assert abs(alpha.mean() - 2) < 3 * alpha.std() < 0.5
    data, options = case("poisson", n=1000)
    both = [fit("y ~ a*b + c", data, **options | {"family": name}) for name in COUNTS]
    np.testing.assert_allclose(*map(probabilities, both), atol=0.02)


@pytest.mark.parametrize("family", COUNTS)
def test_large_counts_and_exposures(family):
    rng, data = np.random.default_rng(0), simulated(60)
    mean = np.exp(22 + 2 * data.a) * (rng.gamma(5, 0.2, 60) if family != "poisson" else 1)
    idata = fit("y ~ a + b", data.assign(y=rng.poisson(mean), o=25.0), family=family, offset="o")
    best = ph.coefficients(idata, using="best")
    assert (abs(best["mean"] - pd.Series({"Intercept": -3, "a": 2})) < 4 * best.sd).all()


@pytest.mark.filterwarnings("ignore::pymc_heredity.HeredityWarning")
def test_a_zero_cell_is_evidence_in_proportion_to_its_exposure():
    def log_bayes_factor(exposure, count):
        e = np.append(exposure, np.full(199, 1000))
        y = np.append(count, np.random.default_rng(0).poisson(e[1:]))
        data = {"y": y, "f": ["b"] + ["a"] * 199, "o": np.log(e)}
        top = ph.top_models(fit("y ~ f", data, family="poisson", offset="o"))
        return top.query("size == 1").log_bayes_factor.item()

    # No Bayes factor beats the likelihood ratio, whose log is the exposure.
    assert log_bayes_factor(0.5, 0) < 0.5
    assert 12 > log_bayes_factor(12, 0) > log_bayes_factor(12, 1) > log_bayes_factor(12, 4)


@pytest.mark.filterwarnings("ignore::pymc_heredity.HeredityWarning")
@pytest.mark.parametrize(
    ("seed", "n", "family"),
    [(10, 40, "bernoulli"), (38, 20, "bernoulli"), (0, 40, "poisson"), (24, 20, "poisson")],
)
def test_small_tables_with_rare_levels_and_far_points(seed, n, family):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"a": rng.lognormal(size=n), "b": rng.normal(size=n)})
    data["f"] = rng.choice(list("uvwx"), n, p=[0.6, 0.25, 0.1, 0.05])
    binary = family == "bernoulli"
    data["y"] = (
        rng.random(n) < special.expit(2 * data.b)
        if binary
        else rng.poisson(np.exp(1.5 * data.b - 1))
    )
    for run in range(15, 20):
        idata = fit("y ~ a + b + f", data, degree=2, family=family, random_seed=run)
        assert ph.predict(idata, data)["mean"].mean() == pytest.approx(data.y.mean(), rel=0.25)


@pytest.mark.filterwarnings("ignore::pymc_heredity.HeredityWarning")
@pytest.mark.parametrize("family", COUNTS)
def test_one_wild_count(family):
    data = simulated(100).assign(y=[10**6, *np.random.default_rng(0).poisson(0.3, 99)])
    assert np.isfinite(probabilities(fit("y ~ .", data, degree=2, family=family))).all()


@pytest.mark.parametrize("shape", [0.1, 3, 1e4, 1e8])
def test_the_gamma_shape_is_recovered_in_any_units(shape):
    data = simulated(2000)
    data["y"] = np.exp(data.a) * np.random.default_rng(0).gamma(shape, 1 / shape, 2000)
    one, other = (fit("y ~ a*b", data.assign(y=data.y * x), family="gamma") for x in (1, 1e-12))
    np.testing.assert_allclose(probabilities(one), probabilities(other), atol=1e-4)
    assert ph.top_models(one).terms[0] == ("a",)
    log_alpha = np.log(one.posterior["alpha"])
    assert abs(log_alpha.mean() - np.log(shape)) < 4 * log_alpha.std() < 0.15


def test_a_perfect_gamma_fit_selects_its_smallest_model():
    data = simulated(200).assign(y=lambda d: np.exp(d.a + d.a * d.b))
    best = ph.top_models(fit("y ~ .", data, degree=2, family="gamma")).iloc[0]
    assert (best.terms, round(best.probability, 4)) == (("a", "b", "a:b"), 1)
