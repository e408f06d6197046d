import json
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

import pymc_heredity as ph
from pymc_heredity.answers import indecision
from pymc_heredity.checks.diagnostics import posterior_of
from pymc_heredity.cli.formats import as_json
from pymc_heredity.results import store
from pymc_heredity.results.posterior import Posterior
from tests.designs import confounded, factorial, plackett_burman, with_response
from tests.helpers import fit, simulated

pytestmark = pytest.mark.filterwarnings("ignore:Aliased")


def analysed(data, **options):
    return fit("y ~ .", data, **{"degree": 2, "draws": 50} | options)


def test_two_aliases_are_rivals():
    idata = analysed(confounded(), heredity="weak", base=["A", "B", "C", "D"])
    found = ph.summary(idata)
    rivals = found.undecided.rivals
    assert set(rivals["terms"]) == {("A:B",), ("C:D",)}
    np.testing.assert_allclose(rivals["probability"], 0.5, atol=0.01)
    assert list(found.aliases["terms"]) == [("A:B", "C:D")]
    for text in (repr(found), found._repr_html_()):
        assert text.index("cannot decide") < text.index("ph.follow_up") < text.index("Best models")
        assert "A:B, C:D" in text.partition("Aliased terms")[2].replace("C:D, A:B", "A:B, C:D")
        assert "experiment=True" not in text
    assert max(map(len, repr(found).splitlines())) <= 88


def test_rivals_from_draws_without_bayes_factors():
    run = store.read(analysed(confounded(), heredity="weak", method="mcmc", draws=500))
    found = indecision.indecision(Posterior(replace(run, table=None, log_bayes_factor=None)))
    assert set(found.rivals["terms"][:2]) == {("A", "C", "A:B"), ("A", "C", "C:D")}


def test_the_json_has_the_rivals_and_what_they_agree_on():
    found = json.loads(as_json(analysed(confounded(), heredity="weak"), []))
    assert found["aliases"][0]["terms"] == ["A:B", "C:D"]
    assert found["undecided"]["agreed"] == ["A", "C"]
    rivals = {tuple(x["terms"]) for x in found["undecided"]["rivals"]}
    assert rivals == {("A", "C", "A:B"), ("A", "C", "C:D")}


def test_explanations_by_brute_force(monkeypatch):
    idata = analysed(with_response(plackett_burman("ABCD"), "A + B + A*B"), prior=ph.EPP())
    table = ph.top_models(idata, 1000)
    scores = dict(zip(table["terms"], table["log_bayes_factor"], strict=True))
    expected = Counter()
    for terms, probability in zip(table["terms"], table["probability"], strict=True):
        within = {x: score for x, score in scores.items() if set(x) <= set(terms)}
        close = [x for x in within if within[x] >= max(within.values()) - np.log(3)]
        expected[min(close, key=lambda x: (len(x), -within[x]))] += probability
    assert len(expected) > 2
    posterior = posterior_of(idata)
    for leading, error in [(500, 1e-9), (5, 0.01)]:
        monkeypatch.setattr(indecision, "_LEADING", leading)
        models, probability = indecision.explanations(posterior)
        labels = map(posterior.run.space.labels, models.toarray())
        found = Counter(dict(zip(labels, probability, strict=True)))
        assert max(abs(found[x] - expected[x]) for x in {*found, *expected}) < error


@pytest.mark.parametrize("heredity", ["strong", "weak"])
def test_idle_terms_make_no_rivals(heredity):
    data = with_response(factorial("ABCDE"), "3*A + 3*B")
    # Whatever is left has no part along any other term.
    columns = ph.Design("y ~ .", data, degree=2).X[:, 2:]
    data["y"] -= columns @ np.linalg.lstsq(columns, data.y, rcond=None)[0]
    found = ph.summary(analysed(data, heredity=heredity, prior=ph.EPP(), coef_prior=ph.GPrior(4)))
    assert found.models["probability"].iloc[0] < 0.2
    assert found.undecided is None
    assert "follow_up" not in repr(found)


def test_either_parent_makes_the_same_explanation():
    data = with_response(factorial("ABCD"), "4*A*B").drop(columns=["C", "D"])
    found = ph.summary(analysed(data, heredity="weak"))
    assert found.terms["probability"][["A", "B"]].between(0.25, 0.75).all()
    assert found.undecided is None


def test_no_sign_of_an_effect():
    data = with_response(plackett_burman("ABCD"), "0", 1)
    found = ph.summary(analysed(data))
    assert found.models["terms"].iloc[0] == ()
    assert not found.undecided.has_signal
    for words in ("No clear sign", "12 runs can reveal only large", "experiment=True", "follow_up"):
        assert words in " ".join(repr(found).split())
    [advice] = ph.summary(analysed(data, experiment=True)).undecided.advice
    assert "follow_up" in advice


def test_observational_tables_are_left_alone(ozone_fit):
    for found in map(ph.summary, [ozone_fit, analysed(simulated(60, signal=0))]):
        assert found.undecided is None
        assert found.aliases.empty
