import pytest

import pymc_heredity as ph
from pymc_heredity.cli.values import read_prior, read_terms
from pymc_heredity.priors.coefficient import CoefficientPrior
from pymc_heredity.priors.model import ModelPrior
from tests.helpers import COEF_PRIORS, CUSTOM_PRIORS, PRIORS


def test_a_prior_reads_back_as_it_prints():
    for prior in [*PRIORS.values(), *CUSTOM_PRIORS.values()]:
        for text in (str(prior), repr(prior), f"ph.{prior!r}"):
            assert read_prior("--prior", text, ModelPrior) == prior
    for prior in COEF_PRIORS:
        assert read_prior("--coef-prior", repr(prior), CoefficientPrior) == prior
    assert read_prior("--prior", " hop ", ModelPrior) == ph.HOP()
    assert read_prior("--prior", "HIP(parent_penalty=false)", ModelPrior) == ph.HIP()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("HOPP", "Did you mean 'HOP'"),
        ("Intrinsic", "has no prior"),
        ("HOP(-1)", "a must be"),
        ("HOP(1,cj)", "b must be"),
        ("HOP(1", r"like 'HOP\(a=1, b=ch\)'"),
        ("HOP(1,2,3)", "Cannot read"),
        ("HOP(**{'a': 1})", "Cannot read"),
        ("HOP({{1: 1}: 1})", "Cannot read"),
        ("HOP(open('made', 'w'))", "Cannot read"),
        ("HOP().logp(1)", "Cannot read"),
        pytest.param("HOP" + "(" * 900 + ")" * 900, "Cannot read", id="nested"),
    ],
)
def test_what_is_not_a_prior(text, message, folder):
    with pytest.raises(ph.HeredityError, match=message):
        read_prior("--prior", text, ModelPrior)
    assert not (folder / "made").exists()


def test_terms_are_split_at_plain_commas():
    found = read_terms(["a, a:b", "`size, cm`^2,mass (g, dry),"])
    assert found == ["a", "a:b", "`size, cm`^2", "mass (g, dry)"]
