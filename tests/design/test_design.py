import itertools

import numpy as np
import pandas as pd
import pytest

import pymc_heredity as ph
from tests.helpers import fit, probabilities, simulated

DATA = simulated().assign(f=list("uvw") * 10)


def z(x):
    return (x - x.mean()) / x.std()


def test_columns_are_products_of_standardised_predictors():
    design = ph.Design("y ~ a*b + a^2", DATA)
    a, b = z(DATA.a), z(DATA.b)
    assert design.columns == ("a", "b", "a^2", "a:b")
    np.testing.assert_allclose(design.X, np.column_stack([a, b, a**2, a * b]))
    np.testing.assert_allclose(design.transform(DATA[["b", "a"]][3:5]), design.X[3:5])
    np.testing.assert_array_equal(design.y, DATA.y)
    raw = ph.Design("y ~ a*b", DATA, standardize=False)
    np.testing.assert_allclose(raw.X[:, 2], DATA.a * DATA.b)


def test_a_factors_columns_enter_together_and_the_base_is_always_in():
    design = ph.Design("y ~ f + a", DATA, degree=2, base=["a"])
    assert design.space.terms == ("f", "f:a", "a^2")
    assert design.columns == ("a", "f[v]", "f[w]", "f[v]:a", "f[w]:a", "a^2")
    assert design.expand([[1, 0, 1], [0, 1, 0]]).tolist() == [
        [1, 1, 1, 0, 0, 1],
        [1, 0, 0, 1, 1, 0],
    ]


def test_the_order_of_levels_changes_nothing_even_under_weak_heredity():
    reordered = DATA.assign(f=pd.Categorical(DATA.f, ["w", "u", "v"]))
    found = [probabilities(fit("y ~ a*f", data, heredity="weak")) for data in (DATA, reordered)]
    pd.testing.assert_series_equal(*found, atol=1e-10)


def test_centring_matters_only_under_weak_heredity():
    data = DATA.assign(a=DATA.a + 2)

    def change(heredity):
        both = [fit("y ~ a*b", data, heredity=heredity, standardize=s) for s in (True, False)]
        return abs(probabilities(both[0]) - probabilities(both[1])).max()

    assert change("strong") < 1e-10
    assert change("weak") > 0.01


def test_the_data_are_left_alone():
    data = DATA.copy()
    design = ph.Design("y ~ .", data)
    pd.testing.assert_frame_equal(data, DATA)
    data.loc[0, "y"] = 99
    assert design.y[0] == DATA.y[0]


def test_rows_with_missing_values_are_dropped_and_counted():
    data = DATA.copy()
    data.loc[[1, 2], "a"] = data.loc[2, "y"] = data.loc[5, "f"] = data.loc[7, "c"] = np.nan
    with pytest.warns(ph.HeredityWarning, match=r"3 of 30 rows .*\(y: 1, a: 2, f: 1\)") as caught:
        found = probabilities(fit("y ~ a*f", data))
    assert caught[0].filename.endswith("helpers.py")
    pd.testing.assert_series_equal(found, probabilities(fit("y ~ a*f", DATA.drop([1, 2, 5]))))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DATA.assign(a=np.where(DATA.index == 4, np.inf, DATA.a)), "'a' is infinite in row 4"),
        (DATA.assign(y=np.where(DATA.index == 4, -np.inf, DATA.y)), "'y' is infinite in row 4"),
        (DATA.assign(y=0.1), "y is constant"),
        (DATA.assign(y=DATA.f), "'y' should hold numbers"),
        (DATA.assign(a=np.nan), r"\(a: 30\)\. 0 rows are left"),
        (DATA[:2], "at least 3"),
        (DATA[:0], "no rows"),
        (DATA.rename(columns={"c": "a"}), "several columns named 'a'"),
        ({"y": [1, 2, 3], "a": [1, 2], "b": [1, 2, 3]}, "one length"),
        (42, "data must be"),
    ],
)
def test_bad_data(data, message):
    with pytest.raises(ph.HeredityError, match=message):
        ph.Design("y ~ a + b", data)


def test_a_base_that_leaves_nothing_to_explain():
    with pytest.raises(ph.HeredityError, match="fit y exactly"):
        ph.Design("y ~ a + b", DATA.assign(y=2 * DATA.a), base=["a"])
    with pytest.raises(ph.HeredityError, match="3 parameters for 3 rows"):
        ph.Design("y ~ a + b + c", DATA[:3], base=["a", "b"])


def test_a_product_that_is_zero_but_for_rounding_is_no_predictor():
    points = [p for p in itertools.product(range(3), repeat=3) if p.count(1) in (1, 3)] * 2
    a, b, c = np.transpose(points) - 1
    y = a + b + c + 2 * (a * b + a * c + b * c) + np.random.default_rng(0).normal(0, 0.2, 26)
    natural = {"a": a / 10 + 0.2, "b": b / 10 + 1.2, "c": c / 10 + 0.7, "y": y}
    with pytest.warns(ph.HeredityWarning, match=r"a:b:c \(with the intercept\)"):
        found = [
            ph.coefficients(fit("y ~ a*b*c", data, heredity="weak"), standardize=True)
            for data in ({"a": a, "b": b, "c": c, "y": y}, natural)
        ]
    pd.testing.assert_frame_equal(*found, atol=1e-6)
