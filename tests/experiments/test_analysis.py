"""``fit(experiment=True)``: its defaults, blocks, mixtures and a faulty run."""

from itertools import combinations, product

import arviz as az
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import sparse
from scipy.special import logsumexp, softmax

import pymc_heredity as ph
from benchmarks.experiments import screening, simulation
from pymc_heredity.design.layout import find_mixture
from pymc_heredity.reporting.reproduction import _snippet
from pymc_heredity.results import store
from pymc_heredity.sampling import faulty_run
from tests.helpers import fit, probabilities

pytestmark = pytest.mark.filterwarnings(
    "ignore:.* is taken for blocks", "ignore:.* Scheffé", "ignore:Aliased"
)


def analyse(formula, data, **options):
    return fit(formula, data, **{"experiment": True, "draws": 100} | options)


def factorial(seed=0):
    data = pd.DataFrame(product([-1.0, 1.0], repeat=4), columns=list("ABCD"))
    noise = np.random.default_rng(seed).normal(size=16)
    return data.assign(y=3 * data.A + 2 * data.B + 2 * data.A * data.C + noise)


def blend(total=1.0, digits=12):
    shares = [x for x in product(range(4), repeat=3) if sum(x) == 3]
    x = np.vstack([shares, [[2, 0.5, 0.5], [0.5, 2, 0.5], [0.5, 0.5, 2]]]) / 3
    y = x @ [10, 14, 20] + 24 * x[:, 0] * x[:, 2] + np.random.default_rng(0).normal(0, 0.2, len(x))
    return pd.DataFrame((total * x).round(digits), columns=list("abc")).assign(y=y)


def test_it_changes_only_the_defaults():
    data = factorial()
    run = store.read(idata := analyse("y ~ .", data))
    assert ph.top_models(idata).terms[0] == ("A", "B", "A:C")
    assert (run.space.heredity, run.space.n_terms) == ("weak", 10)
    assert run.marginal.coef_prior == ph.ZellnerSiow()

    given = {"heredity": "strong", "prior": ph.HOP(), "coef_prior": ph.Intrinsic(), "degree": 2}
    pd.testing.assert_series_equal(
        probabilities(analyse("y ~ .", data, **given)), probabilities(fit("y ~ .", data, degree=2))
    )
    assert list(probabilities(analyse("y ~ A*B + C", data)).index) == ["A", "B", "C", "A:B"]
    assert list(probabilities(analyse("y ~ A + B", data, degree=1)).index) == ["A", "B"]


def test_lost_runs_do_not_move_the_centre_of_the_products():
    data = factorial().drop([0, 1, 6])
    coded = analyse("y ~ .", data, standardize=False)
    natural = analyse("y ~ .", data.assign(A=150 + 20 * data.A, C=np.where(data.C > 0, "u", "v")))
    np.testing.assert_allclose(probabilities(natural), probabilities(coded), atol=1e-8)


def test_a_run_sheet_s_own_columns_are_left_out():
    data = factorial().assign(StdOrder=range(16), RunOrder=np.arange(16) * 7 % 16)
    with pytest.warns(ph.HeredityWarning, match="bookkeeping"):
        assert len(probabilities(analyse("y ~ .", data))) == 10


@pytest.mark.parametrize(
    ("formula", "name", "options"),
    [
        ("y ~ .", "Blocks", {}),
        ("y ~ .^2", "blk", {}),
        ("y ~ C(block) + A + B + C + D", "block", {}),
        ("y ~ A + B + C + D", "the day", {"block": "the day"}),
    ],
)
def test_a_block_is_a_factor_in_every_model_without_products(formula, name, options):
    labels = np.arange(16) % 3
    data = factorial().assign(y=lambda d: d.y + 20.0 * (labels == 1))
    found = analyse(formula, data.assign(**{name: labels}), **options)
    by_hand = data.assign(k=labels.astype(str))
    expected = analyse("y ~ k + (A + B + C + D)^2", by_hand, base=["k"])
    pd.testing.assert_series_equal(probabilities(found), probabilities(expected), atol=1e-8)


def test_a_block_is_found_by_its_name_unless_it_is_subtracted():
    data = factorial().assign(block=np.arange(16) % 3)
    assert store.read(analyse("y ~ . - block", data)).space.base == ()
    assert store.read(analyse("y ~ A + B", data)).space.base == ("block",)
    assert "block:A" in probabilities(fit("y ~ block + A", data, degree=2))
    assert store.read(fit("y ~ A*B", data, block="block")).space.base == ("block",)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"block": "y"}, "y cannot be the block"),
        ({"block": "dya"}, "no column 'dya'"),
        ({"block": ["A"]}, "block must be the name of a column"),
        ({"experiment": "yes"}, "experiment must be"),
        ({"heredity": None}, "heredity must be"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ph.HeredityError, match=message):
        analyse("y ~ .", factorial(), **options)


@pytest.mark.parametrize(("total", "digits"), [(1, 12), (1, 3), (100, 1)])
def test_a_mixture_has_scheffe_s_coefficients(total, digits):
    data = blend(total, digits)
    idata = analyse("y ~ .", data, coef_prior=ph.GPrior(1e9))
    assert list(probabilities(idata).index) == ["a:b", "a:c", "b:c"]
    assert ph.top_models(idata).terms[0] == ("a:c",)

    x = data[["a", "b", "c"]].to_numpy()
    x = total * x / x.sum(axis=1, keepdims=True)
    expected = np.linalg.lstsq(np.column_stack([x, x[:, 0] * x[:, 2]]), data.y, rcond=None)[0]
    table = ph.coefficients(idata, using="best")
    assert list(table.index) == ["a", "b", "c", "a:c"]
    np.testing.assert_allclose(table["mean"], expected, rtol=1e-6)
    assert ph.summary(idata).equation.startswith(f"y = {expected[0]:.4g}"[:7])


def test_a_mixture_may_have_process_variables_and_a_cubic_term():
    data = pd.concat([blend().assign(heat=h, y=lambda d, h=h: d.y + h * d.b) for h in (20, 30)])
    data["y"] += np.random.default_rng(1).normal(0, 0.2, len(data))
    idata = analyse("y ~ .", data)
    assert ph.top_models(idata).terms[0] == ("heat", "a:c", "b:heat")
    assert "a:b:c" in probabilities(analyse("y ~ .", blend(), degree=3))


def test_a_plain_fit_points_a_mixture_to_its_model():
    with pytest.warns(ph.HeredityWarning, match="a, b, c sum to 1. .*experiment=True"):
        assert "a^2" in probabilities(fit("y ~ .", blend(), degree=2, draws=10))


def test_other_sums_are_no_mixture():
    rng = np.random.default_rng(0)
    steady = np.column_stack([1e4 + rng.normal(size=20), rng.random((20, 2))])
    three_levels = np.array(list(product(range(3), repeat=3)))
    one_high = np.eye(3)[np.arange(12) % 3]
    for x in (steady, three_levels, one_high, 10 * one_high + [150, 20, 5]):
        assert find_mixture(x.T, range(3)) is None


@pytest.mark.parametrize("levels", [(0, 1), (5, 7), (6.8, 7.2), (98, 102)])
@pytest.mark.parametrize(("total", "digits"), [(100, 12), (1, 2), (100, 0)])
def test_a_process_variable_is_no_component(total, digits, levels):
    x = pd.concat([blend(total, digits).drop(columns="y").assign(z=z) for z in levels])
    assert find_mixture(x.to_numpy().T, range(4)) == ((0, 1, 2), total)


def test_a_trace_component_a_narrow_range_and_an_odd_total_are_kept():
    x = blend().to_numpy()[:, :3]
    trace = np.column_stack([99 * x[:, 0], 99 * (1 - x[:, 0]) + x[:, 1], 1 - x[:, 1]])
    trace = np.column_stack([np.vstack([trace, trace]), np.repeat([20, 30], len(x))])
    assert find_mixture(trace.T, range(4)) == ((0, 1, 2), 100)
    assert find_mixture((33 + x).round(1).T, range(3)) == ((0, 1, 2), 100)
    assert find_mixture(99 * x.T, range(3)) == ((0, 1, 2), 99)


@pytest.mark.filterwarnings("ignore:.* is faulty")
def test_a_mistyped_blend_is_named():
    data = blend()
    data.loc[4, "a"] += 0.05
    with pytest.warns(ph.HeredityWarning, match="a, b, c sum to 1, except at position 4 "):
        analyse("y ~ .", data, degree=1)


def test_a_mixture_s_products_with_a_factor_have_coefficients():
    data = pd.concat([blend().assign(oven=x) for x in "uv"])
    data["y"] += (data.oven == "u") * (9 * data.a - 4 * data.b + 5 * data.c)
    data["y"] += np.random.default_rng(1).normal(0, 0.2, len(data))
    assert ph.coefficients(analyse("y ~ .", data)).notna().all(axis=None)


@pytest.mark.filterwarnings("ignore:The best model has")
@pytest.mark.parametrize(("first", "second"), [(1, 2), ("day 1", "day 2")])
def test_follow_up_runs_of_one_block_come_as_a_second(first, second):
    runs = ph.follow_up(analyse("y ~ A + B + C", factorial().assign(Blocks=first)), random_seed=0)
    assert list(runs) == ["A", "B", "C", "Blocks"]
    assert set(runs.Blocks) == {second}


def test_a_lone_centre_point_is_curvature_and_no_fault():
    data = factorial().reindex(range(17), fill_value=0).assign(y=lambda d: d.y - 30 * d.A**2)
    idata = analyse("y ~ (A + B + C + D)^2", data)
    assert ph.summary(idata).discounted is None
    assert not ph.check(idata).passed["curvature"]


def test_the_chances_of_a_fault_are_those_of_weighted_regressions():
    data = factorial()[["A", "B", "y"]].assign(day=np.arange(16) % 3)
    data.loc[5, "y"] += 14
    run = store.read(analyse("y ~ A + B", data, block="day", variance="constant"))
    subsets = [x for k in range(4) for x in combinations(run.space.terms, k) if x != ("A:B",)]
    columns = {"A": data.A, "B": data.B, "A:B": data.A * data.B}
    space, base = ph.ModelSpace(run.space.spec), np.eye(3)[data.day]

    def log_evidence(weights):
        root = np.sqrt(weights)[:, None]

        def rss(terms):
            x = root * np.column_stack([base, *(columns[term] for term in terms)])
            return np.linalg.lstsq(x, root[:, 0] * data.y, rcond=None)[1][0]

        factors = [
            run.prior.logp(space, x)
            + ph.ZellnerSiow().log_bayes_factor(16, 3 + len(x), 3, rss(x) / rss(()))
            for x in subsets
        ]
        volume = np.log(weights).sum() - np.linalg.slogdet((root * base).T @ (root * base))[1]
        return logsumexp(factors) + volume / 2 - 13 / 2 * np.log(rss(()))

    each = [
        log_evidence(np.where(np.arange(16) == i, weight, 1.0)) + np.log(0.1 / 16 / 4)
        for i, weight in product(range(16), faulty_run._WEIGHTS)
    ]
    expected = softmax([*each, log_evidence(np.ones(16)) + np.log(0.9)])[:-1].reshape(16, 4)
    models = sparse.csr_array([run.space.indicators(x) for x in subsets])
    found = faulty_run.chances_of_fault(run.marginal.design, models, run.prior, ph.ZellnerSiow())
    assert 0.1 < expected.sum() < 0.99
    np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize("slip", [15, 1000])
def test_a_faulty_run_is_discounted_unless_the_variance_is_said_to_be_constant(slip):
    data = factorial()
    data.loc[5, "y"] += slip
    with pytest.warns(ph.HeredityWarning, match="run at position 5 .* is faulty"):
        idata = analyse("y ~ .", data)
    assert ph.top_models(idata).terms[0] == ("A", "B", "A:C")
    assert list(ph.summary(idata).discounted.index) == [5]
    assert "position 5" in ph.check(idata).finding["outliers"]
    assert ph.top_models(analyse("y ~ .", data, variance="constant")).terms[0] != ("A", "B", "A:C")


@pytest.mark.filterwarnings("ignore:.* is faulty")
@pytest.mark.parametrize("data", [factorial(), blend(100, 1)], ids=["factorial", "mixture"])
def test_a_result_is_saved_whole_and_its_call_repeats_it(data, tmp_path):
    data = data.assign(day=np.arange(len(data)) % 3, y=data.y + 500 * (data.index == 5))
    idata = analyse("y ~ .", data, block="day")
    idata.to_netcdf(path := str(tmp_path / "result.nc"))
    loaded, again = az.from_netcdf(path), {"data": data}
    exec(_snippet(store.read(loaded), None), again)
    assert str(ph.summary(loaded)) == str(ph.summary(idata))
    pd.testing.assert_frame_equal(ph.coefficients(again["idata"]), ph.coefficients(idata))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_heredity.HeredityWarning")
def test_noise_seldom_gives_a_finding():
    cases = [
        simulation.simulate(x, "noise", seed) for x in simulation.DESIGNS for seed in range(10)
    ]
    # At the promised rate of 0.2, more than 17 of 50 has a chance under 0.01.
    assert screening.alarms(screening.probabilities(cases)) <= 17 / 50


def test_levels_coded_as_numbers_get_a_hint_when_nothing_is_found():
    data = pd.DataFrame(product(range(3), repeat=3), columns=list("ABC"))
    data["y"] = (data.A - 1) * (3 * (data.B == 1) - 1) + np.random.default_rng(0).normal(0, 0.3, 27)
    advice = ph.summary(analyse("y ~ A + B + C", data)).undecided.advice
    assert "write C(A)" in advice[0]
    assert probabilities(analyse("y ~ C(A) + C(B) + C", data))["C(A):C(B)"] > 0.99


def test_a_mixture_s_other_components_give_way_in_a_plot():
    idata = analyse("y ~ .", blend())
    x, y = ph.plot_effect(idata, "a", at={"b": 0}, ax=Figure().subplots()).lines[0].get_data()
    expected = ph.predict(idata, {"a": x, "b": 0 * x, "c": 1 - x})["mean"]
    np.testing.assert_allclose(y, expected, rtol=1e-9)


def test_a_huge_effect_does_not_hide_a_moderate_one(tmp_path):
    data = factorial().assign(y=lambda d: d.y + 500 * d.A)
    analyse("y ~ .", data).to_netcdf(path := str(tmp_path / "result.nc"))
    idata = az.from_netcdf(path)
    assert ph.top_models(idata).terms[0] == ("A", "B", "A:C")
    assert probabilities(idata)[["A", "A:C"]].min() > 0.99
    assert probabilities(analyse("y ~ .", data, coef_prior=ph.Robust()))["A:C"] < 0.8
    assert ph.predict(idata, data[:1])["mean"][0] == pytest.approx(data.y[0], abs=2)

    # Scores are those of the response less the prior mean, here of A alone.
    design = store.read(idata).marginal.design
    mean = design.matrix()[:, 1:] @ design.spec.prior_mean * design.reduction.y_scale
    assert np.corrcoef(mean, data.A)[0, 1] == pytest.approx(1)
    options = {"heredity": "weak", "prior": store.read(idata).prior, "coef_prior": ph.ZellnerSiow()}
    plain = fit("y ~ .", data.assign(y=data.y - mean), degree=2, **options)
    np.testing.assert_allclose(probabilities(idata), probabilities(plain), atol=1e-8)
    refitted = ph.sensitivity(idata, [ph.ZellnerSiow()]).inclusion["ZellnerSiow"]
    np.testing.assert_allclose(refitted, probabilities(idata), atol=1e-8)


def test_a_run_sheet_s_fractions_beside_percentages_get_a_notice():
    data = factorial().assign(C=["10%", "20%"] * 6 + ["0.1", "0.2"] * 2)
    with pytest.warns(ph.HeredityWarning, match="'0.1' .* and '10%'"):
        analyse("y ~ A + C", data)
