import pytest

import pymc_heredity as ph
from tests.helpers import fit


@pytest.fixture
def ozone():
    return ph.datasets.ozone()


@pytest.fixture(scope="session")
def ozone_fit():
    """The default analysis. Tests must not change it."""
    return fit("ozone ~ .", ph.datasets.ozone(), degree=2)
