"""How often `optimum`'s 90% intervals cover the truth, on simulated response surfaces."""

import argparse
import itertools
import time
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import optimize, stats

import pymc_heredity as ph

warnings.simplefilter("ignore", ph.HeredityWarning)

DESIGNS = [
    *(("rotatable", k) for k in (2, 3, 4)),
    *(("face-centred", k) for k in (2, 3, 4)),
    *(("Box-Behnken", k) for k in (3, 4)),
    *(("three-level", k) for k in (2, 3)),
]
SHAPES = ["interior", "boundary", "saddle"]
# Against curvatures of 1 to 3.
NOISES = [0.1, 0.4, 1.0]


def runs(design: str, k: int) -> np.ndarray:
    """Give a design in coded units, with three centre runs."""
    corners, axes = np.array(list(itertools.product([-1.0, 1.0], repeat=k))), np.eye(k)
    grid = np.array(list(itertools.product([-1.0, 0.0, 1.0], repeat=k)))
    reach = len(corners) ** 0.25 if design == "rotatable" else 1
    points = {
        "Box-Behnken": grid[abs(grid).sum(axis=1) == 2],
        "three-level": grid[grid.any(axis=1)],
    }
    composite = np.vstack([corners, reach * axes, -reach * axes])
    return np.vstack([points.get(design, composite), np.zeros((3, k))])


def surface(shape: str, k: int, rng: np.random.Generator) -> tuple[Callable, int]:
    """Give a quadratic in the first few factors, and their number. Half the time one is inert."""
    active = k - int(rng.random() < 0.5)
    turn = stats.ortho_group.rvs(active, random_state=rng) if active > 1 else np.eye(1)
    curvatures, center = rng.uniform(1, 3, active), rng.uniform(-0.6, 0.6, active)
    if shape == "boundary":
        center[0] = rng.choice([-1, 1]) * rng.uniform(1.5, 2.5)
    if shape == "saddle":
        curvatures[0] *= -1
    matrix = turn * curvatures @ turn.T

    def mean(x: np.ndarray) -> np.ndarray:
        return 50 - ((x[..., :active] - center) @ matrix * (x[..., :active] - center)).sum(axis=-1)

    return mean, active


def true_optimum(
    mean: Callable, x: np.ndarray, design: str, rng: np.random.Generator
) -> np.ndarray:
    """Search the cube, or a rotatable design's ball, without the package."""
    edge, square = x.max(), (x**2).sum(axis=1).max() if design == "rotatable" else np.inf
    ball = [{"type": "ineq", "fun": lambda at: square - at @ at}] * int(square < np.inf)
    tried = rng.uniform(-1.5 * edge, 1.5 * edge, (5000, x.shape[1])).clip(-edge, edge)
    tried *= np.minimum(np.sqrt(square / (tried**2).sum(axis=1, keepdims=True)), 1)
    options = {"method": "SLSQP", "bounds": [(-edge, edge)] * x.shape[1], "constraints": ball}
    found = [
        optimize.minimize(lambda at: -mean(at), start, tol=1e-12, **options)
        for start in tried[np.argsort(-mean(tried))[:100:10]]
    ]
    return min(found, key=lambda result: result.fun).x


def one(design: str, k: int, shape: str, noise: float, seed: int) -> dict[str, object]:
    """Simulate and analyse one experiment."""
    rng, x = np.random.default_rng(seed), runs(design, k)
    mean, active = surface(shape, k, rng)
    data = pd.DataFrame(x, columns=list("abcd")[:k])
    data["y"] = mean(x) + noise * rng.normal(size=len(x))
    idata = ph.fit("y ~ .", data, experiment=True, cores=1, random_seed=seed, progressbar=False)
    start = time.process_time()
    found = ph.optimum(idata)
    seconds, table = time.process_time() - start, found.settings
    truth = true_optimum(mean, x, design, rng)
    covers = ((table.lower - 1e-6 <= truth) & (truth <= table.upper + 1e-6))[:active]
    there = mean(table.best.to_numpy())
    return {
        "design": design,
        "factors": k,
        "shape": shape,
        "noise": noise,
        "each": covers.mean(),
        "all": covers.all(),
        "response": found.response.lower <= there <= found.response.upper,
        "width": ((table.upper - table.lower) / np.ptp(x))[:active].mean(),
        "inert named": (~table.matters[active:]).mean(),
        "loss": mean(truth) - there,
        "seconds": seconds,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=4, help="of each of the 90 cases")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    cases = itertools.product(range(arguments.repeats), DESIGNS, SHAPES, NOISES)
    results = pd.DataFrame(
        one(*design, shape, noise, 100_000 * arguments.seed + number)
        for number, (_, design, shape, noise) in enumerate(cases)
    )
    print(
        f"{len(results)} data sets. Coverage of each active coordinate, of all at once, and of the "
        "mean response\nat the chosen settings; width as a share of the range; loss in the mean."
    )
    measures = list(results.columns[4:])
    for by in (np.repeat("overall", len(results)), *results.columns[:4]):
        print(results.groupby(by)[measures].mean().round(3).to_string(), end="\n\n")
