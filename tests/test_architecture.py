"""What the import contracts and the lint rules in pyproject.toml cannot say."""

import ast
import re
from pathlib import Path

import pytest

import pymc_heredity as ph
from pymc_heredity.families import FAMILIES, family_of

PACKAGE = Path(ph.__file__).parent
SOURCES = {p.relative_to(PACKAGE).as_posix(): p.read_text("utf-8") for p in PACKAGE.rglob("*.py")}
WORDS = {*FAMILIES, *(link for name in FAMILIES for link in family_of(name).links)}
# These also name the indicators, and a function in formulas.
WORDS -= {"gamma", "log"}


def switches_on_the_family(source):
    """Find tests against a family's name, link or class, and tables keyed by them."""

    def names_one(node):
        if isinstance(node, ast.Attribute) and node.attr in ("name", "link"):
            return ast.unparse(node.value).endswith("family")
        return isinstance(node, ast.Constant) and node.value in WORDS

    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Compare() | ast.Match():
                parts = list(ast.walk(node))
            case ast.Dict(keys):
                parts = keys
            case ast.Subscript(_, key):
                parts = [key]
            case ast.ImportFrom(str(module)) if module.rpartition(".families.")[2] in FAMILIES:
                yield node.lineno
                continue
            case _:
                continue
        if any(map(names_one, parts)):
            yield node.lineno


@pytest.mark.parametrize(
    "source",
    [
        "design.family.name == other",
        "link in ('logit', 'probit')",
        "{'poisson': 1}",
        "table[family.link]",
        "from pymc_heredity.families.poisson import Poisson",
    ],
)
def test_a_switch_on_the_family_would_be_found(source):
    assert list(switches_on_the_family(source)) == [1]


def test_only_the_families_know_which_family_is_which():
    outside = {name: text for name, text in SOURCES.items() if not name.startswith("families/")}
    assert not [(name, n) for name, text in outside.items() for n in switches_on_the_family(text)]


def test_two_modules_lean_on_the_internals_of_numba():
    # The events that announce compilation are a documented interface.
    private = r"_nrt|llvmlite|numba\.cpython|numba\.core(?! import event)|\bintrinsic,"
    found = [name for name, text in SOURCES.items() if re.search(private, text)]
    assert sorted(found) == ["search/runtime/internals.py", "search/runtime/lanes.py"]
