"""`Coefficients` against closed forms, and its step's invariance on draws from the prior."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from matplotlib.figure import Figure
from pytensor.compile.ops import wrap_py
from scipy import special, stats

import pymc_heredity as ph
from pymc_heredity.model.completion import _points
from pymc_heredity.model.target import Target
from pymc_heredity.search.scorers.quadratic import new_quadratic
from tests import oracle
from tests.helpers import new_chain, simulated

DATA = simulated(40).assign(f=list("uvwu") * 10)
DATA["y"] += 3 + 0.5 * (DATA.f == "v")
# A base column, a term of two columns, and a square that the intercept must make room for.
DESIGN = ph.Design("y ~ a*b + a^2 + f + c", DATA, base=["c"])
TRUTH = oracle.Space(DESIGN.space)
LOG_PRIOR = TRUTH.log_priors(ph.HOP())
MASKS = DESIGN.expand(TRUTH.gamma) == 1


def uncompiled():
    """On so few rows, compiling takes longer than sampling. PyMC 5 alters the options it gets."""
    return {"compile_kwargs": {"mode": "FAST_COMPILE"}}


def sample(draws=600, **options):
    defaults = {"tune": 100, "chains": 1, "cores": 1, "random_seed": 1, "progressbar": False}
    return pm.sample(draws, compute_convergence_checks=False, **defaults | options)


def closed_form(sigma, intercept_sd, design=DESIGN):
    """Give each model's log evidence and its coefficients' means, under unit noise."""
    scores, means = [], []
    for mask in MASKS:
        variance = mask * sigma**2
        covariance = design.X * variance @ design.X.T + intercept_sd**2 + np.eye(40)
        scores.append(stats.multivariate_normal.logpdf(design.y, cov=covariance))
        means.append(variance * (design.X.T @ np.linalg.solve(covariance, design.y)))
    return np.array(scores), np.array(means)


def assert_matches(idata, log_posterior):
    expected = TRUTH.gamma.T @ oracle.normalised(log_posterior)
    for estimator in ("frequency", "rao_blackwell"):
        table = ph.inclusion(idata, estimator=estimator)
        assert table.mcse.max() < 0.04
        assert (abs(table.probability - expected) < 4 * table.mcse + 0.005).all()


@pytest.fixture(scope="module")
def fitted():
    with pm.Model() as model:
        gamma = ph.Heredity("gamma", DESIGN.space)
        beta = ph.Coefficients("beta", gamma, DESIGN, sigma=0.5)
        mean = pm.Normal("intercept", 0, 5) + pm.Data("X", DESIGN.X) @ beta
        pm.Normal("y", mean, 1, observed=DESIGN.y, shape=mean.shape)
        return model, ph.complete(sample())


def test_the_density_and_the_draws():
    sigma, gamma = np.arange(1, 8) / 4, 1 * TRUTH.gamma[7]
    beta = ph.Coefficients.dist(gamma, DESIGN, sigma, size=4000)
    draws, mask = pm.draw(beta, random_seed=0, mode="FAST_COMPILE"), MASKS[7]
    assert (draws[:, ~mask] == 0).all()
    np.testing.assert_allclose(draws[:, mask].std(axis=0), sigma[mask], rtol=4 / 8000**0.5)
    draws[1] += 1
    logp = pm.logp(beta, draws).eval(mode="FAST_COMPILE")
    assert logp[0] == pytest.approx(stats.norm.logpdf(draws[0], 0, sigma)[mask].sum())
    assert logp[1] == -np.inf


def test_the_scorer_is_the_normal_integral():
    rng, first = np.random.default_rng(0), np.array([1, 2, 4, 5, 6, 9])
    x, y, scorer = rng.normal(size=(6, 9)), rng.normal(size=6), new_quadratic(first)
    scorer.columns.gram[:], scorer.columns.xy[:] = x.T @ x, x.T @ y
    scorer.columns.square[:], scorer.precision[:] = (x**2).sum(axis=0), rng.uniform(0.1, 3, 9)

    def exact(terms):
        mask = np.repeat([1, *np.isin(range(5), list(terms))], np.diff(first, prepend=0))
        covariance = x * mask / scorer.precision @ x.T + np.eye(6)
        return stats.multivariate_normal.logpdf(y, cov=covariance) - stats.norm.logpdf(y).sum()

    chain = new_chain(
        ph.Design(rng.normal(size=(9, 5)), np.arange(9)), ph.EPP(), scorer=scorer, surrogate=None
    )
    found = chain.run_from_each(np.array([[1, 1, 0, 1, 0]]), thin=0)
    assert found.score[0] == pytest.approx(exact({0, 1, 3}))
    gains = [exact({0, 1, 3} | {term}) - exact({0, 1, 3} - {term}) for term in range(5)]
    np.testing.assert_allclose(found.conditional[0], special.expit(gains))


def test_plain_sample_gives_the_closed_form(fitted):
    _, idata = fitted
    scores, means = closed_form(0.5, 5)
    assert_matches(idata, LOG_PRIOR + scores)
    beta = idata.posterior["beta"]
    assert ((beta.values != 0) == DESIGN.expand(idata.posterior["gamma"].values)).all()
    assert tuple(beta["column"].values) == DESIGN.columns
    table = ph.coefficients(idata, standardize=True)
    assert tuple(table.index) == DESIGN.columns
    # The draws are nearly independent.
    error = abs(table["mean"] - oracle.normalised(LOG_PRIOR + scores) @ means)
    assert (error < 5 * table["sd"] / 600**0.5).all()


def test_coefficients_in_the_datas_units_survive_saving(fitted, tmp_path):
    fitted[1].to_netcdf(tmp_path / "result.nc")
    idata = az.from_netcdf(tmp_path / "result.nc")
    raw = ph.Design("y ~ a*b + a^2 + f + c", DATA, base=["c"], standardize=False)
    difference = raw.X @ ph.coefficients(idata)["mean"].to_numpy()
    difference -= DESIGN.X @ idata.posterior["beta"].values.mean(axis=(0, 1))
    assert np.ptp(difference) < 1e-10
    best = ph.top_models(idata, 1).terms[0]
    listed = DESIGN.expand(np.isin(DESIGN.space.terms, best)) == 1
    assert list(ph.coefficients(idata, using="best").index) == list(np.array(raw.columns)[listed])
    assert "Coefficient in beta" in ph.plot_coefficients(idata, ax=Figure().subplots()).get_xlabel()
    with pytest.raises(ph.HeredityError, match="sample_posterior_predictive"):
        ph.predict(idata, DATA)


@pytest.mark.slow
def test_the_report(fitted, tmp_path):
    ph.report(fitted[1], tmp_path / "report.html")
    assert "Coefficients of the best model" in (tmp_path / "report.html").read_text("utf-8")


def test_pymcs_own_workflow(fitted):
    model, idata = fitted
    draws = idata.posterior["intercept"].values[0, :, None], idata.posterior["beta"].values[0]
    with model:
        prior = pm.sample_prior_predictive(300, random_seed=0, **uncompiled()).prior
        pm.compute_log_likelihood(idata, progressbar=False, **uncompiled())
    assert ((prior["beta"].values != 0) == DESIGN.expand(prior["gamma"].values)).all()
    expected = stats.norm.logpdf(DESIGN.y, draws[0] + draws[1] @ DESIGN.X.T)
    np.testing.assert_allclose(idata.log_likelihood["y"].values[0], expected)
    new = DESIGN.transform(DATA[:5].assign(a=3.0))
    with model.copy():
        pm.set_data({"X": new})
        found = pm.sample_posterior_predictive(
            idata, var_names=["y"], random_seed=0, progressbar=False, **uncompiled()
        )
    noise = found.posterior_predictive["y"].values[0] - draws[0] - draws[1] @ new.T
    assert stats.kstest(noise.ravel(), "norm").pvalue > 0.001


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_simulating_observing_and_comparing():
    with pm.Model() as model:
        beta = ph.Coefficients("beta", ph.Heredity("gamma", DESIGN.space), DESIGN)
        pm.Normal("y", DESIGN.X @ beta, 1)
    truth = {"gamma": 1 * TRUTH.gamma[7], "beta": 1.5 * MASKS[7]}
    y, results = pm.draw(pm.do(model, truth)["y"], random_seed=0, mode="FAST_COMPILE"), {}
    observed = pm.observe(model, {"y": y})
    for name, given in {"free": observed, "base": pm.do(observed, {"gamma": [0] * 5})}.items():
        with given:
            results[name] = sample(300, **uncompiled())
            pm.compute_log_likelihood(results[name], progressbar=False, **uncompiled())
    assert az.compare(results).index[0] == "free"
    best = ph.top_models(ph.complete(results["free"], model=observed), 1).terms[0]
    assert best == TRUTH.labels(TRUTH.models[7])


def test_fixed_indicators(fitted):
    with pm.do(fitted[0], {"gamma": 1 * TRUTH.gamma[7]}):
        beta = sample(**uncompiled()).posterior["beta"].values[0]
    assert ((beta != 0) == MASKS[7]).all()
    error = abs(beta.mean(axis=0) - closed_form(0.5, 5)[1][7])
    assert (error <= 5 * beta.std(axis=0) / 600**0.5).all()


def test_the_step_keeps_draws_from_the_prior_where_they_are():
    """Values from the prior are a posterior draw given their data, however poor the expansion."""
    site = np.arange(40) % 4
    with pm.Model() as model:
        gamma = ph.Heredity("gamma", DESIGN.space, ph.HOP(1, 1))
        beta = ph.Coefficients("beta", gamma, DESIGN, pm.LogNormal("scale", -1, 0.3))
        eta = pm.Normal("effect", 0, 0.7, shape=4)[site] + DESIGN.X @ beta
        pm.Poisson("y", pt.exp(pt.clip(eta, -5, 5)), observed=pm.Data("counts", site))
        names = ["gamma", "beta", "effect", "scale", "y"]
        drawn = pm.draw([model[x] for x in names], 1200, random_seed=0, mode="FAST_COMPILE")
        step, point = ph.HeredityMetropolis(thin=12, **uncompiled()), model.initial_point()
        for _ in range(50):
            point = step.step(point)[0]
        step.stop_tuning()

        def features(point, y):
            eta = np.clip(point["effect"][site] + DESIGN.X @ point["beta"], -5, 5)
            squares = point["beta"] ** 2, point["effect"] ** 2
            return np.hstack([point["gamma"], *squares, stats.poisson.logpmf(y, np.exp(eta)).sum()])

        changes = []
        for *values, scale, y in zip(*drawn, strict=True):
            point = dict(zip(names, values, strict=False), scale_log__=np.log(scale))
            pm.set_data({"counts": y})
            changes.append(features(step.step(point)[0], y) - features(point, y))
    changes = np.array(changes)
    assert (changes != 0).mean(axis=0).min() > 0.03
    assert (abs(changes.mean(axis=0)) < 4 * changes.std(axis=0) / 1200**0.5).all()


@pytest.mark.slow
def test_a_potential_and_a_prior_that_follows_the_model_in_raw_units():
    raw = ph.Design("y ~ a*b + a^2 + f + c", DATA, base=["c"], standardize=False)
    with pm.Model():
        gamma = ph.Heredity("gamma", raw.space)
        beta = ph.Coefficients("beta", gamma, raw, sigma=1 / pt.sqrt(1.0 + gamma.sum()))
        pm.Potential("tilt", 1.5 * gamma[1] + pt.where(gamma.sum() > 4, -np.inf, 0))
        pm.Normal("y", pm.Normal("intercept", 0, 5) + raw.X @ beta, 1, observed=raw.y)
        idata = ph.complete(sample(**uncompiled()), var_name="beta")
    size = TRUTH.gamma.sum(axis=1)
    scores = np.array([closed_form((1 + k) ** -0.5, 5, raw)[0] for k in range(6)])
    scores = scores[size, np.arange(len(size))] + 1.5 * TRUTH.gamma[:, 1] - 1e9 * (size > 4)
    assert_matches(idata, LOG_PRIOR + scores)
    np.testing.assert_allclose(
        ph.coefficients(idata)["mean"], idata.posterior["beta"].mean(axis=(0, 1))
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_a_likelihood_without_a_gradient():
    @wrap_py(itypes=[pt.dvector], otypes=[pt.dscalar])
    def opaque(beta):
        return np.array(-((DESIGN.y - DESIGN.X @ beta) ** 2).sum() / 2)

    with pm.Model():
        beta = ph.Coefficients("beta", ph.Heredity("gamma", DESIGN.space), DESIGN)
        pm.Potential("likelihood", opaque(beta))
        assert_matches(ph.complete(sample()), LOG_PRIOR + closed_form(1, 0)[0])


@pytest.mark.slow
def test_a_block_for_the_mean_and_one_for_the_scale_in_other_processes():
    data = simulated(400, signal=0)
    data["y"] = 50 + 20 * data.a + 10 * data.y * np.exp(0.5 * data.b)
    design = ph.Design("y ~ a*b", data)
    with pm.Model() as model:
        mean, scale = (
            ph.Coefficients(name, ph.Heredity(f"in_{name}", design.space), design, sigma)
            for name, sigma in [("mean", 20), ("scale", 0.5)]
        )
        noise = pt.exp(pm.Normal("level", 0, 3) + design.X @ scale)
        pm.Normal("y", pm.Normal("intercept", 0, 100) + design.X @ mean, noise, observed=design.y)
        idata = sample(200, chains=2, cores=2, mp_ctx="spawn")
    for name, term, value in [("mean", "a", 20), ("scale", "b", 0.5)]:
        ph.complete(idata, model=model, var_name=name)
        assert ph.top_models(idata, 1).terms[0] == (term,)
        row = ph.coefficients(idata).loc[term]
        assert abs(row["mean"] - value) < 4 * row["sd"]


def test_a_centred_latent_variable_keeps_its_scale():
    with pm.Model() as model:
        gamma = ph.Heredity("gamma", DESIGN.space)
        mean = DESIGN.X @ ph.Coefficients("beta", gamma, DESIGN)
        pm.Normal("y", pm.Normal("latent", mean, pm.HalfNormal("scale")), 1, observed=DESIGN.y)
        point = model.initial_point()
        step = ph.HeredityMetropolis(gamma, initial_point=point, **uncompiled())
    assert step.step(point)[0]["scale_log__"] == point["scale_log__"]


def test_a_bound_that_is_observed_and_nested_models():
    with pm.Model() as model:
        for name, formula in [("p", "y ~ a + b"), ("q", "y ~ a + c"), ("r", "y ~ b + c")]:
            with pm.Model(name):
                design = ph.Design(formula, DATA)
                beta = ph.Coefficients("beta", ph.Heredity("gamma", design.space), design)
        level = pm.Uniform("level", 0, pm.Normal("bound", 5, 0.5, observed=5.0))
        pm.Normal("y", level + design.X @ beta, 1, observed=design.y)
    assert model.coords[model.named_vars_to_dims["r::beta"][0]] == ("b", "c")
    draws = {x.name: np.zeros((1, 3, 2)) for x in model.free_RVs} | {"level": np.full((1, 3), 2.5)}
    posterior = {name: xr.DataArray(values) for name, values in draws.items()}
    target = Target(model, model["r::gamma"], uncompiled()["compile_kwargs"])
    assert [x["level_interval__"] for x in _points(model, target, posterior)] == [0, 0, 0]


def test_misuse(fitted):
    gamma = ph.Heredity.dist(DESIGN.space)
    for sigma in (0, -1, np.nan, "1", [1, 2]):
        with pytest.raises(ph.HeredityError, match="sigma must be"):
            ph.Coefficients.dist(gamma, DESIGN, sigma)
    with pytest.raises(ph.HeredityError, match="other terms"):
        ph.Coefficients.dist(gamma, ph.Design("y ~ a*b", DATA))
    with fitted[0]:
        with pytest.raises(ph.HeredityError, match="must move together"):
            sample(step=pm.NUTS(**uncompiled()))
        for sampler in ("nutpie", "numpyro"):
            with pytest.raises(ValueError, match=r"differentiable|NUTS alone"):
                sample(nuts_sampler=sampler)
    with pm.Model():
        ph.Coefficients("beta", pm.Bernoulli("free", 0.5, shape=5), DESIGN)
        with pytest.raises(ph.HeredityError, match=r"needs a ph\.Heredity"):
            sample()
