import pytest

from pymc_heredity.reporting import page


@pytest.fixture
def without_plots(monkeypatch):
    """Plots take most of a report's time."""
    monkeypatch.setattr(page, "figures", lambda analysis: [])
