"""Each kernel's transition frequencies against a matrix that is shown to be invariant."""

import numpy as np
import pytest
from scipy import stats

import pymc_heredity as ph
from pymc_heredity.design.design import check_design
from pymc_heredity.marginals.choice import marginal_of
from pymc_heredity.search.walk.jumps import JUMPS
from pymc_heredity.search.walk.settings import DEFAULT_JUMPS
from tests import oracle
from tests.helpers import CUSTOM_PRIORS, PRIORS, marked_slow, new_chain, simulated

# Unequal correlations give the swap its Hastings term.
DATA = simulated().assign(b=lambda d: d.b + 0.5 * d.a, c=lambda d: d.c + 0.6 * d.b)
ALL_PRIORS = PRIORS | CUSTOM_PRIORS
PER_MODEL = 15_000
# Some 120 cases are tested; without its Hastings term a kernel must fall below 1e-30.
LEVEL = 1e-6
# These two have no matrix to write down, and are tested by their flows.
KINDS = [kind for kind in JUMPS if kind not in ("scan", "table")]
WITH_HASTINGS = "local", "intermediate", "global", "ancestry", "swap"


def one_jump_counts(chain, truth):
    bits = 1 << np.arange(truth.gamma.shape[1])
    index = np.full(2 * bits[-1], -1)
    index[truth.gamma @ bits] = np.arange(len(truth.models))
    ends = chain.run_from_each(np.repeat(truth.gamma, PER_MODEL, axis=0), thin=1).gamma
    ends = index[ends @ bits].reshape(-1, PER_MODEL)
    assert ends.min() >= 0, "A jump left the space."
    return np.array([np.bincount(row, minlength=len(truth.models)) for row in ends])


def p_value(counts, matrix):
    if counts[matrix <= 0].any():
        return 0.0
    expected = PER_MODEL * matrix
    common = expected > 10
    # The rare moves of all rows make one more cell.
    observed = np.append(counts[common], counts[~common].sum())
    expected = np.append(expected[common], expected[~common].sum())
    statistic = ((observed - expected) ** 2 / np.maximum(expected, 1)).sum()
    return stats.chi2.sf(statistic, len(observed) - len(matrix))


def check(kind, design, data, prior, weight=0.5):
    truth = oracle.Space(design.space)
    posterior = oracle.normalised(truth.log_priors(prior) + truth.log_bayes_factors(data, "y"))
    screening = marginal_of(check_design(design), ph.Intrinsic()).proposal_weights
    matrix = oracle.transition_matrix(kind, truth, prior, posterior, weight, screening=screening)
    np.testing.assert_allclose(matrix.sum(axis=1), 1, atol=1e-12)
    np.testing.assert_allclose(posterior @ matrix, posterior, atol=1e-13)

    counts = one_jump_counts(new_chain(design, prior, {kind: 1}, weight), truth)
    assert p_value(counts, matrix) > LEVEL
    uncorrected = oracle.transition_matrix(kind, truth, prior, posterior, weight, False, screening)
    # A symmetric proposal has no Hastings term to drop.
    assert p_value(counts, uncorrected) < 1e-30 or (
        kind not in WITH_HASTINGS and np.allclose(uncorrected, matrix)
    )


@pytest.mark.parametrize("prior", marked_slow(ALL_PRIORS, lambda x: "HOP(1,ch)" not in x))
@pytest.mark.parametrize("heredity", ["strong", "weak"])
@pytest.mark.parametrize("kind", KINDS)
def test_each_kernel_alone(kind, heredity, prior):
    data = DATA
    formula = "y ~ a^2 + a*b + a*c + c^2" if kind == "swap" else "y ~ a^3 + a^2:b + b^2"
    check(kind, ph.Design(formula, data, heredity=heredity), data, prior)


@pytest.mark.parametrize("kind", ["local", "intermediate"])
def test_early_rejection_changes_no_decision(kind, ozone):
    design = ph.Design("ozone ~ .", ozone, degree=2, heredity="weak")
    early, plain = (
        new_chain(design, ph.HOP(), {kind: 1}, early_rejection=x) for x in (True, False)
    )
    np.testing.assert_array_equal(early.run(200, 50).gamma, plain.run(200, 50).gamma)
    assert early.n_scored < plain.n_scored


@pytest.mark.parametrize("weight", [0, 0.9, 1])
@pytest.mark.parametrize("kind", ["local", "intermediate"])
def test_posterior_weight(kind, weight):
    data = DATA
    check(kind, ph.Design("y ~ a + b", data, degree=2, heredity="weak"), data, ph.HOP(), weight)


@pytest.mark.parametrize("heredity", ["strong", "weak"])
@pytest.mark.parametrize("kind", KINDS)
def test_with_a_base_model(kind, heredity):
    data = DATA
    design = ph.Design("y ~ a^2*b + b*c + b^2", data, heredity=heredity, base=["a"])
    check(kind, design, data, ph.HLP())


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "swap"])
def test_with_models_too_large_for_the_data(kind):
    data = simulated(n=5)
    design = ph.Design("y ~ a + b", data, degree=2, heredity="weak")
    check(kind, design, data, ph.HOP(1, 1))


def test_the_mixture_uses_its_frequencies():
    data, prior, shares = simulated(), ph.HOP(), np.array(list(DEFAULT_JUMPS.values()))
    design = ph.Design("y ~ a + b", data, degree=2)
    truth = oracle.Space(design.space)
    posterior = oracle.normalised(truth.log_priors(prior) + truth.log_bayes_factors(data, "y"))
    screening = marginal_of(check_design(design), ph.Intrinsic()).proposal_weights
    matrices = np.array(
        [
            oracle.transition_matrix(k, truth, prior, posterior, screening=screening)
            for k in DEFAULT_JUMPS
        ]
    )
    chain = new_chain(design, prior, DEFAULT_JUMPS)
    assert p_value(one_jump_counts(chain, truth), np.tensordot(shares, matrices, 1)) > LEVEL

    draws = chain.run(100, 3000)
    used = [JUMPS.index(kind) for kind in DEFAULT_JUMPS]
    proposed, accepted = draws.proposed.sum(axis=0)[used], draws.accepted.sum(axis=0)[used]
    assert stats.chisquare(proposed, shares * proposed.sum()).pvalue > LEVEL
    rates = draws.accepted[:, used] / draws.proposed[:, used]
    moves = 1 - np.diagonal(matrices, axis1=1, axis2=2) @ posterior
    assert (abs(accepted / proposed - moves) < 4 * rates.std(axis=0) / 10).all()
