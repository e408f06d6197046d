import math
from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse, stats

import pymc_heredity as ph
from pymc_heredity.priors.model import cells_of
from pymc_heredity.results.prior_inclusion import _uniform_by_gibbs, draw_prior, prior_inclusion
from pymc_heredity.search.prior.log_priors import log_priors, log_priors_under_each
from pymc_heredity.space.model_space import check_space
from tests import oracle
from tests.helpers import CUSTOM_PRIORS, PRIORS

polynomial = ph.ModelSpace.polynomial
ALL_PRIORS = PRIORS | CUSTOM_PRIORS
every_prior = pytest.mark.parametrize("prior", ALL_PRIORS.values(), ids=list(ALL_PRIORS))
both_heredities = pytest.mark.parametrize("heredity", ["strong", "weak"])

# Table 1 of Taylor-Rodriguez, Womack and Bliznyuk (2016): HIP, HOP, HUP and HLP/HTP, each with
# b = 1 and b = ch.
PAPER = {
    "": "1/4 4/9 1/3 1/2 1/3 5/7 1/3 1/2",
    "a": "1/8 1/9 1/12 1/12 1/12 5/56 1/12 1/12",
    "b": "1/8 1/9 1/12 1/12 1/12 5/56 1/12 1/12",
    "a a^2": "1/8 1/9 1/12 1/12 1/12 5/168 1/12 1/12",
    "b b^2": "1/8 1/9 1/12 1/12 1/12 5/168 1/12 1/12",
    "a b": "1/32 3/64 1/12 1/12 1/60 1/72 1/18 1/24",
    "a b a^2": "1/32 1/64 1/36 1/60 1/60 1/168 1/36 1/72",
    "a b a:b": "1/32 1/64 1/36 1/60 1/60 1/168 1/18 1/24",
    "a b b^2": "1/32 1/64 1/36 1/60 1/60 1/168 1/36 1/72",
    "a b a^2 a:b": "1/32 1/192 1/36 1/120 1/30 1/252 1/36 1/72",
    "a b a^2 b^2": "1/32 1/192 1/36 1/120 1/30 1/252 1/18 1/72",
    "a b a:b b^2": "1/32 1/192 1/36 1/120 1/30 1/252 1/36 1/72",
    "a b a^2 a:b b^2": "1/32 1/576 1/12 1/120 1/6 1/252 1/18 1/72",
}


@pytest.mark.parametrize("last", [ph.HLP, ph.HTP])
def test_the_papers_104_probabilities(last):
    space = polynomial(["a", "b"], 2)
    priors = [kind(1, b) for kind in (ph.HIP, ph.HOP, ph.HUP, last) for b in (1, "ch")]
    found = [[math.exp(prior.logp(space, model.split())) for prior in priors] for model in PAPER]
    expected = [[float(Fraction(cell)) for cell in row.split()] for row in PAPER.values()]
    np.testing.assert_allclose(found, expected, rtol=1e-12)


@both_heredities
@pytest.mark.parametrize(
    ("names", "degree", "options"),
    [
        ("ab", 2, {}),
        ("ab", 3, {}),
        ("ab", 4, {}),
        ("abc", 2, {}),
        ("abc", 3, {"base": ["c"], "exclude": ["c^2", "b^2"]}),
    ],
)
def test_every_prior_follows_its_definition_and_sums_to_one(heredity, names, degree, options):
    space = polynomial(list(names), degree, heredity, **options)
    truth = oracle.Space(space)
    for prior in ALL_PRIORS.values():
        found = np.array([prior.logp(space, truth.labels(model)) for model in truth.models])
        assert np.exp(found).sum() == pytest.approx(1, abs=1e-12), prior
        np.testing.assert_allclose(found, truth.log_priors(prior), atol=1e-11, err_msg=str(prior))
        compiled = log_priors(cells_of(prior, check_space(space)), sparse.csr_array(truth.gamma))
        np.testing.assert_allclose(compiled, found, atol=1e-11, err_msg=str(prior))


@pytest.mark.parametrize("heredity", ["strong", "weak"])
@pytest.mark.parametrize("degree", [1, 2, 4])
def test_many_priors_at_once_follow_their_definitions(heredity, degree):
    space = polynomial(["a", "b"], degree, heredity)
    truth, priors = oracle.Space(space), list((PRIORS if degree == 1 else ALL_PRIORS).values())
    orphan = np.arange(len(space.terms)) == len(space.terms) - 1
    models = sparse.csr_array(np.vstack([truth.gamma, orphan]))
    found = log_priors_under_each([cells_of(prior, check_space(space)) for prior in priors], models)
    for prior, values in zip(priors, found, strict=True):
        np.testing.assert_allclose(values[:-1], truth.log_priors(prior), atol=1e-11)
        assert (values[-1] == -np.inf) == (degree > 1)


@every_prior
def test_a_model_that_breaks_heredity_is_impossible(prior):
    assert prior.logp(polynomial(["a", "b"], 2), ["a", "a:b"]) == -np.inf
    assert prior.logp(polynomial(["a", "b"], 2, "weak"), ["a:b"]) == -np.inf


def test_the_parent_penalty_gives_chipmans_probabilities():
    space, prior = polynomial(["a", "b"], 2, "weak"), ph.HIP(1, 1, parent_penalty=True)
    for mains, expected in [(["a", "b"], 0.5), (["a"], 0.25), (["b"], 0.25), ([], 0)]:
        odds = math.exp(prior.logp(space, [*mains, "a:b"]) - prior.logp(space, mains))
        assert odds / (1 + odds) == pytest.approx(expected)


@every_prior
@both_heredities
def test_draws_follow_the_prior(prior, heredity):
    space = polynomial(["a", "b"], 3, heredity, exclude=["b^3"])
    truth, size = oracle.Space(space), 400_000
    bits = 1 << np.arange(len(space.terms))
    codes = draw_prior(prior, check_space(space), np.random.default_rng(0), size) @ bits
    counts = np.bincount(codes, minlength=2 * bits[-1])[truth.gamma @ bits]
    assert counts.sum() == size
    assert stats.chisquare(counts, size * np.exp(truth.log_priors(prior))).pvalue > 1e-4


def test_epp_in_an_uncountable_space_is_unnormalised_and_cannot_be_drawn():
    space = polynomial(list("abcde"), 4)
    assert ph.EPP().logp(space, ["a"]) == 0
    with pytest.raises(ph.HeredityError, match="too large to count"):
        draw_prior(ph.EPP(), check_space(space), np.random.default_rng(0), 1)


@pytest.mark.parametrize("name", ["EPP", "HUP(1,1)", "HOP(1,ch)", *list(CUSTOM_PRIORS)[2::2]])
@pytest.mark.parametrize("options", [{}, {"base": ["e"]}, {"exclude": ["c:d"]}], ids=str)
def test_simulated_prior_inclusion_matches_enumeration(name, options):
    space, prior = polynomial(list("abcde"), 2, "weak", **options), ALL_PRIORS[name]
    assert space.count() > 50_000
    models = sparse.csr_array(check_space(space).graph.all_models())
    exact = models.T @ np.exp(log_priors(cells_of(prior, check_space(space)), models))
    np.testing.assert_allclose(
        prior_inclusion(prior, check_space(space)), exact, atol=4 * 0.5 / 20_000**0.5
    )


@both_heredities
def test_gibbs_estimate_of_epp_inclusion(heredity):
    space = polynomial(["a", "b"], 4, heredity)
    found = _uniform_by_gibbs(check_space(space).graph, np.random.default_rng(0), 4000)
    np.testing.assert_allclose(found, oracle.Space(space).gamma.mean(axis=0), atol=2 / 4000**0.5)


def test_priors_are_frozen_values():
    values = {1: 2}
    prior = ph.HOP(b=values)
    values[1] = 5
    assert {prior: "found"}[ph.HOP(1.0, {1: 2.0})] == "found"
    assert ph.HOP() != ph.HLP()
    with pytest.raises(AttributeError):
        prior.a = 2


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ph.HOP(a=0), "a must be"),
        (lambda: ph.HOP(a="ch"), "a must be"),
        (lambda: ph.HOP(b="children"), '"ch"'),
        (lambda: ph.HOP(b=float("nan")), "b must be"),
        (lambda: ph.HOP(b={"a": 1}), "by order"),
        (lambda: ph.HUP(b={1: 1}), "one group"),
        (lambda: ph.HIP(parent_penalty="no"), "True or False"),
        (lambda: ph.HOP(b={3: 1}).logp(polynomial(["a"], 2), []), "groups are: 1, 2"),
        (lambda: ph.HIP(b={"z": 1}).logp(polynomial(["a"], 2), []), "not a predictor"),
        (lambda: ph.HOP().logp(polynomial(["a"], 2), ["a^3"]), "not in this space"),
    ],
)
def test_bad_priors(make, message):
    with pytest.raises(ph.HeredityError, match=message):
        make()
