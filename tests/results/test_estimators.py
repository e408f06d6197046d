import numpy as np
import pytest
from scipy import signal

import pymc_heredity as ph
from pymc_heredity.results.monte_carlo import mixing
from tests import oracle
from tests.helpers import fit, simulated

DATA = simulated()


@pytest.fixture(scope="module")
def sampled():
    return fit("y ~ a + b", DATA, degree=2, heredity="weak", method="mcmc", draws=10_000, thin=20)


@pytest.mark.parametrize("prior", [ph.HOP(), ph.HIP(1, 1, parent_penalty=True), ph.EPP()], ids=str)
@pytest.mark.parametrize(
    "estimator", ["auto", "renormalized", "frequency", "rao_blackwell", "combined"]
)
def test_every_estimator_under_its_own_prior_and_reweighted(sampled, estimator, prior):
    truth = oracle.Space(ph.ModelSpace.polynomial(["a", "b"], 2, "weak"))
    scores, log_prior = truth.log_bayes_factors(DATA, "y"), truth.log_priors(prior)
    exact = oracle.normalised(scores + log_prior)

    terms = ph.inclusion(sampled, prior=prior, estimator=estimator)
    assert list(terms.columns) == ["probability", "mcse", "prior"]
    assert terms.mcse.max() < 0.01
    assert (abs(terms.probability - truth.gamma.T @ exact) <= 4 * terms.mcse + 1e-10).all()
    np.testing.assert_allclose(terms.prior, truth.gamma.T @ np.exp(log_prior), atol=1e-12)

    models = ph.top_models(sampled, 100, prior=prior, estimator=estimator)
    assert list(models.columns) == ["terms", "probability", "log_bayes_factor", "size"]
    assert models.probability.is_monotonic_decreasing
    assert models.probability.sum() == pytest.approx(1)
    assert list(models["size"]) == [len(model) for model in models.terms]
    at = [list(map(truth.labels, truth.models)).index(model) for model in models.terms]
    np.testing.assert_allclose(models.log_bayes_factor, scores[at], atol=1e-7)
    np.testing.assert_allclose(models.probability, exact[at], atol=4 * terms.mcse.max() + 1e-10)


def test_rao_blackwell_has_less_error_than_counting(sampled):
    errors = [ph.inclusion(sampled, estimator=name).mcse for name in ("rao_blackwell", "frequency")]
    assert (errors[0] < errors[1]).all()


def test_a_subset_of_draws_is_honoured(sampled):
    part = sampled.sel(chain=[1, 3], draw=slice(100, 4000))
    found = ph.inclusion(part, estimator="frequency").probability
    np.testing.assert_allclose(found, part.posterior["gamma"].mean(["chain", "draw"]))


def test_mixing_on_known_series():
    noise = np.random.default_rng(0).normal(size=(4, 20_000))
    slow = signal.lfilter([1], [1, -0.9], noise)
    stuck = np.repeat([[0.0], [0], [1], [1]], 20_000, axis=1)
    found = mixing(np.stack([noise, slow, stuck, np.ones_like(noise)], axis=-1))
    np.testing.assert_allclose(found.ess[:2], [80_000, 80_000 * 0.1 / 1.9], rtol=0.15)
    np.testing.assert_allclose(found.mcse[:2], np.array([1, 10]) / 80_000**0.5, rtol=0.1)
    assert (found.r_hat[:2] < 1.01).all()
    assert found.r_hat[2] > 100
    assert found.ess[2] < 8
    assert found.mcse[3] == 0
    assert np.isnan(found.ess[3])


def test_bad_arguments(sampled):
    for call, message in [
        (lambda: ph.inclusion(sampled, estimator="best"), "estimator must be"),
        (lambda: ph.inclusion(sampled, prior=ph.Intrinsic()), "model prior"),
        (lambda: ph.top_models(sampled, 0), "n must be"),
        (lambda: ph.inclusion("result.nc"), "az.from_netcdf"),
    ]:
        with pytest.raises(ph.HeredityError, match=message):
            call()
