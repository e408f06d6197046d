"""The paper's Theorems 1 and 2, for y = x1 x2 + noise, whose model obeys neither heredity."""

import numpy as np
import pandas as pd
import pytest

import pymc_heredity as ph
from tests.helpers import PRIORS, fit

SIZES = (100, 10_000, 1_000_000)
STRONG = ("x1", "x2", "x1:x2")
WEAK = [("x1", "x1:x2"), ("x2", "x1:x2")]


def analysed(n, seed, heredity):
    x1, x2, x3, noise = np.random.default_rng([n, seed]).normal(size=(4, n))
    data = pd.DataFrame({"x1": x1, "x2": x2, "x3": x3, "y": x1 * x2 + noise})
    # Centring would change which weak models nest the truth.
    return data, fit("y ~ .", data, degree=2, heredity=heredity, standardize=False, draws=10)


def mass(idata, models):
    """By prior."""
    return sum(ph.sensitivity(idata, model=x).priors.model_probability for x in models)


@pytest.mark.parametrize(("heredity", "models"), [("strong", [STRONG]), ("weak", WEAK)])
def test_the_smallest_models_that_nest_the_truth_take_all_the_mass(heredity, models):
    outside = pd.DataFrame(
        {
            n: np.median([1 - mass(analysed(n, s, heredity)[1], models) for s in range(3)], axis=0)
            for n in SIZES
        },
        index=list(PRIORS),
    )
    # One term too many costs a factor of sqrt(n), so each step should gain about ten.
    assert (outside[10_000] < outside[100] / 2).all()
    assert (outside[1_000_000] < outside[10_000] / 2).all()
    assert (outside[1_000_000] < 0.05).all()


def test_under_weak_heredity_chance_divides_the_mass_between_two_models():
    shares = []
    for seed in range(20):
        data, idata = analysed(20_000, seed, "weak")
        best = ph.top_models(idata, 17).set_index("terms").probability.to_dict()
        log_odds = np.log(best[WEAK[0]] / best[WEAK[1]])
        # The limit is half the difference of the two idle parents' chi-squared statistics.
        product = (data.x1 * data.x2).to_numpy()
        rss = [
            np.linalg.lstsq(np.column_stack([np.ones(len(data)), x, product]), data.y)[1][0]
            for x in (data.x1, data.x2)
        ]
        assert log_odds == pytest.approx(len(data) / 2 * np.log(rss[1] / rss[0]), abs=0.01)
        shares.append(1 / (1 + np.exp(-log_odds)))
    # Each wins half the time, so 20 data sets all go one way once in 500,000 trials.
    assert min(shares) < 0.5 < max(shares)
    assert 0.1 < np.median(shares) < 0.9
