"""The two promises to users. The files in saved/ were written by releases: never remake them."""

import json
from pathlib import Path

import arviz as az
import numpy as np
import pytest

import pymc_heredity as ph
from tests.release import interface
from tests.release.kinds import KINDS, LATER_KINDS, answers

SAVED = Path(__file__).parent / "saved"
POSITIONAL = "POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD"


def released(name):
    return [json.loads(path.read_text()) for path in sorted(SAVED.glob(f"{name}_*.json"))]


def breaks(old, new):
    """List the ways in which a call that suited the `old` parameters could fail or change."""
    now = {name: (kind, default) for name, kind, default in new}
    was, stays = ([name for name, kind, _ in side if kind in POSITIONAL] for side in (old, new))
    found = ["the order"] * (stays[: len(was)] != was)
    for name, _, default in old:
        if name not in now or default not in (None, now[name][1]):
            found.append(name)
    added = set(now) - {name for name, *_ in old}
    return found + [x for x in added if now[x][1] is None and not now[x][0].startswith("VAR")]


def test_the_comparison_of_signatures_sees_each_kind_of_break():
    a, b = ["a", POSITIONAL[1], None], ["b", POSITIONAL[1], "1"]
    assert breaks([a, b], [a, b, ["c", "KEYWORD_ONLY", "0"]]) == []
    assert breaks([a, b], [b, a]) == ["the order"]
    assert breaks([a, b], [a, ["b", "KEYWORD_ONLY", "1"]]) == ["the order"]
    assert breaks([a, b], [a, ["b", POSITIONAL[1], "2"]]) == ["b"]
    assert breaks([a], [a, ["c", "KEYWORD_ONLY", None]]) == ["c"]
    assert "b" in breaks([a, b], [a])


@pytest.mark.parametrize("signatures", released("signatures"))
def test_every_released_call_still_works(signatures):
    now = interface.signatures()
    assert set(signatures) <= set(now)
    assert not {k: x for k, old in signatures.items() if old and (x := breaks(old, now[k]))}


@pytest.mark.parametrize("flags", released("flags"))
def test_every_released_flag_is_still_read_alike(flags):
    now = interface.flags()
    for command, arguments in flags.items():
        assert {flag: now[command].get(flag) for flag in arguments} == arguments


@pytest.mark.filterwarnings("ignore:The run under .* does not cover")
@pytest.mark.parametrize(
    ("version", "kind"), [(1, x) for x in KINDS] + [(2, x) for x in LATER_KINDS]
)
def test_a_released_result_of_each_kind_opens_whole(version, kind):
    idata = az.from_netcdf(SAVED / f"format{version}_{kind}.nc")
    assert idata["heredity"].attrs["format_version"] == version
    expected = json.loads((SAVED / f"format{version}_answers.json").read_text())[kind]
    found = answers(idata)
    assert found.keys() == expected.keys()
    for name, table in expected.items():
        assert found[name]["index"] == table["index"]
        np.testing.assert_allclose(found[name]["values"], table["values"], rtol=1e-7, atol=1e-9)
    assert ph.summary(idata).verdict
