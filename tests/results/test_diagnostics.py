import copy

import numpy as np
import pytest

import pymc_heredity as ph
from pymc_heredity.results import store
from pymc_heredity.results.posterior import Posterior
from tests.helpers import PRIORS, fit, largest_error, reference

quietly = pytest.mark.filterwarnings("ignore:.*cannot be trusted")
SMALL = "ozone ~ hum + temp + dpg + ibt + vis", ph.datasets.ozone()[:60]
DIFFUSE = {"degree": 2, "heredity": "weak", "prior": ph.EPP()}


@pytest.fixture(scope="module")
def exact():
    return fit(*SMALL, **DIFFUSE)


def test_a_good_run_is_trusted(ozone_fit):
    found = ph.diagnose(ozone_fit)
    assert (found.trusted, found.problems, found.estimator) == (True, (), "renormalized")
    assert found.missing_mass < 0.002
    assert found.terms.r_hat.max() < 1.02
    accepted, proposed = (
        ozone_fit.sample_stats[f"local_{x}"].sum() for x in ("accepted", "proposed")
    )
    assert found.acceptance["local"] == accepted / proposed
    assert "can be trusted" in repr(found)


def test_an_exact_run_says_so(exact):
    found = ph.diagnose(exact)
    assert (found.trusted, found.missing_mass) == (True, 0)
    assert "exact" in found.verdict


@quietly
@pytest.mark.slow
def test_errors_are_within_two_mcse(exact):
    truth = ph.inclusion(exact).probability
    inside = {name: [] for name in ("auto", "frequency", "rao_blackwell", "renormalized")}
    for seed in range(25):
        idata = fit(*SMALL, **DIFFUSE, method="mcmc", thin=8, draws=500, random_seed=seed)
        for estimator, shares in inside.items():
            found = ph.inclusion(idata, estimator=estimator)[truth.between(0.02, 0.98)]
            shares.append(((found.probability - truth[found.index]).abs() < 2 * found.mcse).mean())
    for estimator, shares in inside.items():
        assert np.mean(shares) >= 0.9, estimator


@quietly
@pytest.mark.parametrize(("chains", "draws", "thin"), [(4, 50, 1), (1, 500, 10), (4, 1000, 8)])
@pytest.mark.slow
def test_missing_mass_is_within_a_factor_of_two(exact, chains, draws, thin):
    every = ph.top_models(exact, 10**6).set_index("terms").probability
    for seed in range(3):
        options = {"chains": chains, "draws": draws, "thin": thin, "random_seed": seed}
        idata = fit(*SMALL, **DIFFUSE, method="mcmc", **options)
        scored = ph.top_models(idata, 10**6, estimator="renormalized").terms
        truth = 1 - every[every.index.isin(set(scored))].sum()
        assert truth > 0.01
        diagnosis = ph.diagnose(idata)
        assert 0.5 < diagnosis.missing_mass / truth < 2
        assert 0.5 < Posterior(store.read(idata)).missing_mass / truth < 2
        assert diagnosis.estimator == "combined"


@pytest.mark.parametrize(
    "options",
    [
        {"draws": 10},
        {"draws": 100, "tune": 0, "thin": 1},
        {"jumps": {"global": 1}, "thin": 2},
        {"jumps": {"global": 1}, "thin": 1, "chains": 1, "draws": 200},
    ],
    ids=["few draws", "short", "stuck apart", "stuck alone"],
)
def test_a_short_or_stuck_run_warns_with_the_remedy(ozone, options):
    with pytest.warns(ph.HeredityWarning, match="cannot be trusted.*Run longer"):
        idata = fit("ozone ~ .", ozone, degree=2, **options)
    assert not ph.diagnose(idata).trusted


def test_constant_indicators_do_not_look_converged(ozone_fit):
    idata = copy.deepcopy(ozone_fit)
    temp = idata.posterior["gamma"].sel(term="temp").values[0]
    held = [temp.argmin()] * 2 + [temp.argmax()] * 2
    for values in (idata["posterior"]["gamma"].values, idata["heredity"]["conditional"].values):
        values[:] = values[0, held][:, None]
    diagnosis = ph.diagnose(idata)
    terms = diagnosis.terms
    assert terms.r_hat["temp"] > 10
    assert terms.ess["temp"] < 10
    assert np.isnan(terms.ess["hum"])
    assert not diagnosis.trusted


def test_reweighting_to_nearby_priors_is_right_and_silent(ozone):
    idata = fit("ozone ~ .^2", ozone, coef_prior=ph.GPrior(), prior=ph.HUP(), thin=50, draws=4000)
    for name, answer in reference("ozone_two_way_g_prior")["priors"].items():
        if name != "EPP":
            assert largest_error(idata, answer["inclusion"], prior=PRIORS[name]) < 0.01


def test_reweighting_to_a_distant_prior_warns(ozone_fit):
    for table in (ph.inclusion, ph.top_models, ph.select):
        with pytest.warns(ph.HeredityWarning, match="does not cover the prior EPP.*Fit again"):
            table(ozone_fit, prior=ph.EPP())


def test_an_enumeration_is_not_described_as_chains(exact):
    assert "chain" not in repr(ph.diagnose(exact))
