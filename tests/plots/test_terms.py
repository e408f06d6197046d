"""The plots that need only the indicators."""

import numpy as np
import pytest
from matplotlib.colors import to_rgba

import pymc_heredity as ph
from pymc_heredity.plots.cells import SHADES
from pymc_heredity.plots.size import _prior_sizes
from pymc_heredity.space.model_space import check_space
from tests.helpers import fit, probabilities, simulated
from tests.plots.drawn import caption, cells, columns, draw, keys, marked, rows, written


def test_inclusion_draws_the_table_and_says_what_it_cut(ozone_fit):
    ax = draw(ph.plot_inclusion, ozone_fit, 8)
    table = ph.inclusion(ozone_fit).sort_values("probability", ascending=False)
    top, (bars, whiskers) = table.head(8), ax.containers
    assert rows(ax) == list(top.index)
    np.testing.assert_allclose([bar.get_width() for bar in bars], top.probability)
    np.testing.assert_allclose(ax.lines[-1].get_xdata(), top.prior)
    ends = np.array(whiskers.lines[2][0].get_segments())[..., 0]
    expected = top.probability.to_numpy()[:, None] + np.outer(top.mcse, [-2, 2])
    np.testing.assert_allclose(ends, expected.clip(0, 1))
    assert "The 8 most probable of 44 terms" in caption(ax)
    bound = float(caption(ax).split()[-1].rstrip("."))
    assert 0 <= bound - table.probability.iloc[8] < 0.001


def test_inclusion_reweights_and_has_no_error_when_exact(small):
    ax = draw(ph.plot_inclusion, small, prior=ph.EPP())
    expected = probabilities(small, prior=ph.EPP())[rows(ax)]
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches], expected)
    assert keys(ax) == ["Posterior", "Prior"]
    assert caption(ax) == ""


def graph_of(ax):
    """Give each node's number and box, and the edges by the boxes that their ends touch."""
    texts = [text.get_text() for text in written(ax)]
    nodes = dict(zip(texts[::2], zip(texts[1::2], ax.patches, strict=True), strict=True))

    def at(point, side):
        for name, (_, box) in nodes.items():
            middle = box.get_x() + side * box.get_width(), box.get_y() + box.get_height() / 2
            if np.allclose(point, middle):
                return name

    return nodes, {(at(edge[0], 1), at(edge[-1], 0)) for edge in ax.collections[0].get_segments()}


def test_graph_links_parents_to_children_through_the_base(mixed):
    nodes, edges = graph_of(draw(ph.plot_graph, mixed))
    children = {
        "Intercept": ["a", "b", "site"],
        "a": ["a^2", "a:b", "a:site"],
        "b": ["a:b", "b:site"],
        "site": ["a:site", "b:site"],
    }
    assert edges == {(parent, child) for parent in children for child in children[parent]}
    assert {name for name in nodes if nodes[name][0] == "base"} == {"Intercept", "a", "b", "a:b"}
    for term, probability in probabilities(mixed).items():
        assert nodes[term][0] == f"{probability:.2f}"
        assert nodes[term][1].get_facecolor() == to_rgba(SHADES(probability))


def test_a_cut_graph_keeps_every_parent():
    data = simulated(80).assign(y=lambda d: d.y + 3 * d.a * d.b + d.a)
    idata = fit("y ~ .", data, degree=2, heredity="weak", draws=100)
    ax = draw(ph.plot_graph, idata, 2)
    assert set(probabilities(idata).nlargest(2).index) == {"a", "a:b"}
    assert set(graph_of(ax)[0]) == {"Intercept", "a", "b", "a:b"}
    assert "The 2 most probable of 9 terms, with their ancestors" in caption(ax)


@pytest.mark.parametrize("prior", [None, ph.HIP(1, 1)])
def test_models_are_the_top_models(small, prior):
    ax, top = draw(ph.plot_models, small, 6, prior=prior), ph.top_models(small, 6, prior=prior)
    drawn = [set(np.array(rows(ax))[column == 1]) for column in cells(ax).T]
    assert drawn == [set(terms) for terms in top.terms]
    assert columns(ax) == [f"{p:.3f}" for p in top.probability]
    assert f"{top.probability.sum():.1%}" in caption(ax)


def test_interactions_tell_absent_from_improbable_and_base(mixed):
    ax, p = draw(ph.plot_interactions, mixed), probabilities(mixed)
    assert rows(ax) == columns(ax) == ["a", "b", "site"]
    expected = [
        [p["a^2"], 1, p["a:site"]],
        [1, np.nan, p["b:site"]],
        [p["a:site"], p["b:site"], np.nan],
    ]
    np.testing.assert_allclose(cells(ax), expected)
    assert [bool(patch.get_hatch()) for patch in ax.patches] == [True, True]
    assert [text.get_text() for text in written(ax)].count("1*") == 2


def test_interactions_keep_the_predictors_that_interact(ozone_fit):
    ax = draw(ph.plot_interactions, ozone_fit, 3)
    assert rows(ax) == ["hum", "temp", "ibt"]
    assert cells(ax)[1, 2] == probabilities(ozone_fit)["temp:ibt"]
    assert "3 of 8 predictors" in caption(ax)


def test_size_sums_the_models_of_each_size(small):
    ax, models = draw(ph.plot_size, small), ph.top_models(small, 95)
    space = ph.ModelSpace.polynomial(["a", "b", "c"], 2)
    prior = [np.exp(ph.HOP().logp(space, terms)) for terms in models.terms]
    sums = models.assign(prior=prior).groupby("size")[["probability", "prior"]].sum()
    np.testing.assert_allclose([bar.get_height() for bar in ax.patches], sums.probability)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), sums.prior)


def test_a_simulated_prior_of_size_has_the_mean_of_the_prior_inclusion(ozone_fit):
    size, mass = draw(ph.plot_size, ozone_fit).lines[0].get_data()
    assert size @ mass == pytest.approx(ph.inclusion(ozone_fit).prior.sum(), abs=0.1)


def test_size_says_when_the_prior_cannot_be_drawn():
    mass, [note] = _prior_sizes(ph.EPP(), check_space(ph.ModelSpace.polynomial(list("abcde"), 4)))
    assert mass is None
    assert "EPP is not shown" in note


def test_sensitivity_marks_untrusted_priors_instead_of_warning(ozone_fit, ozone_sensitivity):
    ax, found = draw(ph.plot_sensitivity, ozone_fit, 5), ozone_sensitivity
    np.testing.assert_allclose(cells(ax), found.inclusion.loc[rows(ax)])
    assert cells(ax).shape == (5, 11)
    assert [not name.endswith("*") for name in columns(ax)] == list(found.priors.trusted)
    assert "does not cover" in caption(ax)


def test_sensitivity_takes_a_finished_one(small):
    ax = draw(ph.plot_sensitivity, ph.sensitivity(small, [ph.EPP(), ph.HUP(2, 3)]))
    assert columns(ax) == ["EPP", "HUP(2,3)"]
    np.testing.assert_allclose(cells(ax)[:, 1], probabilities(small, prior=ph.HUP(2, 3))[rows(ax)])


def test_convergence_follows_each_chain(ozone_fit):
    ax, final = draw(ph.plot_convergence, ozone_fit, 3), probabilities(ozone_fit)
    assert rows(ax) == list((final - 0.5).abs().nsmallest(3).index)
    reach = float(caption(ax).split("± ")[1].split(";")[0])
    lines = np.array([line.get_ydata() for line in marked(ax, "chain")]).reshape(3, 4, -1)
    for row, term in enumerate(rows(ax)):
        strip = ax.patches[row].get_height() / 2
        drawn = final[term] + (row - lines[row]) / strip * reach
        series = ozone_fit["heredity"]["conditional"].sel(term=term).values
        for stop in (200, 1000):
            np.testing.assert_allclose(drawn[:, stop - 1], series[:, :stop].mean(axis=1))
