"""Smooth main effects."""

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate

import pymc_heredity as ph
from pymc_heredity.design import streaming
from pymc_heredity.results import store
from tests import oracle
from tests.helpers import fit, largest_error, probabilities


def bent(n=200, seed=0, noise=0.5):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"a": rng.lognormal(0, 0.7, n), "b": rng.normal(size=n)})
    return data.assign(y=np.log(data.a) + 0.2 * data.b + noise * rng.normal(size=n))


@pytest.mark.parametrize("method", ["exact", "mcmc"])
def test_against_enumeration_with_b_splines(method):
    """Natural B-splines on the same knots span the same nested models."""
    data = bent(150, noise=0.7)
    idata = fit("y ~ s(a) + a*b", data, prior=ph.EPP(), method=method)
    curve = store.read(idata).marginal.design.encoding.predictors[0].curve
    knots = curve.limits[0] + np.ptp(curve.limits) * np.array(curve.knots)
    levels = ["a", "s(a)", "s(a, 2)", "s(a, 3)", "s(a, 4)"]

    def columns(model):
        finest = sum(level in model for level in levels)
        found = [np.ones(150), *(data.eval(t.replace(":", "*")) for t in {"b", "a:b"} & set(model))]
        if finest:
            own = knots[:: 2 ** (5 - finest)]
            spline = interpolate.make_interp_spline(own, np.eye(len(own)), bc_type="natural")
            found.append(spline(data.a)[:, 1:])
        return np.column_stack(found)

    models = [
        (*levels[:k], *rest)
        for k in range(6)
        for rest in [(), ("b",), ("b", "a:b")][: 3 if k else 2]
    ]
    posterior = oracle.normalised(oracle.log_bayes_factors(data.y, list(map(columns, models))))
    exact = {t: posterior @ [t in model for model in models] for t in [*levels, "b", "a:b"]}
    assert 0.01 < exact["s(a, 2)"] < 0.99
    assert largest_error(idata, exact) < 1e-6


@pytest.mark.filterwarnings("ignore:.* is read as s")
@pytest.mark.parametrize("spelling", ["bs(a, df=4)", "ns(a, 3)", "cr(a, df=5)", "s(a)"])
def test_every_spelling_is_the_argument(spelling):
    expected = probabilities(fit("y ~ a + b", bent(), smooth=["a"]))
    pd.testing.assert_series_equal(probabilities(fit(f"y ~ {spelling} + b", bent())), expected)


def test_a_curve_is_chosen_only_where_there_is_one():
    found = probabilities(fit("y ~ a + b", bent(1000), smooth=True))
    assert found["s(a)"] > 0.99 > 0.2 > found["s(b)"]


def test_the_curve_is_recovered():
    idata, new = fit("y ~ s(a) + b", bent(2000)), pd.DataFrame({"a": [0.3, 1, 2, 4], "b": 0.0})
    found = ph.predict(idata, new, interval="mean", prob=0.999)
    assert np.log(new.a).between(found.lower, found.upper).all()
    assert (found.upper - found.lower).max() < 0.5


@pytest.mark.filterwarnings("ignore:.*far outside")
@pytest.mark.parametrize("direction", [(1, 0), (1, 1), (0, -1)])
def test_beyond_the_data_the_fit_goes_on_along_its_tangent(direction):
    data = bent(400).assign(y=lambda d: d.y + d.a * d.b + d.b**2)
    idata = fit("y ~ a + b", data, degree=2, smooth=True, draws=50)
    edge = data.a.max(), data.b.max() if direction[1] >= 0 else data.b.min()
    steps = np.array([-0.01, 0, 10, 1000])
    new = pd.DataFrame(edge + np.outer(steps, direction), columns=["a", "b"])
    slopes = np.diff(ph.predict(idata, new, interval=None)["mean"]) / np.diff(steps)
    assert slopes[2] == pytest.approx(slopes[1], rel=1e-6)
    assert slopes[1] == pytest.approx(slopes[0], rel=0.01)


def test_a_stray_value_cannot_make_a_product():
    data = bent(300)
    data.loc[3, ["a", "b", "y"]] = 500, 2, 40
    data.loc[4, ["a", "b", "y"]] = 480, -2, -40
    assert probabilities(fit("y ~ a*b", data))["a:b"] > 0.99
    idata = fit("y ~ a*b", data, flexible=True)
    assert f"to {data.a[data.a < 400].max():g}." in ph.summary(idata).notices[0]
    assert probabilities(idata)["a:b"] < 0.5


def test_coefficients_multiply_the_designs_columns():
    data, options = bent(), {"degree": 2, "smooth": True, "standardize": False}
    idata = fit("y ~ a + b", data, **options)
    design, means = ph.Design("y ~ a + b", data, **options), ph.coefficients(idata)["mean"]
    fitted = means["Intercept"] + design.transform(data) @ means[list(design.columns)]
    np.testing.assert_allclose(fitted, ph.predict(idata, data, interval=None)["mean"], atol=1e-8)


def test_units_and_row_order_change_nothing():
    data = bent()
    other = data.assign(a=1e6 * data.a - 5e7, y=data.y / 1e5)[::-1]
    found = (probabilities(fit("y ~ .", x, degree=2, smooth=True)) for x in (data, other))
    np.testing.assert_allclose(*found, atol=1e-7)


def test_a_curve_can_be_kept_or_limited():
    found = probabilities(fit("y ~ s(a) + b", bent(), base=["s(a)"], exclude=["s(a, 3)"]))
    assert list(found.index) == ["b", "s(a, 2)"]


def test_a_streamed_table_gives_the_curve_of_a_loaded_one(tmp_path, monkeypatch):
    monkeypatch.setattr(streaming, "MAX_LOADED_ROWS", 100)
    (data := bent(30_000)).to_parquet(tmp_path / "tall.parquet")
    fits = [fit("y ~ s(a) + a*b", x, draws=50) for x in (tmp_path / "tall.parquet", data)]
    assert store.read(fits[0]).marginal.design.is_sample
    streamed, loaded = (ph.predict(x, data[:200], interval=None)["mean"] for x in fits)
    assert np.std(streamed - loaded) < 0.02


def test_a_wide_design_finds_its_curve():
    data = bent(300).join(
        pd.DataFrame(np.random.default_rng(1).normal(size=(300, 40))).add_prefix("x")
    )
    idata = fit("y ~ .", data, degree=2, flexible=True, thin=16, draws=300, tune=100)
    assert not store.read(idata).has_every_term
    found = probabilities(idata)
    assert found["s(a)"] > 0.9 > 0.3 > found.filter(like=":").max()


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("y ~ s(f)", {}, "f is a factor"),
        ("y ~ a + b", {"smooth": ["z"]}, "'z', which is not a predictor"),
        ("y ~ a * b", {"smooth": ["a:b"]}, "not their powers or products"),
        ("y ~ a", {"smooth": 2}, "smooth must be"),
        ("y ~ a", {"base": ["s(b)"]}, "b"),
    ],
)
def test_refusals(formula, options, cause):
    with pytest.raises(ph.HeredityError, match=cause):
        fit(formula, bent().assign(f=list("uv") * 100), **options)


def test_too_few_values_for_a_curve_give_a_notice():
    with pytest.warns(ph.HeredityWarning, match="too few rows or distinct values"):
        idata = fit("y ~ a + s(k)", bent().assign(k=[0, 1] * 100))
    assert list(probabilities(idata).index) == ["a", "k"]
