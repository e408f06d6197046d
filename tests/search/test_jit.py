"""The disk cache and the check on Numba, tried on the smallest entry point in new processes."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

import pymc_heredity as ph
from pymc_heredity.search.runtime.stale import remove_stale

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
    assert not compiles(package)


@pytest.mark.slow
def test_a_new_version_removes_the_cache_of_the_old(package):
    assert compiles(package)
    old = set(package.rglob("*.nb?"))
    with (package / "search" / "keys.py").open("a") as file:
        file.write("# A new version.\n")
    assert compiles(package)
    assert old
    assert not old & set(package.rglob("*.nb?"))


def leave(folder, name, days):
    folder.mkdir(exist_ok=True)
    (path := folder / name).touch()
    os.utime(path, (time.time() - days * 24 * 3600,) * 2)
    return path


NEW, OLD = "a" * 12, "0123456789ab"


def test_only_our_stale_files_are_removed(tmp_path):
    folder = tmp_path / "__pycache__"
    kept = [f"loop._advance_Gaussian{NEW}-9.py311.nbi", "mine.f-3.py312.nbi", "a.cpython-312.pyc"]
    for name in [*kept, f"loop._advance_Gaussian{OLD}-9.py312.1.nbc", f"a.B.f_{OLD}-9.py313t.nbi"]:
        leave(folder, name, days=0)
    # What cannot be deleted, and what is not there, are passed over.
    (folder / (stuck := f"a.f_{OLD}-1.py312.nbi")).mkdir()
    (folder / (gone := f"a.f_{OLD}-2.py312.nbi")).symlink_to("nothing")
    remove_stale(folder, NEW)
    remove_stale(tmp_path / "missing", NEW)
    assert {path.name for path in folder.iterdir()} == {*kept, stuck, gone}


def test_a_shared_cache_keeps_each_version_that_is_in_use(tmp_path):
    new, old, unused = (leave(tmp_path, f"a.f_{x}-1.py312.nbi", 30) for x in (NEW, OLD, "b" * 12))
    os.utime(old)
    remove_stale(tmp_path, NEW)
    remove_stale(tmp_path, OLD)
    assert (new.exists(), old.exists(), unused.exists()) == (True, True, False)


CALLS = """
import gc, numba
from pymc_heredity.search.runtime import internals, jit
{change}
inner = jit.compiled(lambda x, y: x * y)
middle = jit.compiled(lambda x: inner(x, 2) + inner(x, 3))
ours = numba.njit(**internals.OPTIONS)(lambda x: middle(x))
theirs = numba.njit(lambda x: middle(x))
print(ours(1), theirs(2), len(inner.signatures), gc.isenabled())
print(*(type(f.overloads[f.signatures[0]].library).__name__ for f in (inner, theirs)))
"""


@pytest.mark.parametrize(
    ("change", "library"),
    [("", "_Inner"), ("internals._Whole._optimize_final_module = None", "JITCodeLibrary")],
    ids=["lean", "on other internals"],
)
def test_inner_functions_are_compiled_once_and_other_code_as_ever(package, change, library):
    done = run(package, CALLS.format(change=change))
    assert done.stdout.split() == ["5", "10", "1", "True", library, "JITCodeLibrary"], done.stderr


@pytest.mark.slow
def test_cached_code_loads_without_the_compilers_modules(package):
    script = SCRIPT + "import sys; print('numba.np.linalg' in sys.modules)"
    assert [run(package, script).stdout.split()[-1] for _ in range(2)] == ["True", "False"]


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
