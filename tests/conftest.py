import gc

import pytest

import pymc_heredity as ph
from pymc_heredity.sampling.workers import single_threaded_blas
from tests.helpers import fit


def pytest_collection_finish():
    # Otherwise each full collection walks every imported module again.
    gc.freeze()
    # The test processes already fill the CPUs.
    single_threaded_blas()


@pytest.fixture
def ozone():
    return ph.datasets.ozone()


@pytest.fixture(scope="session")
def ozone_fit():
    """The default analysis. Tests must not change it."""
    return fit("ozone ~ .", ph.datasets.ozone(), degree=2)
