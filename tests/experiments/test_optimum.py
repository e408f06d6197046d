"""The best settings, against closed forms, grids of `predict` and SciPy."""

import itertools
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import optimize, special, stats

import pymc_heredity as ph
from pymc_heredity.design.region import Region
from pymc_heredity.experiments.ascent import maximize, maximize_each
from pymc_heredity.experiments.domain import Domain
from pymc_heredity.families import FAMILIES
from pymc_heredity.results import store
from tests import helpers

QUADRATIC = ["a", "b", "a^2", "b^2", "a:b"]


def fit(formula, data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ph.HeredityWarning)
        return helpers.fit(formula, data, **{"draws": 150, "chains": 2, "cores": 1, **options})


def grid(levels=(-1, 0, 1), names="ab", copies=1):
    rows = list(itertools.product(levels, repeat=len(names))) * copies
    return pd.DataFrame(rows, columns=list(names), dtype=float)


def noise(data, sd, seed=0):
    return np.random.default_rng(seed).normal(0, sd, len(data))


def hill(x):
    return 10 - 2 * (x.a - 0.3) ** 2 - 3 * (x.b + 0.2) ** 2 + (x.a - 0.3) * (x.b + 0.2)


def row(found):
    return pd.DataFrame([found.settings.best.to_dict()])


def domain_of(idata):
    return Domain([Region(store.read(idata).collapsed().design)], None)


@pytest.fixture(scope="module")
def runs():
    data = grid(names="abc")
    return data.assign(y=hill(data) + noise(data, 0.2), cost=3 + data.a + noise(data, 0.3, 1))


@pytest.fixture(scope="module")
def peak(runs):
    """A hill in a and b, with c inert."""
    return fit("y ~ a + b + c", runs, degree=2, draws=500)


@pytest.fixture(scope="module")
def top(peak):
    return ph.optimum(peak)


@pytest.fixture(scope="module")
def fixed(runs):
    return fit("y ~ a + b", runs, degree=2, base=QUADRATIC, draws=500)


@pytest.fixture(scope="module")
def blend():
    shares = grid(np.arange(5) / 4).query("a + b <= 1").assign(c=lambda x: 1 - x.a - x.b)
    data = pd.concat([shares.assign(t=t) for t in (-1, 1)], ignore_index=True)
    # Least where the shares are 0.5, 0.3 and 0.2.
    data["y"] = 9 * ((data[["a", "b", "c"]] - [0.5, 0.3, 0.2]) ** 2).sum(axis=1) + data.t
    data["y"] += noise(data, 0.01)
    return fit("y ~ a*b + a*c + b*c + t", data, base=["a", "b", "c"])


def stationary(beta):
    """From the coefficients of 1, a, b, a^2, b^2 and ab, by draw."""
    hessian = np.array([[2 * beta[3], beta[5]], [beta[5], 2 * beta[4]]]).T
    return -np.linalg.solve(hessian, beta[1:3].T[..., None])[..., 0]


def test_a_fixed_quadratic_gives_its_stationary_point_and_that_points_posterior(runs, fixed):
    a, b = runs.a, runs.b
    x = np.column_stack([a**0, a, b, a**2, b**2, a * b])
    beta, rss = np.linalg.lstsq(x, runs.y, rcond=None)[:2]
    found = ph.optimum(fixed).settings
    np.testing.assert_allclose(found.best, stationary(beta), atol=1e-6)
    law = stats.multivariate_t(beta, np.linalg.inv(x.T @ x) * rss / 21, 21, seed=0)
    points = stationary(law.rvs(40_000).T)
    inside = ((found.lower.to_numpy() <= points) & (points <= found.upper.to_numpy())).all(axis=1)
    # Three standard errors of a share of 1,000 draws.
    assert inside.mean() == pytest.approx(0.9, abs=0.029)
    assert not found.boundary.any()


def test_the_response_is_what_predict_gives_and_nothing_on_a_grid_beats_it(peak, top):
    for found, interval in ((top.response, "mean"), (top.new_run, "prediction")):
        expected = ph.predict(peak, row(top), prob=0.9, interval=interval).iloc[0]
        pd.testing.assert_series_equal(found, expected, check_names=False)
    rivals = ph.predict(peak, grid(np.linspace(-1, 1, 41)).assign(c=0), interval=None)
    assert rivals["mean"].max() <= top.response["mean"]
    pd.testing.assert_frame_equal(ph.optimum(peak, "maximise").settings, top.settings)


def test_an_inert_factor_is_named_and_has_its_whole_range(peak, top):
    assert top.settings.loc["c", ["best", "lower", "upper"]].tolist() == [0, -1, 1]
    assert top.settings.matters.tolist() == [True, True, False]
    assert not top.settings.boundary.any()
    np.testing.assert_allclose(top.settings.probability, ph.inclusion(peak).probability[[*"abc"]])
    assert "do not matter: c." in " ".join(top.notices)


def test_rivals_of_which_one_is_active_are_all_set():
    data = grid((-1, 1), "ad", 4).assign(b=lambda x: x.a, c=lambda x: x.a)
    found = ph.optimum(fit("y ~ .", data.assign(y=data.a + noise(data, 0.2)), max_size=1))
    assert not found.settings.matters.any()
    np.testing.assert_allclose(found.settings.best[[*"abc"]], 1, atol=1e-3)
    assert "one or another" in " ".join(found.notices)


def test_bounds_hold_fix_and_say_when_they_extrapolate(fixed):
    found = ph.optimum(fixed, bounds={"a": (None, 0), "b": 0.5})
    assert found.settings.best.tolist() == [0, 0.5]
    assert found.settings.boundary.tolist() == [True, False]
    with pytest.warns(ph.HeredityWarning, match="extrapolates: the best a"):
        found = ph.optimum(fixed, "minimize", bounds={"a": (-1.4, 1)})
    assert found.settings.best.tolist() == [-1.4, 1]


def test_a_target_is_met_along_a_ridge_or_said_to_be_out_of_reach(fixed):
    found = ph.optimum(fixed, 9)
    assert found.response["mean"] == pytest.approx(9, abs=0.01)
    # The contour at 9 is an ellipse about 1.4 by 1.2 across.
    assert ((found.settings.upper - found.settings.lower) > 1).all()
    highest = ph.optimum(fixed)
    with pytest.warns(ph.HeredityWarning, match=f"reached.* most {highest.response['mean']:.6g}"):
        found = ph.optimum(fixed, 20)
    np.testing.assert_allclose(found.settings.best, highest.settings.best, atol=0.01)


def test_a_target_between_two_levels_is_said_to_be_missed():
    data = pd.DataFrame({"f": ["p", "q"] * 5})
    idata = fit("y ~ f", data.assign(y=10 * (data.f == "q") + noise(data, 0.1)))
    with pytest.warns(ph.HeredityWarning, match="cannot be reached"):
        assert ph.optimum(idata, 4).settings.best["f"] == "p"


def test_limits_on_two_responses_match_the_product_of_their_t_probabilities(runs, fixed):
    cost = fit("cost ~ a + c", runs, base=["a", "c"], draws=500)
    found = ph.optimum([fixed, cost], {"cost": (None, 3), "y": (9.4, None)}, bounds={"c": 0})

    def chance(rows):
        total = 1
        for idata, dof, limit, sign in ((fixed, 21, 9.4, 1), (cost, 24, 3, -1)):
            x = ph.predict(idata, rows)
            scale = (x.upper - x["mean"]) / stats.t.ppf(0.975, dof)
            total = total * stats.t.cdf(sign * (x["mean"] - limit) / scale, dof)
        return total

    here = chance(row(found))[0]
    assert found.probability == pytest.approx(here, abs=0.015)
    assert here > chance(grid(np.linspace(-0.5, 0.2, 15)).assign(c=0)).max() - 0.002
    assert list(found.response.index) == ["y", "cost"]
    assert found.response.probability.prod() == pytest.approx(found.probability)
    assert "independent" in found.description


def test_hopeless_limits_still_lead_to_the_nearest_point(fixed):
    found = ph.optimum(fixed, (100, None))
    assert found.probability < 1e-9
    np.testing.assert_allclose(found.settings.best, [0.3, -0.2], atol=0.05)


def test_the_explored_region_is_a_composite_designs_ball_and_a_screening_designs_cube():
    axial = pd.DataFrame(2**0.5 * np.vstack([np.eye(2), -np.eye(2), [0, 0]]), columns=["a", "b"])
    half = pd.DataFrame([[0, 1, 1, 1], [-1, 0, -1, 1], [-1, 1, 0, -1], [-1, -1, 1, 0]])
    screening = pd.concat([half, -half, 0 * half[:1]]).set_axis([*"abcd"], axis=1)
    for data in (pd.concat([grid((-1, 1)), axial]), screening):
        idata = fit("y ~ .", data.assign(y=data.sum(axis=1) + noise(data, 1e-3)))
        found = ph.optimum(idata)
        np.testing.assert_allclose(found.settings.best, 1, atol=0.005)
        assert found.settings.boundary.all()
        assert ("Mahalanobis" in repr(found)) == (data is not screening)


def test_the_best_of_a_thousand_corners_is_found():
    data = pd.DataFrame(np.random.default_rng(0).choice([-1.0, 1.0], (200, 11))).add_prefix("x")
    domain = domain_of(fit("x10 ~ .", data, max_size=1))
    matrices = np.random.default_rng(1).normal(size=(250, 10, 10)) * (1 - np.eye(10))

    def score(points, who):
        return ((2 * points - 1) @ matrices[who] * (2 * points - 1)).sum(axis=-1)

    every, corners = np.arange(250), grid((0, 1), "abcdefghij").to_numpy()[None]
    found = score(maximize_each(score, domain, 250)[:, None], every)[:, 0]
    highest = score(corners, every).max(axis=1)
    # These functions are unrelated, so they learn nothing from each other: the hardest case.
    assert np.isclose(found, highest).mean() >= 0.9
    for i in range(10):
        best = maximize(lambda x, i=i: score(x[None], [i])[0], domain, 64)
        assert score(best[None, None], [i])[0, 0] == pytest.approx(highest[i])


def test_correlated_data_keep_to_their_ellipsoid_and_their_ranges():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (60, 1)) + rng.uniform(-0.4, 0.4, (60, 3))
    data = pd.DataFrame(x, columns=[*"abc"]).assign(y=x @ [2, -1, 0.5] + noise(x, 0.01))
    idata, precision = fit("y ~ .", data, base=[*"abc"]), np.linalg.inv(np.cov(x.T))

    def distance(at):
        return ((at - x.mean(axis=0)) @ precision * (at - x.mean(axis=0))).sum(axis=-1)

    def best(slopes):
        inside = {"type": "ineq", "fun": lambda at: distance(x).max() - distance(at)}
        options = {"bounds": list(zip(x.min(0), x.max(0), strict=True)), "constraints": inside}
        return optimize.minimize(lambda at: -at @ slopes, x.mean(axis=0), tol=1e-12, **options).x

    slopes = np.linalg.lstsq(np.column_stack([x, x[:, 0] ** 0]), data.y, rcond=None)[0][:3]
    np.testing.assert_allclose(ph.optimum(idata).settings.best, best(slopes), atol=1e-4)
    slopes = rng.normal(size=(12, 3))
    found = maximize_each(
        lambda at, who: (at * np.ptp(x, axis=0) * slopes[who, None]).sum(-1), domain_of(idata), 12
    )
    found = x.min(axis=0) + found * np.ptp(x, axis=0)
    np.testing.assert_allclose(found, [best(each) for each in slopes], atol=0.02)
    wide = ph.optimum(idata, bounds=dict.fromkeys("abc", (-1, 1)))
    assert "This combination extrapolates" in repr(wide)


def test_a_mixture_is_optimised_on_the_simplex(blend):
    found = ph.optimum(blend, "minimize").settings
    np.testing.assert_allclose(found.best, [0.5, 0.3, 0.2, -1], atol=0.005)
    assert found.best[:3].sum() == pytest.approx(1, abs=1e-9)
    assert ph.optimum(blend).settings.best.tolist() == [0, 0, 1, 1]
    held = ph.optimum(blend, "minimize", bounds={"a": (0, 0.3)}).settings
    np.testing.assert_allclose(held.best, [0.3, 0.4, 0.3, -1], atol=0.005)
    with pytest.raises(ph.HeredityError, match="no blend"):
        ph.optimum(blend, bounds={"a": 0.8, "b": (0.5, 1)})


def test_factors_transforms_blocks_and_awkward_names():
    data = pd.DataFrame(
        itertools.product([1, 2, 4, 8, 16], ["<b>", "q", "r"], [1, 2]),
        columns=["dose", "=tool", "block"],
    )
    # Each tool has a best dose of its own.
    peaks, heights = {"<b>": 3, "q": 8, "r": 2}, {"<b>": 1, "q": 0.5, "r": 0}
    data["y"] = data["=tool"].map(heights) - np.log(data.dose / data["=tool"].map(peaks)) ** 2
    data["y"] += 5 * data.block + noise(data, 0.01)
    idata = fit("y ~ log(dose) * `=tool` + log(dose)^2 + C(block)", data)
    found = ph.optimum(idata)
    assert found.settings.best.to_dict() == {"dose": pytest.approx(3, abs=0.03), "=tool": "<b>"}
    assert found.settings.level_probability["=tool"] == 1
    each = ph.predict(idata, row(found).merge(pd.DataFrame({"block": [1, 2]}), how="cross"))
    assert found.response["mean"] == pytest.approx(each["mean"].mean())
    assert found.response.upper - found.response.lower < 0.05
    assert "&lt;b&gt;" in found._repr_html_()
    assert "<b>" not in found._repr_html_()
    other = ph.optimum(idata, bounds={"=tool": ["q", "r"], "dose": (2, 6)})
    assert other.settings.best.tolist() == [6, "q"]
    # The same column under another transform, and the levels in part.
    cost = fit("cost ~ dose + `=tool`", data.assign(cost=data.dose + noise(data, 0.01))[2:])
    both = ph.optimum([idata, cost], [(0, None), (1.49, 1.51)])
    assert both.settings.best["dose"] == pytest.approx(1.5, abs=0.01)


def test_followers_follow_and_curves_bend():
    data = pd.DataFrame({"x": np.linspace(0.5, 8, 80)})
    data["y"] = 3 * np.log(data.x) - data.x + noise(data, 0.01)
    found = ph.optimum(fit("y ~ x + log(x)", data)).settings
    assert found.best.to_dict() == {"x": pytest.approx(3, abs=0.02)}
    with pytest.raises(ph.HeredityError, match="cannot be set apart"):
        ph.optimum(fit("y ~ sqrt(x) + log(x)", data))
    waves = fit(
        "y ~ x", data.assign(y=np.sin(data.x) - data.x / 5 + noise(data, 0.05)), smooth=True
    )
    assert ph.optimum(waves).settings.best["x"] == pytest.approx(np.arccos(0.2), abs=0.2)


def test_a_point_that_the_design_cannot_estimate_says_so():
    data = pd.DataFrame([("p", "u"), ("p", "v"), ("q", "u")] * 4, columns=["f", "g"])
    data["y"] = 1.0 * (data.f == "q") + (data.g == "v") + noise(data, 0.1)
    idata = fit("y ~ f * g", data, base=["f", "g", "f:g"])
    with pytest.warns(ph.HeredityWarning, match="cannot estimate y"):
        found = ph.optimum(idata, bounds={"f": "q", "g": "v"})
    assert found.response.isna().all()
    assert "cannot estimate" in repr(found)


def family_case(name):
    data, rng = grid(np.linspace(-1, 1, 5), "a", 40), np.random.default_rng(0)
    eta = 1.5 - 2.5 * (data.a - 0.3) ** 2
    latent, group = eta + noise(data, 0.7), np.arange(len(data)) // 20
    return {
        "gaussian": ("y", {"y": latent}, (1, None)),
        "t": ("y", {"y": eta + 0.3 * rng.standard_t(3, len(data))}, (1, None)),
        "bernoulli": ("y", {"y": rng.random(len(data)) < special.expit(eta)}, (1, None)),
        "binomial": ("y", {"y": rng.binomial(10, special.expit(eta)), "n": 10}, (0.8, None)),
        "poisson": ("y", {"y": rng.poisson(np.exp(eta))}, (4, None)),
        "negativebinomial": ("y", {"y": rng.poisson(np.exp(latent))}, (4, None)),
        "gamma": ("y", {"y": rng.gamma(5, np.exp(eta) / 5)}, (4, None)),
        "cumulative": ("y", {"y": np.digitize(latent, [0, 1]) + 1}, (3, None)),
        "lognormal": ("y", {"y": np.exp(latent)}, (4, None)),
        "censored": ("censored(y, s)", {"y": latent.clip(upper=2), "s": latent > 2}, (1, None)),
        "grouped": ("y", {"y": latent + group % 3 - 1, "g": group}, (1, None)),
    }[name], data


@pytest.mark.parametrize("name", [*FAMILIES, "censored", "grouped"])
def test_every_family(name):
    (response, columns, limits), data = family_case(name)
    options = {"family": "gaussian" if name in ("censored", "grouped") else name}
    options |= {"trials": "n"} if name == "binomial" else {}
    formula = f"{response} ~ a + a^2" + " + (1 | g)" * (name == "grouped")
    idata = fit(formula, data.assign(**columns), draws=60, tune=30, thin=2, **options)
    found, rows = ph.optimum(idata), pd.DataFrame({"a": np.linspace(0, 0.6, 61)})
    means = ph.predict(idata, pd.concat([row(found), rows]), interval=None)
    means = means @ [1, 2, 3] if name == "cumulative" else means["mean"]
    assert found.response["mean"] == pytest.approx(means.iloc[0])
    assert means.iloc[0] >= means.max() - 1e-9
    assert found.settings.best["a"] == pytest.approx(0.3, abs=0.15)
    met = ph.optimum(idata, limits)
    assert met.settings.best["a"] == pytest.approx(0.3, abs=0.15)
    if name in ("bernoulli", "cumulative"):
        last = ph.predict(idata, row(met), interval=None).iloc[0, -1]
        assert met.probability == pytest.approx(last)
    elif name != "grouped":
        # The 40 runs at 0.5 are near the top: three standard errors.
        seen = pd.Series(columns["y"] / columns.get("n", 1))[data.a == 0.5] >= limits[0]
        assert met.probability == pytest.approx(seen.mean(), abs=0.24)


def test_limits_on_a_count_include_their_ends():
    (_, columns, _), data = family_case("poisson")
    idata = fit("y ~ a", data.assign(**columns), family="poisson", base=["a"])
    found = ph.optimum(idata, (2, 3), bounds={"a": 0})
    rate = np.exp(idata["posterior"]["intercept"].values.ravel())
    assert found.probability == pytest.approx(stats.poisson.pmf([[2], [3]], rate).sum(0).mean())
    with pytest.raises(ph.HeredityError, match="allow no outcome"):
        ph.optimum(idata, (2.2, 2.8))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"goal": "biggest"}, "goal must be"),
        ({"goal": np.nan}, "goal must be"),
        ({"goal": True}, "goal must be"),
        ({"goal": (3, 2)}, "allow no outcome"),
        ({"goal": (None, None)}, "every one"),
        ({"goal": ("a", 2)}, "must be numbers"),
        ({"goal": {"z": (1, 2)}}, "one key for each response"),
        ({"bounds": [0, 1]}, "must be a dict"),
        ({"bounds": {"A": 0}}, "Did you mean 'a'"),
        ({"bounds": {"a": (1, 0)}}, "empty range"),
        ({"bounds": {"a": [0, 1, 2]}}, "one value or"),
        ({"bounds": {"a": (0, np.inf)}}, "finite number"),
        ({"prob": 90}, "prob must be"),
    ],
)
def test_bad_input_is_refused(fixed, arguments, message):
    with pytest.raises(ph.HeredityError, match=message):
        ph.optimum(fixed, **arguments)


def test_a_result_without_a_collapsed_likelihood_is_refused(fixed, monkeypatch):
    own = replace(store.read(fixed), marginal=None)
    monkeypatch.setattr(store, "read", lambda _: own)
    with pytest.raises(ph.HeredityError, match="your own likelihood"):
        ph.optimum(fixed)


def test_several_results_need_limits(fixed):
    with pytest.raises(ph.HeredityError, match=r"limits .* for each"):
        ph.optimum([fixed, fixed], "maximize")
    with pytest.raises(ph.HeredityError, match="is empty"):
        ph.optimum([])


@pytest.fixture
def coarse(monkeypatch):
    monkeypatch.setattr("pymc_heredity.plots.surface._POINTS", 11)


def drawn(ax, gid):
    return next(x for x in ax.get_children() if x.get_gid() == gid)


def test_the_surface_marks_the_optimum_and_holds_the_rest_at_their_best(peak, top, coarse):
    ax = ph.plot_surface(peak, "a", "c", optimum=top, ax=Figure().add_subplot())
    table = top.settings.loc[["a", "c"]]
    np.testing.assert_allclose(drawn(ax, "optimum").get_offsets()[0], table.best)
    box = drawn(ax, "intervals").get_bbox()
    np.testing.assert_allclose([box.min, box.max], [table.lower, table.upper])
    caption = " ".join(drawn(ax, "caption").get_text().split())
    assert f"b = {top.settings.best['b']:.4g}" in caption
    assert "c probably does not matter" in caption


def test_a_goal_is_sought_on_the_section_that_is_drawn(peak, blend, top, coarse):
    ax = ph.plot_surface(peak, "a", "c", optimum="maximize", at={"b": 1}, ax=Figure().add_subplot())
    assert drawn(ax, "optimum").get_offsets()[0, 0] == pytest.approx(0.3 + 1.2 / 4, abs=0.08)
    ax = ph.plot_surface(blend, "a", "b", optimum="minimize", ax=Figure().add_subplot())
    # The lowest is at the best blend with t at -1, and the highest where c is all.
    assert (drawn(ax, "mean").zmin, drawn(ax, "mean").zmax) == pytest.approx((-1, 7.82), abs=0.03)
    with pytest.raises(ph.HeredityError, match="no setting of t"):
        ph.plot_surface(blend, "a", "b", optimum=top)
