from typing import NamedTuple

import numpy as np
import pytest

from pymc_heredity.cli import main
from tests.helpers import fit, simulated
from tests.reporting.conftest import without_plots  # noqa: F401


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture(scope="package")
def data():
    site = np.resize(["east", "north", "west"], 40)
    return simulated(40, signal=0.8).assign(site=site, w=np.linspace(1, 2, 40))


@pytest.fixture(scope="package")
def idata(data):
    return fit("y ~ a*b + site", data, draws=50)


@pytest.fixture(scope="package")
def saved(idata, tmp_path_factory):
    idata.to_netcdf(str(path := tmp_path_factory.mktemp("saved") / "result.nc"))
    return path.read_bytes()


@pytest.fixture(autouse=True)
def folder(data, saved, tmp_path, monkeypatch):
    """Work in a folder with data.csv and result.nc."""
    monkeypatch.chdir(tmp_path)
    data.to_csv("data.csv", index=False)
    (tmp_path / "result.nc").write_bytes(saved)
    return tmp_path


@pytest.fixture
def run(capsys):
    return lambda *arguments: Outcome(main(arguments), *capsys.readouterr())


@pytest.fixture
def refusal(run):
    """Give the one line with which a command fails."""

    def message(*arguments, status=1):
        outcome = run(*arguments)
        assert outcome[:2] == (status, "")
        [line] = outcome.err.splitlines()
        assert line.startswith("pymc-heredity: error: ")
        assert "Unexpected" not in line
        return line

    return message
