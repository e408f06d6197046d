"""Start-up, wide and tall problems. Time and peak memory are each of a new process."""

import argparse
import compileall
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from revision import exported

import pymc_heredity as ph

EARLIER = "c79c265"
OZONE = "import pymc_heredity as ph; ph.fit('ozone ~ .', ph.datasets.ozone(), degree=2)"
WIDE = """
import numpy as np, pymc_heredity as ph
rng = np.random.default_rng(0)
X = rng.normal(size=(1000, 1500))
a, b, c, d, e = X.T[:5]
y = a + b + c + d + e + a * b + c * d + a * e + rng.normal(size=1000)
print(*ph.top_models(ph.fit(X, y, degree=2, random_seed=0), 1).terms[0])
"""
TALL = """
import sys, pymc_heredity as ph
best = ph.top_models(ph.fit("y ~ .", sys.argv[1], degree=2, random_seed=0), 1).iloc[0]
print(*best.terms, repr(float(best.log_bayes_factor)))
"""
WIDE_LOGIT = (
    WIDE.replace("1500", "446")
    .replace("+ rng.normal(size=1000)", "> rng.logistic(size=1000)")
    .replace("degree=2", "degree=2, family='bernoulli'")
)
# Linux reports a child's peak as at least its parent's, except here.
PEAK = "\nprint([x.split()[1] for x in open('/proc/self/status') if 'VmHWM' in x][0])"


def measure(script: str, *arguments: object, **variables: str) -> tuple[float, float, str]:
    """Give a script's seconds, its peak memory in GB, and what it printed."""
    start, command = (
        time.perf_counter(),
        [sys.executable, "-c", script + PEAK, *map(str, arguments)],
    )
    *printed, peak = subprocess.check_output(
        command, text=True, env=os.environ | variables
    ).splitlines()
    return time.perf_counter() - start, int(peak) / 2**20, " ".join(printed)


def startup() -> None:
    """Compare a default fit in a new process with that of an earlier commit. They take turns."""
    with exported(EARLIER) as earlier, tempfile.TemporaryDirectory() as caches:
        sides = []
        for path in (earlier, Path(ph.__file__).parents[1]):
            compileall.compile_dir(path / "pymc_heredity", quiet=1)
            cache = str(Path(caches) / path.name)
            sides.append({"PYTHONPATH": str(path), "PYTHONSAFEPATH": "1", "NUMBA_CACHE_DIR": cache})
        for label, repeats in [("First run ever", 1), ("A later one", 5)]:
            pairs = [[measure(OZONE, **side)[0] for side in sides] for _ in range(repeats)]
            then, now = np.median(pairs, axis=0)
            print(f"{label}: {then:.1f} s at {EARLIER}, {now:.1f} s now: ratio {now / then:.2f}")


def hidden() -> None:
    """Look for an interaction without main effects among 200 predictors."""
    paper = {"local": 0.5, "intermediate": 0.4, "global": 0.1}
    for label, jumps in [("Default jumps", None), ("The paper's jumps", paper)]:
        found = 0
        for seed in range(20):
            rng = np.random.default_rng(seed)
            X = rng.normal(size=(500, 200))
            y = X[:, 0] * X[:, 1] + rng.normal(size=500)
            idata = ph.fit(X, y, degree=2, jumps=jumps, random_seed=seed, progressbar=False)
            found += ph.top_models(idata, 1).terms[0] == ("x1", "x2", "x1:x2")
        print(f"{label}: the best model is x1, x2, x1:x2 in {found} of 20")


def wide() -> None:
    """Fit 1,500 predictors at degree 2."""
    measure(WIDE.replace("1500", "200"))  # Compile.
    print("{:.1f} s, {:.2f} GB: {}".format(*measure(WIDE)))


def logit() -> None:
    """Fit a logit of 100,127 terms, and one of a million rows from Parquet."""
    measure(WIDE_LOGIT.replace("446", "70"))  # Compile.
    print("Wide: {:.1f} s, {:.2f} GB: {}".format(*measure(WIDE_LOGIT)), flush=True)
    with tempfile.TemporaryDirectory() as folder:
        write_tall(path := Path(folder) / "tall.parquet", 10**6, is_binary=True)
        script = TALL.replace("degree=2", "degree=2, family='bernoulli'")
        print("Tall: {:.1f} s, {:.2f} GB: {}".format(*measure(script, path)))


def write_tall(path: Path, n_rows: int, is_binary: bool = False) -> None:
    """Write eight predictors and a response to Parquet."""
    rng, names = np.random.default_rng(0), [*"abcdefgh", "y"]
    with pq.ParquetWriter(path, pa.schema(dict.fromkeys(names, pa.float64()))) as writer:
        for _ in range(n_rows // 500_000):
            x = rng.normal(size=(9, 500_000))
            mean = x[0] + x[1] + 0.01 * x[0] * x[1] + 0.01 * x[2] ** 2
            x[8] = mean > rng.logistic(size=len(mean)) if is_binary else mean + x[8]
            writer.write_table(pa.table(list(x), names))


def tall() -> None:
    """Fit one and ten million rows from Parquet, and the ten on a Dask cluster."""
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    measure(OZONE)  # Compile.
    with tempfile.TemporaryDirectory() as folder:
        for n_rows in (10**6, 10**7):
            write_tall(path := Path(folder) / f"{n_rows}.parquet", n_rows)
            seconds, peak, printed = measure(TALL, path)
            print(f"{n_rows:,} rows: {seconds:.1f} s, {peak:.2f} GB: {printed}")
        local = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
        with LocalCluster(host="127.0.0.1", **local) as cluster, Client(cluster):
            start = time.perf_counter()
            idata = ph.fit("y ~ .", dd.read_parquet(path), degree=2, random_seed=0)
            seconds = time.perf_counter() - start
        difference = ph.top_models(idata, 1).log_bayes_factor[0] / float(printed.split()[-1]) - 1
        print(
            f"Dask: {seconds:.1f} s; relative difference in log Bayes factor {abs(difference):.1e}"
        )


if __name__ == "__main__":
    checks = {check.__name__: check for check in (startup, hidden, wide, tall, logit)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=checks)
    checks[parser.parse_args().check]()
