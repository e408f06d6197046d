"""The disk cache, tried on a copy of the smallest entry point in new processes."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pymc_heredity as ph

SCRIPT = """
import numpy as np
from pymc_heredity.search.jit import announcing_compilation
from pymc_heredity.search.scored import first_equal
with announcing_compilation(True):
    print(first_equal(np.array([7, 8, 7], dtype=np.uint64)))
"""


@pytest.fixture
def package(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(Path(ph.__file__).parent, tmp_path / "pymc_heredity", ignore=ignored)


def compiles(package, **variables):
    env = {k: v for k, v in os.environ.items() if not k.startswith("NUMBA")} | variables
    done = subprocess.run(
        [sys.executable, "-W", "error", "-c", SCRIPT],
        cwd=package.parent,
        env=env,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.stdout.strip() == "[0 1 0]", done.stderr
    return "Compiling" in done.stderr


def test_the_cache_is_reused_until_a_source_changes_or_it_is_damaged(package):
    assert compiles(package)
    assert not compiles(package)
    for index in package.rglob("*.nbi"):
        index.write_bytes(b"")
    assert compiles(package)
    with (package / "search" / "vectors.py").open("a") as file:
        file.write("# A change in another file.\n")
    assert compiles(package)
    assert not compiles(package)


def test_it_runs_where_no_cache_can_be_written(package):
    # A file in a folder's place stops even root.
    blocked = package / "search" / "__pycache__"
    blocked.touch()
    for _ in range(2):
        assert compiles(package, HOME=str(blocked), XDG_CACHE_HOME=str(blocked))
