"""False interactions, power and warnings on simulated tables that are curved, skewed or noisy.

No truth has an interaction until one is added. Each kind is a function below.
"""

import argparse
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import pymc_heredity as ph
from pymc_heredity.checks.adequacy import warn_if_unsuitable
from pymc_heredity.results import store
from pymc_heredity.results.posterior import Posterior
from pymc_heredity.sampling.workers import single_threaded_blas

Rng = np.random.Generator
Sample = tuple[np.ndarray, np.ndarray]


def correlated(rng: Rng, n: int, rho: float = 0.5) -> np.ndarray:
    """Draw six standard normal predictors with equal correlations."""
    return np.sqrt(1 - rho) * rng.normal(size=(n, 6)) + np.sqrt(rho) * rng.normal(size=(n, 1))


def clean(rng: Rng, n: int) -> Sample:
    """Lines, and equal normal noise."""
    x = correlated(rng, n)
    return x, x[:, :3].sum(axis=1) + rng.normal(size=n)


def outliers(rng: Rng, n: int) -> Sample:
    """Skewed predictors, and gross errors in 2% of the responses."""
    x = np.exp(0.6 * correlated(rng, n))
    return x, 2 * x[:, :3].sum(axis=1) + rng.normal(size=n) * np.where(rng.random(n) < 0.02, 15, 1)


def fanning(rng: Rng, n: int) -> Sample:
    """Noise in proportion to the mean."""
    x = np.exp(0.6 * correlated(rng, n))
    return x, x[:, :3].sum(axis=1) * (1 + 0.25 * rng.normal(size=n))


def curved(rng: Rng, n: int) -> Sample:
    """Diminishing returns."""
    x = np.exp(0.8 * correlated(rng, n))
    return x, np.log(x[:, :3]).sum(axis=1) + 0.5 * rng.normal(size=n)


def hinged(rng: Rng, n: int) -> Sample:
    """A threshold and a plateau."""
    x = correlated(rng, n, 0.6)
    mean = 2 * np.maximum(x[:, 0] - 0.5, 0) + np.tanh(2 * x[:, 1]) + x[:, 2]
    return x, mean + 0.5 * rng.normal(size=n)


def skewed(rng: Rng, n: int) -> Sample:
    """Lognormal errors, and saturation in predictors that are strongly correlated."""
    x = np.exp(0.7 * correlated(rng, n, 0.8))
    mean = 4 * x[:, 0] / (1 + x[:, 0]) + np.sqrt(x[:, 1]) + 0.5 * x[:, 2]
    return x, mean + 0.4 * rng.lognormal(0, 0.8, n)


def waved(rng: Rng, n: int) -> Sample:
    """A wave and a step in bounded predictors, with t errors of three degrees of freedom."""
    x = special.ndtr(correlated(rng, n, 0.7))
    mean = np.sin(7 * x[:, 0]) + 1.5 * (x[:, 1] > 0.7) + 2 * x[:, 2]
    return x, mean + 0.4 * rng.standard_t(3, n)


def bow_tied(rng: Rng, n: int) -> Sample:
    """Noise that grows at both ends of two predictors, whatever the mean is."""
    x = correlated(rng, n)
    return x, x[:, :3].sum(axis=1) + (0.3 + 0.4 * (x[:, :2] ** 2).sum(axis=1)) * rng.normal(size=n)


def mistyped(rng: Rng, n: int) -> Sample:
    """A predictor is ten times too big in 1% of the rows, and the response in another 1%."""
    x = 5 + correlated(rng, n)
    y = x[:, :3].sum(axis=1) + rng.normal(size=n)
    slips = np.flatnonzero(rng.random(n) < 0.01)
    x[slips, rng.integers(3, size=len(slips))] *= 10
    return x, y * np.where(rng.random(n) < 0.01, 10, 1)


def counted(rng: Rng, n: int) -> Sample:
    """Counts whose mean adds convex effects of predictors that are often zero."""
    x = np.maximum(correlated(rng, n, 0.6) + 0.4, 0)
    return x, rng.poisson(1 + np.exp(x[:, 0]) + x[:, 1] ** 3 + 3 * x[:, 2]).astype(float)


def rated(rng: Rng, n: int) -> Sample:
    """Ratings from 1 to 7 with uneven effects, and a small class with four times the noise."""
    x = np.clip(np.round(4 + 1.5 * correlated(rng, n, 0.6)), 1, 7)
    x[:, 2] = x[:, 2] > 5
    effects = np.array([0, 0, 0.2, 0.3, 1.5, 1.8, 2, 4])[x[:, :2].astype(int)]
    return x, effects.sum(axis=1) + x[:, 2] + (0.4 + 1.2 * x[:, 2]) * rng.laplace(size=n)


KINDS = {kind.__name__: kind for kind in (clean, outliers, fanning, curved, hinged)}
KINDS |= {kind.__name__: kind for kind in (skewed, waved, bow_tied, mistyped, counted, rated)}


def table(kind: str, n: int, seed: int, with_product: bool = False) -> pd.DataFrame:
    """Draw a table, perhaps with a product of x1 and x2 that is 3.5 standard errors of y's mean."""
    x, y = KINDS[kind](np.random.default_rng(seed), n)
    if with_product:
        product = (x[:, :2] - x[:, :2].mean(axis=0)).prod(axis=1)
        y = y + (product - product.mean()) / product.std() * 3.5 * y.std() / n**0.5
    return pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(6)]).assign(y=y)


def analyse(data: pd.DataFrame, flexible: bool) -> dict[str, Any]:
    """Fit, and note the interactions, any warning on the model, and the share of the checks."""
    options = {"degree": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.perf_counter()
        idata = ph.fit("y ~ .", data, flexible=flexible, **options)
        seconds = time.perf_counter() - start
        warned = any("does not suit the data" in str(x.message) for x in caught)
        (posterior := Posterior(store.read(idata))).inclusion()
        start = time.perf_counter()
        warn_if_unsuitable(posterior)
        checks = time.perf_counter() - start
    found = dict(zip(posterior.run.labels, posterior.inclusion().probability, strict=True))
    highest = max(p for term, p in found.items() if ":" in term)
    times = {"seconds": seconds, "checks": checks}
    return {"highest": highest, "x1:x2": found["x1:x2"], "warned": warned, **times}


def cell(kind: str, n: int, seeds: range, flexible: bool, power: bool) -> dict[str, Any]:
    """Give the rates over some data sets."""
    null = pd.DataFrame(analyse(table(kind, n, seed), flexible) for seed in seeds)
    sure = null["highest"] > 0.95
    found = {
        "> 0.5": (null["highest"] > 0.5).mean(),
        "> 0.95": sure.mean(),
        "warned": null["warned"].mean(),
        "of > 0.95": f"{null['warned'][sure].sum()}/{sure.sum()}",
        "seconds": null["seconds"].median(),
        "checks add": null["checks"].sum() / (null["seconds"] - null["checks"]).sum(),
    }
    if power:
        added = (analyse(table(kind, n, seed, True), flexible) for seed in seeds)
        found["power"] = np.mean([x["x1:x2"] > 0.5 for x in added])
    return found


def main() -> None:
    """Print each cell as it comes."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--rows", nargs="+", type=int, default=[300, 2000])
    parser.add_argument("--fits", nargs="+", default=["plain", "flexible"])
    parser.add_argument("--sets", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.sets)
    with single_threaded_blas():
        analyse(table("curved", 300, 0), True)  # Compile.
        for kind in arguments.kinds:
            for n in arguments.rows:
                for fit in arguments.fits:
                    flexible = fit == "flexible"
                    found = cell(kind, n, seeds, flexible, flexible or kind == "clean")
                    figures = (
                        f"{k} {x if isinstance(x, str) else f'{x:.2f}'}" for k, x in found.items()
                    )
                    print(f"{kind:10} {n:5} {fit:9}", *figures, sep="  ", flush=True)


if __name__ == "__main__":
    main()
