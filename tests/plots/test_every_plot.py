"""What all the plots promise."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import pymc_heredity as ph
from pymc_heredity.results import store
from tests.helpers import fit, probabilities, simulated
from tests.plots.drawn import LONG, assert_legible, draw, keys, rows, unfolded

COUNTED = ["graph", "inclusion", "models", "interactions", "sensitivity", "convergence"]
OF_INDICATORS = [*COUNTED, "size"]
OF_REGRESSION = ["coefficients", "residuals", "effect", "surface"]
ALL = [*OF_INDICATORS, *OF_REGRESSION]


def any_plot(name, idata, x="a", y="b"):
    # One model is enough to lay a plot out, and far quicker than the average.
    options = {"using": "best"} if name in ("effect", "surface") else {}
    args = {"effect": [x], "surface": [x, y]}.get(name, [])
    return draw(getattr(ph, f"plot_{name}"), idata, *args, **options)


@pytest.mark.parametrize("name", ALL)
def test_legible_with_many_terms(name, request):
    result = request.getfixturevalue("ozone_sensitivity" if name == "sensitivity" else "ozone_fit")
    assert_legible(any_plot(name, result, "temp", "hum"))


@pytest.mark.parametrize("name", ALL)
def test_legible_with_awkward_names(awkward, name):
    assert_legible(any_plot(name, awkward, r"$\bad_{x^$", LONG))


def test_names_are_whole_and_literal(awkward):
    assert set(rows(draw(ph.plot_inclusion, awkward))) == set(probabilities(awkward).index)
    ax = draw(ph.plot_effect, awkward, LONG, by="_site", using="best")
    assert set(keys(ax)) == {"_north", "$^$", LONG}
    assert unfolded([ax.xaxis.label, ax.get_legend().get_title()]) == [LONG, "_site"]
    assert_legible(ax)
    assert_legible(draw(ph.plot_effect, awkward, "_site", by=LONG, using="best"))


@pytest.mark.parametrize(
    "options", [{"method": "mcmc", "chains": 1}, {"base": ["a"]}], ids=["one chain", "no terms"]
)
def test_one_predictor_of_degree_one(options):
    idata = fit("y ~ a", simulated(), draws=200, **options)
    for name in [*OF_INDICATORS, "coefficients", "residuals", "effect"]:
        assert_legible(any_plot(name, idata))


def test_a_result_with_only_indicators(ozone_fit):
    run = replace(store.read(ozone_fit), marginal=None, table=None, log_bayes_factor=None)
    idata = ozone_fit.copy()
    idata["heredity"] = store.as_group(run, "gamma", idata["posterior"].coords)
    assert store.read(idata).table is None
    for name in OF_INDICATORS:
        assert any_plot(name, idata).has_data()
    for name in OF_REGRESSION:
        with pytest.raises(ph.HeredityError, match="collapsed likelihood"):
            any_plot(name, idata)


@pytest.mark.parametrize("name", ALL)
def test_refuses_what_is_not_a_result(name):
    with pytest.raises(ph.HeredityError, match="result of ph"):
        any_plot(name, simulated())


@pytest.mark.parametrize("name", [*COUNTED, "coefficients"])
def test_refuses_a_bad_count(small, name):
    with pytest.raises(ph.HeredityError, match="n must be"):
        getattr(ph, f"plot_{name}")(small, 0)


def test_given_axes_leave_the_rest_of_their_figure_alone(small):
    figure = Figure((9, 4))
    axes = figure.subplots(1, 2)
    before = [ax.get_position().bounds for ax in axes]
    assert ph.plot_interactions(small, ax=axes[0]) is axes[0]
    assert [ax.get_position().bounds for ax in figure.axes] == before
    np.testing.assert_array_equal(figure.get_size_inches(), (9, 4))
    with pytest.raises(ph.HeredityError, match="one Matplotlib Axes"):
        ph.plot_graph(small, ax=axes)


def test_a_new_figure_is_pyplots_and_no_setting_changes(small):
    pyplot.switch_backend("agg")
    settings, before = dict(mpl.rcParams), len(pyplot.get_fignums())
    with pytest.raises(ph.HeredityError):
        ph.plot_effect(small, "a", at={"b": "high"})
    ax = ph.plot_graph(small)
    assert len(pyplot.get_fignums()) == before + 1
    assert pyplot.gcf() is ax.figure
    pyplot.close(ax.figure)
    assert dict(mpl.rcParams) == settings


def test_given_axes_need_no_pyplot():
    code = (
        "import sys; from pymc_heredity.plots import canvas; "
        "canvas.prepare(canvas.fitted_axes(), (4, 3)); "
        "sys.exit('matplotlib.pyplot' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(ph.__file__).parents[1])
