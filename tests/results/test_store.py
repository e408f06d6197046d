"""Saving and loading. The files in saved/ were written by released formats: never remake them."""

import copy
import json
import subprocess
import sys
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest

import pymc_heredity as ph
from pymc_heredity.results import store
from tests.helpers import fit

SAVED = Path(__file__).parent / "saved"
DATA = ph.datasets.ozone()[::8].assign(
    **{"wind class": lambda d: np.where(d.wind > 5, "stürmisch", "calm"), "w": lambda d: d.vis + 50}
)
FORMULA = "log(ozone) ~ temp*`wind class` + sqrt(hum)^2 + temp:dpg"
OPTIONS = {
    "heredity": "weak",
    "base": ["temp"],
    "weights": "w",
    "offset": DATA.ibt.to_numpy() / 1000,
    "prior": ph.HLP(1, {(2, 2): 3}, parent_penalty=True),
    "coef_prior": ph.HyperGN(4),
    "draws": 60,
    "chains": 2,
}


def answers(idata):
    """Give all that a result is asked for, as JSON values."""
    tables = {
        "inclusion": ph.inclusion(idata),
        "reweighted": ph.inclusion(idata, prior=ph.EPP(), estimator="rao_blackwell"),
        "models": ph.top_models(idata, 3).drop(columns="terms"),
        "coefficients": ph.coefficients(idata),
        "prediction": ph.predict(idata, DATA[:3], offset=[0, 1, 2]),
        "likelihood": ph.add_log_likelihood(idata).log_likelihood["y"][0, :2, :3].to_pandas(),
    }
    return {name: table.to_numpy().tolist() for name, table in tables.items()}


def assert_same(found, expected):
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-7, atol=1e-10, err_msg=name)


@pytest.mark.parametrize("method", ["exact", "mcmc"])
def test_a_result_is_whole_after_saving(method, tmp_path):
    idata = fit(FORMULA, DATA, method=method, **OPTIONS)
    idata.to_netcdf(tmp_path / "result.nc")
    loaded = az.from_netcdf(tmp_path / "result.nc")
    assert_same(answers(loaded), answers(idata))
    assert repr(ph.summary(loaded)) == repr(ph.summary(idata))


def test_in_a_new_process(ozone_fit, ozone, tmp_path):
    ozone_fit.to_netcdf(tmp_path / "result.nc")
    script = """
import sys, arviz as az, pymc_heredity as ph
print(ph.predict(az.from_netcdf(sys.argv[1]), ph.datasets.ozone()[:2]).values.tolist())
"""
    printed = subprocess.check_output([sys.executable, "-c", script, tmp_path / "result.nc"])
    np.testing.assert_allclose(json.loads(printed), ph.predict(ozone_fit, ozone[:2]))


@pytest.mark.parametrize("arviz", [0, 1])
@pytest.mark.parametrize("version", range(1, store.FORMAT_VERSION + 1))
def test_every_format_opens_whichever_arviz_wrote_it(version, arviz):
    path = SAVED / f"format{version}_arviz{arviz}.nc"
    idata = az.from_netcdf(path)
    assert idata["heredity"].attrs["format_version"] == version
    assert_same(answers(idata), json.loads(path.with_suffix(".json").read_text()))
    fresh = ph.inclusion(fit(FORMULA, DATA, **OPTIONS))
    pd.testing.assert_frame_equal(ph.inclusion(idata), fresh, atol=1e-9)


def test_later_foreign_and_damaged_results_are_refused():
    idata = fit("ozone ~ temp*hum", DATA)

    def with_attribute(name, value):
        changed = copy.deepcopy(idata)
        changed["heredity"].attrs[name] = value
        return changed

    out_of_range = copy.deepcopy(idata)
    out_of_range["heredity"]["model_terms"].values[0] = 200
    foreign = az.from_dict(
        {"posterior": {"x": np.ones((2, 5))}}
        if hasattr(idata, "children")
        else {"x": np.ones((2, 5))}
    )
    for result, message in [
        (with_attribute("format_version", 99), "format version 99.*Upgrade"),
        (with_attribute("spec", "{"), "damaged"),
        (out_of_range, "damaged"),
        (idata.sel(term=["temp"]), "damaged"),
        (idata.sel(term=["hum", "temp", "temp:hum"]), "damaged"),
        (foreign, "not a pymc_heredity result"),
    ]:
        with pytest.raises(ph.HeredityError, match=message):
            ph.inclusion(result)
