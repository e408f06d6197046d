"""A table that the package reads itself gives what the same table gives in memory."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import pymc_heredity as ph
from pymc_heredity.design import streaming
from tests.helpers import fit, simulated

DATA = simulated(600, signal=0.1)


@pytest.fixture(params=["loaded", "streamed"])
def either_way(request, monkeypatch):
    if request.param == "streamed":
        monkeypatch.setattr(streaming, "MAX_LOADED_ROWS", 100)


def save(parts, folder):
    for i, part in enumerate(parts):
        part.to_parquet(folder / f"{i}.parquet", index=False)
    return folder


def assert_same(formula, source, table):
    found, expected = (ph.top_models(fit(formula, x, draws=50)) for x in (source, table))
    pd.testing.assert_frame_equal(found, expected, rtol=1e-7)


def test_dask_merges_partitions_when_few_columns_are_read(tmp_path, either_way):
    wide = DATA.assign(**{f"z{k}": k * DATA.c for k in range(20)})
    frame = dd.read_parquet(save([wide[i : i + 100] for i in range(0, 600, 100)], tmp_path))
    assert_same("y ~ a*b", frame, DATA)
    assert_same("y ~ a*b", frame[frame.c > 0], DATA[DATA.c > 0])


def test_dask_partitions_with_their_own_categories_and_a_number_for_a_name(either_way):
    data = DATA.assign(g=np.repeat([1, 2, 7], 200)).rename(columns={"c": 0})
    frame = dd.from_pandas(data, npartitions=3).astype({"g": "category"})
    assert_same("y ~ .", frame, data.astype({"g": "category"}))


@pytest.mark.filterwarnings("ignore:Dropped")
def test_files_that_store_a_column_in_different_types(tmp_path, either_way):
    data = DATA.assign(a=DATA.a + 1e6, f=["u", "v", "v"] * 200)
    data.loc[:199, ["a", "b"]] = data.loc[:199, ["a", "b"]].round()
    data.loc[:99, "f"] = None
    narrow = data[:200].astype({"a": np.float32, "b": int})
    save([narrow[:100].assign(f=None), narrow[100:], data[200:]], tmp_path)
    assert_same("y ~ a*b + f", tmp_path, data)


def test_a_file_that_is_damaged_within(tmp_path, either_way):
    path = save([DATA], tmp_path) / "0.parquet"
    whole = path.read_bytes()
    path.write_bytes(whole[:4] + b"\xff" * 40 + whole[44:])
    with pytest.raises(ph.HeredityError, match=r"Cannot read .*0\.parquet"):
        fit("y ~ .", tmp_path)


def test_a_result_keeps_what_the_reader_had_to_say(tmp_path):
    (path := tmp_path / "data.csv").write_text(f"Field trial\n{DATA.to_csv(index=False)}")
    with pytest.warns(ph.HeredityWarning, match="Field trial") as caught:
        idata = fit("y ~ a", path, draws=50)
    assert list(ph.summary(idata).notices) == [str(warning.message) for warning in caught]
