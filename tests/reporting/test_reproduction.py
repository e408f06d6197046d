"""The call in a report gives the result again."""

import numpy as np
import pandas as pd
import pytest

import pymc_heredity as ph
from tests.helpers import CUSTOM_PRIORS, fit, probabilities, simulated
from tests.reporting.page import Page

pytestmark = pytest.mark.usefixtures("without_plots")

DATA = simulated(40).assign(w=np.linspace(1, 3, 40), **{"it's: x": np.cos(np.arange(40))})
SAMPLED = {"method": "mcmc", "draws": 300, "tune": 40, "chains": 2, "thin": 7, "random_seed": 5}
CASES = {
    "sampled": ("y ~ .", SAMPLED | {"degree": 2, "jumps": {"local": 1}, "posterior_weight": 0.8}),
    "space": (
        "y ~ a + b + c + `it's: x` - a:c",
        {"degree": 2, "base": ["`it's: x`"], "exclude": ["b^2"], "weights": "w"},
    ),
    "excluded predictor": ("y ~ a*b + c", {"exclude": ["b"], "offset": "w"}),
    "priors": (
        "y ~ a*b + a^2",
        {
            "heredity": "weak",
            "standardize": False,
            "prior": list(CUSTOM_PRIORS.values())[2],
            "coef_prior": ph.HyperGN(4),
        },
    ),
    "capped": ("y ~ a*b*c", {"max_size": 3}),
    "mixture": ("y ~ a*b", {"prior": ph.MixturePrior([ph.HOP(b={1: 2}), ph.EPP()], [2, 1])}),
}


@pytest.mark.filterwarnings("ignore:This run cannot be trusted")
@pytest.mark.parametrize("case", CASES)
def test_the_call_gives_the_same_result(case):
    formula, options = CASES[case]
    idata = fit(formula, DATA, **{"draws": 50} | options)
    page = Page(ph.report(idata))
    again = page.run_the_call(data=DATA)
    pd.testing.assert_series_equal(probabilities(again), probabilities(idata), check_exact=True)
    np.testing.assert_array_equal(again["posterior"]["beta"], idata["posterior"]["beta"])
    assert f"pymc_heredity {ph.__version__}" in page.text("reproduce")
    assert "No seed" not in page.text("reproduce")


def test_it_says_what_was_not_recorded():
    weights = DATA.w.to_numpy()
    idata = fit("y ~ a*b", DATA, weights=weights, random_seed=None, draws=50)
    page = Page(ph.report(idata))
    assert "No seed was set" in page.text("reproduce")
    assert "weights was an array" in page.text("reproduce")
    again = page.run_the_call(data=DATA, weights=weights)
    pd.testing.assert_series_equal(probabilities(again), probabilities(idata))


def test_a_column_excluded_from_the_dot_is_not_passed_over():
    page = Page(ph.report(fit("y ~ .", simulated(), exclude=["b"], draws=50)))
    text = page.text("reproduce")
    assert "exclude=['b']" in text or "The predictors were a and c." in text


def test_it_says_when_draws_are_missing():
    idata = fit("y ~ a", DATA, draws=50).isel(draw=slice(20))
    assert "only 4 x 20 of the draws" in Page(ph.report(idata)).text("reproduce")
