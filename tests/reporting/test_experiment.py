"""The report of a small design."""

import os
import shutil
import subprocess

import pytest

import pymc_heredity as ph
from pymc_heredity.reporting import figures
from tests.designs import confounded, factorial, with_response
from tests.helpers import fit
from tests.reporting.page import Page

NAMES = {"A": "<b>", "B": "=1+1", "C": "$x_$"}
ALIASES = {"<b>:=1+1", "$x_$:D"}


@pytest.fixture(scope="module")
def html():
    data = confounded().rename(columns=NAMES)
    with pytest.warns(ph.HeredityWarning, match="Aliased"):
        idata = fit("y ~ .", data, degree=2, heredity="weak", draws=50)
    every = figures._plots
    with pytest.MonkeyPatch.context() as patch:
        # The other plots take most of the time.
        patch.setattr(figures, "_plots", lambda x: [p for p in every(x) if "Half" in p.title])
        return ph.report(idata)


def assert_shows_the_experiment(page):
    assert not page.texts("b")
    [box] = page.texts("div[@class='undecided']")
    assert box.startswith("The design cannot decide.")
    assert "They agree on <b> and $x_$." in box
    assert "ph.follow_up" in box
    assert set(page.table("Aliases")[0][0].split(", ")) == ALIASES
    assert len(page.table("Aliases")) == 3
    assert "are aliased" in page.answers["What can the data not tell apart?"]
    assert "outliers" in [row[0] for row in page.table("Checks")]
    labels = page.plots["Half-normal plot of the effects"].itertext()
    assert ALIASES in [set(text.split(" = ")) for text in labels]


def test_it_shows_the_rivals_aliases_checks_and_half_normal_plot(html):
    assert_shows_the_experiment(Page(html))


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on PATH")
def test_in_a_browser(html, tmp_path):
    (path := tmp_path / "report.html").write_text(html, encoding="utf-8")
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update", "--dump-dom"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = ["chromium", *flags, f"--user-data-dir={tmp_path / 'profile'}", path.as_uri()]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=60, check=True)
    assert_shows_the_experiment(Page(done.stdout))


def test_a_full_factorial_without_effects(without_plots):
    page = Page(ph.report(fit("y ~ .", with_response(factorial("ABC")), degree=2, draws=50)))
    [box] = page.texts("div[@class='undecided']")
    assert box.startswith("No clear sign of any effect.")
    assert "experiment=True" in box
    assert page.answers["What can the data not tell apart?"].startswith("No two")
