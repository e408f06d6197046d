import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_heredity as ph
from pymc_heredity.design.design import check_design
from pymc_heredity.results.monte_carlo import mixing
from pymc_heredity.search.runtime.jit import entry_point
from pymc_heredity.search.scorers import truncated
from pymc_heredity.search.scorers.normal_tail import sum_log_ndtr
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


@pytest.mark.parametrize(
    "latent_share", [1.0, *(pytest.param(x, marks=pytest.mark.slow) for x in (0.5, 0.0))]
)
@pytest.mark.parametrize("with_offset", [False, True])
def test_a_tiny_table_against_importance_sampling_from_the_prior(
    monkeypatch, with_offset, latent_share
):
    """With eight rows, a slip in any one of the updates would move these moments."""
    monkeypatch.setattr("pymc_heredity.marginals.latent._LATENT_SHARE", latent_share)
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


def rare_events():
    """Fifteen events, none of them at level v, in few distinct rows. `twin` is aliased with `a`."""
    rng = np.random.default_rng(4)
    a, level = rng.integers(0, 4, 1200), rng.choice(list("uv"), 1200, p=[0.8, 0.2])
    data = pd.DataFrame({"a": a, "twin": 2 * a, "f": level, "o": rng.integers(0, 2, 1200) / 2})
    risk = special.ndtr(-2.8 + 0.25 * a + data.o) * (level == "u")
    return data.assign(y=(risk / rng.random(1200)).rank(ascending=False).le(15).astype(int))


@pytest.mark.filterwarnings("ignore::pymc_heredity.HeredityWarning")
def test_rare_events_against_quadrature():
    data, prior = rare_events(), ph.HOP(1, 1)
    design = ph.Design("y ~ a + twin + f", data, offset="o", **PROBIT)
    truth, n, full = oracle.Space(design.space), len(data), design.X - design.X.mean(axis=0)
    _, rows, counts = np.unique(
        np.column_stack([full, data.o, data.y]), axis=0, return_index=True, return_counts=True
    )
    sign, offset = 2 * design.y[rows] - 1, data.o.to_numpy()[rows]
    log_masses, means = [], []
    for gamma in truth.gamma:
        left, singular, _ = np.linalg.svd(full * design.expand(gamma), full_matrices=False)
        basis = np.column_stack([np.ones(n), left[:, singular > 1e-8] * n**0.5])[rows]
        rank, step = basis.shape[1], 0.1
        axes = [np.arange(-4.6, -1.9, step), *[np.arange(-3, 3, step)] * (rank - 1)]
        grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, rank)
        eta = grid @ basis.T
        log_mass = special.log_ndtr(sign * (eta + offset)) @ counts
        log_mass += (stats.norm.logpdf(grid[:, 1:], 0, (2 / rank) ** 0.5) + np.log(step)).sum(
            axis=1
        )
        log_masses.append(special.logsumexp(log_mass))
        means.append([*gamma, *(oracle.normalised(log_mass) @ np.hstack([eta, eta**2]))])
    expected = oracle.normalised(np.array(log_masses) + truth.log_priors(prior)) @ means

    chain = new_chain(design, prior)
    chain.run(100, 8)
    draws = chain.run(20_000, 8)
    eta = draws.state @ check_design(design).frame[0][rows].T
    series = np.hstack([draws.gamma, eta, eta**2])
    found = mixing(series[None])
    assert (abs(series.mean(axis=0) - expected) < 4 * found.mcse).all()
    assert found.ess.min() > 3000


@pytest.mark.filterwarnings("ignore::pymc_heredity.HeredityWarning")
def test_rare_events_mix_where_terms_matter_only_together():
    rng = np.random.default_rng(2)
    data = pd.DataFrame(rng.normal(size=(2000, 1)) + 0.1 * rng.normal(size=(2000, 3)))
    data.columns = list("abc")
    data["y"] = (5 * (data.a - data.b) + rng.normal(size=2000) > 2.6).astype(int)
    options = {"draws": 400, "tune": 50, "chains": 2, "thin": 8, **PROBIT}
    one, two = (fit("y ~ .", data, cores=n, **options)["posterior"] for n in (1, 2))
    assert one.equals(two)
    assert mixing(np.dstack([one["intercept"], one["beta"][..., :2]])).ess.min() > 300


@entry_point
def _log_ndtr(x, ones, out):
    for i in range(len(x)):
        out[i] = sum_log_ndtr(x[i : i + 1], ones)


def test_the_table_of_the_normal_tail():
    x = np.append(np.linspace(-45, 12, 100_003), [-20, 9, -1e8, 1e8, np.inf, np.nan])
    _log_ndtr(x, np.ones(1), found := np.empty(len(x)))
    np.testing.assert_allclose(found, special.log_ndtr(x), rtol=1e-14, atol=1e-12)


@entry_point
def _excesses(bound, rng, out):
    for i in range(len(out)):
        out[i] = truncated.normal_above(bound, rng)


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
