"""The scan and table jumps: from the exact posterior, as much must flow each way between models."""

import numpy as np
import pytest
from scipy import stats

import pymc_heredity as ph
from pymc_heredity.design.data import Spec
from pymc_heredity.design.design import check_design
from pymc_heredity.marginals.choice import marginal_of
from pymc_heredity.search.scorers import columns
from pymc_heredity.search.scorers.surrogate import surrogate_scores
from pymc_heredity.search.walk.table import new_jump_table
from pymc_heredity.space.graph import as_models
from tests import oracle
from tests.helpers import marked_slow, new_chain, simulated
from tests.search.test_scoring import awkward_data

LEVEL = 1e-5
STARTS = 100_000
DATA = simulated().assign(
    b=lambda d: 0.5 * d.b + d.a, c=lambda d: 0.7 * d.c + 0.8 * d.b, f=np.tile(list("uvw"), 10)
)
SURFACE = "y ~ a^2 + a*b + a*c + b*c + c^2"
MIXTURE = ph.MixturePrior([ph.HOP(), ph.HUP(3, 1), ph.EPP()])
CASES = {
    "strong": (SURFACE, DATA, {}, ph.HOP(1, 1)),
    "weak": (SURFACE, DATA, {"heredity": "weak"}, ph.HTP(1, 1)),
    "cubic, slow": ("y ~ a^3 + a^2:b + a:b^2 + b^3", DATA, {}, ph.HIP(1, 1)),
    "factor": ("y ~ a*f + b*f + a:b", DATA, {}, ph.EPP()),
    "aliased": (SURFACE, DATA.assign(c=DATA.a - DATA.b), {}, ph.EPP()),
    "base, slow": (SURFACE, DATA, {"base": ["a"]}, MIXTURE),
    "few rows, slow": (SURFACE, DATA[:6], {}, ph.HOP(1, 1)),
}


def asymmetry(chain, gamma, posterior):
    """Give the p-value of Bowker's test on one jump's starts and ends, and the share that moved."""
    starts = np.random.default_rng(1).choice(len(gamma), STARTS, p=posterior)
    bits = 1 << np.arange(gamma.shape[1])
    index = np.full(2 * bits[-1], -1)
    index[gamma @ bits] = np.arange(len(gamma))
    ends = index[chain.run_from_each(gamma[starts], thin=1).gamma @ bits]
    assert ends.min() >= 0, "A jump left the space."
    flow = np.zeros((len(gamma), len(gamma)))
    np.add.at(flow, (starts, ends), 1)
    both, net = np.triu(flow + flow.T, 1), flow - flow.T
    common = both >= 10
    by_pair = stats.chi2.sf((net[common] ** 2 / both[common]).sum(), common.sum())
    # A small imbalance shows sooner in the terms than in any one pair.
    change = gamma[ends].astype(int) - gamma[starts]
    z = change.sum(axis=0) / np.sqrt(np.maximum(abs(change).sum(axis=0), 1))
    return min(by_pair, 2 * len(z) * stats.norm.sf(abs(z).max())), (starts != ends).mean()


def exact(design, data, prior):
    truth = oracle.Space(design.space)
    scores = truth.log_bayes_factors(data, "y")
    return truth.gamma, oracle.normalised(truth.log_priors(prior) + scores)


def short_table(design, prior):
    chain = new_chain(design, prior, {"ancestry": 1}, seed=5, keep_scored=True, conditioning=False)
    chain.run(1, 25)
    return chain.take_scored()


@pytest.mark.filterwarnings("ignore:Aliased")
@pytest.mark.parametrize("is_misled", [False, True])
@pytest.mark.parametrize(
    ("formula", "data", "options", "prior"), marked_slow(CASES, lambda name: "slow" in name)
)
def test_a_scan_is_reversible(formula, data, options, prior, is_misled):
    design = ph.Design(formula, data, **options)
    if "f" in formula:
        found = ph.fit(formula, data, prior=prior, method="exact", progressbar=False)
        models = ph.top_models(found, 1000)
        gamma = np.array([np.isin(design.space.terms, terms) for terms in models.terms])
        posterior = models.probability.to_numpy() / models.probability.sum()
    else:
        gamma, posterior = exact(design, data, prior)
    chain = new_chain(design, prior, {"scan": 1})
    if is_misled:
        offsets = np.random.default_rng(2).normal(size=gamma.shape[1])
        chain.use(new_jump_table(short_table(design, prior)), offsets)
    p_value, moved = asymmetry(chain, gamma, posterior)
    assert p_value > LEVEL
    assert moved > 0.1


def test_the_test_sees_a_slightly_wrong_target():
    design = ph.Design(SURFACE, DATA)
    gamma, posterior = exact(design, DATA, ph.HOP(1, 1))
    tilted = oracle.normalised(np.log(posterior) + 0.1 * gamma[:, -1])
    assert asymmetry(new_chain(design, ph.HOP(1, 1), {"scan": 1}), gamma, tilted)[0] < LEVEL


@pytest.mark.slow
def test_a_scan_is_reversible_when_the_pool_overflows(monkeypatch):
    gamma, posterior = exact(ph.Design(SURFACE, DATA), DATA, ph.EPP())
    monkeypatch.setattr(Spec, "is_wide_for", lambda *_: True)
    monkeypatch.setattr(columns, "_POOL_SLOTS", 4)
    monkeypatch.setattr(columns, "_LEAST_SLOTS", 4)
    chain = new_chain(ph.Design(SURFACE, DATA), ph.EPP(), {"scan": 1})
    assert asymmetry(chain, gamma, posterior)[0] > LEVEL


@pytest.mark.filterwarnings("ignore:Separation")
@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
def test_a_scan_is_reversible_under_an_expansion(family):
    data, prior = DATA.assign(y=(DATA.y > 0) * 1), ph.HOP(1, 1)
    found = ph.fit(SURFACE, data, family=family, prior=prior, method="exact", progressbar=False)
    design, models = ph.Design(SURFACE, data, family=family), ph.top_models(found, 1000)
    gamma = np.array([np.isin(design.space.terms, terms) for terms in models.terms])
    posterior = models.probability.to_numpy() / models.probability.sum()
    p_value, moved = asymmetry(new_chain(design, prior, {"scan": 1}), gamma, posterior)
    assert p_value > LEVEL
    assert moved > 0.3


def test_a_table_jump_draws_the_known_models_by_their_probabilities():
    design, prior = ph.Design(SURFACE, DATA), ph.HOP(1, 1)
    (gamma, posterior), known = exact(design, DATA, prior), short_table(design, prior)
    chain = new_chain(design, prior, {"table": 1, "ancestry": 1e-9})
    chain.use(new_jump_table(known))
    p_value, moved = asymmetry(chain, gamma, posterior)
    assert p_value > LEVEL

    is_known = (gamma[:, None] == known.models.toarray()).all(axis=2).any(axis=1)
    mass = posterior[is_known]
    assert 0.2 < mass.sum() < 0.95
    assert moved == pytest.approx(mass.sum() - mass @ mass / mass.sum(), abs=4 / STARTS**0.5)


@pytest.mark.filterwarnings("ignore:Aliased")
@pytest.mark.parametrize("case", awkward_data().values(), ids=awkward_data())
def test_the_surrogate_does_not_depend_on_the_path(case):
    formula, data, options = case
    design = ph.Design(formula, data, **options)
    chain = new_chain(design, ph.EPP(), {"scan": 1}, passes=200)
    fresh = marginal_of(check_design(design), ph.Intrinsic()).new_scoring(None).surrogate
    for _ in range(20):
        chain.wander(np.array([0.1]))
        updated = chain._walk.scan.state["score"][0]
        assert updated == pytest.approx(
            surrogate_scores(fresh, as_models(chain.gamma))[0], abs=5e-3
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"jumps": {"table": 1}}, "finds no new model"),
        ({"jumps": {"scan": 1}, "family": "bernoulli", "link": "probit"}, "scan jump needs"),
    ],
)
def test_jumps_that_cannot_work_are_refused(options, message):
    data = DATA.assign(y=DATA.y > 0) if "family" in options else DATA
    with pytest.raises(ph.HeredityError, match=message):
        ph.fit("y ~ a*b", data, method="mcmc", progressbar=False, **options)
