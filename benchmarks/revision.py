"""The checkout against an earlier commit, side by side: seeded results, and speed.

Each side runs in processes of its own, with a cache of its own, and the two take turns.
"""

import argparse
import io
import os
import pickle
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import pymc_heredity as ph

ROOT = Path(__file__).parents[1]
sys.path.append(str(ROOT / "tests" / "release"))
fit = partial(ph.fit, random_seed=1, progressbar=False)


def analyses() -> dict[str, Callable[[], Any]]:
    """Give a run of each kind, and of the paths that those are too small to reach."""
    from kinds import KINDS, table

    ozone, many = ph.datasets.ozone(), table(200, 44)
    surface = " + ".join(["a", "b", *(f"x{j}" for j in range(44))])
    separated = table().assign(event=lambda d: d.a > 0.2, visits=lambda d: d.visits * (d.f != "u"))
    return {name: partial(run, draws=300, tune=200, chains=2) for name, run in KINDS.items()} | {
        "ozone": partial(fit, "ozone ~ .", ozone, degree=2),
        "diffuse": partial(fit, "ozone ~ .", ozone, degree=2, prior=ph.EPP(), thin=30),
        "over the table's cap": partial(fit, "ozone ~ (. - vh)^2", ozone, method="exact"),
        "few rows": partial(fit, "y ~ a + b + c", table()[:8], degree=2, method="mcmc"),
        "drawn terms, logit": partial(
            fit, f"event ~ {surface}", many, degree=2, family="bernoulli", draws=200
        ),
        "separated logit": partial(fit, "event ~ a*b + f", separated, family="bernoulli"),
        "zero counts": partial(fit, "visits ~ a*f", separated, family="negativebinomial"),
        "crossed": partial(fit, "y ~ a*b + (1 | site) + (1 | f)", table(), draws=300),
    }


def record_results() -> dict[str, dict[str, Any]]:
    """Give every stored array of each analysis, and the answers that are read from it."""
    from kinds import answers

    found = {}
    for name, run in analyses().items():
        idata = run()
        found[name] = {
            f"{group}/{variable}": array.values
            for group in ("posterior", "heredity")
            for variable, array in idata[group].data_vars.items()
        }
        found[name] |= {key: np.array(x["values"]) for key, x in answers(idata).items()}
        found[name]["diagnosis"] = ph.diagnose(idata).terms[["probability", "mcse"]].to_numpy()
        found[name]["sensitivity"] = ph.sensitivity(idata, check=False).inclusion.to_numpy()
        if "beta" in idata["posterior"]:
            found[name]["best"] = ph.coefficients(idata, using="best").to_numpy()
        found[name]["spec"], found[name]["summary"] = (
            idata["heredity"].attrs["spec"],
            repr(ph.summary(idata)),
        )
    return found


def record_seconds() -> dict[str, float]:
    """Time whole calls of `fit` on one core. With an empty cache, the first ones compile."""
    from kinds import table

    ozone, rows = ph.datasets.ozone(), table(1000)
    walk = partial(fit, "ozone ~ .", ozone, degree=2, chains=2, tune=0, cores=1)
    glm = partial(fit, data=rows, degree=3, cores=1, draws=300)
    small = partial(fit, data=table(), draws=100, method="mcmc")
    calls = {
        "first fit": partial(fit, "ozone ~ .", ozone, degree=2),
        "first enumeration": partial(fit, "y ~ a*b", table()),
        "first logit": partial(small, "event ~ a*b", family="bernoulli"),
        "first count": partial(small, "claims ~ a*b", family="negativebinomial"),
        "first probit": partial(small, "event ~ a*b", family="bernoulli", link="probit"),
        "jumps, HOP(1,ch)": partial(walk, thin=4000),
        "jumps, EPP": partial(walk, thin=200, prior=ph.EPP()),
        "enumeration": partial(fit, "ozone ~ .^2", ozone, method="exact", cores=1),
        "logit": partial(glm, "event ~ a + b + c + o", family="bernoulli"),
        "negative binomial": partial(glm, "claims ~ a + b + c + o", family="negativebinomial"),
        "probit": partial(glm, "event ~ a + b + c + o", family="bernoulli", link="probit"),
        "mixed": partial(glm, "y ~ a + b + c + (1 | site)"),
    }
    seconds = {}
    for name, call in calls.items():
        start = time.perf_counter()
        call()
        seconds[name] = time.perf_counter() - start
    return seconds


def in_process(record: str, checkout: Path, *, cold: bool) -> Any:
    """Call one of the `record_` functions with the package of a checkout."""
    with tempfile.TemporaryDirectory() as scratch:
        cache = {"NUMBA_CACHE_DIR": scratch} if cold else {}
        env, out = os.environ | {"PYTHONPATH": str(checkout)} | cache, Path(scratch) / "out"
        subprocess.run([sys.executable, __file__, record, str(out)], env=env, check=True)
        return pickle.loads(out.read_bytes())


def difference(old: Any, new: Any) -> float:
    """Give the largest difference, relative for numbers above one."""
    if isinstance(old, str) or np.shape(old) != np.shape(new):
        return 0.0 if np.array_equal(old, new) else np.inf
    old, new = (np.nan_to_num(x.astype(float), nan=-1e300) for x in (old, new))
    return float((abs(new - old) / np.maximum(abs(old), 1)).max(initial=0))


def results(earlier: Path) -> None:
    """Print the largest difference of a number in each analysis, and all that differs by 1e-9."""
    old, new = (in_process("record_results", path, cold=False) for path in (earlier, ROOT))
    for name in old:
        gaps = {key: difference(value, new[name].get(key)) for key, value in old[name].items()}
        largest = max(gaps[key] for key, value in old[name].items() if not isinstance(value, str))
        print(f"{name:22} {largest:.1e}", *(key for key in gaps if gaps[key] > 1e-9))


def speed(earlier: Path, rounds: int = 3) -> None:
    """Print the median seconds of each side, and their ratio."""
    pairs = [
        [in_process("record_seconds", path, cold=True) for path in (earlier, ROOT)]
        for _ in range(rounds)
    ]
    for name in pairs[0][0]:
        old, new = (statistics.median(pair[side][name] for pair in pairs) for side in (0, 1))
        print(f"{name:20} {old:6.2f} s then, {new:6.2f} s now: ratio {new / old:.2f}")


@contextmanager
def exported(commit: str) -> Iterator[Path]:
    """Give a temporary folder with a commit's files."""
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        yield Path(folder)


def main() -> None:
    """Export the commit, and compare."""
    checks = {"results": results, "speed": speed}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=checks)
    parser.add_argument("commit")
    arguments = parser.parse_args()
    with exported(arguments.commit) as earlier:
        checks[arguments.check](earlier)


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1].startswith("record_"):
        warnings.simplefilter("ignore")
        Path(sys.argv[2]).write_bytes(pickle.dumps(globals()[sys.argv[1]]()))
    else:
        main()
