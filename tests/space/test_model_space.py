import itertools
import math

import numpy as np
import pytest
from scipy import stats

import pymc_heredity as ph
from pymc_heredity.space.model_space import check_space
from tests import oracle

polynomial = ph.ModelSpace.polynomial


def names(k):
    return [f"x{i}" for i in range(k)]


SPACES = [
    polynomial(list(predictors), degree, heredity, **options)
    for heredity in ("strong", "weak")
    for predictors, degree, options in [
        ("a", 4, {}),
        ("abc", 1, {}),
        ("abc", 2, {}),
        ("ab", 4, {}),
        ("abc", 2, {"base": ["b"]}),
        ("ab", 3, {"base": ["a:b"]}),
        ("ab", 2, {"base": ["a^2", "a:b", "b^2"]}),
        ("abcd", 2, {"exclude": ["a^2", "b:c", "c:d"]}),
        ("abcd", 2, {"exclude": ["a:b", "c:d", "a^2", "b^2"]}),
        ("abc", 3, {"exclude": ["a:c", "b:c", "a^2"]}),
        ("abc", 3, {"base": ["c^2"], "exclude": ["a^2", "b^2"]}),
    ]
]


@pytest.mark.parametrize(
    ("k", "degree", "strong", "weak"),
    [
        (2, 2, 13, 17),
        (2, 3, 41, 96),
        (2, 4, 131, 801),
        (3, 2, 95, 185),
        (3, 3, 2497, 29080),
        (4, 2, 1337, 3905),
        (5, 2, 38619, 160929),
        (8, 2, 70_927_591_153, 649_061_074_945),
    ],
)
def test_published_counts(k, degree, strong, weak):
    assert polynomial(names(k), degree).count() == strong
    assert polynomial(names(k), degree, "weak").count() == weak


def test_counts_beyond_floating_point():
    k = 60
    strong = sum(math.comb(k, i) * 2 ** (i * (i + 1) // 2) for i in range(k + 1))
    weak = sum(math.comb(k, i) * 2 ** (i * (i + 1) // 2 + i * (k - i)) for i in range(k + 1))
    assert polynomial(names(k), 2).count() == strong
    assert polynomial(names(k), 2, "weak").count() == weak


@pytest.mark.parametrize(("k", "degree"), [(5, 4), (40, 3), (3, 12)])
def test_an_infeasible_count_is_refused(k, degree):
    with pytest.raises(ph.HeredityError, match="infeasible"):
        polynomial(names(k), degree).count()


@pytest.mark.parametrize("space", SPACES, ids=repr)
def test_models_and_neighbours_follow_the_definitions(space):
    truth = oracle.Space(space)
    assert space.count() == len(truth.models)
    assert sorted(space.models()) == sorted(map(truth.labels, truth.models))
    assert sorted(map(bytes, check_space(space).graph.all_models())) == sorted(
        map(bytes, truth.gamma)
    )
    for model in truth.models[:: 1 + len(truth.models) // 100]:
        switchable, labels = set(truth.switchable(model)), truth.labels(model)
        assert space.addable(labels) == truth.labels(switchable - model)
        assert space.removable(labels) == truth.labels(switchable & model)


@pytest.mark.parametrize("space", [s for s in SPACES if s.terms], ids=repr)
def test_uniform_draws(space):
    draws = check_space(space).census.draw(np.random.default_rng(0), 30 * space.count())
    models, counts = np.unique(draws, axis=0, return_counts=True)
    assert sorted(map(bytes, models)) == sorted(map(bytes, oracle.Space(space).gamma))
    assert stats.chisquare(counts).pvalue > 1e-4


def test_models_are_lazy():
    first = list(itertools.islice(polynomial(names(30), 3).models(), 2))
    assert first == [(), ("x29",)]


def test_labels_follow_the_predictors_and_are_read_in_any_order():
    space = polynomial(["temp", "hum"], 3)
    assert space.terms[:6] == ("temp", "hum", "temp^2", "temp:hum", "hum^2", "temp^3")
    assert space.removable(["hum", "temp", "hum : temp", "I(hum**2)"]) == ("temp:hum", "hum^2")


def test_names_that_look_like_terms_are_quoted():
    space = polynomial(["a", "a^2", "a:b", "m (s"], 2)
    assert space.terms[:5] == ("a", "`a^2`", "`a:b`", "`m (s`", "a^2")
    assert [check_space(space).positions([term])[0] for term in space.terms] == list(range(14))


def test_base_takes_ancestors_and_exclusion_takes_descendants():
    space = polynomial(["a", "b"], 3, base="a^2", exclude=["a:b"])
    assert space.base == ("a", "a^2")
    assert space.terms == ("b", "b^2", "a^3", "b^3")
    assert space.addable(["a"]) == ("b", "a^3")


def test_under_weak_heredity_a_parent_can_leave_if_another_stays():
    space = polynomial(["a", "b"], 2, "weak")
    assert space.removable(["a", "b", "a:b"]) == ("a", "b", "a:b")
    assert space.removable(["a", "a:b"]) == ("a:b",)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"names": "ab"}, "list of predictor names"),
        ({"names": []}, "list of predictor names"),
        ({"names": ["a", "a"]}, "repeated: a"),
        ({"degree": 0}, "at least 1"),
        ({"degree": 2.5}, "whole number"),
        ({"degree": 10**9}, "limit of 20"),
        ({"names": names(50), "degree": 12}, "limit is 2,000,000"),
        ({"heredity": "medium"}, "'strong', 'weak'"),
        ({"base": ["A"]}, "Did you mean 'a'"),
        ({"base": ["a^3"]}, r"a\^3.* not in the full model"),
        ({"base": ["a:b"], "exclude": ["b"]}, "excluded"),
        ({"exclude": ["a^0"]}, "order from 1"),
        ({"exclude": [3]}, "label"),
    ],
)
def test_bad_spaces(options, message):
    with pytest.raises(ph.HeredityError, match=message):
        polynomial(**{"names": ["a", "b"], "degree": 2, **options})


def test_a_model_outside_the_space_has_no_neighbours():
    with pytest.raises(ph.HeredityError, match="parents of a:b"):
        polynomial(["a", "b"], 2).addable(["a", "a:b"])
