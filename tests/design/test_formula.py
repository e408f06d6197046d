import numpy as np
import pandas as pd
import pytest

import pymc_heredity as ph
from tests.helpers import simulated

DATA = simulated().abs()


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("y ~ .", "a b c"),
        ("y ~ c + .", "c a b"),
        ("y ~ . - b + 1", "a c"),
        ("y ~ . + - b", "a c"),
        ("y ~ a*b:c - b:c:a", "a b c b:c"),
        ("y ~ b:a", "b a b:a"),
        ("y ~ a*b", "a b a:b"),
        ("y ~ a/b", "a b a:b"),
        ("y ~ b %in% a", "b a b:a"),
        ("y ~ a:a", "a"),
        ("y ~ (a + b)^2", "a b a:b"),
        ("y ~ .**2 - a:c", "a b c a:b b:c"),
        ("y ~ .^5", "a b c a:b a:c b:c a:b:c"),
        ("y ~ a^2", "a a^2"),
        ("y ~ a**2", "a a^2"),
        ("y ~ I(a**2)", "a a^2"),
        ("y ~ I(a ^ 2)", "a a^2"),
        ("y ~ {a**2}", "a a^2"),
        ("y ~ poly(a, 3)", "a a^2 a^3"),
        ("y ~ poly(a, degree=2, raw=True)", "a a^2"),
        ("y ~ poly(a, 3) + b - a^3", "a b a^2"),
        ("y ~ poly(a, 2)*b - a^2:b", "a b a^2 a:b"),
        ("y ~ poly(a, 2) + b - poly(a, 2)", "b"),
        ("y ~ (poly(a, 2) + b)^2", "a b a^2 a:b a^2:b"),
        ("y ~ a*b - I(a*b)", "a b"),
        ("y ~ 1:a + b:1", "a b"),
        ("y ~ (1 + a)*(1 + b)", "a b a:b"),
        ("y ~ a:I(a^2)", "a a^2 a^3"),
        ("y ~ a^2:b", "a b a^2 a:b a^2:b"),
        ("y ~ I(a^2 * b)", "a b a^2 a:b a^2:b"),
        ("y ~ a + np.log( a )^2", "a log(a) log(a)^2"),
        ("y ~ I(a^0.5) + I(log(b)^2)", "I(a^0.5) log(b) log(b)^2"),
        ("log(y) ~ .", "a b c"),
        ("I(y / c) ~ .", "a b"),
    ],
)
def test_full_model(formula, terms):
    assert ph.Design(formula, DATA).space.terms == tuple(terms.split())


def test_degree_completes_the_surface_and_subtraction_excludes():
    assert ph.Design("y ~ b + a", DATA, degree=2).space.terms == ("b", "a", "b^2", "b:a", "a^2")
    assert ph.Design("y ~ . - c - a:b", DATA, degree=2).space.terms == ("a", "b", "a^2", "b^2")
    with pytest.warns(ph.HeredityWarning, match=r"Left out a\^3"):
        assert ph.Design("y ~ a^3", DATA, degree=2).space.terms == ("a", "a^2")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("I(a^2 + b)", DATA.a**2 + DATA.b),
        ("I(a^(2 + b))", DATA.a ** (2 + DATA.b)),
        ("I(-a^1.5 / 1e-1)", -10 * DATA.a**1.5),
        ("log10(sqrt(a) + 1)", np.log10(np.sqrt(DATA.a) + 1)),
    ],
)
def test_arithmetic_survives_its_own_label(text, expected):
    for _ in range(2):
        design = ph.Design(f"y ~ {text}", DATA, standardize=False)
        np.testing.assert_allclose(design.X[:, 0], expected)
        [text] = design.space.terms


def test_a_long_sum_is_not_deep():
    names = [f"x{i}" for i in range(1200)]
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(9, 1201)), columns=["y", *names])
    assert ph.Design("y ~ " + " + ".join(names), data).space.terms == tuple(names)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("a + b", "response ~ predictors"),
        ("", "response ~ predictors"),
        ("y ~ a +", "Cannot read"),
        ("y ~ (a", "Cannot read"),
        ("y ~ [a)", "do not match|Cannot read"),
        ("y ~ a + -1", "intercept"),
        ("y ~ a b", "backticks"),
        ("y + a ~ b", "left of"),
        ("y ~ 1", "no usable predictor"),
        ("y ~ a - 1", "intercept"),
        ("y ~ 0 + a", "intercept"),
        ("y ~ a + y", "both the response and a predictor"),
        ("y ~ A", "no column 'A'. Did you mean 'a'"),
        ("y ~ . - z", "no column 'z'"),
        ("z ~ a", "no column 'z'"),
        ("y ~ a*b - a", "removes a but keeps a:b"),
        ("y ~ a^0.5", r"I\(x\^0.5\)"),
        ("y ~ a^99", "limit of 20"),
        ("y ~ I(a^99)", "limit of 20"),
        ("y ~ poly(a)", "poly"),
        ("y ~ 2*a", "not a term"),
        ("y ~ log(2)", "no column"),
        ("y ~ log(a - 1)", "undefined or infinite in row 0"),
        ("y ~ erf(a)", "a formula allows"),
        ("y ~ a + (log(a) | b)", "group-level term"),
        (None, "must be text"),
    ],
)
def test_bad_formulas(formula, message):
    with pytest.raises(ph.HeredityError, match=message):
        ph.Design(formula, DATA)


@pytest.mark.parametrize(
    "call", ["open('{}', 'w')", "I(a.to_csv('{}'))", "{{__import__('os').mkdir('{}')}}"]
)
def test_a_formula_runs_no_code(call, tmp_path):
    with pytest.raises(ph.HeredityError, match="Cannot use"):
        ph.Design("y ~ " + call.format(tmp_path / "made"), DATA)
    assert not list(tmp_path.iterdir())
