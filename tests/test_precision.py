"""The rule for stopping, against enumeration."""

import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest

import pymc_heredity as ph
from pymc_heredity import fitting
from pymc_heredity.marginals.exact import ExactMarginal
from pymc_heredity.sampling import exploration, rounds, workers
from pymc_heredity.search.walk.draws import Draws
from pymc_heredity.search.walk.thinning import Budget
from tests.helpers import fit, probabilities

_rng = np.random.default_rng(0)
DATA = pd.DataFrame(_rng.normal(size=(60, 3))[:, [0, 0, 1, 1, 2]], columns=[*"abcde"])
DATA += 0.2 * _rng.normal(size=DATA.shape)
DATA["y"] = 0.5 * DATA.a * DATA.c + 0.3 * DATA.e + _rng.normal(size=60)


def sampled(**options):
    defaults = {"degree": 2, "prior": ph.EPP(), "method": "mcmc", "draws": 200, "tune": 64}
    return fit("y ~ .", DATA, **defaults | options)


def jumps(idata):
    return int(idata.sample_stats["jumps"].sum())


@pytest.fixture(scope="module")
def exact():
    return probabilities(sampled(method="exact"))


@pytest.mark.parametrize("chains", [1, 4])
@pytest.mark.parametrize("is_large", [False, True])
def test_a_run_goes_on_to_its_precision(exact, chains, is_large, monkeypatch):
    monkeypatch.setattr(workers, "MAX_DENSE_TERMS", 5 if is_large else 1000)
    with warnings.catch_warnings(action="ignore"):
        rough = sampled(precision=None, chains=chains)
    fine = sampled(precision=0.005, chains=chains)
    assert ph.inclusion(rough).mcse.max() > 0.005
    assert jumps(fine) > jumps(rough)
    assert fine.posterior["gamma"].shape == (chains, 200, 20)
    for estimator in ("auto", "rao_blackwell"):
        found = ph.inclusion(fine, estimator=estimator)
        assert found.mcse.max() <= 0.005
        assert (abs(found.probability - exact) < 4 * found.mcse).all()
    assert ph.diagnose(fine).verdict.endswith("It reached the precision of 0.005.")


@pytest.mark.slow
def test_errors_are_honest_under_the_rule(exact):
    runs = [ph.inclusion(sampled(precision=0.004, random_seed=seed)) for seed in range(30)]
    z = np.array([(found.probability - exact) / found.mcse for found in runs])
    # Terms move together, so allow as if there were 150 independent ones.
    assert (abs(z) < 2).mean() > 0.954 - 3 * (0.046 / 150) ** 0.5
    assert z.std() > 0.6


def test_cores_change_nothing():
    one, two = (sampled(precision=0.005, cores=cores) for cores in (1, 2))
    np.testing.assert_array_equal(one.posterior["beta"], two.posterior["beta"])
    pd.testing.assert_frame_equal(ph.inclusion(one), ph.inclusion(two))


def test_a_spent_budget_is_reported(monkeypatch):
    monkeypatch.setattr(ExactMarginal, "budget", Budget(4, 8, 100, rounds=0.2))
    with pytest.warns(ph.HeredityWarning, match="spent its budget of work"):
        idata = sampled(precision=0.002)
    assert ph.inclusion(idata).mcse.max() > 0.002
    assert "spent its budget" in repr(ph.summary(idata))


def test_a_given_thin_is_kept():
    with pytest.warns(ph.HeredityWarning, match="precision has no effect"):
        idata = sampled(thin=30, precision=0.001)
    assert (idata.sample_stats["jumps"] == 30).all()


@pytest.mark.parametrize("precision", [0, -0.01, 1, np.nan, "high", True])
def test_a_bad_precision_is_refused(precision):
    with pytest.raises(ph.HeredityError, match="precision must be"):
        sampled(precision=precision)


def test_ctrl_c_in_a_later_round_keeps_the_work(exact, monkeypatch):
    labels = []

    @contextmanager
    def bar(label, *_):
        def report(done):
            if "error" in label:
                raise KeyboardInterrupt

        labels.append(label)
        yield report

    first = sampled(precision=None)
    monkeypatch.setattr(exploration, "progress_bar", bar)
    with pytest.warns(ph.HeredityWarning, match="keeping the work so far"):
        idata = sampled(precision=0.002)
    assert "aiming for 0.002" in labels[-1]
    assert idata.posterior["gamma"].shape == (4, 200, 20)
    assert jumps(idata) >= jumps(first)
    # Where the interrupt falls is not seeded, hence the wide bound.
    found = ph.inclusion(idata)
    assert (abs(found.probability - exact) < 5 * found.mcse).all()


def test_draws_that_miss_a_rare_region_do_not_look_precise():
    """The draws always have the term, while the visits between them lack it 0.5% of the time."""
    idata = sampled(precision=None)
    group, rng = idata["heredity"], np.random.default_rng(0)
    idata.posterior["gamma"].values[..., 0] = group["conditional"].values[..., 0] = 1
    group["visits"].values[..., 0] = 1 - 0.1 * (rng.random((4, 200)) < 0.05)
    found = ph.inclusion(idata, estimator="rao_blackwell").iloc[0]
    assert abs(found.probability - 0.995) < 3 * found.mcse


@pytest.mark.parametrize(
    ("module", "name", "message"),
    [(exploration, "_run_of", "being finished"), (fitting, "warn_if_untrusted", "ph.diagnose")],
)
def test_ctrl_c_after_sampling_keeps_the_work(module, name, message, monkeypatch):
    whole, original = sampled(), getattr(module, name)

    def interrupt_once(*_):
        monkeypatch.setattr(module, name, original)
        raise KeyboardInterrupt

    monkeypatch.setattr(module, name, interrupt_once)
    with pytest.warns(ph.HeredityWarning, match=message):
        idata = sampled()
    np.testing.assert_array_equal(idata.posterior["gamma"], whole.posterior["gamma"])


def test_ctrl_c_between_rounds_keeps_the_work(monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    first = sampled(precision=None)
    monkeypatch.setattr(rounds, "_assess", interrupt)
    with pytest.warns(ph.HeredityWarning, match="keeping the work so far"):
        idata = sampled()
    np.testing.assert_array_equal(idata.posterior["gamma"], first.posterior["gamma"])


def test_a_lone_chains_old_draws_stay_in_its_first_half(monkeypatch):
    """Otherwise they would be confirmed by the table that they filled."""
    added, extended, errors = [], rounds._extended, iter([0.0101, 0.0101, 0])
    monkeypatch.setattr(rounds, "_assess", lambda _: (next(errors), True))
    monkeypatch.setattr(
        rounds, "_extended", lambda *x: added.append(len(x[1][0].draws.score)) or extended(*x)
    )
    with warnings.catch_warnings(action="ignore"):
        sampled(chains=1, draws=401)
    assert added == [201, 201]


def test_visits_are_the_mean_over_every_jump():
    options = {"precision": None, "tune": 0, "chains": 2}
    every, some = sampled(thin=1, draws=4000, **options), sampled(thin=20, **options)
    expected = every.posterior["gamma"].values.reshape(2, 200, 20, -1).mean(axis=2)
    np.testing.assert_allclose(some["heredity"]["visits"], expected, atol=1e-6)


def test_thinned_draws_keep_their_jumps_and_visits():
    draws = Draws.empty(5, 1, n_tracked=1)
    draws.score[:], draws.proposed[:, 0] = range(5), [1, 3, 1, 1, 2]
    draws.visits[:, 0] = [1, 0, 1, 1, 0.5]
    thinned = draws.thinned(2)
    assert thinned.score.tolist() == [1, 4]
    assert thinned.proposed[:, 0].tolist() == [4, 4]
    assert thinned.visits[:, 0].tolist() == [0.25, 0.75]
