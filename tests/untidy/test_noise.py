"""A fitted variance and heavy tails, against posteriors that integrate over the noise too."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import pymc_heredity as ph
from pymc_heredity.results import store
from tests import oracle
from tests.helpers import fit, largest_error, probabilities

MODELS = [(), ("a",), ("b",), ("a", "b"), ("a", "b", "a:b")]


def table(n, seed, noise, slope=3.0):
    """Effects of a few standard errors, so that no probability is certain."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 2)), columns=["a", "b"])
    return data.assign(y=slope / n**0.5 * (data.a + data.b + data.a * data.b) + noise(rng, data))


def heavy(rng, data):
    return rng.standard_t(3, len(data))


def unequal(rng, data):
    return np.exp(0.6 * data.a) * rng.normal(size=len(data))


def both(rng, data):
    return np.exp(0.6 * data.a) * heavy(rng, data)


def by_importance_sampling(data, has_trend, has_tails):
    """Integrate over the coefficients, the scale, its trend in a, and the degrees of freedom.

    The slopes have the unit-information g-prior: normal, with n times their Fisher covariance.
    """
    rng, (a, y), n, evidence = np.random.default_rng(0), data[["a", "y"]].values.T, len(data), []
    for model in MODELS:
        x = np.column_stack([np.ones(n), *(data.eval(t.replace(":", "*")) for t in model)])

        def log_density(theta, x=x):
            beta, (log_scale, trend, log_dof) = theta[:-3], theta[-3:]
            scale = np.exp(log_scale + has_trend * trend * a)
            dof = np.exp(log_dof) if has_tails else 1e6
            z = (y - x @ beta) / scale
            total = -(dof + 1) / 2 * np.log1p(z**2 / dof).sum() - np.log(scale).sum()
            total -= n * (special.betaln(0.5, dof / 2) + np.log(dof) / 2)
            gram = (x.T / scale**2) @ x * (dof + 1) / (dof + 3) / n
            precision = (gram - np.outer(gram[0], gram[0]) / gram[0, 0])[1:, 1:]
            total += np.linalg.slogdet(precision / (2 * np.pi))[1] / 2
            return total - (beta[1:] @ precision @ beta[1:] + trend**2 + (log_dof - 1.5) ** 2) / 2

        best = optimize.minimize(lambda t: -log_density(t), [*[0] * x.shape[1], 0, 0, 1.5])
        slope = partial(optimize.approx_fprime, f=log_density, epsilon=1e-5)
        hessian = optimize.approx_fprime(best.x, slope, 1e-4)
        covariance = np.linalg.inv(-(hessian + hessian.T) / 2)
        proposal = stats.multivariate_t(best.x, covariance, df=8, seed=rng)
        draws = proposal.rvs(2000)
        evidence.append(special.logsumexp([*map(log_density, draws)] - proposal.logpdf(draws)))
    posterior = oracle.normalised(np.array(evidence))
    return {term: posterior @ [term in model for model in MODELS] for term in MODELS[-1]}


@pytest.mark.parametrize(
    ("noise", "options", "bound"),
    [
        (heavy, {"family": "t"}, 0.06),
        (unequal, {"variance": "fitted"}, 0.06),
        (both, {"family": "t", "variance": "fitted"}, 0.25),
    ],
    ids=["t", "variance", "both"],
)
@pytest.mark.slow
def test_the_plug_in_is_near_the_full_posterior(noise, options, bound):
    """The reference is told what the variance follows, which the fit has to find out."""
    priors, errors = {"prior": ph.EPP(), "coef_prior": ph.GPrior(), "draws": 10}, []
    for seed in range(5):
        data = table(400, seed, noise)
        exact = by_importance_sampling(data, "variance" in options, "family" in options)
        fits = fit("y ~ a*b", data, **priors, **options), fit("y ~ a*b", data, **priors)
        errors.append([largest_error(idata, exact) for idata in fits])
    plugged, plain = np.mean(errors, axis=0)
    assert plugged < bound
    assert plain > 3 * plugged


def test_given_its_weights_the_posterior_is_exact():
    data = table(300, 0, unequal)
    idata = fit("y ~ a*b", data, variance="fitted", prior=ph.EPP())
    root = store.read(idata).marginal.design.root_weights
    assert np.corrcoef(np.log(root), data.a)[0, 1] < -0.95
    matrices = [
        np.column_stack([root, *(root * data.eval(t.replace(":", "*")) for t in model)])
        for model in MODELS
    ]
    posterior = oracle.normalised(oracle.log_bayes_factors(root * data.y, matrices))
    exact = {term: posterior @ [term in model for model in MODELS] for term in MODELS[-1]}
    assert largest_error(idata, exact) < 1e-8


@pytest.mark.parametrize("noise", [heavy, unequal, both])
def test_intervals_cover_where_the_noise_is_small_and_where_it_is_large(noise):
    idata, new = fit("y ~ a*b", table(3000, 0, noise), flexible=True), table(3000, 1, noise)
    for prob in (0.5, 0.95):
        found = ph.predict(idata, new, prob=prob, using="best")
        covered = new.y.between(found.lower, found.upper).groupby(new.a > 0).mean()
        # Both the fit and the new rows have 1,500 on a side.
        assert np.allclose(covered, prob, atol=3.5 * (2 * prob * (1 - prob) / 1500) ** 0.5)


@pytest.mark.parametrize("size", [30, 1e4, 1e9])
def test_gross_errors_are_discounted_and_listed(size):
    data = table(200, 0, lambda rng, data: rng.normal(size=200), slope=7)
    spoilt = data.assign(y=data.y + size * data.index.isin([3, 77, 150]))
    idata = fit("y ~ a*b", spoilt, family="t")
    assert set(ph.summary(idata).discounted.index[:3]) == {3, 77, 150}
    x = np.column_stack([np.ones(200), data.a, data.b, data.a * data.b])
    dof = store.read(idata).marginal.design.family.dof
    best = optimize.minimize(
        lambda t: -stats.t.logpdf(spoilt.y, dof, x @ t[:4], np.exp(t[4])).sum(), np.zeros(5)
    )
    # A quarter of a standard error.
    np.testing.assert_allclose(ph.coefficients(idata)["mean"], best.x[:4], atol=0.02)


def test_the_log_likelihood_is_the_ts():
    data = table(300, 0, both)
    idata = ph.add_log_likelihood(fit("y ~ a*b", data, flexible=True, draws=50))
    plain = ph.add_log_likelihood(fit("y ~ a*b", data, draws=50))
    truth = stats.t.logpdf(data.y - table(300, 0, lambda *_: 0).y, 3, 0, np.exp(0.6 * data.a)).sum()
    found, missed = (float(x["log_likelihood"]["y"].sum("row").mean()) for x in (idata, plain))
    assert abs(found - truth) < 15 < (truth - missed) / 3


@pytest.mark.parametrize("options", [{"family": "t"}, {"variance": "fitted"}, {"flexible": True}])
@pytest.mark.filterwarnings("ignore::pymc_heredity.HeredityWarning")
def test_a_perfect_fit_or_a_tiny_table_is_no_trouble(options):
    data = table(60, 0, heavy).assign(y=lambda d: 2 * d.a)
    assert probabilities(fit("y ~ a*b", data, **options))["a"] > 0.99
    assert probabilities(fit("y ~ a*b", table(5, 0, heavy), **options)).between(0, 1).all()


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("k ~ a", {"family": "poisson", "variance": "fitted"}, "Gaussian or t"),
        ("y ~ a + (1 | k)", {"variance": "fitted"}, "without group-level"),
        ("y ~ a + (1 | k)", {"family": "t"}, "Group-level terms are for a Gaussian"),
        ("y ~ a", {"variance": True}, "variance must be one of"),
        ("y ~ a", {"flexible": "yes"}, "flexible must be True or False"),
    ],
)
def test_refusals(formula, options, cause):
    with pytest.raises(ph.HeredityError, match=cause):
        fit(formula, table(60, 0, heavy).assign(k=np.arange(60) % 6), **options)
