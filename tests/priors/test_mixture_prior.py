"""Mixtures of model priors. One is also in `CUSTOM_PRIORS`, for the tests of every prior."""

import pickle

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import sparse, stats
from sklearn.base import clone

import pymc_heredity as ph
from pymc_heredity.cli import main
from pymc_heredity.cli.values import read_prior
from pymc_heredity.priors.model import ModelPrior, cells_of
from pymc_heredity.results import store
from pymc_heredity.results.part_weights import part_weights
from pymc_heredity.results.posterior import Posterior
from pymc_heredity.results.prior_inclusion import draw_prior, prior_inclusion, simulate_prior
from pymc_heredity.search.prior.log_priors import log_priors
from pymc_heredity.space.model_space import check_space
from tests import oracle
from tests.helpers import fit, probabilities, simulated
from tests.model.test_distributions import evaluator

polynomial = ph.ModelSpace.polynomial
DATA = simulated()
PAIR = [ph.HOP(), ph.HOP(1, 1)]
EITHER = ph.MixturePrior(PAIR, [0.9, 0.1])
CASES = {
    "two": (PAIR, [0.9, 0.1]),
    "unlike cells": (
        [ph.HIP({"a:b": 3}, parent_penalty=True), ph.HUP(4, 1), ph.HTP(parent_penalty=True)],
        [0.5, 0.2, 0.3],
    ),
    "with EPP": ([ph.EPP(), ph.HLP(b={(2, 1): 3})], [0.3, 0.7]),
}
every_case = pytest.mark.parametrize(("parts", "weights"), CASES.values(), ids=list(CASES))
both_heredities = pytest.mark.parametrize("heredity", ["strong", "weak"])


def by_hand(truth, parts, weights):
    """Give the prior probability of each part and model together."""
    return np.array(weights)[:, None] * np.exp([truth.log_priors(part) for part in parts])


@every_case
@both_heredities
def test_probabilities_and_draws_are_the_weighted_sum(parts, weights, heredity):
    space, prior = polynomial(["a", "b"], 2, heredity), ph.MixturePrior(parts, weights)
    truth, terms = oracle.Space(space), check_space(space)
    expected = by_hand(truth, parts, weights).sum(axis=0)
    for found in (
        [prior.logp(space, truth.labels(model)) for model in truth.models],
        log_priors(cells_of(prior, terms), sparse.csr_array(truth.gamma)),
        evaluator(lambda g: pm.logp(ph.Heredity.dist(space, prior), g), 2)(truth.gamma.astype(int)),
    ):
        np.testing.assert_allclose(np.exp(found), expected, rtol=1e-11)
    np.testing.assert_allclose(prior_inclusion(prior, terms), expected @ truth.gamma)
    for gamma in (
        draw_prior(prior, terms, np.random.default_rng(0), 20_000),
        simulate_prior(prior, terms).toarray(),
    ):
        counts = (gamma[:, None] == truth.gamma).all(axis=2).sum(axis=0)
        assert stats.chisquare(counts, len(gamma) * expected).pvalue > 1e-4


def test_a_tiny_probability_does_not_underflow():
    space, parts = polynomial(list("abcdefghijkl"), 2), [ph.HIP(1, 1e6), ph.HIP(1.01, 1e6)]
    prior, full = ph.MixturePrior(parts), np.ones((1, len(space.terms)), dtype=int)
    expected = np.logaddexp(*(part.logp(space, space.terms) for part in parts)) - np.log(2)
    assert expected < -1000
    assert prior.logp(space, space.terms) == pytest.approx(expected)
    compiled = log_priors(cells_of(prior, check_space(space)), sparse.csr_array(full))
    assert compiled == pytest.approx([expected])
    tensor = evaluator(lambda g: pm.logp(ph.Heredity.dist(space, prior), g), 2)
    assert tensor(full) == pytest.approx([expected])


@every_case
@both_heredities
def test_the_posterior_by_each_route(parts, weights, heredity):
    prior, options = ph.MixturePrior(parts, weights), {"degree": 2, "heredity": heredity}
    truth = oracle.Space(ph.Design("y ~ a + b + c", DATA, **options).space)
    joint = by_hand(truth, parts, weights) * np.exp(truth.log_bayes_factors(DATA, "y"))
    joint /= joint.sum()
    expected = joint.sum(axis=0) @ truth.gamma

    exact = fit("y ~ a + b + c", DATA, prior=prior, draws=50, **options)
    np.testing.assert_allclose(probabilities(exact), expected, atol=1e-8)
    np.testing.assert_allclose(part_weights(Posterior(store.read(exact))), joint.sum(axis=1))
    assert f"{parts[0]} {joint[0].sum():.2f} (from {weights[0]})" in ph.summary(exact).description

    other = fit("y ~ a + b + c", DATA, draws=50, **options)
    np.testing.assert_allclose(probabilities(other, prior=prior), expected, atol=1e-8)
    table = ph.sensitivity(other, [prior, ph.HUP()]).inclusion
    np.testing.assert_allclose(table[str(prior)], expected, atol=1e-8)

    jumps = {"local": 1, "global": 1}
    sampled = fit("y ~ a + b + c", DATA, prior=prior, method="mcmc", jumps=jumps, **options)
    table = ph.inclusion(sampled, estimator="frequency")
    assert table.mcse.max() < 0.02
    assert (abs(table.probability - expected) < 4 * table.mcse).all()


def test_other_priors_get_no_sentence_on_parts():
    assert "parts" not in ph.summary(fit("y ~ a", DATA, draws=50)).description


def test_it_is_a_frozen_value_in_standard_form():
    assert {EITHER: "found"}[ph.MixturePrior(tuple(PAIR), np.array([9, 1]))] == "found"
    assert pickle.loads(pickle.dumps(EITHER)) == EITHER
    assert ph.MixturePrior(PAIR).weights == (0.5, 0.5)
    assert ph.MixturePrior(PAIR, [1e308, 1e308]).weights == (0.5, 0.5)
    nested = ph.MixturePrior([EITHER, ph.HOP(1, 1), ph.EPP(), ph.HUP()], [2, 1, 1, 0])
    assert nested.priors == (*PAIR, ph.EPP())
    assert nested.weights == pytest.approx((0.45, 0.3, 0.25))
    with pytest.raises(AttributeError):
        EITHER.weights = (1, 0)


@pytest.mark.parametrize("part", [ph.EPP(), ph.HOP()], ids=str)
def test_a_lone_part_is_that_prior(part):
    alone, plain = (
        fit("y ~ a*b", DATA, prior=x, draws=50) for x in (ph.MixturePrior([part]), part)
    )
    assert ph.inclusion(alone).equals(ph.inclusion(plain))


def test_it_reads_back_as_it_prints():
    rng, parts = np.random.default_rng(0), [*CASES["unlike cells"][0], ph.EPP()]
    for weights in [None, *rng.random((30, 4))]:
        prior = ph.MixturePrior(parts, weights)
        assert read_prior("--prior", str(prior), ModelPrior) == prior
    text = "ph.MixturePrior(weights=[9, 1], priors=[mixtureprior([hop]), ph.HOP(1, b=1)])"
    assert read_prior("--prior", text, ModelPrior) == EITHER


def test_from_the_command_line_to_a_saved_result(tmp_path, capsys):
    data, out = str(tmp_path / "data.csv"), str(tmp_path / "out.nc")
    DATA.to_csv(data, index=False)
    text = "MixturePrior([HIP({'a:b': 3},ch,parent_penalty), EPP], [0.9, 0.1])"
    assert main(["fit", data, "y ~ a*b", "--prior", text, "--seed", "1", "--out", out]) == 0
    assert "Posterior weights" in " ".join(capsys.readouterr().out.split())
    prior = store.read(az.from_netcdf(out)).prior
    assert prior == ph.MixturePrior([ph.HIP({"a:b": 3}, parent_penalty=True), ph.EPP()], [9, 1])
    assert str(prior) == text


def test_in_an_estimator():
    regressor = clone(ph.HeredityRegressor(degree=2, prior=EITHER, random_state=1))
    found = regressor.fit(DATA[["a", "b"]], DATA.y).inclusion_["probability"]
    np.testing.assert_allclose(found, probabilities(fit("y ~ a + b", DATA, degree=2, prior=EITHER)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([],), "at least one prior"),
        (PAIR, "priors as a list"),
        (({ph.HOP(): 0.9, ph.EPP(): 0.1},), "priors as a list"),
        ((set(PAIR), [0.9, 0.1]), "priors as a list"),
        (([ph.HOP, ph.EPP()],), "with the parentheses"),
        (([ph.HOP(), ph.Intrinsic()],), "must be a model prior"),
        ((PAIR, 0.9), "weights as a list"),
        ((PAIR, np.array(0.9)), "weights as a list"),
        ((PAIR, [1]), "got 1 for 2"),
        ((PAIR, [1, -1]), "at least 0, not -1"),
        ((PAIR, [1, np.nan]), "finite number"),
        ((PAIR, [0, 0]), "all zero"),
    ],
)
def test_bad_mixtures(arguments, message):
    with pytest.raises(ph.HeredityError, match=message):
        ph.MixturePrior(*arguments)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("MixturePrior", r"like 'MixturePrior\(\[HOP"),
        ("MixturePrior(HOP, EPP)", "Cannot read"),
        ("MixturePrior([HOPP, EPP])", "Did you mean 'HOP'"),
        ("MixturePrior([HOP(-1), EPP])", "a must be"),
        ("MixturePrior([print(1)])", "has no prior 'print'"),
        ("MixturePrior([HOP, EPP], [1])", "one weight for each"),
    ],
)
def test_bad_text(text, message):
    with pytest.raises(ph.HeredityError, match=message):
        read_prior("--prior", text, ModelPrior)


def test_epp_is_refused_as_a_part_where_the_space_cannot_be_counted():
    with pytest.raises(ph.HeredityError, match="too large to count"):
        ph.MixturePrior([ph.HOP(), ph.EPP()]).logp(polynomial(list("abcde"), 4), [])
