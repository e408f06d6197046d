import inspect

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import stats

import pymc_heredity as ph
from pymc_heredity.families import FAMILIES
from tests import oracle
from tests.helpers import fit, largest_error, reference, simulated

DATA = simulated()
DESIGN = ph.Design("y ~ a + b", DATA, degree=2)
TRUTH = oracle.Space(DESIGN.space)
LOG_PRIOR = TRUTH.log_priors(ph.HOP())
SCORES = TRUTH.log_bayes_factors(DATA, "y")


def collapsed(design=DESIGN, name="gamma", observed=None):
    gamma = ph.Heredity(name, design.space)
    observed = design.y if observed is None else observed
    ph.CollapsedNormal(f"{name}_y", gamma, design, observed=observed)
    return gamma


def sample(**options):
    defaults = {"tune": 200, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    return pm.sample(**defaults | options)


def assert_matches(idata, log_posterior, exact_scores=True):
    expected = TRUTH.gamma.T @ oracle.normalised(log_posterior)
    for estimator in ("frequency", "rao_blackwell"):
        table = ph.inclusion(idata, estimator=estimator)
        assert table.mcse.max() < 0.03
        assert (abs(table.probability - expected) < 4 * table.mcse).all()
    if exact_scores:
        np.testing.assert_allclose(ph.inclusion(idata).probability, expected, atol=1e-8)


@pytest.mark.slow
def test_plain_sample_on_ozone(ozone):
    design = ph.Design("ozone ~ .", ozone, degree=2)
    with pm.Model():
        collapsed(design)
        idata = pm.sample(random_seed=1)
        ph.complete(idata)
        replicates = pm.sample_posterior_predictive(idata, var_names=["gamma_y"], random_seed=1)
    exact = reference("ozone_quadratic")["priors"]["HOP(1,ch)"]["inclusion"]
    assert largest_error(idata, exact) < 0.01
    assert idata.posterior["beta"].dims == ("chain", "draw", "column")
    fitted = idata.posterior["intercept"].values.mean() + design.X @ idata.posterior[
        "beta"
    ].values.mean(axis=(0, 1))
    draws = replicates.posterior_predictive["gamma_y"].values.reshape(-1, 330)
    assert (abs(draws.mean(axis=0) - fitted) < 6 * draws.std(axis=0) / len(draws) ** 0.5).all()


@pytest.mark.parametrize("step", ["LocalJump", "IntermediateJump", "GlobalJump"])
def test_each_step_alone(step):
    with pm.Model():
        collapsed()
        idata = ph.complete(sample(step=getattr(ph, step)(thin=20)))
    assert_matches(idata, LOG_PRIOR + SCORES)
    kind = step.removesuffix("Jump").lower()
    assert (idata.sample_stats[f"{kind}_proposed"] == 20).all()
    assert 0 < idata.sample_stats[f"{kind}_accepted"].mean() < 20


def test_options_reach_the_assigned_step():
    with pm.Model():
        collapsed()
        idata = sample(heredity_metropolis={"jumps": {"global": 2}, "thin": 3})
    assert (idata.sample_stats["global_proposed"] == 3).all()


@pytest.mark.parametrize(
    "potential", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["core", "logp"]
)
def test_processes_do_not_change_the_draws(potential):
    with pm.Model():
        gamma = collapsed()
        if potential:
            pm.Potential("tilt", 0.5 * gamma.sum())
        alone = sample(draws=200).posterior["gamma"].values
        assert not np.array_equal(*alone)
        for method in ("fork", "spawn"):
            apart = sample(draws=200, cores=2, mp_ctx=method).posterior["gamma"].values
            np.testing.assert_array_equal(apart, alone)


def test_a_potential_changes_the_posterior_as_enumeration_says():
    with pm.Model():
        gamma = collapsed()
        banned = pt.where(gamma[2] & gamma[4], -np.inf, 0)
        pm.Potential("tilt", 2.0 * gamma[1] - 1.0 * gamma[3] + banned)
        idata = ph.complete(sample())
    g = TRUTH.gamma
    assert_matches(idata, LOG_PRIOR + SCORES + 2 * g[:, 1] - g[:, 3] - 1e9 * (g[:, 2] & g[:, 4]))


def test_a_second_likelihood_counts():
    other = simulated(seed=1)
    with pm.Model():
        gamma, design = collapsed(), ph.Design("y ~ a + b", other, degree=2)
        ph.CollapsedNormal("again", gamma, design, observed=design.y)
        idata = ph.complete(sample())
    assert_matches(idata, LOG_PRIOR + SCORES + TRUTH.log_bayes_factors(other, "y"))


@pytest.mark.parametrize("is_batched", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_potential_with_an_unknown_of_its_own(is_batched):
    with pm.Model():
        gamma, tilt = collapsed(), pm.Normal("tilt", 0, 0.5)
        size = gamma.sum() if is_batched else gamma[gamma > 0].sum()
        pm.Potential("size", pm.logp(pm.Normal.dist(tilt, pt.exp(0 * size)), size / 2))
        idata = ph.complete(
            sample(draws=500, tune=100, chains=1, compile_kwargs={"mode": "FAST_COMPILE"})
        )
    tilted = stats.norm.logpdf(TRUTH.gamma.sum(axis=1) / 2, 0, 1.25**0.5)
    assert_matches(idata, LOG_PRIOR + SCORES + tilted, exact_scores=False)


def family_design(family, link=None, response="y"):
    mean, rng = np.exp(DATA.y / 2), np.random.default_rng(0)
    y = {"bernoulli": DATA.y > 0, "binomial": rng.binomial(4, mean / (1 + mean))}
    y |= {"gamma": mean, "lognormal": mean, "cumulative": np.digitize(DATA.y, [-0.5, 0.5])}
    data = DATA.assign(y=y.get(family, rng.poisson(mean)), seen=DATA.c < 0.5)
    options = {"degree": 2, "family": family, "link": link}
    options["trials"] = 4 if family == "binomial" else None
    formula = f"{response} ~ a + b"
    return ph.Design(formula, data, **options), fit(formula, data, **options)


@pytest.mark.parametrize(
    ("family", "response"),
    [(x, "y") for x in FAMILIES if x != "t"] + [("lognormal", "Surv(y, seen)")],
)
@pytest.mark.filterwarnings("ignore:Separation", "ignore:Overdispersion")
def test_collapsed_has_the_scores_of_fit(family, response):
    design, idata = family_design(family, response=response)
    models = ph.top_models(idata, 13)
    gamma = np.array([np.isin(design.space.terms, x) for x in [(), *models.terms]]).astype(int)
    y = ph.Collapsed.dist(gamma, design)
    logp = pm.logp(y, design.y).eval(mode="FAST_COMPILE")
    # Newton's method stops at a gain of 1e-9, which leaves a score within about its root.
    np.testing.assert_allclose(logp[1:] - logp[0], models.log_bayes_factor, atol=3e-5)
    assert pm.draw(y, mode="FAST_COMPILE").shape == (len(gamma), 30)


@pytest.mark.filterwarnings("ignore:Separation")
@pytest.mark.parametrize(
    ("family", "link"), [("poisson", None), ("bernoulli", "probit"), ("cumulative", None)]
)
def test_another_family_with_a_potential_beside_nuts(family, link):
    design, idata = family_design(family, link)
    models = ph.top_models(idata, 13)
    scores = dict(zip(models.terms, models.log_bayes_factor, strict=True))
    scores = np.array([scores[TRUTH.labels(model)] for model in TRUTH.models])
    with pm.Model():
        gamma = ph.Heredity("gamma", design.space)
        ph.Collapsed("y", gamma, design, observed=design.y)
        pm.Potential("tilt", 2.0 * gamma[1])
        if family == "poisson":
            pm.Normal("unrelated")
        idata = ph.complete(sample(chains=1))
    assert_matches(idata, LOG_PRIOR + scores + 2 * TRUTH.gamma[:, 1], exact_scores=False)
    assert ph.predict(idata, DATA[:2]).notna().all(axis=None)


def test_collapsed_refuses_what_it_cannot_score():
    counts = DATA.assign(y=np.arange(30) % 4, site=list("uvw") * 10)
    with pm.Model():
        gamma = ph.Heredity("gamma", DESIGN.space)
        for formula, family, observed, message in [
            ("y ~ a + b", "t", counts.y, "heavy tails"),
            ("y ~ a + b + (1 | site)", "gaussian", counts.y, "group-level"),
            ("y ~ a + b", "poisson", counts.y - 1, "negative"),
        ]:
            design = ph.Design(formula, counts, degree=2, family=family)
            with pytest.raises(ph.HeredityError, match=message):
                ph.Collapsed("y", gamma, design, observed=observed)


def test_the_prior_alone():
    with pm.Model():
        ph.Heredity("gamma", DESIGN.space)
        assert_matches(ph.complete(sample()), LOG_PRIOR)


def test_the_observed_response_is_the_one_used():
    def scores(y):
        return TRUTH.log_bayes_factors(DATA.assign(y=y), "y")

    first, second = DATA.y + DATA.b, DATA.y - 0.5 * DATA.a**2
    with pm.Model():
        collapsed(observed=first)
        assert_matches(ph.complete(sample()), LOG_PRIOR + scores(first))
    with pm.Model():
        collapsed(observed=pm.Data("response", first.to_numpy()))
        step = ph.HeredityMetropolis()
        pm.set_data({"response": second.to_numpy()})
        assert_matches(ph.complete(sample(step=step)), LOG_PRIOR + scores(second))


@pytest.mark.slow
def test_two_indicators_beside_an_unrelated_unknown():
    other = simulated(seed=1)
    with pm.Model():
        collapsed()
        collapsed(ph.Design("y ~ a + b", other, degree=2), "second")
        pm.Normal("sigma", 3, 1)
        idata = sample()
        with pytest.raises(ph.HeredityError, match="'gamma', 'second'"):
            ph.complete(idata)
        assert_matches(ph.complete(idata, var_name="gamma"), LOG_PRIOR + SCORES)
        ph.complete(idata, var_name="second")
    assert_matches(idata, LOG_PRIOR + TRUTH.log_bayes_factors(other, "y"))
    assert idata.posterior["sigma"].mean() == pytest.approx(3, abs=0.2)
    assert {name for name in idata.posterior.data_vars if "beta" in name} == {"second_y_beta"}


@pytest.mark.slow
def test_beside_nuts():
    y, scale = DESIGN.y, 0.5
    with pm.Model():
        gamma = ph.Heredity("gamma", DESIGN.space)
        beta = pm.Normal("beta", 0, scale, shape=5)
        sigma = pm.LogNormal("sigma", 0, 0.3)
        pm.Normal("y", (DESIGN.X * (beta * DESIGN.expand(gamma))).sum(axis=1), sigma, observed=y)
        idata = ph.complete(sample(draws=1500, tune=500, target_accept=0.9))

    sigmas = np.exp(np.linspace(-1.2, 1.2, 41))

    def evidence(x):
        covariances = (scale**2 * x @ x.T + s**2 * np.eye(len(y)) for s in sigmas)
        densities = [stats.multivariate_normal.pdf(y, cov=cov) for cov in covariances]
        return np.log(stats.norm.pdf(np.log(sigmas), 0, 0.3) @ densities)

    scores = np.array([evidence(DESIGN.X[:, model]) for model in TRUTH.gamma])
    assert_matches(idata, LOG_PRIOR + scores, exact_scores=False)
    with pytest.raises(ph.HeredityError, match="other unknowns"):
        ph.inclusion(idata, estimator="renormalized")


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_an_error_in_the_logp_reaches_the_caller():
    @wrap_py(itypes=[pt.lvector], otypes=[pt.dscalar])
    def fragile(gamma):
        if gamma.sum() > 1:
            raise ZeroDivisionError("from the model")
        return np.array(0.0)

    with pm.Model():
        pm.Potential("fragile", fragile(ph.Heredity("gamma", DESIGN.space)))
        with pytest.raises(ZeroDivisionError, match="from the model"):
            sample()


def test_misuse():
    with pm.Model():
        x = pm.Normal("x")
        with pytest.raises(ph.HeredityError, match=r"no ph\.Heredity"):
            ph.HeredityMetropolis()
        with pytest.raises(ph.HeredityError, match="x is not"):
            ph.LocalJump([x])
        with pytest.raises(ph.HeredityError, match="gamma is not"):
            ph.LocalJump("gamma")
        with pytest.raises(ph.HeredityError, match="several models"):
            ph.LocalJump(ph.Heredity("many", DESIGN.space, size=2))
    with pm.Model():
        collapsed()
        idata = sample(draws=100)
    with pytest.raises(ph.HeredityError, match=r"ph\.complete"):
        ph.inclusion(idata)
    with pytest.raises(ph.HeredityError, match="pass model="):
        ph.complete(idata)


def test_the_steps_show_their_arguments_and_add_no_names_to_pymcs():
    # One version of PyMC has each of the two hooks.
    inherited = {*dir(pm.Metropolis), "set_rng", "setup_chain"}
    for step in (ph.HeredityMetropolis, ph.LocalJump, ph.IntermediateJump, ph.GlobalJump):
        assert list(inspect.signature(step).parameters)[:2] == ["vars", "jumps"]
        assert not {name for name in dir(step) if not name.startswith("_")} - inherited


def test_two_steps_share_an_indicator_unless_it_has_latent_variables():
    def steps():
        return [ph.LocalJump(thin=2), ph.GlobalJump(thin=2)]

    with pm.Model():
        collapsed()
        assert_matches(ph.complete(sample(step=steps())), LOG_PRIOR + SCORES)
    with pm.Model():
        gamma = ph.Heredity("gamma", DESIGN.space, initval=np.ones(5, dtype=int))
        design = ph.Design("y ~ a + b", DATA.assign(y=[0, 1] * 15), degree=2)
        ph.CollapsedProbit("y", gamma, design, observed=design.y)
        ph.LocalJump().step(pm.modelcontext(None).initial_point())
        with pytest.raises(ph.HeredityError, match="cannot share the latent"):
            sample(step=steps())


@pytest.mark.parametrize(("changed", "named"), [("response", "gamma_y"), ("tilt", "tilt")])
def test_data_that_changed_after_sampling_are_refused(changed, named):
    with pm.Model() as model:
        gamma = collapsed(observed=pm.Data("response", DESIGN.y))
        pm.Potential("size", pm.Data("tilt", 0.5) * gamma.sum())
        pm.Data("unrelated", 0.0)
        idata = sample()
        pm.set_data({"unrelated": 1.0})
        assert_matches(ph.complete(idata), LOG_PRIOR + SCORES + 0.5 * TRUTH.gamma.sum(axis=1))
        pm.set_data({changed: model[changed].get_value() ** 2})
        with pytest.raises(ph.HeredityError, match=f"other values of {named}"):
            ph.complete(idata)


def test_a_named_copy_of_the_indicator_is_still_the_indicator():
    with pm.Model():
        gamma = pm.Deterministic("copy", ph.Heredity("gamma", DESIGN.space))
        ph.CollapsedNormal("y", gamma, DESIGN, observed=DESIGN.y)
        idata = ph.complete(sample())
    assert_matches(idata, LOG_PRIOR + SCORES)
    assert "beta" in idata.posterior


def test_observing_again_is_followed_with_a_warning():
    with pm.Model() as model:
        collapsed()
    other = DATA.assign(y=100 + DATA.y + DATA.b)
    with pytest.warns(UserWarning) as caught, pm.observe(model, {"gamma_y": other.y.to_numpy()}):  # noqa: PT030
        idata = ph.complete(sample())
    assert any("new observations" in str(warning.message) for warning in caught)
    assert_matches(idata, LOG_PRIOR + TRUTH.log_bayes_factors(other, "y"))
    replicates = ph.add_posterior_predictive(idata, random_seed=0).posterior_predictive["gamma_y"]
    assert replicates.mean() == pytest.approx(other.y.mean(), abs=0.1)
