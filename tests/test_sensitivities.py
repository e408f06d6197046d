import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import pymc_heredity as ph
from pymc_heredity.answers.sensitivities import compare
from tests import oracle
from tests.helpers import PRIORS, fit, reference, simulated


def test_sensitivity_from_one_exact_run():
    case = reference("small_posteriors")[1]
    idata = fit("ozone ~ hum + temp", ph.datasets.ozone()[:60], degree=4, heredity="weak")
    found = ph.sensitivity(idata)
    expected = pd.DataFrame({name: answer["inclusion"] for name, answer in case["priors"].items()})
    pd.testing.assert_frame_equal(found.inclusion, expected, atol=1e-6, check_names=False)
    assert list(found.priors.best_model) == [
        tuple(x["best_model"]) for x in case["priors"].values()
    ]
    assert found.priors.trusted.all()
    assert "HTP(1,ch)" in repr(found)


@pytest.mark.slow
def test_sensitivity_marks_or_refits_what_the_run_does_not_cover(ozone_fit):
    priors = [ph.EPP(), ph.HIP()]
    with pytest.warns(ph.HeredityWarning, match="does not cover EPP, .*refit=True"):
        assert ph.sensitivity(ozone_fit, priors).priors.trusted.tolist() == [False, True]
    found = ph.sensitivity(ozone_fit, priors, refit=True)
    exact = pd.Series(reference("ozone_quadratic")["priors"]["EPP"]["inclusion"])
    assert (found.inclusion["EPP"] - exact).abs().max() < 4 * found.priors.mcse["EPP"] < 0.03


@pytest.mark.parametrize("heredity", ["strong", "weak"])
@pytest.mark.parametrize("model", [(), ("a",), ("b:a", "b", "a"), ("a", "b", "c", "c^2")])
def test_a_named_model_has_its_exact_probability_and_rank(heredity, model):
    data, options = simulated(), {"degree": 2, "heredity": heredity}
    truth = oracle.Space(ph.Design("y ~ .", data, **options).space)
    row = truth.index[frozenset(map(truth.exponents, model))]
    found = ph.sensitivity(fit("y ~ .", data, draws=10, **options), model=iter(model))
    scores = truth.log_bayes_factors(data, "y")
    for name, prior in PRIORS.items():
        exact = oracle.normalised(scores + truth.log_priors(prior))
        assert found.priors.model_probability[name] == pytest.approx(exact[row], rel=1e-7)
        assert found.priors.model_rank[name] == 1 + (exact > exact[row]).sum()
    assert "The named model" in repr(found)


@pytest.mark.parametrize("estimator", ["renormalized", "frequency", "rao_blackwell", "combined"])
def test_each_estimator_agrees_with_the_tables(ozone_fit, estimator):
    options = {"prior": ph.HIP(), "estimator": estimator}
    models, terms = ph.top_models(ozone_fit, 3, **options), ph.inclusion(ozone_fit, **options)
    priors = [ph.HOP(), ph.HIP()]
    found = ph.sensitivity(
        ozone_fit, priors, model=models.terms[2], estimator=estimator, check=False
    )
    row = found.priors.loc["HIP(1,ch)"]
    assert (row.best_model, row.model_rank) == (models.terms[0], 3)
    assert row.model_probability == pytest.approx(models.probability[2])
    np.testing.assert_allclose(found.inclusion["HIP(1,ch)"], terms.probability, atol=1e-12)


def test_unchecked_columns_are_not_trusted_and_an_unscored_model_has_no_rank(ozone_fit):
    full = ph.inclusion(ozone_fit).index
    found = ph.sensitivity(ozone_fit, [ph.HOP(), ph.EPP()], model=full, check=False)
    assert not found.priors.trusted.any()
    assert found.priors.model_probability.eq(0).all()
    assert found.priors.model_rank.isna().all()
    assert "not known to cover" in repr(found)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": ["hum:temp"]}, "breaks strong heredity"),
        ({"model": ["hum^3"]}, "not in this space"),
        ({"priors": []}, "priors is empty"),
        ({"priors": ["HOP"]}, "must be a model prior"),
        ({"estimator": "visits", "check": False}, "estimator"),
        ({"refit": True, "check": False}, "needs check=True"),
    ],
)
def test_bad_arguments_are_named(ozone_fit, options, message):
    with pytest.raises(ph.HeredityError, match=message):
        ph.sensitivity(ozone_fit, **options)


def test_coefficient_priors_are_fitted_anew():
    data, priors = simulated(), [ph.GPrior(5), ph.HIP(), ph.Robust()]
    found = ph.sensitivity(fit("y ~ a*b + c", data), priors)
    assert list(found.inclusion) == ["GPrior(g=5.0)", "HIP(1,ch)", "Robust"]
    truth = oracle.Space(ph.Design("y ~ a*b + c", data).space)
    for name, coef_prior in [("GPrior(g=5.0)", priors[0]), ("Robust", priors[2])]:
        scores = truth.log_bayes_factors(data, "y", coef_prior) + truth.log_priors(ph.HOP())
        np.testing.assert_allclose(found.inclusion[name], oracle.normalised(scores) @ truth.gamma)


def test_blas_is_kept_to_one_thread(monkeypatch):
    idata, threads = fit("y ~ a", simulated()), []

    def counting(*args, **options):
        threads.extend(x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas")
        return compare(*args, **options)

    monkeypatch.setattr("pymc_heredity.answers.sensitivities.compare", counting)
    with threadpool_limits(2):
        ph.sensitivity(idata)
    assert set(threads) == {1}
