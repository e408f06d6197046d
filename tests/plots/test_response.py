"""The plots that need the regression."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import dates

import pymc_heredity as ph
from tests.helpers import fit, simulated
from tests.plots.drawn import assert_legible, caption, columns, draw, keys, marked, rows, written


def predicted(idata, values, **options):
    return ph.predict(idata, pd.DataFrame(values), interval="mean", **options)


@pytest.mark.parametrize("standardize", [True, False])
def test_coefficients_are_those_of_the_table(small, standardize):
    options = {"standardize": standardize, "prob": 0.8}
    ax = draw(ph.plot_coefficients, small, 4, **options)
    table = ph.coefficients(small, **options).drop("Intercept").nlargest(4, "inclusion")
    assert rows(ax) == list(table.index)
    np.testing.assert_allclose(marked(ax, "mean")[0].get_xdata(), table["mean"])
    intervals = np.array(marked(ax, "interval")[0].get_segments())[..., 0]
    np.testing.assert_allclose(intervals, table[["lower", "upper"]])
    spikes = np.ptp(np.array(marked(ax, "zero")[0].get_segments())[..., 1], axis=1)
    np.testing.assert_allclose(spikes / 0.8, 1 - table.inclusion)
    for row, line in enumerate(marked(ax, "density")):
        x, height = line.get_xdata(), row - line.get_ydata()
        expected = table.iloc[row]
        assert height.max() / 0.8 == pytest.approx(expected.inclusion)
        mean_if_included = expected["mean"] / expected.inclusion
        assert x @ height / height.sum() == pytest.approx(mean_if_included, abs=0.01)
    assert "The 4 most probable of 9 columns" in caption(ax)


def test_one_model_has_only_its_own_coefficients(small):
    assert rows(draw(ph.plot_coefficients, small, using=["a", "b", "a:b"])) == ["a", "b", "a:b"]
    assert "but the intercept" in written(draw(ph.plot_coefficients, small, using=[]))[0].get_text()


def test_an_effect_is_the_prediction_at_the_median_and_commonest_level(mixed, mixed_data):
    ax = draw(ph.plot_effect, mixed, "a", prob=0.8)
    x, mean = marked(ax, "mean")[0].get_data()
    assert (x[0], x[-1]) == (mixed_data.a.min(), mixed_data.a.max())
    expected = predicted(mixed, {"a": x, "b": mixed_data.b.median(), "site": "north"}, prob=0.8)
    np.testing.assert_allclose(mean, expected["mean"])
    band = pd.DataFrame(ax.collections[0].get_paths()[0].vertices).groupby(0)[1]
    np.testing.assert_allclose(band.agg(["min", "max"]), expected[["lower", "upper"]])
    assert "site = north" in caption(ax)


def test_curves_by_a_factor(mixed):
    ax = draw(ph.plot_effect, mixed, "a", by="site", at={"b": 9}, using="best")
    assert keys(ax) == ["east", "north", "west"]
    for site, line in zip(keys(ax), marked(ax, "mean"), strict=True):
        with pytest.warns(ph.HeredityWarning, match="far outside"):
            expected = predicted(mixed, {"a": line.get_xdata(), "b": 9, "site": site}, using="best")
        np.testing.assert_allclose(line.get_ydata(), expected["mean"])
    assert "Outside the data's range: b." in caption(ax)


def test_a_factor_gives_points_with_intervals_at_chosen_values(mixed):
    ax = draw(ph.plot_effect, mixed, "site", by="a", at={"a": [-1, 0.5], "b": 0})
    assert keys(ax) == ["-1", "0.5"]
    for a, points, bars in zip([-1, 0.5], marked(ax, "mean"), ax.collections, strict=True):
        expected = predicted(mixed, {"site": columns(ax), "a": a, "b": 0})
        np.testing.assert_allclose(points.get_ydata(), expected["mean"])
        ends = np.array(bars.get_segments())[..., 1]
        np.testing.assert_allclose(ends, expected[["lower", "upper"]])


def test_curves_by_a_number_are_at_its_percentiles(mixed, mixed_data):
    ax = draw(ph.plot_effect, mixed, "site", by="a")
    expected = mixed_data.a.quantile([0.1, 0.5, 0.9], interpolation="nearest")
    np.testing.assert_allclose(list(map(float, keys(ax))), expected, rtol=1e-3)


def test_many_levels_are_cut_to_the_commonest():
    data = simulated(70).assign(g=np.repeat(np.arange(8), [3, 4, 8, 9, 10, 11, 12, 13]))
    idata = fit("y ~ a + C(g)", data, draws=100)
    ax = draw(ph.plot_effect, idata, "a", by="C(g)", using="best")
    assert keys(ax) == list("234567")
    assert "6 commonest of 8 levels" in caption(ax)
    assert "C(g) = 1." in caption(draw(ph.plot_effect, idata, "a", at={"C(g)": 1.0}))


def test_a_transformed_predictor_follows_its_column():
    data = simulated().assign(a=lambda d: np.exp(d.a))
    idata = fit("y ~ a + log(a)", data, draws=100)
    x, mean = marked(draw(ph.plot_effect, idata, "a"), "mean")[0].get_data()
    np.testing.assert_allclose(mean, predicted(idata, {"a": x})["mean"])
    with pytest.raises(ph.HeredityError, match="follows from a"):
        draw(ph.plot_effect, idata, "log(a)")
    tied = fit("y ~ sqrt(a) + log(a)", data, draws=100)
    assert "varies here: sqrt(a)" in caption(draw(ph.plot_effect, tied, "log(a)"))


@pytest.fixture(scope="module")
def dated():
    data = simulated().assign(when=pd.date_range("2023-11-01", periods=30, freq="5D"))
    with pytest.warns(ph.HeredityWarning, match="number of days"):
        return fit("y ~ a*when", data.assign(y=data.y + data.index / 9), draws=100)


def test_dates_are_plotted_as_dates(dated):
    ax = draw(ph.plot_effect, dated, "when", at={"a": 0}, using="best")
    x, mean = marked(ax, "mean")[0].get_data()
    when = pd.DatetimeIndex(dates.num2date(x))
    assert list(when[[0, -1]].strftime("%F")) == ["2023-11-01", "2024-03-25"]
    np.testing.assert_allclose(mean, predicted(dated, {"when": when, "a": 0}, using="best")["mean"])
    assert_legible(ax)
    assert {"Dec", "2024", "Feb"} <= set(columns(ax))
    ax = draw(ph.plot_surface, dated, "a", "when", using="best")
    assert_legible(ax)
    assert {"Dec", "2024", "Feb"} <= set(rows(ax))


def test_a_date_that_stands_for_never_is_still_drawn():
    when = np.array(["2020-01-01", "2021-01-01", "9999-12-31"] * 10, "datetime64[s]")
    with pytest.warns(ph.HeredityWarning, match="number of days"):
        idata = fit("y ~ when", simulated().assign(when=when), draws=20)
    assert_legible(draw(ph.plot_effect, idata, "when"))


def test_dates_are_held_at_dates(dated):
    chosen = ["2023-12-01", pd.Timestamp("2024-01-31").date(), np.datetime64("2024-03-01")]
    ax = draw(ph.plot_effect, dated, "a", by="when", at={"when": chosen}, using="best")
    assert keys(ax) == list(map(str, chosen))
    for when, line in zip(keys(ax), marked(ax, "mean"), strict=True):
        values = {"a": line.get_xdata(), "when": pd.Timestamp(when)}
        np.testing.assert_allclose(line.get_ydata(), predicted(dated, values, using="best")["mean"])
    assert "when = 2024-01-12." in caption(draw(ph.plot_effect, dated, "a", using="best"))
    for value in (2024, "03/04/2024", None):
        with pytest.raises(ph.HeredityError, match="one date"):
            draw(ph.plot_effect, dated, "a", at={"when": value})


def test_the_surface_has_contours_of_the_mean_and_of_the_width(mixed, mixed_data):
    ax = draw(ph.plot_surface, mixed, "b", "a", at={"site": "west"}, prob=0.8)

    def along(path):
        b, a = path.vertices[::5].T
        return predicted(mixed, {"a": a, "b": b, "site": "west"}, prob=0.8)

    [filled], [lines] = marked(ax, "mean"), marked(ax, "width")
    for k, path in enumerate(filled.get_paths()):
        if len(path.vertices):
            low, high = filled.levels[k : k + 2]
            assert along(path)["mean"].between(low - 0.01, high + 0.01).all()
    assert len(lines.levels) >= 3
    for level, path in zip(lines.levels, lines.get_paths(), strict=True):
        found = along(path)
        np.testing.assert_allclose(found.upper - found.lower, level, rtol=0.01)
    assert {float(text.get_text()) for text in written(ax)} == set(lines.levels)
    np.testing.assert_array_equal(ax.collections[1].get_offsets(), mixed_data[["b", "a"]])


def test_a_flat_surface_gives_its_one_width(small):
    ax = draw(ph.plot_surface, small, "a", "b", using=[])
    found = predicted(small, {"a": [0], "b": 0, "c": 0}, using=[]).iloc[0]
    assert f"is {found.upper - found.lower:.3g} wide throughout" in caption(ax)


def test_residuals_mind_weights_and_offsets():
    data = simulated().assign(w=np.linspace(1, 9, 30), o=np.linspace(-5, 5, 30))
    data["y"] += data.o
    idata = fit("y ~ a*b", data, weights="w", offset="o", draws=100)
    fitted = ph.predict(idata, data, interval=None)["mean"]
    expected = np.column_stack([fitted, (data.y - fitted) * np.sqrt(data.w / data.w.mean())])
    np.testing.assert_allclose(
        draw(ph.plot_residuals, idata).collections[0].get_offsets(), expected
    )
    assert "offset is zero" in caption(draw(ph.plot_effect, idata, "a"))


@pytest.mark.parametrize(
    ("plot", "args", "options", "message"),
    [
        ("effect", ["sight"], {}, "Did you mean 'site'"),
        ("effect", [0], {}, "predictor must be the name"),
        ("effect", ["a"], {"by": "a"}, "another predictor"),
        ("effect", ["a"], {"at": [1]}, "at must be a dict"),
        ("effect", ["a"], {"at": {"z": 1}}, "at names 'z'"),
        ("effect", ["a"], {"at": {"a": 1}}, "a varies"),
        ("effect", ["a"], {"at": {"b": np.nan}}, "one finite number"),
        ("effect", ["a"], {"at": {"b": [1, 2]}}, "one finite number"),
        ("effect", ["a"], {"at": {"site": "south"}}, "one of its levels"),
        ("effect", ["a"], {"by": "b", "at": {"b": range(7)}}, "from 1 to 6 values"),
        ("effect", ["a"], {"prob": 95}, "prob must be"),
        ("surface", ["a", "a"], {}, "both a"),
        ("surface", ["a", "site"], {}, "site is a factor"),
        ("coefficients", [], {"standardize": "no"}, "standardize must be"),
        ("residuals", [], {"using": "all"}, "using must be"),
    ],
)
def test_bad_input(mixed, plot, args, options, message):
    with pytest.raises(ph.HeredityError, match=message):
        draw(getattr(ph, f"plot_{plot}"), mixed, *args, **options)
