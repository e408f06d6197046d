import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import pymc_heredity as ph
from tests.helpers import (
    PRIORS,
    fit,
    largest_error,
    marked_slow,
    probabilities,
    reference,
    simulated,
)

SMALL = reference("small_posteriors")
small_spaces = pytest.mark.parametrize("case", SMALL, ids=[str(case["models"]) for case in SMALL])


def fit_small(case, **options):
    space = {key: case[key] for key in ("degree", "heredity", "base")}
    formula = "ozone ~ " + " + ".join(case["predictors"])
    return fit(formula, ph.datasets.ozone()[:60], **space, **options)


@small_spaces
def test_small_posteriors_by_enumeration_and_by_reweighting(case):
    default = fit_small(case)
    assert len(ph.top_models(default, 10**6)) == case["models"]
    for name, expected in case["priors"].items():
        own = fit_small(case, prior=PRIORS[name], method="exact", draws=10)
        for idata, options in [(own, {}), (default, {"prior": PRIORS[name]})]:
            assert largest_error(idata, expected["inclusion"], **options) < 1e-6
            assert (ph.inclusion(idata, **options).mcse == 0).all()
            best = ph.top_models(idata, 1, **options).iloc[0]
            assert best.terms == tuple(expected["best_model"])
            assert best.probability == pytest.approx(expected["best_probability"], abs=1e-6)


@small_spaces
@pytest.mark.parametrize("name", marked_slow({x: x for x in PRIORS}, lambda x: x != "HOP(1,ch)"))
def test_small_posteriors_by_sampling(case, name):
    idata = fit_small(case, prior=PRIORS[name], method="mcmc")
    expected = case["priors"][name]["inclusion"]
    assert largest_error(idata, expected) < 0.01
    for estimator in ("frequency", "rao_blackwell"):
        table = ph.inclusion(idata, estimator=estimator)
        assert (abs(table.probability - pd.Series(expected)) < 4.5 * table.mcse).all()


def test_ozone_with_defaults(ozone_fit):
    exact = reference("ozone_quadratic")["priors"]["HOP(1,ch)"]
    assert largest_error(ozone_fit, exact["inclusion"]) < 0.01
    best = ph.top_models(ozone_fit, 1).iloc[0]
    log_posterior = best.log_bayes_factor + ph.HOP().logp(
        ph.ModelSpace.polynomial(ph.datasets.ozone().columns[1:], 2), best.terms
    )
    expected = np.exp(log_posterior - exact["log_evidence_over_base"])
    assert best.probability == pytest.approx(expected, abs=0.001)
    assert ozone_fit.posterior["gamma"].dims == ("chain", "draw", "term")
    assert ozone_fit.posterior["gamma"].shape == (4, 1000, 44)


@pytest.mark.slow
def test_ozone_with_a_diffuse_posterior(ozone):
    # An error of 0.01 is four standard errors at this length.
    idata = fit("ozone ~ .", ozone, degree=2, prior=ph.EPP(), draws=12_000, thin=80)
    assert ph.inclusion(idata).attrs["estimator"] == "combined"
    assert largest_error(idata, reference("ozone_quadratic")["priors"]["EPP"]["inclusion"]) < 0.01


@pytest.mark.parametrize("name", reference("ozone_two_way_g_prior")["priors"])
def test_two_way_ozone_by_sampling(ozone, name):
    idata = fit("ozone ~ .^2", ozone, prior=PRIORS[name], coef_prior=ph.GPrior())
    exact = reference("ozone_two_way_g_prior")["priors"][name]["inclusion"]
    assert largest_error(idata, exact) < 0.01


def test_one_seed_gives_one_result_on_any_number_of_cores(ozone):
    one, two, other = (
        fit("ozone ~ .", ozone, degree=2, draws=300, thin=300, cores=cores, random_seed=seed)
        for cores, seed in [(1, 5), (2, 5), (2, 6)]
    )
    for group in ("posterior", "sample_stats", "heredity"):
        assert one[group].equals(two[group])
    assert not one["posterior"].equals(other["posterior"])


def test_automatic_thinning_leaves_draws_nearly_independent(ozone_fit):
    temp = ozone_fit.posterior["gamma"].sel(term="temp").values
    assert np.corrcoef(temp[:, 1:].ravel(), temp[:, :-1].ravel())[0, 1] < 0.35


@pytest.mark.filterwarnings("ignore::pymc_heredity.HeredityWarning")
def test_chains_start_apart(ozone):
    idata = fit("ozone ~ .", ozone, degree=2, tune=0, draws=1, thin=1, jumps={"local": 1})
    assert (np.diff(idata.posterior["gamma"].values.sum(axis=2)[:, 0]) > 4).all()


@pytest.mark.parametrize("method", ["exact", "mcmc"])
def test_a_space_of_one_model(method):
    idata = fit("y ~ a*b", simulated(), base=["a:b"], method=method)
    assert ph.inclusion(idata).empty
    assert ph.top_models(idata).values.tolist() == [[(), 1.0, 0.0, 0]]


def test_a_lone_chain_is_checked_by_its_halves(ozone):
    idata = fit("ozone ~ .", ozone, degree=2, chains=1)
    assert ph.inclusion(idata).attrs["estimator"] == "renormalized"
    assert probabilities(idata)["temp"] == pytest.approx(0.816904, abs=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"degre": 2}, "Did you mean 'degree'"),
        ({"seed": 2}, "Did you mean 'random_seed'"),
        ({"method": "gibbs"}, "method must be"),
        ({"family": "cauchy"}, "family must be"),
        ({"link": "log"}, "link must be one of 'identity'"),
        ({"heredity": None}, "heredity must be"),
        ({"prior": ph.HOP}, "with the parentheses"),
        ({"prior": "HOP"}, "model prior"),
        ({"coef_prior": ph.HOP()}, "coef_prior must be"),
        ({"standardize": "no"}, "True or False"),
        ({"draws": 0}, "draws must be"),
        ({"tune": -1}, "tune must be"),
        ({"chains": 1.5}, "chains must be"),
        ({"cores": 0}, "cores must be"),
        ({"thin": "often"}, "thin"),
        ({"jumps": {"sideways": 1}}, "'local'"),
        ({"jumps": {"local": 0}}, "positive frequency"),
        ({"jumps": {"local": -1}}, "at least 0"),
        ({"posterior_weight": 1.5}, "from 0 to 1"),
        ({"random_seed": "x"}, "random_seed"),
        ({"degree": 3, "method": "exact"}, "too large"),
    ],
)
def test_bad_options(ozone, options, message):
    with pytest.raises(ph.HeredityError, match=message):
        fit("ozone ~ .", ozone, **options)


def test_importing_is_light_and_a_default_run_is_silent():
    script = """
import sys, pymc_heredity as ph
assert not {"pymc", "numba", "pandas"} & set(sys.modules)
ph.inclusion(ph.fit("log(ozone) ~ .", ph.datasets.ozone(), degree=2, random_seed=1))
"""
    done = subprocess.run(
        [sys.executable, "-W", "error", "-c", script], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert (
        done.stdout + done.stderr.replace("Compiling the search; later runs reuse it.\n", "") == ""
    )


@pytest.mark.filterwarnings("ignore::pymc_heredity.HeredityWarning")
def test_no_chain_starts_with_more_columns_than_rows():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({f"f{j}": rng.choice(list("pqrst"), 40) for j in range(50)})
    idata = fit(
        "y ~ .", data.assign(y=rng.normal(size=40)), prior=ph.EPP(), tune=0, draws=20, thin=5
    )
    assert idata.posterior["gamma"].sum("term").max() * 4 < 39
