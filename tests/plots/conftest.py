import numpy as np
import pandas as pd
import pytest

import pymc_heredity as ph
from tests.helpers import fit, simulated
from tests.plots.drawn import LONG


@pytest.fixture(scope="package")
def small():
    """An exact result in which many models keep some mass."""
    return fit("y ~ .", simulated(), degree=2, draws=100)


@pytest.fixture(scope="package")
def ozone_sensitivity(ozone_fit):
    """Shared, because it runs a fresh chain under each prior."""
    with pytest.warns(ph.HeredityWarning, match="does not cover"):
        return ph.sensitivity(ozone_fit)


@pytest.fixture(scope="package")
def mixed_data():
    data = simulated(60, signal=1.0)
    site = np.random.default_rng(1).choice(["east", "north", "west"], 60, p=[0.2, 0.6, 0.2])
    return data.assign(site=site, y=data.y + (site == "west") * data.a)


@pytest.fixture(scope="package")
def mixed(mixed_data):
    """A factor, a base term of order two, and an excluded term."""
    options = {"base": ["a:b"], "exclude": ["b^2"], "draws": 100}
    return fit("y ~ a + b + site", mixed_data, degree=2, **options)


@pytest.fixture(scope="package")
def awkward():
    """Names that Matplotlib would read as markup, or drop, or have no room for."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(40, 2)), columns=[r"$\bad_{x^$", LONG])
    data["_site"] = rng.choice(["_north", "$^$", LONG], 40)
    data["$y_$"] = data.iloc[:, 0] + data[LONG] + rng.normal(size=40)
    return fit("`$y_$` ~ .", data, degree=2, draws=100)
