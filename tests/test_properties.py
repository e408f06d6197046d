"""Seeded property tests of spaces, labels and formulas."""

import itertools
import warnings

import numpy as np
import pandas as pd
from hypothesis import assume, given, settings, strategies as st

import pymc_heredity as ph
from pymc_heredity.space.labels import Vocabulary
from tests import oracle
from tests.helpers import PRIORS

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)
DATA = pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (60, 5)), columns=list("abcdy"))


@st.composite
def spaces(draw):
    names = list("abcd")[: draw(st.integers(1, 4))]
    degree = draw(st.integers(1, 6 - len(names)))
    terms = st.sampled_from(ph.ModelSpace.polynomial(names, degree).terms)
    exclude = draw(st.lists(terms, max_size=5))
    left = ph.ModelSpace.polynomial(names, degree, exclude=exclude).terms
    base = draw(st.lists(st.sampled_from(left), max_size=2)) if left else []
    heredity = draw(st.sampled_from(["strong", "weak"]))
    space = ph.ModelSpace.polynomial(names, degree, heredity, base, exclude)
    assume(len(space.terms) <= 11)
    return space


@seeded
@given(spaces(), st.sampled_from(list(PRIORS.values())))
def test_counts_and_priors_in_any_space(space, prior):
    models = list(space.models())
    assert space.count() == len(set(models)) == len(oracle.Space(space).models)
    assert abs(sum(np.exp(prior.logp(space, model)) for model in models) - 1) < 1e-10


@seeded
@given(spaces(), st.data())
def test_adding_and_removing_undo_each_other(space, data):
    model = set(data.draw(st.sampled_from(list(space.models()))))
    for term in space.addable(model):
        assert term in space.removable(model | {term})
    for term in space.removable(model):
        assert term in space.addable(model - {term})


names = st.text(" :^*()`.abI12é$", min_size=1, max_size=5).filter(str.strip)


@settings(seeded, max_examples=1000)
@given(st.lists(names, min_size=1, max_size=4, unique=True))
def test_labels_name_each_term_once_and_read_back(predictors):
    vocabulary = Vocabulary(predictors)
    for order in (1, 2, 3):
        for monomial in itertools.combinations_with_replacement(range(len(predictors)), order):
            assert vocabulary.parse(vocabulary.label(monomial)) == monomial


def cross(left, right):
    return {a | b for a in left for b in right}


OPERATORS = {"+": set.union, ":": cross, "*": lambda a, b: a | b | cross(a, b)}
formulas = st.recursive(
    st.sampled_from("abcd").map(lambda name: (name, {frozenset(name)})),
    lambda inner: st.tuples(inner, st.sampled_from(list(OPERATORS)), inner).map(
        lambda x: (f"({x[0][0]} {x[1]} {x[2][0]})", OPERATORS[x[1]](x[0][1], x[2][1]))
    ),
    max_leaves=8,
)


@seeded
@given(formulas)
def test_a_formula_means_its_terms_and_their_ancestors(formula):
    text, terms = formula
    expected = {
        frozenset(x) for t in terms for k in range(4) for x in itertools.combinations(t, k + 1)
    }
    found = ph.Design(f"y ~ {text}", DATA).space.terms
    assert {frozenset(label.split(":")) for label in found} == expected
    assert ph.Design("y ~ " + " + ".join(found), DATA).space.terms == found


PIECES = [*"abcy.+-*:^/()120~`,'[]{}= ", "**", "I(", "log(", "poly(", "C(", "%in%", "%", "e9", "\\"]


@settings(seeded, max_examples=2000)
@given(
    st.sampled_from(["y ~ ", "y ~ a + I(", ""]),
    st.lists(st.sampled_from(PIECES), max_size=9),
    st.booleans(),
)
def test_any_text_is_a_design_or_a_clear_error(start, pieces, close):
    with warnings.catch_warnings(action="ignore", category=ph.HeredityWarning):
        try:
            design = ph.Design(start + "".join(pieces) + ")" * close, DATA)
        except ph.HeredityError:
            return
    assert np.isfinite(design.X).all()
