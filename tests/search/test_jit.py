"""The disk cache and the check on Numba, tried on the smallest entry point in new processes."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pymc_heredity as ph

SCRIPT = """
import numpy as np
from pymc_heredity.search.runtime.jit import announcing_compilation
from pymc_heredity.search.walk.scored import mass_by_term
from scipy import sparse
with announcing_compilation(True):
    print(mass_by_term(sparse.csr_array([[0, 1, 0]]), np.ones(1)).astype(int))
"""


@pytest.fixture
def package(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(Path(ph.__file__).parent, tmp_path / "pymc_heredity", ignore=ignored)


def run(package, script=SCRIPT, **variables):
    env = {k: v for k, v in os.environ.items() if not k.startswith("NUMBA")} | variables
    return subprocess.run(
        [sys.executable, "-W", "error", "-c", script],
        cwd=package.parent,
        env=env,
        capture_output=True,
        text=True,
        check=False,
    )


def compiles(package, **variables):
    done = run(package, **variables)
    assert done.stdout.strip() == "[0 1 0]", done.stderr
    return "Compiling" in done.stderr


@pytest.mark.slow
def test_the_cache_is_reused_until_a_source_changes_or_it_is_damaged(package):
    assert compiles(package)
    assert not compiles(package)
    for index in package.rglob("*.nbi"):
        index.write_bytes(b"")
    assert compiles(package)
    with (package / "search" / "runtime" / "vectors.py").open("a") as file:
        file.write("# A change in another file.\n")
    assert compiles(package)
    assert not compiles(package)


def test_it_runs_where_no_cache_can_be_written(package):
    # A file in a folder's place stops even root.
    for folder in ("runtime", "walk"):
        (blocked := package / "search" / folder / "__pycache__").touch()
    for _ in range(2):
        assert compiles(package, HOME=str(blocked), XDG_CACHE_HOME=str(blocked))


def test_a_new_family_recompiles_nothing_but_bounds_checking_does(package):
    assert compiles(package)
    (package / "families" / "new.py").write_text("# A family.\n")
    assert not compiles(package)
    assert compiles(package, NUMBA_BOUNDSCHECK="1")


OTHER_NUMBAS = {
    "counts references": "internals.OPTIONS['_nrt'] = True",
    "lacks the option": "internals.OPTIONS['_renamed_nrt'] = False",
    "lays tuples out anew": (
        "gep = cgutils.gep_inbounds\n"
        "internals.cgutils = SimpleNamespace(alloca_once_value=cgutils.alloca_once_value,"
        " gep_inbounds=lambda builder, x, _, field: gep(builder, x, 0, (field + 1) % 3))"
    ),
}


@pytest.mark.parametrize("change", OTHER_NUMBAS.values(), ids=list(OTHER_NUMBAS))
def test_a_numba_on_which_the_core_would_not_hold_is_refused(package, change):
    start = (
        "from types import SimpleNamespace\nfrom numba.core import cgutils\n"
        "from pymc_heredity.search.runtime import internals\n"
    )
    assert "The compiled core cannot run on Numba" in run(package, start + change + SCRIPT).stderr


def test_without_the_compiler_the_error_names_the_variable(package):
    assert "Unset NUMBA_DISABLE_JIT" in run(package, NUMBA_DISABLE_JIT="1").stderr
