"""Mixed and probit fits beside those of an earlier commit: seconds, and effective draws a second.

Each side runs default fits on one core, in processes of its own, and the two take turns. Seconds
are CPU time. Effective draws are those of the worst parameter or indicator.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from revision import exported
from scipy import optimize, special

import pymc_heredity as ph
from pymc_heredity.results.monte_carlo import mixing

ROOT = Path(__file__).parents[1]
# An indicator that changes only a few times has no autocorrelation to speak of.
LEAST_SHARE = 0.01


def predictors(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Make six predictors with correlations of 0.3."""
    values = 0.55 * rng.normal(size=(n, 1)) + 0.835 * rng.normal(size=(n, 6))
    return pd.DataFrame(values, columns=list("abcdef"))


def mixed(groups: str, **options: Any) -> dict[str, Any]:
    """Give the arguments for 1,000 rows at 30 sites, seen by 12 raters."""
    rng = np.random.default_rng(0)
    data = predictors(1000, rng)
    data["site"], data["rater"] = rng.integers(0, 30, 1000), rng.integers(0, 12, 1000)
    slope = 0.5 + 0.3 * rng.normal(size=30)[data.site]
    effects = rng.normal(size=30)[data.site] + 0.4 * rng.normal(size=12)[data.rater]
    data["y"] = slope * data.a + 0.1 * data.b + effects + rng.normal(size=1000)
    return {"formula": f"y ~ a + b + c + {groups}", "data": data, **options}


def probit(terms: str, n: int, share: float, strength: float = 0.4) -> dict[str, Any]:
    """Give the arguments for `n` rows, of which about this share are events."""
    rng = np.random.default_rng(0)
    data = predictors(n, rng)
    eta = strength * data.a + 0.15 * data.b + 0.1 * data.a * data.b
    intercept = optimize.brentq(lambda x: special.ndtr(x + eta).mean() - share, -20, 20)
    data["y"] = (intercept + eta + rng.normal(size=n) > 0).astype(int)
    return {"formula": f"y ~ {terms}", "data": data, "family": "bernoulli", "link": "probit"}


CASES = {
    "mixed, intercepts": lambda: mixed("(1 | site)"),
    "mixed, slopes": lambda: mixed("(a | site)"),
    "mixed, crossed": lambda: mixed("(1 | site) + (1 | rater)"),
    "mixed, degree 3": lambda: mixed("(1 | site)", degree=3),
    "probit, 1% of 2,000": lambda: probit("a + b + c", 2000, 0.01),
    "probit, 1% of 5,000": lambda: probit("a*b*c", 5000, 0.01),
    "probit, 2% of 3,000": lambda: probit("(a + b + c + d + e + f)^2", 3000, 0.02),
    "probit, 2%, strong": lambda: probit("a*b + c + d", 4000, 0.02, strength=1.2),
    "probit, 10% of 1,000": lambda: probit("a*b*c", 1000, 0.1),
    "probit, 50% of 100": lambda: probit("a*b*c", 100, 0.5),
    "probit, 50% of 2,000": lambda: probit("a*b*c", 2000, 0.5),
    "probit, 40% of 500": lambda: probit("(a + b + c + d + e + f)^2", 500, 0.4),
}


def least_effective_draws(idata: Any) -> float:
    """Give the effective draws of the worst parameter, or indicator that is in some doubt."""
    posterior = idata["posterior"]
    shape = posterior["gamma"].shape[:2]
    names = [name for name in posterior.data_vars if name != "g"]
    series = np.dstack([posterior[name].values.reshape(*shape, -1) for name in names])
    usual = (series == np.median(series, axis=(0, 1))).mean(axis=(0, 1))
    return float(mixing(series[..., usual < 1 - LEAST_SHARE].astype(float)).ess.min())


def record(name: str, seed: int) -> list[float]:
    """Give a fit's seconds, effective draws and largest error of an inclusion probability."""
    options = CASES[name]() | {"cores": 1, "progressbar": False, "random_seed": seed}
    ph.fit(**options, draws=20, tune=20)
    start = time.process_time()
    idata = ph.fit(**options)
    seconds = time.process_time() - start
    return [seconds, least_effective_draws(idata), ph.inclusion(idata).mcse.max()]


def in_process(checkout: Path, name: str, seed: int) -> list[float]:
    """Call `record` with the package of a checkout."""
    command = [sys.executable, __file__, "record", name, str(seed)]
    env = os.environ | {"PYTHONPATH": str(checkout)}
    return json.loads(subprocess.check_output(command, env=env))


def compare(earlier: Path, names: list[str], seeds: int) -> None:
    """Print each side's means over the seeds, and the gains."""
    print(f"{'':22}{'seconds':>14}{'effective':>14}{'largest mcse':>16}   speed  effective/s")
    for name in names:
        pairs = [[in_process(at, name, seed) for at in (earlier, ROOT)] for seed in range(seeds)]
        seconds, draws, error = np.mean(pairs, axis=0).T
        speed = seconds[0] / seconds[1]
        print(
            f"{name:22}{seconds[0]:7.2f}{seconds[1]:7.2f}{draws[0]:7.0f}{draws[1]:7.0f}"
            f"{error[0]:8.4f}{error[1]:8.4f}{speed:7.1f}x{speed * draws[1] / draws[0]:12.1f}x",
            flush=True,
        )


def main() -> None:
    """Export the commit, and compare."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--only", default="", help="run the cases whose names have this text")
    parser.add_argument("--seeds", type=int, default=2)
    arguments = parser.parse_args()
    with exported(arguments.commit) as earlier:
        compare(earlier, [name for name in CASES if arguments.only in name], arguments.seeds)


if __name__ == "__main__":
    if sys.argv[1:2] == ["record"]:
        warnings.simplefilter("ignore")
        print(json.dumps(record(sys.argv[2], int(sys.argv[3]))))
    else:
        main()
