import copy

import arviz as az
import matplotlib
import numpy as np
import pytest
from scipy import stats

import pymc_heredity as ph
from tests.helpers import fit, simulated

matplotlib.use("Agg")
OLD = az.__version__.startswith("0.")
DATA = simulated(n=80, signal=1).assign(w=np.linspace(0.5, 2, 80))


def test_loo_matches_refitting_without_each_row():
    options = {"weights": "w", "offset": "c", "base": ["a:b"]}
    idata = ph.add_log_likelihood(fit("y ~ a*b", DATA, **options))
    root = np.sqrt(DATA.w.to_numpy())
    x = root[:, None] * np.column_stack([np.ones(80), DATA.a, DATA.b, DATA.a * DATA.b])
    y, exact = root * (DATA.y - DATA.c).to_numpy(), 0.0
    for i in range(80):
        others, target = np.delete(x, i, axis=0), np.delete(y, i)
        solution, [rss], *_ = np.linalg.lstsq(others, target, rcond=None)
        scale = np.sqrt(rss / 75 * (1 + x[i] @ np.linalg.solve(others.T @ others, x[i])))
        exact += stats.t.logpdf(y[i], 75, x[i] @ solution, scale) + np.log(root[i])
    loo = az.loo(idata)
    assert (loo.elpd_loo if OLD else loo.elpd) == pytest.approx(exact, abs=0.3)


@pytest.mark.filterwarnings("ignore:The inplace keyword")  # ArviZ 0.23 under pandas 3.
def test_compare_prefers_the_space_with_the_interaction():
    fits = {
        formula: ph.add_log_likelihood(fit(formula, DATA)) for formula in ("y ~ a + b", "y ~ a*b")
    }
    assert az.compare(fits).index[0] == "y ~ a*b"


def test_replicates_have_the_predicted_intervals():
    idata = fit("y ~ a*b", DATA, weights="w", standardize=False)
    draws = ph.add_posterior_predictive(idata, random_seed=0).posterior_predictive["y"].values
    bounds = ph.predict(idata, DATA, prob=0.5)
    inside = ((draws > bounds.lower.values) & (draws < bounds.upper.values)).mean(axis=(0, 1))
    assert abs(inside - 0.5).max() < 4.5 * 0.5 / 4000**0.5


@pytest.mark.parametrize("kept", [slice(None, None, -1), slice(5)], ids=["reversed", "some"])
@pytest.mark.parametrize("add", [ph.add_log_likelihood, ph.add_posterior_predictive])
def test_values_are_not_labelled_with_the_wrong_rows(add, kept):
    with pytest.raises(ph.HeredityError, match="row for row"):
        add(fit("y ~ a", DATA).isel(row=kept))


@pytest.mark.filterwarnings("ignore::matplotlib.MatplotlibDeprecationWarning")
def test_arviz_as_the_docs_show_it(ozone_fit):
    idata = ph.add_posterior_predictive(copy.deepcopy(ozone_fit), random_seed=0)
    table = az.summary(idata, var_names=["intercept", "sigma"])
    assert float(table["mean"]["sigma"]) == pytest.approx(
        float(idata.posterior["sigma"].mean()), abs=0.02
    )
    az.plot_trace(idata, var_names=["sigma", "beta"], coords={"column": ["hum", "temp"]})
    if OLD:
        az.plot_ppc(idata, num_pp_samples=20)
    else:
        az.plot_ppc_dist(idata, num_samples=20)
    assert len(matplotlib.pyplot.get_fignums()) >= 2
    matplotlib.pyplot.close("all")
