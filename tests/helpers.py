import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special

import pymc_heredity as ph
from pymc_heredity.design.design import check_design
from pymc_heredity.marginals.choice import marginal_of
from pymc_heredity.priors.model import cells_of
from pymc_heredity.search.walk.chain import Chain
from pymc_heredity.search.walk.settings import Settings

REFERENCE = Path(__file__).parent / "reference"

PRIORS = {"EPP": ph.EPP()} | {
    f"{kind.__name__}(1,{b})": kind(1, b)
    for kind in (ph.HUP, ph.HIP, ph.HOP, ph.HLP, ph.HTP)
    for b in (1, "ch")
}
# Valid in any space with a:b and a^2, for predictors a and b.
CUSTOM_PRIORS = {
    str(prior): prior
    for prior in [
        ph.HUP(0.5, 2.5),
        ph.HIP(1, 1, parent_penalty=True),
        ph.HIP({"a:b": 3, 1: 2}, {"a^2": 0.5}, parent_penalty=True),
        ph.HOP({2: 0.3}, {1: 4, 2: "ch"}),
        ph.HLP(2, {(2, 1): 3}, parent_penalty=True),
        ph.HTP({(1, 1): 2}, "ch", parent_penalty=True),
        ph.MixturePrior([ph.HOP(), ph.HUP(3, 1), ph.HIP(2, parent_penalty=True), ph.EPP()]),
    ]
}
COEF_PRIORS = [
    ph.Intrinsic(),
    ph.GPrior(),
    ph.ZellnerSiow(),
    ph.HyperG(),
    ph.HyperGN(),
    ph.Robust(),
]


def reference(name):
    return json.loads((REFERENCE / f"{name}.json").read_text())


def fit(formula, data, **options):
    return ph.fit(formula, data, **{"random_seed": 1, "progressbar": False, **options})


def probabilities(idata, **options):
    return ph.inclusion(idata, **options)["probability"]


def largest_error(idata, exact, **options):
    found = probabilities(idata, **options)
    assert set(found.index) == set(exact.keys())
    return (found - pd.Series(exact)).abs().max(skipna=False)


def simulated(n=30, seed=0, signal=0.4):
    """Three predictors with a signal weak enough that many models keep some mass."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["a", "b", "c"])
    return data.assign(y=signal * (data.a + data.a * data.b) + rng.normal(size=n))


def drawn_response(family, eta, trials, rng):
    return {
        "bernoulli": lambda: rng.binomial(1, special.expit(eta)),
        "binomial": lambda: rng.binomial(trials, special.expit(eta)),
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "negativebinomial": lambda: rng.poisson(np.exp(eta + 0.7) * rng.gamma(2, 0.5, len(eta))),
        "gamma": lambda: np.exp(eta) * rng.gamma(1.5, 1 / 1.5, len(eta)),
    }[family]()


def new_chain(
    design, prior, jumps=None, weight=0.5, seed=0, coef_prior=None, keep_scored=False, **options
):
    """The options replace fields of the marginal's `Scoring`."""
    data, rng = check_design(design), np.random.default_rng(seed)
    scoring = marginal_of(data, coef_prior or ph.Intrinsic()).new_scoring(rng)._replace(**options)
    settings = Settings.checked(jumps, weight, 1)
    return Chain(cells_of(prior, data.space), scoring, settings, rng, keep_scored)


def marked_slow(cases, is_slow):
    """Give named cases as parameters, of which `make slow` runs those whose name `is_slow`."""
    return [
        pytest.param(
            *(case if type(case) is tuple else [case]),
            id=name,
            marks=[pytest.mark.slow] * is_slow(name),
        )
        for name, case in cases.items()
    ]
