"""Formulas as users of R, lme4, Bambi and statsmodels write them."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pytest

import pymc_heredity as ph
from tests.helpers import fit, probabilities, simulated

RNG = np.random.default_rng(5)
DATA = simulated(48).assign(
    x=RNG.uniform(1, 6, 48),
    t=RNG.integers(1, 25, 48),
    k=np.arange(48) % 3,
    h=RNG.choice(list("uvw"), 48),
    g=np.arange(48) // 6,
    n=RNG.integers(5, 15, 48),
    s=RNG.integers(0, 6, 48),
    ok=RNG.choice(["no", "Yes"], 48),
)
DATA = DATA.assign(f=DATA.n - DATA.s, z=DATA.ok.eq("Yes").astype(int), **{"a b": DATA.a * DATA.c})
D = DATA = DATA.assign(digits=DATA.k.astype(str))
BINOMIAL, POISSON = {"family": "binomial"}, {"family": "poisson"}


def dummies(column):
    return [column == level for level in sorted(set(column))[1:]]


# Each has the terms that it means, and columns that span the same space as they do.
PREDICTORS = {
    "factor(k)": ("C(k)", dummies(D.k)),
    "as.factor(k) + a": ("C(k), a", [*dummies(D.k), D.a]),
    'C(h, Treatment("v"))': ("C(h)", dummies(D.h)),
    "C(h, Treatment(reference='w'))": ("C(h)", dummies(D.h)),
    'relevel(h, "v")': ("C(h)", dummies(D.h)),
    'relevel(factor(k), ref = "2")': ("C(k)", dummies(D.k)),
    "scale(x)": ("x", [D.x]),
    "scale(x, center = TRUE, scale = FALSE) + I(x^2)": ("x, x^2", [D.x, D.x**2]),
    "center(x)*standardize(a)": ("x, a, x:a", [D.x, D.a, D.x * D.a]),
    "scale(log(x))": ("log(x)", [np.log(D.x)]),
    "I(x > 3)": ("I(x > 3)", [D.x > 3]),
    "I(x >= 2 & a < 0)": ("I(x >= 2 & a < 0)", [(D.x >= 2) & (D.a < 0)]),
    "I(k == 0 | a > 1)": ("I(k == 0 | a > 1)", [(D.k == 0) | (D.a > 1)]),
    'I(h != "v")': ("I(h != 'v')", [D.h != "v"]),
    "x + I((x - 3)*(x > 3))": ("x, I((x - 3) * (x > 3))", [D.x, (D.x - 3) * (D.x > 3)]),
    "x + pmax(x - 3, 0)": ("x, maximum(x - 3, 0)", [D.x, np.maximum(D.x - 3, 0)]),
    'Q("a b") + c': ("a b, c", [D["a b"], D.c]),
    'np.abs(Q("a"))': ("abs(a)", [D.a.abs()]),
    "sin(2*pi*t/12)": ("sin(2 * np.pi * t / 12)", [np.sin(np.pi * D.t / 6)]),
    "np.cos(2 * np.pi * t / 12)": ("cos(2 * np.pi * t / 12)", [np.cos(np.pi * D.t / 6)]),
    "log(x, 2)": ("I(log(x) / log(2))", [np.log2(D.x)]),
    "x + np.power(x, 2)": ("x, x^2", [D.x, D.x**2]),
    "x + np.square(x)": ("x, x^2", [D.x, D.x**2]),
    "x + I(x^2/100)": ("x, x^2", [D.x, D.x**2]),
    "I(0.5*x**2 + 1)": ("x, x^2", [D.x, D.x**2]),
    "x + I((x - 40)^2)": ("x, x^2", [D.x, D.x**2]),
    "I((x - mean(x))^2)": ("x, x^2", [D.x, D.x**2]),
    "I(x*(1 - x))": ("x, x^2", [D.x, D.x**2]),
    "I(x/10) + I(x^2)": ("x, x^2", [D.x, D.x**2]),
    "I(x/10)": ("I(x / 10)", [D.x]),
    "I((x - 4)^2)": ("I(x - 4), I(x - 4)^2", [D.x, D.x**2]),
    "a + b + I(a*b/10)": ("a, b, a:b", [D.a, D.b, D.a * D.b]),
    "a + b + I((a - 1)*(2 - b))": ("a, b, a:b", [D.a, D.b, D.a * D.b]),
    "log(x) + I(log(x)^2/2)": ("log(x), log(x)^2", [np.log(D.x), np.log(D.x) ** 2]),
    "poly(x, 2, raw = TRUE)": ("x, x^2", [D.x, D.x**2]),
    "poly(scale(x), 2)": ("x, x^2", [D.x, D.x**2]),
    "a*b %in% c": ("a, b, c, a:b, a:c, b:c, a:b:c", None),
    "I(x/10)*a - x:a": ("I(x / 10), a", [D.x, D.a]),
    "relevel(h, 'v') + a + h": ("h, a", [*dummies(D.h), D.a]),
    "factor(x > 3)": ("I(x > 3)", [D.x > 3]),
    "I(digits^2/100)": ("digits, digits^2", [D.k, D.k**2]),
    "a + (scale(x) | g)": ("a", [D.a]),
    "1 + a + offset(b)": ("a", [D.a]),
    "a + (1 + h | g)": ("a", [D.a]),
    "a + (a || factor(g))": ("a", [D.a]),
    "a + (log(x) | g) + (1 | k)": ("a", [D.a]),
}


@pytest.mark.parametrize("right", PREDICTORS)
def test_the_right_of_a_formula_gives_the_intended_model(right):
    (terms, columns), design = PREDICTORS[right], ph.Design(f"y ~ {right}", DATA)
    assert design.space.terms == tuple(re.split(r", (?!0\))", terms))
    if columns is not None:
        ones = np.ones(len(DATA))
        assert design.X.shape[1] == len(columns)
        assert np.linalg.matrix_rank(np.column_stack([ones, *columns, design.X]), 1e-8) == 1 + len(
            columns
        )
    np.testing.assert_array_equal(design.transform(DATA[:1]), design.X[:1])


def test_a_column_called_pi_is_that_column():
    design = ph.Design("y ~ I(pi + a)", DATA.assign(pi=DATA.b), standardize=False)
    np.testing.assert_allclose(design.X[:, 0], DATA.a + DATA.b)


def test_the_reference_level_is_the_one_asked_for():
    table = ph.coefficients(fit("y ~ relevel(h, 'v')", DATA, base=["factor(h)"]))["mean"]
    means = DATA.groupby("h").y.mean()
    assert table.to_dict() == pytest.approx(
        {"Intercept": means.v, "C(h)[u]": means.u - means.v, "C(h)[w]": means.w - means.v}
    )


def test_a_scaled_square_has_its_parent():
    age = np.linspace(20, 60, 48)
    data = {"age": age, "y": (age - 40) ** 2 / 100 + DATA.c}
    expected = probabilities(fit("y ~ age + I(age^2)", data))
    assert expected["age"] > 0.999
    for formula in ("y ~ age + I(age^2/100)", "y ~ . + I((age-40)^2)"):
        pd.testing.assert_series_equal(probabilities(fit(formula, data)), expected)


COUNTED = "s ~ a + x", {**BINOMIAL, "trials": "n"}
BINARY = "z ~ a + x", {"family": "bernoulli"}
EXPOSED = "s ~ a + x", {**POISSON, "offset": "log_t"}
RESPONSES = [
    ("cbind(s, n - s) ~ a + x", BINOMIAL, COUNTED),
    ("cbind(s, f) ~ a + x", BINOMIAL, COUNTED),
    ("p(s, n) ~ a + x", BINOMIAL, COUNTED),
    ("prop(s, n) ~ a + x", BINOMIAL, COUNTED),
    ("s | trials(n) ~ a + x", BINOMIAL, COUNTED),
    ("I(s/n) ~ a + x", COUNTED[1], COUNTED),
    ("share ~ a + x", COUNTED[1], COUNTED),
    ("z ~ a + x", BINOMIAL, BINARY),
    ("ok ~ a + x", BINOMIAL, BINARY),
    ("factor(z) ~ a + x", BINOMIAL, BINARY),
    ("ok['Yes'] ~ a + x", BINARY[1], BINARY),
    ('I(ok == "Yes") ~ a + x', BINOMIAL, BINARY),
    ("s ~ a + x + offset(log(t))", POISSON, EXPOSED),
    ("s ~ offset(np.log(t) / 2) + a + x + offset(log(t)/2)", POISSON, EXPOSED),
]


@pytest.mark.parametrize(("formula", "options", "plain"), RESPONSES, ids=[x[0] for x in RESPONSES])
def test_the_response_and_its_offset_or_trials(formula, options, plain):
    data = DATA.assign(log_t=np.log(DATA.t), share=(DATA.s / DATA.n).round(2))
    found, expected = (
        fit(formula, data, draws=50, **options),
        fit(plain[0], data, draws=50, **plain[1]),
    )
    pd.testing.assert_frame_equal(ph.inclusion(found), ph.inclusion(expected))
    pd.testing.assert_frame_equal(ph.predict(found, data[:4]), ph.predict(expected, data[:4]))


def test_the_dot_leaves_out_what_the_formula_uses_otherwise():
    data = DATA[["s", "n", "t", "a"]]
    assert ph.Design("cbind(s, n - s) ~ . + offset(log(t))", data, **BINOMIAL).columns == ("a",)
    with pytest.warns(ph.HeredityWarning, match="k was left out: it is part of a grouping"):
        assert ph.Design("y ~ . + (1 | g/k)", DATA[["y", "a", "g", "k"]]).columns == ("a",)


# The formula and its options, the words of the advice, and the call that those spell.
ADVICE = [
    ("y ~ a - 1", {}, "remove '- 1'.*zero", "y ~ a", {}),
    ("y ~ 0 + h", {}, r"or '\+ 0'", "y ~ h", {}),
    ("ok ~ a", {}, 'family="bernoulli"', "ok ~ a", {"family": "bernoulli"}),
    ("h ~ a", POISSON, r'I\(h == "w"\)', 'I(h == "w") ~ a', {"family": "bernoulli"}),
    ("y ~ a*b - b", {"heredity": "weak"}, r"exclude=\['b'\]", "y ~ a*b - b", {"exclude": ["b"]}),
    ("y ~ a*b - b", {}, "keep b in the formula.*weak", "y ~ a*b", {"heredity": "weak"}),
    ("cbind(s, f) ~ a", {}, 'family="binomial"', "cbind(s, f) ~ a", BINOMIAL),
    ("s + f ~ a", BINOMIAL, r"cbind\(s, f\)", "cbind(s, f) ~ a", BINOMIAL),
    ("s+f~a", BINOMIAL, r"cbind\(s, f\)", "cbind(s, f) ~ a", BINOMIAL),
    ("y ~ x + I(x - min(x, 3))", {}, "minimum", "y ~ x + I(x - minimum(x, 3))", {}),
    ("y ~ I(x - mean(a))", {}, "of what it shifts", "y ~ I(x - mean(x))", {}),
    ("y ~ I(x^2*foo(3))", {}, "a formula allows", "y ~ I(x^2*log(3))", {}),
    ("y ~ a + I(0*x^2)", {}, "scaled or shifted by 0", "y ~ a", {}),
    ("y/x ~ a", {}, r"I\(y/x\)", "I(y/x) ~ a", {}),
    ("scale(y) ~ a", {}, "write y alone", "y ~ a", {}),
    ("I(s/n) ~ a", {**BINOMIAL, "weights": "n"}, "trials=", "I(s/n) ~ a", COUNTED[1]),
    ("y ~ C(h, Sum)", {}, r"write C\(h\)", "y ~ C(h)", {}),
    ("y ~ relevel(h, 'V')", {}, "Did you mean 'v'", "y ~ relevel(h, 'v')", {}),
    ("y ~ poly(a, b, degree=2)", {}, "add them up and set degree=", "y ~ a + b", {"degree": 2}),
    ("y ~ x^0.5", {}, r"I\(x\^0.5\)", "y ~ I(x^0.5)", {}),
    ("y ~ a:offset(b)", {}, r"\+ offset", "y ~ a + offset(b)", {}),
    ("y ~ a + offset(b)", {"offset": "c"}, "not both", "y ~ a + offset(b)", {}),
    ("y ~ a b", {}, "backticks", "y ~ `a b`", {}),
    ("y ~ log(h)", {}, r"C\(h\)", "y ~ C(h)", {}),
    ("y ~ a:--b", {}, "remove a sign", "y ~ a:b", {}),
]


@pytest.mark.parametrize(("formula", "options", "advice", "mended", "mended_options"), ADVICE)
def test_an_error_proposes_a_call_that_works(formula, options, advice, mended, mended_options):
    with pytest.raises(ph.HeredityError, match=advice):
        ph.Design(formula, DATA, **options)
    assert ph.Design(mended, DATA, **mended_options).space.terms


@pytest.mark.parametrize(
    ("formula", "base", "expected"),
    [
        ("y ~ log(x+1) + a", "log(x+1)", ["log(x + 1)"]),
        ("y ~ np.log(x + 1)*a", "np.log(x+1):a", ["log(x + 1)", "a", "log(x + 1):a"]),
        ("y ~ poly(x, 3)", "poly(x,2)", ["x", "x^2"]),
        ("y ~ a*b*c", "a*b", ["a", "b", "a:b"]),
        ("y ~ scale(x) + I(x^2/10) + a", "I(x^2/10)", ["x", "x^2"]),
    ],
)
def test_base_terms_may_be_spelt_as_in_the_formula(formula, base, expected):
    assert list(ph.Design(formula, DATA, base=[base]).space.base) == expected


def test_so_may_excluded_terms_unless_that_is_ambiguous():
    assert ph.Design("y ~ poly(x, 2) + a", DATA, exclude=["poly(x,2)"]).space.terms == ("a",)
    with pytest.raises(ph.HeredityError, match="not a predictor"):
        ph.Design("y ~ a*b + c", DATA, exclude=["a*b"])


def test_new_rows_as_a_series_a_lazy_frame_or_iso_text():
    data = DATA.assign(day=pd.date_range("2024-01-01", periods=48))
    with pytest.warns(ph.HeredityWarning, match="number of days"):
        idata = fit("y ~ a*h + day", data)
    expected, text = ph.predict(idata, data), data.assign(day=data.day.dt.strftime("%Y-%m-%d"))
    pd.testing.assert_frame_equal(
        ph.predict(idata, data.iloc[3]), expected[3:4], check_index_type=False
    )
    pd.testing.assert_frame_equal(ph.predict(idata, text), expected)
    lazy = pl.LazyFrame(text.to_dict("list"))
    np.testing.assert_allclose(ph.predict(idata, lazy), expected)
    with pytest.warns(ph.HeredityWarning, match="number of days"):
        np.testing.assert_allclose(probabilities(fit("y ~ a*h + day", lazy)), probabilities(idata))
    with pytest.raises(ph.HeredityError, match="dates such as 2024-01-31"):
        ph.predict(idata, data.assign(day="03/04/2024"))


@pytest.mark.parametrize(
    "typed", ["TREATED", "treated.", "\uff54\uff52\uff45\uff41\uff54\uff45\uff44"]
)
def test_a_level_typed_another_way_is_named(typed):
    data = DATA.assign(arm=["treated", "control"] * 24)
    data.loc[6, "arm"] = typed
    cause = rf"{re.escape(repr(typed))} \(first in row 6\) and 'treated' .* differ only in case"
    for formula in ("y ~ arm", "y ~ a + (1 | arm)"):
        with pytest.warns(ph.HeredityWarning, match=cause):
            ph.Design(formula, data)
    with pytest.raises(ph.HeredityError, match=cause):
        ph.Design("arm ~ a", data, family="bernoulli")
    with pytest.raises(ph.HeredityError, match="differs from 'treated' only in how"):
        ph.Design("y ~ arm", data[7:]).transform(data)


@pytest.mark.parametrize("levels", [["AA", "Aa", "aa"], ["A+", "A-", "A"], ["1.5", "15", "<15x"]])
def test_levels_that_differ_on_purpose_are_left_in_peace(levels):
    assert ph.Design("y ~ C(f)", DATA.assign(f=levels * 16)).notices == ()


def test_case_does_not_choose_the_event():
    for column in (DATA.ok, DATA.ok.astype("category")):
        assert ph.Design("ok ~ a", DATA.assign(ok=column), family="bernoulli").event == "Yes"
    chosen = pd.Categorical.from_codes(DATA.z, ["Well", "ill"])
    assert ph.Design("ok ~ a", DATA.assign(ok=chosen), family="bernoulli").event == "ill"
    ordered = pd.Categorical(DATA.ok, ["Yes", "no"], ordered=True)
    assert ph.Design("ok ~ a", DATA.assign(ok=ordered), family="bernoulli").event == "no"


def test_a_dict_of_polars_columns_keeps_their_types():
    columns = {"y": pl.Series(["z", "a"] * 24, dtype=pl.Enum(["z", "a"])), "a": DATA.a}
    columns["big"] = pl.Series(DATA.t, dtype=pl.Int128)
    assert ph.Design("y ~ a + big", columns, family="bernoulli").event == "a"


@pytest.mark.parametrize("level", ["u\0v", "u\udce9"])
def test_a_level_that_no_file_could_hold_is_refused(level):
    with pytest.raises(ph.HeredityError, match="cannot hold"):
        ph.Design("y ~ h", DATA.assign(h=pd.Series(["v", level] * 24, dtype=object)))
