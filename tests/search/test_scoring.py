import warnings

import numpy as np
import pandas as pd
import pytest

import pymc_heredity as ph
from pymc_heredity.search.keys import keys_of
from pymc_heredity.search.runtime.internals import by_reference
from pymc_heredity.search.runtime.jit import entry_point
from pymc_heredity.search.scorers import bayes_factors
from pymc_heredity.search.scorers.bayes_factors import log_bayes_factor
from pymc_heredity.search.walk import scored
from pymc_heredity.space.model_space import check_space
from tests import oracle
from tests.helpers import COEF_PRIORS, REFERENCE, fit, new_chain, simulated


@entry_point
def look_up(table, extra, rss_ratio):
    return log_bayes_factor(by_reference(table), extra, rss_ratio)


def test_the_table_matches_the_reference_values():
    for n, p, p0, ratio, expected in pd.read_csv(REFERENCE / "intrinsic_bayes_factors.csv").values:
        table = bayes_factors.new_bayes_factors(ph.Intrinsic(), int(n), int(p0), int(p))
        found = look_up(table, int(p - p0), ratio)
        assert found == pytest.approx(expected, abs=1e-8, rel=1e-12)


@pytest.mark.parametrize("prior", [*COEF_PRIORS, ph.HyperG(2.01), ph.HyperGN(40)], ids=str)
@pytest.mark.parametrize("n", [3, 4, 13, 330, 3000, 10**6])
def test_the_table_matches_quadrature_everywhere(prior, n):
    rng, most = np.random.default_rng(n), min(n - 2, 2500)
    extra = np.round(np.exp(rng.uniform(0, np.log(most), 300))).astype(int)
    extra[:20] = most
    ratio = 1 / (1 + np.exp(rng.uniform(-np.log(n) - 3, np.repeat([3, 50], 150))))
    table = bayes_factors.new_bayes_factors(prior, n, 1, most)
    found = [look_up(table, *case) for case in zip(extra, ratio, strict=True)]
    expected = prior.log_bayes_factor(n, extra + 1, 1, ratio)
    assert found == pytest.approx(list(expected), abs=1e-8, rel=1e-12)


def test_a_table_takes_over_the_panels_of_one_that_has_gone_and_only_of_its_like():
    def new(prior=COEF_PRIORS[0], n=77, p0=1, **options):
        return bayes_factors.new_bayes_factors(prior, n, p0, 5, **options)

    first = new()
    value = look_up(first, 3, 0.5)
    assert not new().state.any()
    del first
    again = new()
    assert again.state.any()
    assert look_up(again, 3, 0.5) == value
    del again
    for unlike in [{"prior": ph.Robust()}, {"n": 78}, {"p0": 2}, {"n_for_g": 9}, {"dof": 1e9}]:
        look_up(new(), 3, 0.5)
        assert not new(**unlike).state.any()


def awkward_data():
    rng = np.random.default_rng(3)
    data = simulated(n=40).assign(f=rng.choice(list("uvw"), 40), h=rng.choice(list("pq"), 40))
    noise = rng.normal(size=40)
    return {
        "factors": ("y ~ a*f + f*h + a^2", data, {}),
        "factor in the base": ("y ~ a*f*h", data, {"base": ["f"]}),
        "weak factors": ("y ~ a*f + f*h", data, {"heredity": "weak"}),
        "empty cell": ("y ~ f*h + a*f", data[(data.f != "w") | (data.h != "q")], {}),
        "duplicate": ("y ~ a*b + c*b", data.assign(c=3 - 2 * data.a), {}),
        "aliased with the base": ("y ~ a*b + c", data.assign(c=data.a), {"base": ["a"]}),
        "aliased base": ("y ~ a*b + c", data.assign(c=data.a), {"base": ["a", "c"]}),
        "nearly aliased": ("y ~ a*b + c", data.assign(c=data.a + 1e-5 * noise), {}),
        "nearly perfect": ("y ~ a*b + c", data.assign(y=data.a + 1e-6 * noise), {}),
        "few rows": ("y ~ a + b + c", data[:6], {"degree": 2}),
        "weights": ("y ~ a*b*c", data, {"weights": np.exp(noise), "offset": noise}),
    }


@pytest.mark.parametrize(
    ("formula", "data", "options"), awkward_data().values(), ids=list(awkward_data())
)
def test_every_way_of_scoring_matches_least_squares(formula, data, options):
    with warnings.catch_warnings(action="ignore", category=ph.HeredityWarning):
        design = ph.Design(formula, data, **options)
        enumerated = ph.top_models(fit(formula, data, method="exact", **options), 10_000)
    gamma = check_space(design.space).graph.all_models()
    root = np.sqrt(options.get("weights", np.ones(len(data))))
    full = root[:, None] * np.column_stack([np.ones(len(data)), design.X])
    matrices = (full[:, np.append(1, design.expand(model)) > 0] for model in gamma)
    scores = oracle.log_bayes_factors(root * (design.y - options.get("offset", 0)), matrices)
    expected = dict(zip(map(check_space(design.space).labels, gamma), scores, strict=True))

    def check(models, found):
        wanted = [expected[model] for model in models]
        assert list(found) == pytest.approx(wanted, abs=1e-8, rel=1e-9)

    check(enumerated.terms, enumerated.log_bayes_factor)
    assert len(enumerated) == np.isfinite(scores).sum()
    for model in gamma:
        chain = new_chain(design, ph.EPP(), memo_edges=0)
        check(
            [check_space(design.space).labels(model)],
            chain.run_from_each(model[None], thin=0).score,
        )
        table = chain.take_scored()
        check(map(check_space(design.space).labels, table.models.toarray()), table.score)


def test_a_full_memo_changes_neither_the_chain_nor_its_table(ozone):
    design = ph.Design("ozone ~ .", ozone, degree=2)
    roomy, tight = (
        new_chain(design, ph.HOP(), keep_scored=True, memo_edges=edges) for edges in (1 << 20, 0)
    )
    np.testing.assert_array_equal(roomy.run(20, 100).gamma, tight.run(20, 100).gamma)
    assert tight.n_scored > 1.5 * roomy.n_scored
    table = tight.take_scored()
    assert sorted(table.key) == sorted(roomy.take_scored().key)
    np.testing.assert_array_equal(keys_of(table.models), table.key)


def test_enumeration_beyond_the_tables_cap_stays_exact(ozone, monkeypatch):
    arguments = ("ozone ~ hum + temp + dpg + ibt + vis", ozone[:60])
    options = {"degree": 2, "method": "exact", "prior": ph.HOP(1, 1)}
    whole = fit(*arguments, **options)
    monkeypatch.setattr(scored, "MAX_MODELS", 100)
    monkeypatch.setattr("pymc_heredity.search.enumeration.tree._BLOCK", 1100)
    monkeypatch.setattr("pymc_heredity.search.enumeration.tree._SPLIT_ABOVE", 1000)
    capped = fit(*arguments, **options)
    assert len(ph.top_models(capped, 1000)) <= 100
    pd.testing.assert_frame_equal(ph.inclusion(capped), ph.inclusion(whole), atol=1e-12)
    pd.testing.assert_frame_equal(ph.top_models(capped, 75), ph.top_models(whole, 75), atol=1e-12)
    exact, drawn = ph.inclusion(whole), ph.inclusion(capped, estimator="frequency")
    assert (abs(drawn.probability - exact.probability) < 4 * drawn.mcse).all()
