"""Ctrl-C, raised where the main thread waits for the chains."""

from contextlib import contextmanager

import numpy as np
import pytest

import pymc_heredity as ph
from pymc_heredity.sampling import exploration
from tests.helpers import fit


@pytest.fixture
def interrupt_after(monkeypatch):
    def arrange(n_draws):
        def report(done):
            if done >= n_draws:
                raise KeyboardInterrupt

        monkeypatch.setattr(exploration, "progress_bar", contextmanager(lambda *_: iter_of(report)))

    def iter_of(report):
        yield report

    return arrange


@pytest.mark.parametrize(("chains", "cores"), [(4, 2), (4, 1), (1, 1)])
def test_the_draws_so_far_are_returned(ozone, interrupt_after, chains, cores):
    options = {"degree": 2, "chains": chains, "cores": cores, "tune": 0, "thin": 1000}
    beginning = fit("ozone ~ .", ozone, draws=120, **options).posterior["gamma"].values
    interrupt_after(1000)
    with pytest.warns(ph.HeredityWarning, match="interrupted"):
        idata = fit("ozone ~ .", ozone, draws=10**6, **options)
    gamma = idata.posterior["gamma"].values
    assert 120 <= gamma.shape[1] < 10**6
    assert all(any(np.array_equal(chain[:120], x) for x in beginning) for chain in gamma)
    assert ph.top_models(idata, 1).terms[0] == (
        "hum",
        "temp",
        "ibt",
        "hum^2",
        "hum:ibt",
        "temp:ibt",
    )
    temp = ph.inclusion(idata).loc["temp"]
    assert abs(temp.probability - 0.816904) < 4 * temp.mcse


def test_before_any_draw_it_is_an_interrupt(ozone, interrupt_after):
    interrupt_after(0)
    with pytest.raises(KeyboardInterrupt):
        fit("ozone ~ .", ozone, degree=2, tune=10**6, thin=10**9)
