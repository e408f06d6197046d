"""A cap on a model's size: the prior, restricted and renormalised, against the oracle."""

import json
import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import pymc_heredity as ph
from pymc_heredity.cli import main
from pymc_heredity.priors.model import cells_of
from pymc_heredity.results import store
from pymc_heredity.results.monte_carlo import mixing
from pymc_heredity.results.prior_inclusion import simulate_prior
from pymc_heredity.search.enumeration import tree
from pymc_heredity.search.prior.log_priors import log_priors
from pymc_heredity.space.capped import list_models
from pymc_heredity.space.graph import as_models
from pymc_heredity.space.model_space import check_space
from pymc_heredity.space.space import space_of
from tests import oracle
from tests.helpers import CUSTOM_PRIORS, fit, marked_slow, probabilities, simulated
from tests.release.kinds import table

pytestmark = pytest.mark.filterwarnings("ignore:The model does not suit")

DATA = simulated(signal=0.6)
MIXTURE = list(CUSTOM_PRIORS.values())[-1]
PRIORS = {"HOP": ph.HOP(), "EPP": ph.EPP(), "HIP": ph.HIP(1, 1), "mixture": MIXTURE}
each_prior = pytest.mark.parametrize("prior", PRIORS.values(), ids=list(PRIORS))
each_heredity = pytest.mark.parametrize("heredity", ["strong", "weak"])


def capped(space, most):
    return space_of(replace(check_space(space).spec, max_size=most))


class Truth:
    def __init__(self, prior, most, heredity="strong"):
        self.space = space = oracle.Space(
            ph.ModelSpace.polynomial(list("abc"), 2, heredity=heredity)
        )
        self.within = space.gamma.sum(axis=1) <= most
        log_prior = np.where(self.within, space.log_priors(prior), -np.inf)
        self.scores = space.log_bayes_factors(DATA, "y")
        self.by_model = oracle.normalised(log_prior), oracle.normalised(log_prior + self.scores)
        self.prior, self.posterior = (
            pd.Series(x @ space.gamma, space.space.terms) for x in self.by_model
        )


def assert_agrees(found, expected):
    """Allow four Monte Carlo errors, which are zero where the answer is exact."""
    gap = (found["probability"] - expected).abs()
    assert (gap <= 4 * found["mcse"].reindex(gap.index) + 1e-8).all()


def largest(idata):
    run = store.read(idata)
    listed = [run.models] if run.table is None else [run.models, run.table.models]
    return max(models.sum(axis=1).max() for models in listed)


@each_heredity
@pytest.mark.parametrize(
    ("degree", "options"), [(1, {}), (2, {}), (3, {"exclude": ["c^2"]}), (2, {"base": ["a", "b"]})]
)
def test_the_models_are_counted_listed_and_given_a_prior(heredity, degree, options):
    public = ph.ModelSpace.polynomial(list("abc"), degree, heredity=heredity, **options)
    gamma = oracle.Space(public).gamma
    for most in range(1, gamma.shape[1] + 2):
        space, within = capped(public, most), gamma.sum(axis=1) <= most
        assert space.n_models == within.sum()
        assert sorted(map(bytes, list_models(space.graph).toarray())) == sorted(
            map(bytes, gamma[within])
        )
        cells = cells_of(ph.HOP(), space)
        np.testing.assert_array_equal(log_priors(cells, as_models(gamma)) > -np.inf, within)
        assert (cells.logp(gamma[-1]) > -np.inf) == within[-1]


def test_large_spaces_are_counted_or_declined():
    space = ph.ModelSpace.polynomial([f"x{j}" for j in range(12)], 2)
    assert capped(space, 20).n_models == sum(
        math.comb(12, m) * math.comb(m * (m + 1) // 2, k) for m in range(13) for k in range(21 - m)
    )
    wide = ph.ModelSpace.polynomial([f"x{j}" for j in range(200)], 2)
    assert capped(wide, 2).n_models == 1 + 2 * 200 + math.comb(200, 2)
    assert capped(wide, 6).n_models is None


@each_heredity
@each_prior
@pytest.mark.parametrize("most", [1, 4])
def test_enumeration(prior, heredity, most):
    idata = fit("y ~ .", DATA, degree=2, heredity=heredity, prior=prior, max_size=most, draws=50)
    truth, found = Truth(prior, most, heredity), ph.inclusion(idata)
    assert not found["mcse"].any()
    assert_agrees(found, truth.posterior)
    np.testing.assert_allclose(found["prior"], truth.prior[found.index], atol=1e-10)
    np.testing.assert_allclose(
        np.sort(ph.top_models(idata, 10_000)["log_bayes_factor"]),
        np.sort(truth.scores[truth.within]),
        atol=1e-7,
    )
    assert largest(idata) == most


def test_an_enumeration_that_is_split_among_threads(monkeypatch):
    monkeypatch.setattr(tree, "_SPLIT_ABOVE", 1)
    monkeypatch.setattr(tree, "_PREFIXES", 16)
    idata = fit("y ~ .", DATA, degree=2, heredity="weak", max_size=3, draws=50)
    assert_agrees(ph.inclusion(idata), Truth(ph.HOP(), 3, "weak").posterior)


@each_heredity
@each_prior
@pytest.mark.parametrize("jumps", [None, {"local": 0.1, "global": 1, "ancestry": 1, "swap": 1}])
def test_sampling(prior, heredity, jumps):
    options = {"heredity": heredity, "prior": prior, "jumps": jumps, "thin": 300}
    idata = fit("y ~ .", DATA, degree=2, max_size=3, method="mcmc", **options)
    truth = Truth(prior, 3, heredity)
    for estimator in ("frequency", "rao_blackwell", "renormalized"):
        assert_agrees(ph.inclusion(idata, estimator=estimator), truth.posterior)
    scored = store.read(idata).table
    assert scored.is_complete
    assert scored.models.shape[0] == truth.within.sum()


@each_heredity
@each_prior
def test_the_simulated_prior(prior, heredity):
    truth = Truth(prior, 4, heredity)
    gamma = simulate_prior(prior, capped(truth.space.space, 4)).toarray().astype(float)
    assert (abs(gamma.mean(axis=0) - truth.prior) < 4 * mixing(gamma[None]).mcse).all()


def test_the_simulated_prior_where_no_plain_draw_is_within_the_cap():
    p, most = 60, 8
    space = capped(ph.ModelSpace.polynomial([f"x{j}" for j in range(p)], 2), most)
    mains = simulate_prior(ph.HIP(1, 1), space)[:, :p].sum(axis=1).astype(float)
    mass = [
        math.comb(p, m) * sum(math.comb(n, k) for k in range(most - m + 1)) / 2**n
        for m in range(most + 1)
        for n in [m * (m + 1) // 2]
    ]
    expected = np.average(range(most + 1), weights=mass)
    assert abs(mains.mean() - expected) < 4 * mixing(mains[None, :, None]).mcse[0]


@pytest.mark.parametrize("method", ["exact", "mcmc"])
def test_a_saved_result_keeps_the_cap_under_other_priors(method, tmp_path):
    import arviz as az

    fit("y ~ .", DATA, degree=2, max_size=3, method=method).to_netcdf(str(tmp_path / "a.nc"))
    idata = az.from_netcdf(str(tmp_path / "a.nc"))
    compared = ph.sensitivity(idata, [*PRIORS.values(), ph.GPrior()]).inclusion
    for prior in PRIORS.values():
        truth, found = Truth(prior, 3), ph.inclusion(idata, prior=prior)
        assert_agrees(found, truth.posterior)
        assert_agrees(found.assign(probability=compared[str(prior)]), truth.posterior)
        np.testing.assert_allclose(found["prior"], truth.prior[found.index], atol=1e-10)
    assert compared.sum().max() <= 3
    description = ph.summary(idata).description
    assert f"max_size=3 make {truth.within.sum()} models" in description
    assert "restricted to models within max_size and renormalised" in description


def test_a_mixtures_weights_are_those_that_the_cap_leaves():
    parts = [ph.HOP(), ph.EPP()]
    truth = Truth(ph.EPP(), 2)
    joint = np.exp([truth.space.log_priors(part) for part in parts]) * truth.within
    before, after = (x[1] / x.sum() for x in (joint.sum(axis=1), joint @ np.exp(truth.scores)))
    idata = fit("y ~ .", DATA, degree=2, max_size=2, prior=ph.MixturePrior(parts), draws=50)
    assert f"EPP {after:.2f} (from {before:.2g})" in ph.summary(idata).description


def test_a_cap_that_rules_nothing_out_changes_nothing():
    plain, loose = (fit("y ~ a*b", DATA, method="mcmc", max_size=x) for x in (None, 10**30))
    np.testing.assert_array_equal(plain["posterior"]["beta"], loose["posterior"]["beta"])
    assert ph.summary(plain).description == ph.summary(loose).description


FAMILIES = {
    "logit": ("event ~ a*b + c", {"family": "bernoulli"}),
    "sampled counts": ("claims ~ a*b + c", {"family": "negativebinomial", "method": "mcmc"}),
    "probit": ("event ~ a*b + c", {"family": "bernoulli", "link": "probit"}),
    "mixed": ("y ~ a*b + c + (1 | site)", {"draws": 400, "chains": 2}),
}


@pytest.mark.parametrize(("formula", "options"), marked_slow(FAMILIES, lambda x: x != "logit"))
def test_other_families_are_conditioned_on_the_cap(formula, options):
    plain, idata = (fit(formula, table(), max_size=x, **options) for x in (None, 2))
    gamma = store.read(plain).gamma
    within = gamma.sum(axis=2, keepdims=True) <= 2
    expected = (gamma * within).mean(axis=(0, 1)) / within.mean()
    error = mixing((gamma - expected) * within / within.mean()).mcse + 1 / within.sum()
    found = ph.inclusion(idata).loc[list(store.read(plain).labels)]
    assert_agrees(found.assign(mcse=np.hypot(found["mcse"], error)), expected)
    assert largest(idata) == 2
    # A model that the user names is estimated whatever its size.
    named = ph.coefficients(idata, using=["a", "b", "a:b"])
    assert np.isfinite(named["mean"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"family": "t"}, {"variance": "fitted"}, {"flexible": True}])
def test_pilot_fits(options):
    data = table(300)
    data["y"] += np.random.default_rng(0).standard_t(2, 300) * np.exp(data.a / 2)
    idata = fit("y ~ a + b + c", data, degree=2, max_size=2, **options)
    assert largest(idata) == 2
    assert probabilities(idata)["a"] > 0.9


@pytest.mark.slow
def test_a_wide_design():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 70))
    y = X[:, 0] + X[:, 1] + X[:, 2] + X[:, 0] * X[:, 1] + rng.normal(size=40)
    idata = fit(X, y, degree=2, max_size=3)
    assert not store.read(idata).has_every_term
    assert largest(idata) == 3
    assert (ph.inclusion(idata)["prior"] < 0.1).all()
    with pytest.raises(ph.HeredityError, match="too wide"):
        fit(X, y, degree=2, max_size=1, method="exact")


def test_the_estimators_in_cross_validation():
    from sklearn.model_selection import cross_validate

    X, y = DATA[list("abc")], DATA.y
    for kind, target in [(ph.HeredityRegressor, y), (ph.HeredityClassifier, y > 0)]:
        done = cross_validate(
            kind(max_size=1, draws=50, random_state=0), X, target, cv=2, return_estimator=True
        )
        assert [largest(x.idata_) for x in done["estimator"]] == [1, 1]


def test_the_command_line(tmp_path, capsys):
    DATA.to_csv(path := tmp_path / "data.csv", index=False)
    command = ["fit", str(path), "y ~ .", "--degree", "2", "--json", "--max-size"]
    assert main([*command, "2"]) == 0
    found = pd.Series(json.loads(capsys.readouterr().out)["inclusion"])
    np.testing.assert_allclose(found, Truth(ph.HOP(), 2).posterior[found.index], atol=1e-8)
    assert main([*command, "0"]) == 1
    assert "max_size must be a whole number of at least 1" in capsys.readouterr().err


@pytest.mark.parametrize("bad", [0, -1, 2.5, "3", True, np.nan, [2]])
def test_bad_values(bad):
    with pytest.raises(ph.HeredityError, match="max_size must be a whole number of at least 1"):
        fit("y ~ .", DATA, max_size=bad)
