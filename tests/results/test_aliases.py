import itertools
from dataclasses import replace
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest

import pymc_heredity as ph
from pymc_heredity.answers import aliases as module
from pymc_heredity.results import store
from tests import oracle
from tests.designs import confounded, factorial, plackett_burman, with_response
from tests.helpers import fit, probabilities, simulated

pytestmark = pytest.mark.filterwarnings("ignore::pymc_heredity.HeredityWarning")
PAIRS = {("A:B", "C:D"), ("A:C", "B:D"), ("A:D", "B:C")}
SAVED = Path(__file__).parents[1] / "release" / "saved"


def quick(data, formula="y ~ .", **options):
    return fit(
        formula, data, **{"degree": 2, "draws": 20, "chains": 1, "precision": None} | options
    )


def sets(data, formula="y ~ .", **options):
    table = ph.aliases(quick(data, formula, **options))
    return dict(zip(table["terms"], table["correlation"], strict=True))


@pytest.mark.parametrize(("method", "error"), [("exact", 1e-9), ("mcmc", 0.01)])
def test_the_probability_is_joint(method, error):
    data, options = confounded(), {"degree": 2, "heredity": "weak"}
    space = ph.Design("y ~ .", data, **options).space
    truth, prior = oracle.Space(space), ph.HOP(1, 1)
    posterior = oracle.normalised(truth.log_priors(prior) + truth.log_bayes_factors(data, "y"))
    gamma = pd.DataFrame(truth.gamma, columns=space.terms)
    table = ph.aliases(fit("y ~ .", data, prior=prior, method=method, **options))
    assert set(table["terms"]) == PAIRS
    expected = [posterior @ gamma[list(terms)].any(axis=1) for terms in table["terms"]]
    np.testing.assert_allclose(table["probability"], expected, atol=error)
    assert table["probability"].is_monotonic_decreasing
    assert (posterior @ gamma[["A:B", "C:D"]]).sum() > 1.05


@pytest.mark.parametrize("standardize", [True, False])
def test_natural_units_and_centre_points(standardize):
    data = with_response(pd.concat([factorial("ABC", D="ABC"), factorial("ABCD", [0])] * 2))
    data = data.assign(A=170 + 10 * data.A, B=0.003 - 0.001 * data.B, C=2020 + data.C)
    found = sets(data, heredity="weak", standardize=standardize, max_size=2)
    assert found == dict.fromkeys([*PAIRS, ("A^2", "B^2", "C^2", "D^2")], 1)


def test_resolution_three():
    found = sets(with_response(factorial("ABC", D="AB", E="AC")))
    assert set(found) == {
        *[("A", "B:D", "C:E"), ("B", "A:D"), ("C", "A:E"), ("D", "A:B"), ("E", "A:C")],
        *[("B:C", "D:E"), ("B:E", "C:D")],
    }


def test_aliases_of_blocks_and_the_intercept():
    data = with_response(factorial("ABC", D="ABC"))
    data["day"] = [f"{a * b}{a * c}" for a, b, c in zip(data.A, data.B, data.C, strict=True)]
    idata = quick(data, "y ~ A*B*C*D + day", degree=None, base=["A", "day"], max_size=2)
    table = ph.aliases(idata).set_index("terms")
    with_base = [
        ("day", "A:B", "A:C", "A:D", "B:C", "B:D", "C:D"),
        ("A", "B:C:D"),
        ("Intercept", "A:B:C:D"),
    ]
    assert list(table.index[:3]) == with_base
    assert table["probability"].iloc[:3].eq(1).all()
    assert set(table.index[3:]) == {("B", "A:C:D"), ("C", "A:B:D"), ("D", "A:B:C")}
    assert "Every model has day, A, Intercept" in repr(ph.summary(idata))


def test_a_mixtures_products_are_no_aliases_of_its_linear_blend():
    blends = factorial("ABC", range(4)).query("A + B + C == 3") / 3
    assert sets(with_response(blends), experiment=True) == {}


def test_factors_of_several_columns():
    square = factorial("AB", range(3))
    square = pd.concat([square.assign(C=(square.A + square.B) % 3)] * 2).astype(int).astype(str)
    # Two interactions share only two of their four contrasts.
    assert sets(with_response(square)) == {("A", "B:C"): 1, ("B", "A:C"): 1, ("C", "A:B"): 1}
    data = with_response(pd.concat([factorial("ABC")] * 2))
    data["F"] = data.A.astype(str) + data.B.astype(str)
    data["G"] = data.F.map(dict(zip(data.F.unique(), "qspr", strict=True)))
    assert set(sets(data, degree=1)) == {("A", "F", "G"), ("B", "F", "G")}


def test_a_lost_or_botched_run():
    data = with_response(factorial("ABCD", E="ABC"))
    expected = {("A:B", "C:E"), ("A:C", "B:E"), ("A:E", "B:C")}
    botched = data.assign(A=data.A * np.where(data.index == 5, -1, 1))
    for runs in (data[1:], botched):
        found, x = sets(runs), runs - runs.mean()
        assert set(found) == expected
        assert found["A:B", "C:E"] == pytest.approx(abs((x.A * x.B).corr(x.C * x.E)))
        assert found["A:B", "C:E"] < 1


def test_partial_aliasing_is_not_listed():
    table = ph.aliases(quick(with_response(plackett_burman("ABCDE"))))
    assert table.empty
    assert list(table) == ["terms", "probability", "correlation"]


def test_collinear_neighbours_do_not_chain():
    rng = np.random.default_rng(0)
    steps = rng.normal(size=(200, 9)) * [1, *[0.22] * 8]
    data = with_response(pd.DataFrame(steps.cumsum(axis=1), columns=list("abcdefghi")), "e")
    found, r = sets(data, degree=1), data.corr()
    assert np.diag(r, 1)[:8].min() > 0.95
    assert len(found) > 1
    for terms, correlation in found.items():
        assert correlation == pytest.approx(r.loc[list(terms), list(terms)].min(axis=None))
        assert correlation >= 0.95


def test_a_summary_passes_over_near_aliases_that_many_rows_tell_apart():
    data = simulated(3000, signal=3)
    idata = quick(data.assign(c=data.a + data.c / 5), degree=1)
    assert list(ph.aliases(idata)["terms"]) == [("a", "c")]
    assert ph.summary(idata).aliases.empty


def test_a_large_space(monkeypatch):
    """An alias that was never drawn is found, unless there are too many terms to compare."""
    data = with_response(factorial("ABCDEF"), "4*A + 4*B + 4*A*B")
    words = [x for k in (3, 2, 5) for x in itertools.combinations("ABCDEF", k)][:40]
    data = data.assign(**{"".join(x): data[list(x)].prod(axis=1) for x in words})
    idata = quick(data, exclude=["AB"], tune=20, thin=50, prior=ph.HOP())
    drawn = set(probabilities(idata).index)
    [terms] = [x for x in ph.aliases(idata)["terms"] if "A:B" in x]
    assert "C:ABC" in set(terms) - drawn
    monkeypatch.setattr(module, "_MOST_COLUMNS_IF_SHORT", 100)
    assert {term for x in ph.aliases(idata)["terms"] for term in x} <= drawn


def test_another_family_saved_and_loaded(tmp_path):
    data = confounded()
    idata = quick(data.assign(y=np.exp(data.y / 4).round()), family="poisson")
    idata.to_netcdf(tmp_path / "result.nc")
    table = ph.aliases(az.from_netcdf(tmp_path / "result.nc"))
    assert set(table["terms"]) == PAIRS
    pd.testing.assert_frame_equal(table, ph.aliases(idata))


@pytest.mark.parametrize("kind", ["mixed", "probit", "streamed", "wide"])
def test_independent_predictors_in_an_old_result(kind):
    assert ph.aliases(az.from_netcdf(SAVED / f"format1_{kind}.nc")).empty


def test_a_result_without_its_design():
    idata = quick(confounded(), method="mcmc")
    run = replace(store.read(idata), marginal=None, table=None, log_bayes_factor=None)
    idata["heredity"] = store.as_group(run, "gamma", idata["posterior"].coords)
    with pytest.raises(ph.HeredityError, match="your own likelihood"):
        ph.aliases(idata)
    assert ph.summary(idata).aliases is None


def test_the_notice_is_short_and_points_on_only_to_a_set():
    [notice] = ph.Design("y ~ .", with_response(factorial("ABC", D="AB", E="AC")), degree=2).notices
    assert "ph.aliases" in notice
    assert len(notice) < 150
    [notice] = ph.Design("y ~ .", simulated().assign(c=lambda d: d.a + d.b)).notices
    assert "c (with a, b)" in notice
    assert "ph.aliases" not in notice
