"""Where Dask, pandas and netCDF would change an answer, or fail in words of their own."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client

import pymc_heredity as ph
from pymc_heredity.cli import saved
from pymc_heredity.design import streaming
from pymc_heredity.results import store
from pymc_heredity.results.build import add_run
from pymc_heredity.results.container import get_group, new_container
from tests.helpers import fit, simulated

DATA = simulated(400, signal=0.1)
GRADES = ["low", "mid", "high"]


@pytest.fixture(params=["loaded", "streamed"])
def either_way(request, monkeypatch):
    if request.param == "streamed":
        monkeypatch.setattr(streaming, "MAX_LOADED_ROWS", 100)


@pytest.fixture(params=["dask", "parquet"])
def halves(request, tmp_path):
    """Make a source of two parts, from the two halves of a column g."""

    def source(*columns):
        parts = [DATA[200 * i : 200 * (i + 1)].assign(g=g) for i, g in enumerate(columns)]
        if request.param == "dask":
            meta = parts[0][:0]
            return dd.from_map(lambda i: parts[i], [0, 1], meta=meta, enforce_metadata=False)
        for i, part in enumerate(parts):
            part.to_parquet(tmp_path / f"{i}.parquet")
        return tmp_path

    return source


def columns_of(formula, source):
    return fit(formula, source, draws=20).posterior["column"].values.tolist()


def test_the_event_does_not_depend_on_which_partition_comes_first():
    data = DATA.assign(y=["yes"] * 200 + ["no", "yes"] * 100)
    frame = dd.from_pandas(data, npartitions=2).astype({"y": "category"})
    idata = fit("y ~ a", frame, family="bernoulli", draws=20)
    assert idata.observed_data["y"].attrs["event"] == "yes"


def test_levels_keep_their_order_when_a_part_lacks_some(halves, either_way):
    few = pd.Categorical(GRADES[1:] * 100, GRADES[1:], ordered=True)
    every = pd.Categorical(np.resize(GRADES, 200), GRADES, ordered=True)
    assert columns_of("y ~ g", halves(few, every)) == ["g[mid]", "g[high]"]


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize(
    ("levels", "label"), [(np.float32([0.1, 0.2]), "0.2"), ([2**60, 2**60 + 1], 2**60 + 1)]
)
def test_a_blank_part_leaves_the_levels_of_the_others_alone(halves, either_way, levels, label):
    source = halves(np.tile(levels, 100), np.nan)
    assert columns_of("y ~ C(g)", source) == [f"C(g)[{label}]"]


def test_a_dask_series_is_not_a_table():
    with pytest.raises(ph.HeredityError, match="not Series"):
        fit("y ~ a", dd.from_pandas(DATA, npartitions=2)["a"])


@pytest.mark.parametrize("n_workers", [0, 1])
def test_a_cluster_that_has_no_worker_or_loses_it(n_workers, monkeypatch):
    local = {"processes": False, "protocol": "inproc://", "dashboard_address": None}
    with Client(n_workers=n_workers, timeout=2, **local) as client:
        scheduler, submit = client.cluster.scheduler, client.map

        def lose_then_submit(*args, **kwargs):
            client.sync(scheduler.remove_worker, *scheduler.workers, stimulus_id="lost")
            return submit(*args, **kwargs)

        monkeypatch.setattr(client, "map", lose_then_submit)
        with pytest.raises(ph.HeredityError, match="has no worker, or lost one"):
            fit("y ~ a*b", DATA, method="mcmc", client=client)


@pytest.mark.filterwarnings("ignore::pymc_heredity.HeredityWarning")
def test_groupings_whose_names_differ_only_by_a_slash(tmp_path):
    data = DATA.assign(**{"g/h": list("uvwx") * 100, "g_h": np.repeat(list("pq"), 200)})
    idata = fit("y ~ a + (1|`g/h`) + (1|g_h)", data, draws=20, chains=2)
    saved.save(idata, path := str(tmp_path / "fit.nc"))
    posterior = saved.load(path).posterior
    assert posterior["1|g_h"]["g_h_level"].values.tolist() == list("pq")
    assert posterior["1|g_h_"]["g_h_level_"].values.tolist() == list("uvwx")


@pytest.mark.filterwarnings("ignore::pymc_heredity.HeredityWarning")
def test_a_prefixed_name_does_not_replace_the_users_variable():
    idata = fit("y ~ a", DATA, draws=20)
    run = store.read(idata)
    own = get_group(idata, "posterior")[["gamma"]].assign(beta=1.0, y_sigma=7.0)
    add_run(other := new_container({"posterior": own}), run, "gamma", "y")
    assert other.posterior["y_sigma"].values.tolist() == 7.0
    np.testing.assert_array_equal(other.posterior["y_sigma_"], idata.posterior["sigma"])


def test_a_path_that_goes_through_a_link_and_back(tmp_path):
    (tmp_path / "far" / "inner").mkdir(parents=True)
    (tmp_path / "link").symlink_to(tmp_path / "far" / "inner")
    saved.save(fit("y ~ a", DATA, draws=20), str(tmp_path / "far" / "fit.nc"))
    saved.save(fit("y ~ b", DATA, draws=20), str(tmp_path / "fit.nc"))
    idata = saved.load(str(tmp_path / "link" / ".." / "fit.nc"))
    assert idata.posterior["term"].values.tolist() == ["a"]
