"""Wide designs, streamed tables and clusters give what the plain path gives."""

import arviz as az
import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from distributed import Client, LocalCluster
from matplotlib.text import Text
from scipy import sparse, stats

import pymc_heredity as ph
from pymc_heredity.checks import diagnostics
from pymc_heredity.design import partitions, streaming
from pymc_heredity.design.data import Spec
from pymc_heredity.priors.model import cells_of
from pymc_heredity.sampling import workers
from pymc_heredity.search.enumeration import tree
from pymc_heredity.search.prior.log_priors import log_priors
from pymc_heredity.search.scorers import columns, gaussian, surrogate
from pymc_heredity.space.model_space import check_space
from tests import oracle
from tests.helpers import CUSTOM_PRIORS, PRIORS, fit, new_chain, probabilities, reference, simulated
from tests.search.test_scoring import awkward_data


@pytest.fixture
def everything_is_wide(monkeypatch):
    monkeypatch.setattr(Spec, "is_wide_for", lambda *_: True)


@pytest.mark.filterwarnings("ignore:Aliased")
@pytest.mark.parametrize("slots", [16, 4096], ids=["overflowing pool", "roomy pool"])
@pytest.mark.parametrize(
    "case",
    [*awkward_data().values(), ("y ~ .", simulated(60), {"degree": 4})],
    ids=[*awkward_data(), "34 terms"],
)
def test_columns_built_on_demand_score_as_the_reduction_does(case, slots, monkeypatch, request):
    formula, data, options = case
    narrow = new_chain(ph.Design(formula, data, **options), ph.HIP(1, 1))
    gamma = narrow.run(300, 20).gamma
    expected = narrow.run_from_each(gamma, thin=0)
    request.getfixturevalue("everything_is_wide")
    monkeypatch.setattr(columns, "_POOL_SLOTS", slots)
    found = new_chain(ph.Design(formula, data, **options), ph.HIP(1, 1)).run_from_each(
        gamma, thin=0
    )
    np.testing.assert_allclose(found.score, expected.score, atol=1e-7, rtol=1e-9)
    np.testing.assert_allclose(found.conditional, expected.conditional, atol=1e-7)


@pytest.mark.usefixtures("everything_is_wide")
def test_a_wide_design_in_fit_and_in_a_pymc_model():
    data = simulated()
    design = ph.Design("y ~ a + b", data, degree=2)
    with pm.Model():
        ph.CollapsedNormal("y", ph.Heredity("gamma", design.space), design, observed=design.y)
        sampled = ph.complete(
            pm.sample(tune=200, chains=2, cores=1, random_seed=1, progressbar=False)
        )
    fitted, truth = fit("y ~ a + b", data, degree=2), oracle.Space(design.space)
    exact = oracle.normalised(truth.log_priors(ph.HOP()) + truth.log_bayes_factors(data, "y"))
    for idata in (sampled, fitted):
        np.testing.assert_allclose(probabilities(idata), exact @ truth.gamma, atol=1e-9)
    np.testing.assert_allclose(ph.predict(sampled, data), ph.predict(fitted, data), atol=1e-3)


@pytest.mark.slow
def test_keeping_only_the_drawn_terms_keeps_the_answers(ozone, ozone_fit, monkeypatch, tmp_path):
    monkeypatch.setattr(workers, "MAX_DENSE_TERMS", 10)
    fit("ozone ~ .", ozone, degree=2).to_netcdf(tmp_path / "result.nc")
    idata = az.from_netcdf(tmp_path / "result.nc")
    exact = pd.Series(reference("ozone_quadratic")["priors"]["HOP(1,ch)"]["inclusion"])
    found, dense = ph.inclusion(idata), ph.inclusion(ozone_fit)
    assert 20 < len(found) < 44
    assert exact.drop(found.index).max() < 0.002
    pd.testing.assert_frame_equal(found, dense.loc[found.index], atol=1e-9)
    pd.testing.assert_frame_equal(ph.top_models(idata), ph.top_models(ozone_fit))
    reweighted = [probabilities(x, prior=ph.HIP())[found.index] for x in (idata, ozone_fit)]
    np.testing.assert_allclose(*reweighted, atol=1e-9)
    np.testing.assert_allclose(
        ph.predict(idata, ozone[:9]), ph.predict(ozone_fit, ozone[:9]), atol=0.03
    )
    notes = [text.get_text() for text in ph.plot_graph(idata, 3).figure.findobj(Text)]
    assert f"of {len(found)} drawn terms" in " ".join(" ".join(notes).split())
    plt.close("all")
    assert "70,927,591,153 models" in ph.summary(idata).description
    assert ph.sensitivity(idata, [ph.EPP()], refit=True).inclusion.shape == (44, 1)
    third = ph.top_models(ozone_fit).iloc[2]
    named = ph.sensitivity(idata, ph.HOP(), model=third.terms).priors.iloc[0]
    assert (named.model_rank, named.model_probability) == (3, pytest.approx(third.probability))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_an_interaction_without_main_effects_among_200_predictors(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(500, 200))
    idata = fit(X, X[:, 0] * X[:, 1] + rng.normal(size=500), degree=2)
    assert ph.top_models(idata, 1).terms[0] == ("x1", "x2", "x1:x2")
    assert idata.posterior.sizes["term"] < 500
    if seed == 0:
        assert "x1:x2" in ph.report(idata)
    table = ph.inclusion(idata)
    assert table.prior["x1"] == pytest.approx(1 / 201)
    sizes = np.arange(201)
    # Given k main effects, each of their k (k + 1) / 2 children has a chance of one in that plus 1.
    pairs = stats.betabinom(200, 1, 200).pmf(sizes) * sizes * (sizes - 1) / (200 * 199)
    assert table.prior["x1:x2"] == pytest.approx(
        pairs @ (1 / (1 + sizes * (sizes + 1) / 2)), rel=0.1
    )


@pytest.mark.parametrize("heredity", ["strong", "weak"])
def test_priors_by_effects_follow_the_definition(heredity, monkeypatch):
    monkeypatch.setattr("pymc_heredity.search.prior.log_priors._MANY_CHILDREN", 0)
    space = ph.ModelSpace.polynomial(["a", "b"], 3, heredity)
    truth, bits = oracle.Space(space), 1 << np.arange(9)
    codes = np.array([code ^ bit for code in truth.gamma @ bits for bit in bits])
    for prior in (PRIORS | CUSTOM_PRIORS).values():
        expected = np.full(512, -np.inf)
        expected[truth.gamma @ bits] = truth.log_priors(prior)
        found = log_priors(
            cells_of(prior, check_space(space)), sparse.csr_array(codes[:, None] & bits > 0)
        )
        np.testing.assert_allclose(found, expected[codes], atol=1e-11)


def test_enumeration_on_threads_does_not_depend_on_them(ozone, monkeypatch):
    arguments, options = ("ozone ~ hum + temp + dpg + ibt + vis", ozone[:60]), {"degree": 2}
    whole = probabilities(fit(*arguments, **options))
    monkeypatch.setattr(tree, "_SPLIT_ABOVE", 1000)
    monkeypatch.setattr(tree, "_BLOCK", 1100)
    one, two = (fit(*arguments, **options, cores=cores) for cores in (1, 2))
    assert one["posterior"].equals(two["posterior"])
    np.testing.assert_allclose(probabilities(two), whole, atol=1e-12)


@pytest.mark.slow
def test_all_286_million_two_way_models(ozone):
    idata = fit("ozone ~ .^2", ozone, prior=ph.EPP(), coef_prior=ph.GPrior(), method="exact")
    exact = pd.Series(reference("ozone_two_way_g_prior")["priors"]["EPP"]["inclusion"])
    assert (probabilities(idata) - exact).abs().max() < 1e-5
    drawn = ph.inclusion(idata, estimator="frequency")
    assert (
        (drawn.probability - exact).abs() < 4 * np.sqrt(exact * (1 - exact) / 4000) + 1e-3
    ).all()


def tall_table():
    """Sorted, with gaps, and with levels and values that appear only late or in dropped rows."""
    data = simulated(3000, signal=0.1).sort_values("a", ignore_index=True)
    row = data.index
    data = data.assign(a=data.a + 2000, f=np.where(row > 2950, "late", np.where(row % 2, "u", "v")))
    data = data.assign(
        step=(row > 2000) + 1.0 * (row == 2777), id=row, w=1 + row % 3 * (row > 99), empty=np.nan
    )
    data.loc[[5, 1500], "b"], data.loc[1500, "f"], data.loc[[7, 8], "w"] = np.nan, "lost", 0
    return data


TALL = {"degree": 2, "heredity": "weak", "weights": "w", "offset": "c"}


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr(streaming, "MAX_LOADED_ROWS", 100)
    monkeypatch.setattr(streaming, "_SAMPLE_ROWS", 20)
    monkeypatch.setattr(partitions, "_BATCH_ROWS", 64)


def assert_streams_as_it_loads(source, **options):
    data = tall_table()
    with pytest.warns(ph.HeredityWarning) as loaded:
        expected = fit("y ~ .", data, **TALL, **options)
    with pytest.warns(ph.HeredityWarning) as streamed:
        found = fit("y ~ .", source, **TALL, **options)
    # The checks of the model see only the sample, which is tiny here.
    streamed, loaded = (
        [str(w.message) for w in caught if "does not suit" not in str(w.message)]
        for caught in (streamed, loaded)
    )
    assert streamed == loaded
    assert found["heredity"].sizes["observation"] < 300
    pd.testing.assert_frame_equal(ph.top_models(found), ph.top_models(expected), rtol=1e-9)
    np.testing.assert_allclose(
        ph.predict(found, data[10:20]), ph.predict(expected, data[10:20]), atol=1e-7
    )
    assert "on 2,996 rows" in ph.summary(found).description
    return found


@pytest.mark.usefixtures("small_parts")
def test_a_parquet_file_is_streamed(tmp_path):
    tall_table().to_parquet(tmp_path / "data.parquet")
    with pytest.raises(ph.HeredityError, match="streamed"):
        ph.add_log_likelihood(assert_streams_as_it_loads(tmp_path / "data.parquet"))
    tall_table().assign(b=lambda d: d.b.mask(d.index == 2345, np.inf)).to_parquet(tmp_path / "bad")
    with pytest.raises(ph.HeredityError, match="infinite in row 2345"):
        fit("y ~ a + b", tmp_path / "bad")


@pytest.mark.usefixtures("small_parts")
def test_a_partitioned_folder_is_streamed(tmp_path):
    tall_table()[["a", "b", "c", "y", "w", "f"]].dropna().to_parquet(
        tmp_path, partition_cols="f", index=False
    )
    found, expected = (
        fit("y ~ a*f + b", x) for x in (str(tmp_path), tall_table().dropna(subset="b"))
    )
    pd.testing.assert_frame_equal(ph.top_models(found), ph.top_models(expected), rtol=1e-9)


def test_a_small_file_is_loaded_whole(tmp_path):
    simulated().to_csv(tmp_path / "data.csv", index=False)
    simulated().to_parquet(tmp_path / "data.parquet")
    for name in ("data.csv", "data.parquet"):
        assert fit("y ~ .", tmp_path / name)["posterior"].equals(
            fit("y ~ .", simulated())["posterior"]
        )


@pytest.mark.usefixtures("small_parts")
def test_dask_without_and_with_a_cluster(ozone):
    frame = dd.from_pandas(tall_table(), npartitions=5)
    assert_streams_as_it_loads(frame)
    options = {"degree": 2, "draws": 300, "thin": 300}
    capped = {"family": "bernoulli", "max_size": 2, "method": "mcmc", "draws": 100, "tune": 64}
    few = tall_table().head(300).assign(step=np.arange(300) % 10)
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster) as client,
    ):
        assert_streams_as_it_loads(frame)
        remote = fit("ozone ~ .", ozone, client=client, **options)
        logit = fit("I(y > 0) ~ a*c*step", frame, client=client, **capped)
        grouped = fit("I(y > 0) ~ a*c + (1 | step)", few, client=client, **capped)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 20
    assert remote["posterior"].equals(fit("ozone ~ .", ozone, **options)["posterior"])
    assert logit["posterior"].equals(
        fit("I(y > 0) ~ a*c*step", frame.compute(), **capped)["posterior"]
    )
    here = fit("I(y > 0) ~ a*c + (1 | step)", few, **capped)
    assert grouped["posterior"].equals(here["posterior"])
    assert logit["posterior"]["gamma"].sum("term").max() == 2


def odd_tall_tables():
    data = simulated(3000, signal=0.1)
    row, noise = data.index, np.random.default_rng(0).normal(size=3000)
    rare = row == 1234
    level = np.array([f"v{i}" for i in range(250)])
    return {
        "named index": (data.set_index("a"), "y ~ .", {}),
        "untidy name": (data.rename(columns={"a": "a "}), "y ~ a + b", {}),
        "rare difference": (data.assign(d=data.b - 0.01 * rare), "y ~ a + I(b - d)", {}),
        "rare residual": (data.assign(y=data.c + 0.01 * rare), "y ~ a + b", {"offset": "c"}),
        "offset in the formula": (data.assign(y=data.y + data.c**2), "y ~ . + offset(c^2)", {}),
        "many levels": (data.assign(f=level[row // 12]), "y ~ .", {}),
        "sparse text": (
            data.assign(f=np.where(row % 30 == 7, level[row // 75], None)),
            "y ~ .",
            {},
        ),
        "run with a repeat": (data.assign(run=row - rare, y=row + noise), "y ~ .", {}),
    }


@pytest.mark.usefixtures("small_parts")
@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("case", odd_tall_tables().values(), ids=odd_tall_tables())
def test_streaming_keeps_the_predictors_that_loading_keeps(case, tmp_path):
    data, formula, options = case
    data.to_parquet(path := tmp_path / "data.parquet")
    found, expected = (fit(formula, x, **options) for x in (path, ph.read_table(path)))
    pd.testing.assert_frame_equal(ph.top_models(found), ph.top_models(expected), rtol=1e-7)


def test_the_files_of_a_folder_must_have_the_same_columns(tmp_path):
    simulated().drop(columns="b").to_parquet(tmp_path / "1.parquet")
    simulated().to_parquet(tmp_path / "2.parquet")
    with pytest.raises(ph.HeredityError, match="only one has b"):
        fit("y ~ .", tmp_path)


@pytest.mark.usefixtures("everything_is_wide")
def test_a_wide_run_that_meets_the_cap_on_columns_warns(monkeypatch):
    data = simulated(200).assign(f=lambda d: [f"v{i % 20}" for i in d.index])
    data["y"] += 10 * (data.index % 20)
    assert ph.diagnose(fit("y ~ a + f", data)).trusted
    for module in (gaussian, surrogate, diagnostics):
        monkeypatch.setattr(module, "MAX_WIDE_RANK", 10)
    with pytest.warns(ph.HeredityWarning, match="over 10 columns may matter"):
        assert not ph.diagnose(fit("y ~ a + f", data)).trusted
    with pytest.raises(ph.HeredityError, match="20 columns for 200 rows"):
        fit("y ~ a + f", data, method="exact")


def test_using_a_term_that_was_never_drawn():
    X = np.random.default_rng(0).normal(size=(100, 47))
    idata = fit(X[:, 1:], X[:, 0] + X[:, 1], degree=2)
    assert ph.coefficients(idata, using=["x1"]).index[-1] == "x1"
    pairs = ([f"x{j}", f"x{j + 1}", f"x{j}:x{j + 1}"] for j in range(40, 46))
    undrawn = next(terms for terms in pairs if terms[-1] not in ph.inclusion(idata).index)
    with pytest.raises(ph.HeredityError, match="never was"):
        ph.coefficients(idata, using=undrawn)
