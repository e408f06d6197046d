"""The posterior of ordered categories and censored responses, against independent calculations."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numba import typeof
from scipy import optimize, special, stats

import pymc_heredity as ph
from pymc_heredity.design.design import check_design
from pymc_heredity.marginals.choice import marginal_of
from pymc_heredity.results.monte_carlo import mixing
from pymc_heredity.search.runtime.jit import entry_point
from pymc_heredity.search.scorers.truncated import normal_between
from pymc_heredity.space.graph import as_models
from tests import oracle
from tests.helpers import fit, marked_slow, probabilities, simulated

PRIOR = ph.HOP(1, 1)
_U = (np.arange(60) + 0.5) / 60
# Quantiles of g for n rows and rank p, from the priors' published forms.
QUANTILES = {
    ph.Intrinsic(): lambda n, p, u: n / (p + 1) / np.sin(np.pi * u / 2) ** 2,
    ph.ZellnerSiow(): lambda n, p, u: stats.invgamma(0.5, scale=n / 2).ppf(u),
    ph.HyperG(): lambda n, p, u: 1 / u**2 - 1,
    ph.GPrior(): lambda n, p, u: n + 0 * u,
}


def case(kind, n=24, seed=0):
    """A table, with a base term `c` and an offset, and the response and the options for it."""
    data = simulated(n, seed, signal=0.6).assign(o=np.linspace(-0.5, 0.5, n))
    z, options = data.y + data.o, {"base": ["c"], "offset": "o"}
    if kind == "cumulative":
        # The third category has few rows.
        y = np.digitize(z, z.quantile([0.3, 0.6, 0.68]))
        return data.assign(y=y), "y", options | {"family": kind}
    if kind == "lognormal":
        limit = z.quantile(0.45) + data.c.to_numpy()[::-1] / 4
        data = data.assign(y=np.exp(np.minimum(z, limit)), event=z < limit)
        return data, "Surv(y, event)", options | {"family": kind}
    low, high = z.quantile([0.25, 0.8])
    status = np.select([z < low, z > high], ["left", "right"], "none")
    data = data.assign(y=50 + 7 * z.clip(low, high), o=7 * data.o, status=status)
    return data, "censored(y, status)", options


def log_joint(kind, coef_prior, data, base, beyond):
    """In the usual parameters: thresholds or the intercept and log sigma, then the coefficients."""
    n, k, y = len(data), beyond.shape[1], data.y.to_numpy()
    n_first = 3 if kind == "cumulative" else 2
    p = 1 + base.shape[1] + k
    g = np.array([2 * n / p]) if kind == "cumulative" else QUANTILES[coef_prior](n, p, _U**2)
    # The nodes crowd into the heavy tail.
    if coef_prior == ph.ZellnerSiow():
        g = QUANTILES[coef_prior](n, p, 1 - _U**2)
    log_mass = np.log(_U / _U.sum()) if len(g) > 1 else np.zeros(1)

    def density(theta):
        first, rest = theta[:, :n_first], theta[:, n_first:]
        eta = rest @ np.hstack([base, beyond]).T + data.o.to_numpy()
        if kind == "cumulative":
            edges = np.pad(first, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
            mass = special.ndtr(edges[:, y + 1] - eta) - special.ndtr(edges[:, y] - eta)
            rows, sigma = np.log(np.maximum(mass, 1e-300)), np.ones((len(theta), 1))
        else:
            sigma = np.exp(first[:, 1:].clip(-30, 30))
            r = ((np.log(y) if kind == "lognormal" else y) - first[:, :1] - eta) / sigma
            status = data.status if "status" in data else np.where(data.event, "none", "right")
            beyond_value = special.log_ndtr(np.where(status == "left", r, -r))
            rows = np.where(status == "none", -(r**2) / 2 - np.log(sigma), beyond_value)
        square, variance = (rest[:, base.shape[1] :] ** 2).sum(axis=1, keepdims=True), g * sigma**2
        given_g = -0.5 * (square / variance + k * np.log(2 * np.pi * variance))
        return rows.sum(axis=1) + special.logsumexp(given_g + log_mass, axis=1)

    level = np.log(y).mean() if kind == "lognormal" else y.mean()
    first = [-0.5, 0.2, 0.5] if kind == "cumulative" else [level, np.log(data.o.max()) + 1]
    return density, np.append(first, np.full(p - 1, 0.1))


@cache
def by_importance_sampling(kind, coef_prior, n=24, seed=0, size=20_000):
    """Give the space, the models' log Bayes factors, and the means of the first parameters."""
    data, response, options = case(kind, n, seed)
    design = ph.Design(f"{response} ~ a*b + c", data, **options)
    truth, full = oracle.Space(design.space), np.column_stack([np.ones(n), design.X])
    rng, scores, means = np.random.default_rng(0), [], []
    for gamma in truth.gamma:
        columns = np.linalg.qr(full[:, np.append(1, design.expand(gamma)) > 0])[0]
        density, start = log_joint(kind, coef_prior, data, columns[:, 1:2], columns[:, 2:])
        mean = optimize.minimize(lambda x, f=density: -f(x[None])[0], start, method="SLSQP").x
        n_first = 3 if kind == "cumulative" else 2
        spread = np.diag(np.where(np.arange(len(mean)) < n_first, 0.1, 2) * data.o.max() * 2)
        for count in (size // 8, size // 8, size // 4, size):
            proposal = stats.multivariate_t(mean, spread, df=4)
            theta = proposal.rvs(count, random_state=rng)
            log_weights = density(theta) - proposal.logpdf(theta)
            weights = oracle.normalised(log_weights)
            mean, spread = weights @ theta, np.cov(theta.T, aweights=weights)
        assert 1 / (weights @ weights) > size / 8
        scores.append(special.logsumexp(log_weights))
        means.append(mean[:n_first])
    return truth, np.array(scores) - scores[0], np.array(means)


CASES = {
    "cumulative": ("cumulative", ph.Intrinsic(), 1.0),
    "lognormal": ("lognormal", ph.Intrinsic(), 1.0),
    "gaussian": ("gaussian", ph.HyperG(), 1.0),
    "cumulative-deviates": ("cumulative", ph.Intrinsic(), 0.05),
    "lognormal-deviates": ("lognormal", ph.Intrinsic(), 0.05),
    "gaussian-both": ("gaussian", ph.HyperG(), 0.5),
    "gaussian-zellner": ("gaussian", ph.ZellnerSiow(), 0.5),
    "lognormal-fixed": ("lognormal", ph.GPrior(), 0.5),
}


@pytest.mark.parametrize(
    ("kind", "coef_prior", "latent_share"),
    marked_slow(CASES, lambda name: name.endswith(("zellner", "fixed"))),
)
def test_a_small_space_against_importance_sampling(monkeypatch, kind, coef_prior, latent_share):
    """With 24 rows, a slip in a prior or a Jacobian would move these."""
    monkeypatch.setattr("pymc_heredity.marginals.latent._LATENT_SHARE", latent_share)
    monkeypatch.setattr("pymc_heredity.marginals.latent._MUCH_INFORMATION", 2 * (latent_share < 1))
    truth, scores, means = by_importance_sampling(kind, coef_prior)
    exact = special.softmax(scores + truth.log_priors(PRIOR))
    data, response, options = case(kind)
    design = ph.Design(formula := f"{response} ~ a*b + c", data, **options)
    options |= {"prior": PRIOR, "coef_prior": coef_prior, "draws": 4000, "thin": 16, "cores": 1}
    idata = fit(formula, data, **options)
    # The two Monte Carlo errors together are under 0.005.
    assert abs(probabilities(idata) - exact @ truth.gamma).max() < 0.02

    posterior = idata["posterior"]
    if kind == "cumulative":
        drawn = posterior["threshold"].values
    else:
        drawn = np.dstack([posterior["intercept"], np.log(posterior["sigma"])])
    # The reference's columns are centred, and so a:b has another intercept.
    drawn[..., : 3 if kind == "cumulative" else 1] += (-1) ** (kind == "cumulative") * (
        posterior["beta"].values @ design.X.mean(axis=0)
    )[..., None]
    error = np.hypot(mixing(drawn).mcse, drawn.std(axis=(0, 1)) / 5000**0.5)
    assert (abs(drawn.mean(axis=(0, 1)) - exact @ means) < 4 * error).all()

    marginal = marginal_of(check_design(design), coef_prior)
    found = marginal.log_bayes_factors(as_models(truth.gamma))
    np.testing.assert_allclose(found, scores, atol=0.15)
    np.testing.assert_array_equal(
        found[::-1], marginal.log_bayes_factors(as_models(truth.gamma[::-1]))
    )


def ozone_within(low, high):
    data = ph.datasets.ozone()
    status = np.select([data.ozone < low, data.ozone > high], [-1, 1], 0)
    return data.assign(y=data.ozone.clip(low, high), status=status)


# Estimates and standard errors from R 4.2.2: polr(method = "probit") of MASS 7.3-58, and survreg of
# survival 3.5-3. Last come the scale, and the first row's probabilities.
FROM_R = {
    "cumulative": (
        "PID ~ selfLR + ClinLR + educ",
        ph.datasets.election,
        [0.964252, 1.685995, 2.110262, 2.269911, 2.678412, 3.406239, 0.56175, -0.272547, 0.105909],
        [0.202542, 0.205283, 0.208137, 0.209483, 0.213009, 0.219659, 0.028489, 0.027214, 0.022814],
        None,
        [0.001293, 0.009676, 0.01997, 0.012924, 0.053106, 0.186966, 0.716066],
    ),
    "lognormal": (
        "Surv(y, status == 0) ~ temp + hum + ibh",
        lambda: ozone_within(0, 15),
        [0.169142, 0.0323032, 0.00659332, -0.000117323],
        [0.174746, 0.0024065, 0.00137627, 0.000016662],
        0.449733,
        [0.696497, 0.267138, 0.015281],
    ),
    "gaussian": (
        "censored(y, status) ~ temp + hum + ibh",
        lambda: ozone_within(6, 100),
        [-15.328792, 0.380969, 0.102829, -0.00133903],
        [1.988286, 0.026131, 0.017501, 0.000199096],
        4.96306,
        None,
    ),
}


@pytest.mark.parametrize("family", FROM_R)
def test_coefficients_and_predictions_against_r(family):
    formula, table, estimates, errors, scale, chances = FROM_R[family]
    options = {"family": family, "coef_prior": ph.GPrior(1e6), "chains": 2, "cores": 1}
    idata = fit(formula, data := table(), base=formula.split(" ~ ")[1].split(" + "), **options)
    found = ph.coefficients(idata)
    # A posterior mean is not the maximum: they differ by about 3 / sqrt(n) standard errors.
    assert (abs(found["mean"] - estimates) < 0.25 * np.array(errors)).all()
    np.testing.assert_allclose(found["sd"], errors, rtol=0.1)
    if scale:
        assert abs(idata["posterior"]["sigma"].mean() / scale - 1) < 0.025
    if chances:
        times = [3, 5, 10] if scale else None
        np.testing.assert_allclose(ph.predict(idata, data[:1], times=times), [chances], atol=0.01)


def test_two_categories_are_the_probit():
    data = simulated(80).assign(y=lambda d: d.y > 0.3)
    options = {"prior": PRIOR, "draws": 2000, "cores": 1}
    probit = fit("y ~ a*b", data, family="bernoulli", link="probit", **options)
    ordered = fit("y ~ a*b", data, family="cumulative", **options)
    one, two = ph.inclusion(probit), ph.inclusion(ordered)
    assert (abs(one.probability - two.probability) < 4 * np.hypot(one.mcse, two.mcse)).all()
    one, two = ph.coefficients(probit), ph.coefficients(ordered)
    assert two.index[0] == "threshold[False|True]"
    difference = one["mean"].to_numpy() - two["mean"].to_numpy() * [-1, 1, 1, 1]
    assert (abs(difference) < 4 * one["sd"] * (2 / 4000) ** 0.5).all()


@pytest.mark.parametrize("response", ["t", "Surv(t)", "Surv(t, one)", "censored(t, 1 - one)"])
def test_without_censoring_the_lognormal_is_the_gaussian_fit_of_the_log(response):
    data = simulated(40).assign(t=lambda d: np.exp(d.y), one=1)
    exact, found = fit("log(t) ~ a*b", data), fit(f"{response} ~ a*b", data, family="lognormal")
    for answer in (ph.inclusion, ph.top_models, ph.coefficients):
        pd.testing.assert_frame_equal(answer(found), answer(exact))
    logs, times = ph.predict(exact, data[:3]), ph.predict(found, data[:3])
    np.testing.assert_allclose(
        np.log(times[["lower", "upper"]]), logs[["lower", "upper"]], atol=0.1
    )


@pytest.mark.parametrize("family", ["cumulative", "lognormal"])
def test_thresholds_and_the_scale_mix_in_thousands_of_rows(family):
    data = simulated(3000)
    limit, categories = data.y.quantile(0.05), np.digitize(data.y, [-1, 0, 0.2, 1, 3])
    data = data.assign(t=np.exp(data.y.clip(upper=limit)), event=data.y < limit, y=categories)
    response, name = ("y", "threshold") if family == "cumulative" else ("Surv(t, event)", "sigma")
    options = {"family": family, "chains": 2, "draws": 200, "tune": 30, "thin": 16}
    posterior = fit(f"{response} ~ a*b", data, **options)["posterior"]
    assert mixing(np.dstack([posterior[name], posterior["beta"]])).ess.min() > 150


def test_bounds_that_say_nothing_change_nothing():
    data = simulated(60).assign(status=[0, 0, 1] * 20)
    options = {"base": ["a"], "coef_prior": ph.GPrior(1e6), "chains": 2}
    far = data.assign(y=data.y.mask(data.status == 1, -1e7))
    found = ph.coefficients(fit("censored(y, status) ~ a", far, **options))
    exact = ph.coefficients(fit("y ~ a", data[data.status == 0], **options))
    assert (abs(found["mean"] - exact["mean"]) < 4 * exact["sd"] / 1000**0.5).all()
    np.testing.assert_allclose(found["sd"], exact["sd"], rtol=0.1)


def test_the_latent_families_share_one_compiled_scorer():
    designs = [
        ph.Design("y ~ a", simulated().assign(y=[0, 1] * 15), family="bernoulli", link="probit")
    ]
    for kind in ("cumulative", "lognormal", "gaussian"):
        data, response, options = case(kind)
        designs += [ph.Design(f"{response} ~ {x}", data, **options) for x in ("c", "a*b*c")]
    kinds = {
        typeof(
            marginal_of(check_design(design), prior).new_scoring(np.random.default_rng(0)).scorer
        )
        for design in designs
        for prior in (ph.Intrinsic(), ph.GPrior(), ph.GPrior(3))
    }
    assert len(kinds) == 1


@entry_point
def _excesses(bound, width, rng, out):
    for i in range(len(out)):
        out[i] = normal_between(bound, width, rng)


@pytest.mark.parametrize(
    ("bound", "width"), [(-0.5, 1.2), (-1, 4), (-4, 3.9), (0.5, 0.01), (30, 0.02), (-31, 1.0)]
)
def test_normals_truncated_on_both_sides(bound, width):
    _excesses(float(bound), float(width), np.random.default_rng(0), excess := np.empty(20_000))
    assert stats.kstest(bound + excess, stats.truncnorm(bound, bound + width).cdf).pvalue > 1e-3
