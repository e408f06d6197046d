import inspect

import numpy as np
import pytest
from sklearn.base import is_classifier
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import estimator_checks_generator

import pymc_heredity as ph
from tests.helpers import fit, simulated

ESTIMATORS = [
    ph.HeredityRegressor(draws=100, tune=20, thin=20),
    # The checks' classes are often separable, which makes each logistic model slow to fit.
    ph.HeredityClassifier(method="mcmc", draws=50, tune=10, thin=4, chains=2),
]
CHECKS = [
    pytest.param(estimator, check, id=f"{type(given).__name__}-{check.func.__name__}")
    for given in ESTIMATORS
    for estimator, check in estimator_checks_generator(given)
    # That check shuffles the rows, which changes a classifier's draws as a new seed would.
    if not (is_classifier(given) and "sample_weight_equivalence" in check.func.__name__)
]


# The checks feed in constant columns and perfect fits, and these chains are short.
@pytest.mark.filterwarnings("ignore::pymc_heredity.HeredityWarning")
@pytest.mark.parametrize(("estimator", "check"), CHECKS)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("kind", [ph.HeredityRegressor, ph.HeredityClassifier])
def test_the_defaults_are_those_of_fit(kind):
    defaults = {name: x.default for name, x in inspect.signature(ph.fit).parameters.items()}
    # Where either has None, it stands for a choice made later.
    for name, value in kind().get_params().items():
        assert value is None or defaults.get(name) in (value, None), name


def test_it_predicts_as_fit_does():
    data = simulated(n=60).rename(columns={"a": "y", "y": "target", "b": "b 2"})
    X = data.drop(columns="target")
    regressor = ph.HeredityRegressor(heredity="weak", using="best").fit(X, data.target)
    idata = fit("target ~ .", data, degree=2, heredity="weak")
    np.testing.assert_allclose(regressor.predict(X), ph.predict(idata, X, using="best")["mean"])
    assert regressor.inclusion_.equals(ph.inclusion(idata))


def test_in_a_pipeline_it_finds_what_a_linear_model_misses():
    data = simulated(n=200, signal=2)
    X, y = data[["a", "b", "c"]].to_numpy(), data.y
    ours, linear = (
        cross_val_score(
            make_pipeline(StandardScaler(), model), X, y, cv=4, scoring="neg_mean_squared_error"
        )
        for model in (ph.HeredityRegressor(random_state=0), LinearRegression())
    )
    assert -ours.mean() == pytest.approx(1, abs=0.3)
    assert -linear.mean() > 3


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_the_classifier_predicts_as_fit_does(link):
    data = ph.datasets.election()[["PID", "selfLR", "vote"]]
    X = data.drop(columns="vote")
    classifier = ph.HeredityClassifier(link=link, random_state=1).fit(X, data.vote)
    expected = ph.predict(fit("vote ~ .", data, degree=2, family="bernoulli", link=link), X)["mean"]
    np.testing.assert_allclose(classifier.predict_proba(X)[:, 1], expected)
    assert list(classifier.predict(X)) == list(np.where(expected > 0.5, "Dole", "Clinton"))


def test_sample_weights_count_rows_or_else_are_precisions():
    data = simulated(60)
    X, counts = data[["a", "b"]], np.arange(60) % 3
    rows = data.index.repeat(counts)
    for kind, y in [(ph.HeredityRegressor, data.y), (ph.HeredityClassifier, data.y > 0)]:
        weighted = kind(random_state=1).fit(X, y, sample_weight=counts)
        assert weighted.inclusion_.equals(kind(random_state=1).fit(X.loc[rows], y[rows]).inclusion_)
    found = ph.HeredityRegressor().fit(X, data.y, sample_weight=counts + 0.5)
    assert found.inclusion_.equals(
        ph.inclusion(fit("y ~ a + b", data, degree=2, weights=counts + 0.5))
    )
    with pytest.raises(ph.HeredityError, match="whole numbers"):
        ph.HeredityClassifier().fit(X, data.y > 0, sample_weight=counts + 0.5)


def test_rows_that_part_two_copies_get_a_number_and_a_warning():
    data = simulated(60, signal=2)
    with pytest.warns(ph.HeredityWarning, match="Aliased"):
        regressor = ph.HeredityRegressor(1, using=["x1", "x2"]).fit(data[["a", "a"]].values, data.y)
    with pytest.warns(ph.HeredityWarning, match="share their effect"):
        assert regressor.predict([[1, -1]]) == pytest.approx(regressor.predict([[0, 0]]))
