import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.pytensorf import compile as compile_graph
from scipy import integrate, stats

import pymc_heredity as ph
from pymc_heredity.space.model_space import check_space
from tests import oracle
from tests.helpers import COEF_PRIORS, CUSTOM_PRIORS, PRIORS, fit, new_chain, simulated
from tests.search.test_scoring import awkward_data


def evaluator(build, ndim=1, mode="FAST_COMPILE"):
    gamma = pt.tensor("gamma", dtype="int64", shape=(None,) * ndim)
    return compile_graph([gamma], build(gamma), mode=mode)


def marginal(design, coef_prior=None, ndim=1, mode="FAST_COMPILE"):
    def build(gamma):
        return pm.logp(
            ph.CollapsedNormal.dist(gamma, design, coef_prior or ph.Intrinsic()), design.y
        )

    return evaluator(build, ndim, mode)


@pytest.mark.parametrize("heredity", ["strong", "weak"])
def test_prior_logp_on_every_vector(heredity):
    space = ph.ModelSpace.polynomial(["a", "b"], 3, heredity)
    truth, bits = oracle.Space(space), 1 << np.arange(9)
    vectors = (np.arange(512)[:, None] & bits > 0).astype(np.int64)
    vectors = np.vstack([vectors, 2 * vectors[1], -vectors[1]])
    for prior in (PRIORS | CUSTOM_PRIORS).values():
        expected = np.full(len(vectors), -np.inf)
        expected[truth.gamma @ bits] = truth.log_priors(prior)
        logp = evaluator(lambda g, prior=prior: pm.logp(ph.Heredity.dist(space, prior), g), 2)
        np.testing.assert_allclose(logp(vectors), expected, atol=1e-11, err_msg=str(prior))


@pytest.mark.parametrize("prior", [ph.EPP(), ph.HOP()], ids=str)
def test_prior_predictive_draws_dims_and_support_point(prior):
    space = ph.ModelSpace.polynomial(["a", "b"], 2)
    with pm.Model() as model:
        ph.Heredity("gamma", space, prior=prior)
        gamma = pm.sample_prior_predictive(3000, random_seed=0).prior["gamma"]
    assert gamma.dims == ("chain", "draw", "term")
    assert tuple(gamma["term"].values) == space.terms
    assert model.initial_point()["gamma"].tolist() == [0] * 5
    truth = oracle.Space(space)
    counts = (gamma.values[0, :, None] == truth.gamma).all(axis=2).sum(axis=0)
    assert stats.chisquare(counts, 3000 * np.exp(truth.log_priors(prior))).pvalue > 1e-4


def test_batches_and_dims():
    space = ph.ModelSpace.polynomial(["a", "b"], 2)
    assert pm.draw(ph.Heredity.dist(space, size=(2, 3)), random_seed=0).shape == (2, 3, 5)
    with pm.Model(coords={"reversed": space.terms[::-1]}) as model:
        ph.Heredity("first", space, dims="effect")
        assert model.coords["effect"] == space.terms
        with pytest.raises(ph.HeredityError, match="in that order"):
            ph.Heredity("second", space, dims="reversed")
        with pytest.raises(ph.HeredityError, match="5 terms"):
            ph.Heredity("third", space, shape=4)


@pytest.mark.slow
def test_the_graph_and_the_core_agree_after_a_million_jumps(ozone):
    design, prior = ph.Design("ozone ~ .", ozone, degree=2), ph.HIP(1, 1)
    with pm.Model() as model:
        gamma = ph.Heredity("gamma", design.space, prior=prior)
        ph.CollapsedNormal("y", gamma, design, observed=design.y)
    logp = model.compile_logp()
    base = logp({"gamma": np.zeros(44, dtype=np.int64)}) - prior.logp(design.space, [])

    chain = new_chain(design, prior)
    chain.run(1, 1_000_000)
    random = pm.draw(ph.Heredity.dist(design.space, ph.EPP(), size=20), random_seed=0) > 0
    chain.run_from_each(random, thin=0)
    table = chain.take_scored()
    rows = np.random.default_rng(0).choice(len(table.key), 400)
    table = table.take(np.append(rows, np.argsort(np.diff(table.models.indptr))[-100:]))
    found = [logp({"gamma": g}) - base for g in table.models.toarray().astype(np.int64)]
    np.testing.assert_allclose(found, table.log_posterior, atol=1e-8, rtol=0)


@pytest.mark.parametrize("coef_prior", COEF_PRIORS, ids=str)
def test_every_coefficient_prior(coef_prior):
    data = simulated()
    design = ph.Design("y ~ a + b", data, degree=2, base=["a"], heredity="weak")
    truth = oracle.Space(design.space)
    expected = truth.log_bayes_factors(data, "y", coef_prior)
    found = marginal(design, coef_prior, ndim=2)(truth.gamma.astype(np.int64))
    np.testing.assert_allclose(found - found[0], expected, atol=1e-9)
    core = new_chain(design, ph.HOP(), coef_prior=coef_prior).run_from_each(truth.gamma, thin=0)
    np.testing.assert_allclose(core.score, expected, atol=1e-9)


@pytest.mark.filterwarnings("ignore:Aliased")
@pytest.mark.parametrize(
    ("formula", "data", "options"), awkward_data().values(), ids=list(awkward_data())
)
def test_the_graph_and_the_core_agree_on_awkward_data(formula, data, options):
    design = ph.Design(formula, data, **options)
    gamma = check_space(design.space).graph.all_models()
    found = np.array(list(map(marginal(design), gamma.astype(np.int64))))
    core = new_chain(design, ph.HOP()).run_from_each(gamma, thin=0).score
    np.testing.assert_allclose(found - found[0], core, atol=1e-8, rtol=1e-9)


def test_the_graph_and_the_core_agree_at_the_floor_of_rounding():
    data = (10 * simulated(10)).round().assign(y=lambda d: d.a + d.b)
    design = ph.Design("y ~ a*b + c", data)
    gamma = check_space(design.space).graph.all_models()
    found = np.array(list(map(marginal(design), gamma.astype(np.int64))))
    core = new_chain(design, ph.HOP()).run_from_each(gamma, thin=0).score
    np.testing.assert_allclose(found - found[0], core, atol=1e-8)
    expected = ph.Intrinsic().log_bayes_factor(10, 3, 1, 1 / 12 / data.y.var())
    assert core.max() == pytest.approx(expected)


def test_logp_is_the_marginal_of_the_value_given():
    data = simulated(n=8)
    design, y = ph.Design("y ~ a", data), data.b.to_numpy()
    x = design.X[:, 0] / np.linalg.norm(design.X[:, 0])
    contrasts = np.linalg.svd(np.ones((8, 1)))[0][:, 1:]
    shape = contrasts.T @ (np.eye(8) + 5 * np.outer(x, x)) @ contrasts

    def density(sigma):
        return stats.multivariate_normal.pdf(contrasts.T @ y, cov=sigma**2 * shape) / sigma

    found = pm.logp(ph.CollapsedNormal.dist([1], design, ph.GPrior(5)), y).eval(mode="FAST_COMPILE")
    assert found == pytest.approx(np.log(integrate.quad(density, 0.01, 60, epsabs=0)[0]), abs=1e-7)


def test_the_logp_graph_has_no_op_of_ours():
    design = ph.Design("y ~ a*b", simulated())
    with pm.Model() as model:
        ph.CollapsedNormal("y", ph.Heredity("gamma", design.space), design, observed=design.y)
    graph = pm.pytensorf.compile(model.value_vars, model.logp(), mode="FAST_COMPILE").maker.fgraph
    assert {type(node.op).__module__.split(".")[0] for node in graph.apply_nodes} == {"pytensor"}
    assert "gamma -> y" in pm.model_to_graphviz(model).source


def test_draws_are_posterior_predictive():
    data, g, size = simulated(n=12, signal=2), 4.0, 20_000
    design = ph.Design("y ~ a + b", data, offset="c")
    dist = ph.CollapsedNormal.dist([1, 0], design, ph.GPrior(g), size=size)
    draws = pm.draw(dist, random_seed=0)[:, 0] - data.c[0]

    x, y, s = design.X[:, 0], (data.y - data.c).to_numpy(), g / (1 + g)
    slope = x @ y / (x @ x)
    variance = (((y - y.mean()) ** 2).sum() - s * slope**2 * (x @ x)) / 11
    scale = np.sqrt(variance * (1 + 1 / 12 + s * x[0] ** 2 / (x @ x)))
    assert stats.kstest(draws, stats.t(11, y.mean() + s * slope * x[0], scale).cdf).pvalue > 1e-3


def test_prior_prediction_warns_that_it_is_not():
    design = ph.Design("y ~ a*b", simulated())
    with pm.Model():
        ph.CollapsedNormal("y", ph.Heredity("gamma", design.space), design, observed=design.y)
        with pytest.warns(ph.HeredityWarning, match="no prior predictive"):
            pm.sample_prior_predictive(5)


def test_bad_likelihoods():
    design, other = ph.Design("y ~ a*b", simulated()), ph.Design("y ~ a*c", simulated())
    with pm.Model():
        gamma = ph.Heredity("gamma", design.space)
        for arguments, observed, message in [
            ((gamma, other), other.y, "other terms"),
            (([1, 0], design), design.y, "each of the 3 terms"),
            ((gamma, design.X), design.y, "ph.Design"),
            ((gamma, design, ph.HOP()), design.y, "coef_prior"),
            ((gamma, design), None, "observed=design.y"),
            ((gamma, design), design.y[:-1], "30 finite"),
            ((gamma, design), np.append(design.y[1:], np.nan), "1 missing"),
        ]:
            with pytest.raises(ph.HeredityError, match=message):
                ph.CollapsedNormal("y", *arguments, observed=observed)


def test_the_graph_the_core_and_the_coefficients_agree_on_a_borderline_rank():
    year = np.repeat(np.arange(1971.0, 2030), 3)
    y = 3 * ((year - 2000) / 29) ** 4 + np.random.default_rng(0).normal(0, 0.1, 177)
    arguments = "y ~ year^4", {"year": year, "y": y}
    centred = ph.top_models(fit(*arguments), 1).log_bayes_factor[0]
    options = {"heredity": "weak", "standardize": False}
    idata, logp = fit(*arguments, **options), marginal(ph.Design(*arguments, **options))
    assert ph.top_models(idata, 1).log_bayes_factor[0] == pytest.approx(centred, abs=1e-3)
    assert logp([1, 1, 1, 1]) - logp([0, 0, 0, 0]) == pytest.approx(centred, abs=1e-3)
    assert idata.posterior["sigma"].mean() == pytest.approx(0.1, abs=0.02)
