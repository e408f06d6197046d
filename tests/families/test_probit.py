import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_heredity as ph
from pymc_heredity.design.design import check_design
from pymc_heredity.results.monte_carlo import mixing
from pymc_heredity.search.runtime.jit import entry_point
from pymc_heredity.search.scorers import probit
from tests import oracle
from tests.helpers import fit, new_chain, reference, simulated

PROBIT = {"family": "bernoulli", "link": "probit"}
DATA = ph.datasets.ozone()[::4].assign(y=lambda d: (d.ozone > 10).astype(int))
REFERENCE = pd.DataFrame(reference("probit_posterior")["models"])
REFERENCE.index = pd.Index(list(map(tuple, REFERENCE.terms)), tupleize_cols=False)


def assert_matches_reference(idata, tilt=1.0):
    expected = REFERENCE.probability * tilt / (REFERENCE.probability * tilt).sum()
    found = ph.top_models(idata, 13).set_index("terms").reindex(REFERENCE.index)
    assert (found.probability.fillna(0) - expected).abs().max() < 0.01
    for term, probability in ph.inclusion(idata).probability.items():
        assert abs(probability - expected[[term in model for model in expected.index]].sum()) < 0.01
    return found


def test_the_reference_through_fit():
    # At this length 0.01 is four standard errors.
    idata = fit("y ~ hum + dpg", DATA, degree=2, prior=ph.HOP(1, 1), draws=10_000, **PROBIT)
    found = assert_matches_reference(idata)
    np.testing.assert_allclose(found.log_bayes_factor, REFERENCE.log_bayes_factor, atol=0.03)
    assert set(idata.posterior.data_vars) == {"gamma", "intercept", "beta"}


@pytest.mark.filterwarnings("ignore:The effect of Potentials")
@pytest.mark.parametrize("potential", [False, True], ids=["latent", "logp"])
@pytest.mark.slow
def test_the_reference_through_pm_sample(potential):
    design = ph.Design("y ~ hum + dpg", DATA, degree=2)
    with pm.Model():
        gamma = ph.Heredity("gamma", design.space, prior=ph.HOP(1, 1))
        ph.CollapsedProbit("y", gamma, design, observed=design.y)
        if potential:
            pm.Potential("tilt", 1.0 * gamma[1])
        idata = pm.sample(10_000, chains=4, cores=1, random_seed=1, progressbar=False)
        ph.complete(idata)
        some = idata.sel(chain=[0], draw=slice(0, 199))
        replicates = pm.sample_posterior_predictive(some, var_names=["y"], random_seed=1)
    assert_matches_reference(
        idata, np.exp([potential * ("dpg" in model) for model in REFERENCE.index])
    )
    shares = replicates.posterior_predictive["y"].mean(["chain", "draw"])
    assert abs(shares - ph.predict(idata, DATA)["mean"].to_numpy()).max() < 4 * 0.5 / 200**0.5


@pytest.mark.parametrize("with_offset", [False, True])
def test_a_tiny_table_against_importance_sampling_from_the_prior(with_offset):
    """With eight rows, a slip in any one of the updates would move these moments."""
    n, rng, prior = 8, np.random.default_rng(0), ph.HOP(1, 1)
    data = simulated(n).assign(y=[0, 1] * 4, o=np.linspace(-1, 2, n) * with_offset)
    with pytest.warns(ph.HeredityWarning, match="rarer outcome"):
        design = ph.Design("y ~ a*b + c", data, base=["c"], offset="o", heredity="weak", **PROBIT)
    truth, full = oracle.Space(design.space), np.column_stack([np.ones(n), design.X])
    base, sign, size = np.linalg.qr(full[:, :2])[0], 2 * design.y - 1, 100_000

    def moments(gamma, eta):
        along = eta @ base
        return np.column_stack(
            [gamma, along, along**2, (eta**2).sum(axis=1) - (along**2).sum(axis=1)]
        )

    values, log_weights = [], []
    for gamma, log_prior in zip(truth.gamma, truth.log_priors(prior), strict=True):
        beyond = np.linalg.qr(full[:, np.append(1, design.expand(gamma)) > 0])[0][:, 2:]
        # The base's prior is flat, so its draws come from a wide normal and are weighted back.
        flat, g = rng.normal(0, 4, (size, 2)), 2 * n / (2 + gamma.sum())
        eta = flat @ base.T + rng.normal(0, g**0.5, (size, gamma.sum())) @ beyond.T
        log_likelihood = special.log_ndtr(sign * (eta + data.o.to_numpy())).sum(axis=1)
        log_weights.append(log_prior + log_likelihood + (flat**2).sum(axis=1) / 32)
        values.append(moments(np.tile(gamma, (size, 1)), eta))
    weights, values = oracle.normalised(np.concatenate(log_weights)), np.vstack(values)
    expected = weights @ values

    chain = new_chain(design, prior)
    draws = chain.run(200_000, 8)
    series = moments(draws.gamma, draws.state @ check_design(design).frame[0].T)
    error = np.hypot(mixing(series[None]).mcse, np.sqrt(weights**2 @ (values - expected) ** 2))
    assert (abs(series.mean(axis=0) - expected) < 4 * error).all()
    assert error[:3].max() < 0.005
    assert (error[-3:] < 0.02 * expected[-3:]).all()


@entry_point
def _excesses(bound, rng, out):
    for i in range(len(out)):
        out[i] = probit.normal_above(bound, rng)


@pytest.mark.parametrize("bound", [-40.0, -1.0, 0.1, 0.25, 3.0, 40.0, 1e4])
def test_truncated_normals_far_in_the_tail(bound):
    excess = np.empty(50_000)
    _excesses(bound, np.random.default_rng(0), excess)
    assert excess.min() > 0
    uniform = np.exp(special.log_ndtr(-bound - excess) - special.log_ndtr(-bound))
    assert stats.kstest(uniform, "uniform").pvalue > 1e-3


def test_coefficients_match_quadrature():
    idata = fit("y ~ hum", DATA, coef_prior=ph.GPrior(20), **PROBIT)
    x, sign = stats.zscore(DATA.hum.to_numpy(), ddof=1), 2 * DATA.y.to_numpy() - 1
    a, b = np.meshgrid(np.linspace(-1.5, 1.5, 151), np.linspace(-1, 2, 151))
    log_density = special.log_ndtr(sign * (a[..., None] + b[..., None] * x)).sum(axis=-1)
    mass = oracle.normalised(log_density - b**2 * (x @ x) / 40)
    mean = np.array([(mass * v).sum() for v in (a, b)])
    sd = np.sqrt([(mass * v**2).sum() for v in (a, b)] - mean**2)
    found = ph.coefficients(idata, using=["hum"], standardize=True)
    assert (abs(found["mean"] - mean) < 4 * sd / 1500**0.5).all()
    np.testing.assert_allclose(found.sd, sd, rtol=4 / 3000**0.5)


def test_latent_variables_on_request():
    idata = fit("y ~ hum", DATA, **PROBIT)
    latent = ph.add_latent(idata, random_seed=0).posterior["latent"].values
    assert ((latent > 0) == DATA.y.to_numpy()).all()
    eta = idata.posterior["intercept"].values[..., None] + idata.posterior[
        "beta"
    ].values * stats.zscore(DATA.hum.to_numpy(), ddof=1)
    sign = np.sign(latent)
    uniform = special.ndtr(sign * (eta - latent)) / special.ndtr(sign * eta)
    assert stats.kstest(uniform.ravel(), "uniform").pvalue > 1e-3


def test_what_the_probit_cannot_do_is_refused():
    idata = fit("y ~ hum", DATA, **PROBIT)
    for call, message in [
        (lambda: ph.inclusion(idata, estimator="renormalized"), "latent variables"),
        (lambda: ph.top_models(idata, estimator="combined"), "latent variables"),
        (lambda: fit("y ~ hum", DATA, method="exact", **PROBIT), "latent variables"),
        (lambda: fit("y ~ hum", DATA, coef_prior=ph.HyperG(), **PROBIT), "fixed g"),
        (lambda: fit("y ~ hum + ozone", DATA, base=["ozone"], **PROBIT), "does not exist"),
        (lambda: ph.add_latent(fit("y ~ hum", DATA)), "probit"),
        (lambda: ph.CollapsedProbit.dist([1], ph.Design("ozone ~ hum", DATA)), "0 or 1"),
        (lambda: ph.CollapsedNormal.dist([1], ph.Design("y ~ hum", DATA, **PROBIT)), "gaussian"),
    ]:
        with pytest.raises(ph.HeredityError, match=message):
            call()
