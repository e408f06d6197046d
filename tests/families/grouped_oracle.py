"""Generalised linear mixed models by importance sampling, with dense algebra."""

import itertools

import numpy as np
import pandas as pd
from scipy import special, stats

import pymc_heredity as ph
from tests import oracle
from tests.families.test_laplace import INVERSE_LINKS, WITH_ALPHA, nodes_of_g
from tests.helpers import drawn_response

INTERCEPT, SLOPE, CROSSED = "(1 | site)", "(a | site)", "(1 | site) + (1 | rater)"


def case(family, groups=INTERCEPT, n_sites=20, size=6, sd=0.8, seed=0):
    """Simulate effects that are in doubt, with b constant within sites."""
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(n_sites), size)
    n, rater = len(site), rng.integers(0, 5, len(site))
    a, b = stats.zscore(rng.normal(size=n), ddof=1), rng.normal(size=n_sites)[site]
    data = pd.DataFrame({"a": a, "b": b, "site": site, "rater": rater})
    data = data.assign(o=rng.normal(0, 0.3, n), m=rng.integers(1, 6, n))
    unit = (2 if family == "bernoulli" else 1) * (120 / n) ** 0.5
    eta = unit * (0.2 * a + 0.2 * a * b) + 2.2 * sd / n_sites**0.5 * b + data.o
    eta += sd * rng.normal(size=n_sites)[site]
    eta += (groups == SLOPE) * 0.3 * rng.normal(size=n_sites)[site] * a
    eta += (groups == CROSSED) * 0.5 * rng.normal(size=5)[rater]
    data["y"] = drawn_response(family, eta, data.m, rng)
    options = {"family": family, "offset": "o"} | ({"trials": "m"} if family == "binomial" else {})
    return data.sample(frac=1, random_state=seed), options


def _likelihood(family, data, eta, alpha):
    """Give by row the log-likelihood, its slope, and minus its second derivative."""
    y, m = data.y.to_numpy(), data.m.to_numpy() if family == "binomial" else 1
    mean = INVERSE_LINKS[family](eta := eta + data.o.to_numpy())
    if family == "poisson":
        return y * eta - mean, y - mean, mean
    if family == "gamma":
        each = alpha * (np.log(alpha * y) - eta - y / mean) - special.gammaln(alpha)
        return each, alpha * (y / mean - 1), alpha * y / mean
    if family == "negativebinomial":
        share = mean / (mean + alpha)
        each = y * np.log(share) + alpha * np.log1p(-share) - special.betaln(alpha, y + 1)
        slope = y - (y + alpha) * share
        return each - np.log(y + alpha), slope, (y + alpha) * share * (1 - share)
    return y * eta - m * np.logaddexp(0, eta), y - m * mean, m * mean * (1 - mean)


def _scaled_effects(data, groups, theta):
    """Give the columns of standard normal effects for each theta, and theta's log prior."""
    site, sd = pd.get_dummies(data.site).to_numpy(float), np.exp(theta)[..., None, None]
    n_scales = 1 if groups == INTERCEPT else 2
    log_prior = (stats.halfcauchy.logpdf(np.exp(theta)) + theta)[:, :n_scales].sum(axis=1)
    if groups == INTERCEPT:
        return sd[:, 0] * site, log_prior
    if groups == CROSSED:
        rater = pd.get_dummies(data.rater).to_numpy(float)
        return np.concatenate([sd[:, 0] * site, sd[:, 1] * rater], axis=2), log_prior
    rho, slope = np.tanh(theta[:, 2, None, None]), sd[:, 1] * site * data.a.to_numpy()[:, None]
    z = np.concatenate([sd[:, 0] * site + rho * slope, np.sqrt(1 - rho**2) * slope], axis=2)
    # LKJ(2), and the Jacobian.
    return z, log_prior + 2 * np.log1p(-(rho.ravel() ** 2))


class _GivenTheta:
    """The likelihood with the sites' effects summed over a grid, for each of several theta.

    `rest` is every other unknown, whitened at the joint mode; the grid moves with it. Arrays are by
    theta, draw, node and so on.
    """

    def __init__(self, family, groups, data, x, z, alpha):
        self.site, self.q = pd.get_dummies(data.site).to_numpy(float), z.shape[2]
        self.likelihood = lambda eta: _likelihood(family, data, eta, alpha[:, None, None, None])
        columns = np.concatenate([z, np.broadcast_to(x, (len(z), *x.shape))], axis=2).mT[:, None]
        penalty = np.arange(columns.shape[2]) < self.q
        mode = np.zeros((len(z), 1, 1, len(penalty)))
        for _ in range(60):
            _, slope, curvature = self.likelihood(mode @ columns)
            information = columns * curvature @ columns.mT + np.diag(penalty)
            step = np.linalg.solve(information, (slope @ columns.mT - penalty * mode).mT).mT
            moved = abs(step @ columns).max(axis=3, keepdims=True)
            mode += step / np.maximum(moved, 1)
            if moved.max() < 0.01:
                break
        size = 1 + (groups == SLOPE)
        nodes, mass = np.polynomial.hermite_e.hermegauss(15 if size == 1 else 6)
        nodes, mass = (np.array([*itertools.product(v, repeat=size)]) for v in (nodes, mass))
        self.log_mass = (np.log(mass) + nodes**2 / 2).sum(axis=1, keepdims=True)
        self.lower, self.own = np.linalg.cholesky(information[:, 0]), size * self.site.shape[1]
        inverse, self.mode, self.columns = np.linalg.inv(self.lower), mode[:, 0], columns[:, 0]
        self.grid = np.repeat(nodes, self.site.shape[1], axis=1) @ inverse[:, : self.own]
        self.directions = inverse[:, self.own :]

    def _by_site(self, effects):
        effects = effects[..., : self.own]
        return effects.reshape(*effects.shape[:-1], -1, self.site.shape[1]).sum(axis=-2)

    def _on_grid(self, draws):
        eta = (draws @ self.columns)[:, :, None] + (self.grid @ self.columns)[:, None]
        (value, slope, curvature), at = self.likelihood(eta), draws[:, :, None] + self.grid[:, None]
        return value @ self.site - self._by_site(at**2) / 2 + self.log_mass, slope, curvature, at

    def draws(self, rest):
        return self.mode + rest @ self.directions

    def log_likelihood(self, draws):
        by_site = special.logsumexp(self._on_grid(draws)[0], axis=2)
        return by_site.sum(axis=2) - (draws[..., self.own : self.q] ** 2).sum(axis=2) / 2

    def derivatives(self, rest):
        """Give the gradient, and the observed information by Louis's identity."""
        draws = self.draws(rest)
        logs, slope, curvature, at = (x[:, 0] for x in self._on_grid(draws))
        share, along = special.softmax(logs, axis=1), self.directions @ self.columns
        score = slope[:, None] * along[:, :, None] @ self.site
        score -= self._by_site(at[:, None] * self.directions[:, :, None])
        mean = (score * share[:, None]).sum(axis=2, keepdims=True)
        spread = ((score - mean) * share[:, None] ** 0.5).reshape(*score.shape[:2], -1)
        weights, effects = (share @ self.site.T * curvature).sum(1), self.directions[..., : self.q]
        information = along * weights[:, None] @ along.mT + effects @ effects.mT
        pull = effects[..., self.own :] @ draws[..., self.own : self.q].mT
        return mean.sum(axis=3) - pull, information - spread @ spread.mT


def _given_theta(family, groups, data, x, p0, theta, size, law):
    """Give log weights by theta and draw, and the draws, which end with the coefficients."""
    z, log_prior = _scaled_effects(data, groups, theta)
    if family in WITH_ALPHA:
        log_prior += -np.exp(-theta[:, -1] / 2) - theta[:, -1] / 2
    given, k = _GivenTheta(family, groups, data, x, z, np.exp(theta[:, -1])), x.shape[1] - p0
    rest = np.zeros((len(z), 1, given.directions.shape[1]))
    for _ in range(3):
        gradient, information = given.derivatives(rest)
        # Only where theta is absurd does the grid fail.
        values, vectors = np.linalg.eigh(information)
        information = vectors * np.maximum(values, 0.05)[:, None] @ vectors.mT
        rest += np.linalg.solve(information, gradient).mT.clip(-3, 3)
    lower = np.linalg.cholesky(information)
    normal = np.random.default_rng(0).standard_normal((len(z), size // 2, rest.shape[2]))
    normal = np.concatenate([normal, -normal], axis=1)
    draws = given.draws(rest + normal @ np.linalg.inv(lower))
    log_weights = given.log_likelihood(draws) + (normal**2).sum(axis=2) / 2 + log_prior[:, None]
    # The g-prior's precision is the observed information that the effects and the base leave.
    whitened = draws[..., draws.shape[2] - k :]
    for root in (given.lower, lower):
        flat = root.shape[1] - k
        log_weights -= np.log(np.diagonal(root, 0, 1, 2)[:, :flat]).sum(axis=1, keepdims=True)
        whitened = whitened @ root[:, flat:, flat:]
    (g, mass), length = law, np.linalg.norm(whitened, axis=2)
    grid = np.linspace(0, length.max() + 1e-9, 1000)
    by_g = special.logsumexp(-(grid[:, None] ** 2) / (2 * g) - k / 2 * np.log(g), axis=1, b=mass)
    return log_weights + np.interp(length, grid, by_g), draws


def importance_sample(family, groups, data, x, p0, law, effort):
    """Give theta, and the log weights and draws that go with it. Its proposal is adapted."""
    d = {INTERCEPT: 1, CROSSED: 2, SLOPE: 3}[groups] + (family in WITH_ALPHA)
    centre, root = np.full(d, -0.5), 0.6 * np.eye(d)
    for count, size in [(16 << d // 2, 2)] * 2 + [(effort * 32 << d // 2, 8)]:
        t = stats.t(5).ppf(stats.qmc.Sobol(d, rng=0).random(count))
        theta = centre + t @ root.T
        kept = (abs(theta) < 9).all(axis=1) & (theta[:, : min(d, 3)] < 4).all(axis=1)
        t, theta = t[kept], theta[kept]
        log_weights, draws = _given_theta(family, groups, data, x, p0, theta, size, law)
        log_weights -= stats.t(5).logpdf(t).sum(axis=1, keepdims=True)
        log_weights += np.log(np.diag(root)).sum() - np.log(count)
        weights = special.softmax(log_weights).sum(axis=1)
        centre = weights @ theta
        root = np.linalg.cholesky(
            (theta - centre).T * weights @ (theta - centre) + root @ root.T / 9
        )
    return theta, log_weights, draws


def by_importance_sampling(family, groups=INTERCEPT, base=(), only_full=False, **shape):
    """Give the space of a*b, its log Bayes factors, and the full model's weighted draws."""
    data, options = case(family, groups, **shape)
    design = ph.Design("y ~ a*b", data, base=base, **options)
    truth, full = oracle.Space(design.space), np.column_stack([np.ones(len(data)), design.X])
    n, scores = data.m.sum() if family == "binomial" else len(data), []
    # Moments depend on theta's tails, and a correlation makes a funnel of its posterior.
    effort = 8 if only_full else 4 if groups == SLOPE else 1
    for gamma in truth.gamma[-1:] if only_full else truth.gamma:
        x = full[:, np.append(1, design.expand(gamma)) > 0]
        law = nodes_of_g(ph.Intrinsic(), n, x.shape[1])
        sample = importance_sample(family, groups, data, x, 1 + len(base), law, effort)
        scores.append(special.logsumexp(sample[1]))
    return truth, np.array(scores) - scores[0], sample
