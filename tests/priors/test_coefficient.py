import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_heredity as ph
from pymc_heredity.priors.coefficient import law_of_g
from pymc_heredity.priors.mixture import PosteriorOfG
from tests.helpers import COEF_PRIORS, REFERENCE


def test_intrinsic_reference_values():
    table = pd.read_csv(REFERENCE / "intrinsic_bayes_factors.csv")
    found = ph.Intrinsic().log_bayes_factor(table.n, table.p, table.p0, table.rss_ratio)
    assert list(found) == pytest.approx(list(table.log_bayes_factor), abs=1e-8, rel=1e-12)


def published_density(prior, n, p):
    """Give the density of g as its paper has it, and where its support starts."""
    n = mp.mpf(n)
    match prior:
        case ph.ZellnerSiow():
            return lambda g: mp.sqrt(n / 2 / mp.pi) * g**-1.5 * mp.exp(-n / 2 / g), 0
        case ph.HyperG(a=a):
            return lambda g: (a - 2) / 2 * (1 + g) ** (-a / 2), 0
        case ph.HyperGN(a=a):
            return lambda g: (a - 2) / (2 * n) * (1 + g / n) ** (-a / 2), 0
        case ph.Robust():
            return lambda g: mp.sqrt((1 + n) / p) / 2 * (1 + g) ** -1.5, (1 + n) / p - 1


def integral(prior, n, p, p0, r, factor=lambda g: 1, upper=None):
    density, least = published_density(prior, n, p)

    def integrand(t):
        g = least + mp.exp(t)
        given_g = (1 + g) ** (mp.mpf(n - p) / 2) * (1 + g * r) ** (-mp.mpf(n - p0) / 2)
        return factor(g) * given_g * density(g) * mp.exp(t)

    top = 100 if upper is None else mp.log(upper - least)
    with mp.workdps(20):
        knots = [k for k in [-60, -20, *range(-8, 40, 2), 60] if k < top]
        # mpmath's tolerance is absolute.
        unit = max(map(integrand, knots))
        return unit * mp.quad(lambda t: integrand(t) / unit, [*knots, top], method="gauss-legendre")


@pytest.mark.parametrize("prior", [*COEF_PRIORS[2:], ph.HyperG(2.1), ph.HyperGN(9)], ids=str)
@pytest.mark.parametrize(
    ("n", "p", "p0", "r"), [(5, 4, 1, 1e-10), (12, 2, 1, 1.0), (40, 8, 3, 0.3), (330, 45, 1, 0.9)]
)
def test_other_laws_match_their_published_densities(prior, n, p, p0, r):
    expected = float(mp.log(integral(prior, n, p, p0, r)))
    assert prior.log_bayes_factor(n, p, p0, r) == pytest.approx(expected, abs=1e-8)


def test_fixed_g():
    for prior, g in [(ph.GPrior(), 30), (ph.GPrior(7.5), 7.5)]:
        expected = 13 * np.log(1 + g) - 14 * np.log(1 + 0.4 * g)
        assert prior.log_bayes_factor(30, 4, 2, 0.4) == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize("prior", COEF_PRIORS, ids=str)
def test_edges(prior):
    assert prior.log_bayes_factor(10, 3, 3, 1.0) == 0
    assert list(prior.log_bayes_factor(10, [10, 50], 1, 0.1)) == [-np.inf, -np.inf]
    small, large = prior.log_bayes_factor(50, [3, 4], 1, 0.0)
    assert np.inf > small > large


@pytest.mark.parametrize("prior", [ph.ZellnerSiow(), ph.HyperG(), ph.Robust()], ids=str)
def test_posterior_of_g(prior):
    n, p, r, size = 20, np.array([3, 6]), np.array([0.9, 0.2]), 100_000
    posterior = PosteriorOfG(law_of_g(prior, n, p), n, p, 1, r)
    draws = posterior.draw(np.repeat([0, 1], size), np.random.default_rng(0)).reshape(2, size)
    for i, case in enumerate(zip(p.tolist(), r.tolist(), strict=True)):
        arguments = (prior, n, case[0], 1, case[1])
        total = integral(*arguments)
        shrinkage = integral(*arguments, factor=lambda g: g / (1 + g)) / total
        nodes, weights = (x[i] for x in posterior.nodes())
        assert weights @ (nodes / (1 + nodes)) == pytest.approx(float(shrinkage), abs=1e-9)
        for level in (0.05, 0.6):
            [g] = posterior.quantile(np.array([i]), np.array([level]))
            below = float(integral(*arguments, upper=g) / total)
            assert below == pytest.approx(level, abs=1e-3)
            assert stats.binomtest(int((draws[i] < g).sum()), size, below).pvalue > 1e-4


@pytest.mark.parametrize(
    "make",
    [
        lambda: ph.GPrior(0),
        lambda: ph.HyperG(2),
        lambda: ph.HyperGN("3"),
        lambda: ph.Intrinsic().log_bayes_factor(10, 2, 3, 0.5),
        lambda: ph.Intrinsic().log_bayes_factor(10, 3, 1, 1.5),
        lambda: ph.Intrinsic().log_bayes_factor(10, 3, 1, np.nan),
    ],
)
def test_bad_arguments(make):
    with pytest.raises(ph.HeredityError, match="must be"):
        make()
