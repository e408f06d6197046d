"""Fits from an expansion against Newton's method, and wide and tall designs against narrow ones."""

import math

import numba
import numpy as np
import pandas as pd
import pytest
from scipy import special

import pymc_heredity as ph
from pymc_heredity.design.data import Spec
from pymc_heredity.design.design import check_design
from pymc_heredity.families import elementary
from pymc_heredity.marginals import expansion
from pymc_heredity.marginals.choice import marginal_of
from pymc_heredity.search.scorers.laplace import fit_model
from tests.helpers import fit, probabilities

FORMULA = "y ~ a*b + a^2 + a^2:b + f*a"
pytestmark = pytest.mark.filterwarnings("ignore:Separation", "ignore:Aliased")


def table(family, n=300):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": rng.normal(size=n), "b": rng.exponential(size=n)})
    data["f"], data["exposure"] = rng.choice([*"uvw"], n), rng.normal(0, 0.2, n)
    linear = (7 * data.a + 3 * data.a * data.b + 4 * (data.f == "u")) / n**0.5 + data.exposure
    draws = {
        "bernoulli": lambda: 1 * (rng.random(n) < special.expit(linear)),
        "poisson": lambda: rng.poisson(np.exp(linear / 2)),
        "negativebinomial": lambda: rng.poisson(np.exp(linear / 2) * rng.gamma(2, 0.5, n)),
        "gamma": lambda: np.exp(linear / 2) * rng.gamma(2, 0.5, n),
    }
    return data.assign(y=draws[family]())


CASES = {x: (x, table(x), {}) for x in ("bernoulli", "poisson", "negativebinomial", "gamma")} | {
    "base and offset": ("poisson", table("poisson"), {"base": ["b"], "offset": "exposure"}),
    "several blocks": ("bernoulli", table("bernoulli", 9000), {}),
    "a cell of zeros": ("poisson", table("poisson").assign(y=lambda d: d.y * (d.f != "v")), {}),
    "separated": ("bernoulli", table("bernoulli").assign(y=lambda d: 1 * (d.a > 0.3)), {}),
    "aliased": ("bernoulli", table("bernoulli").assign(b=lambda d: 1.0 * (d.f == "u")), {}),
}


@pytest.mark.parametrize(("family", "data", "options"), CASES.values(), ids=CASES)
def test_both_ways_of_fitting_give_one_score(family, data, options):
    design = ph.Design(FORMULA, data, family=family, **options)
    marginal = marginal_of(check_design(design), ph.Intrinsic())
    quick, full = marginal.new_scoring(None).scorer, marginal._scorers.new()
    for gamma in marginal.design.space.graph.all_models():
        members = np.flatnonzero(gamma).astype(np.int32)
        assert fit_model(quick, members) == pytest.approx(fit_model(full, members), abs=2e-4)
        assert quick.fit["separated"] == full.fit["separated"]


def test_a_step_of_the_dispersion_does_not_hide_separation():
    for n in range(90, 150):
        data = table("negativebinomial", n).assign(y=lambda d: d.y * (d.f != "v"))
        design = check_design(ph.Design("y ~ a + b + f", data, family="negativebinomial"))
        scorers = marginal_of(design, ph.Intrinsic())._scorers
        quick = scorers.new(scorers.expanded(np.arange(2, dtype=np.int32), np.arange(4)))
        for members in ([2], [0, 2], [1, 2], [0, 1, 2]):
            fit_model(quick, np.array(members, np.int32))
            assert quick.fit["separated"]


@pytest.mark.parametrize("family", ["bernoulli", "negativebinomial"])
def test_a_wide_design_has_the_same_posterior(family, monkeypatch):
    data = table(family)
    exact = fit(FORMULA, data, family=family, method="exact")
    monkeypatch.setattr(Spec, "is_wide_for", lambda *_: True)
    wide = fit(FORMULA, data, family=family, method="mcmc")
    found = ph.inclusion(wide)
    assert (
        abs(found.probability - probabilities(exact)[found.index]) < 4 * found.mcse + 1e-4
    ).all()
    means = [ph.predict(idata, data[:20])["mean"] for idata in (wide, exact)]
    np.testing.assert_allclose(*means, rtol=0.03)


def test_blocks_of_rows_and_threads_change_nothing(monkeypatch):
    options = {"family": "bernoulli", "method": "mcmc", "prior": ph.EPP(), "draws": 200, "thin": 10}
    data = table("bernoulli", 700)
    whole = fit("y ~ a*b*f", data, cores=1, **options)
    monkeypatch.setattr(expansion, "_BLOCK_CELLS", 1)
    blocks = fit("y ~ a*b*f", data, cores=2, **options)
    np.testing.assert_allclose(blocks.posterior["beta"], whole.posterior["beta"], atol=1e-4)


def test_the_elementary_functions_match_the_library():
    exp = numba.njit(lambda x: elementary.exp(x))
    log1p = numba.njit(lambda x: elementary.log1p(x))
    for x in [0.0, *np.linspace(-700, 700, 3001), *np.geomspace(1e-300, 1, 300)]:
        assert exp(x) == pytest.approx(math.exp(x), rel=1e-15, abs=0)
    for x in [0.0, *np.linspace(0, 3, 1001), *np.geomspace(1e-300, 1e300, 2000)]:
        assert log1p(x) == pytest.approx(math.log1p(x), rel=1e-15, abs=0)
    assert math.isnan(exp(np.nan))
