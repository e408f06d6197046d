"""Section 4.2: the total variation distance of each estimator from the exact posterior."""

from typing import Any

import numpy as np
import pandas as pd
from common import PRIORS, SMALL_TRUTH, new_parser, show, simulate, walk

import pymc_heredity as ph

N_MODELS = 38_619
ESTIMATORS = ("renormalized", "frequency")
# The paper does not name its prior here.
RUNS = [("HOP(1,ch)", "paper"), ("HIP(1,1)", "paper"), ("EPP", "paper"), ("HOP(1,ch)", "default")]


def posterior(idata: Any, estimator: str) -> dict[tuple[str, ...], float]:
    """Give the probability of every model that has any."""
    models = ph.top_models(idata, N_MODELS, estimator=estimator)
    return dict(zip(models["terms"], models["probability"], strict=True))


def distance(estimate: dict[Any, float], exact: dict[Any, float]) -> float:
    """Give half the sum of the absolute differences, which is the sum of the excesses."""
    return sum(max(value - exact.get(model, 0), 0) for model, value in estimate.items())


def main() -> None:
    """Print the mean distance by sample size, estimator and iterations."""
    quick = new_parser(__doc__).parse_args().quick
    repeats, lengths = (1, [5000]) if quick else (20, [5000, 10_000, 50_000])
    for name, jumps in RUNS[:1] if quick else RUNS:
        options = {"degree": 2, "prior": PRIORS[name]}
        rows, spread = [], []
        for n in (30, 100, 200):
            for repeat in range(repeats):
                data = simulate(SMALL_TRUTH, n, [3, n, repeat])
                whole = ph.fit("y ~ .", data, method="exact", progressbar=False, **options)
                exact = posterior(whole, "renormalized")
                spread.append((n, 1 + np.searchsorted(np.cumsum(list(exact.values())), 0.99)))
                for length in lengths:
                    idata = walk(data, jumps, length, 1, repeat, **options)
                    rows += [
                        (n, x, length, distance(posterior(idata, x), exact)) for x in ESTIMATORS
                    ]
        table = pd.DataFrame(rows, columns=["n", "estimator", "iterations", "distance"])
        means = table.pivot_table("distance", "n", ["estimator", "iterations"])[list(ESTIMATORS)]
        show(f"{name}, {jumps} jumps: mean distance over {repeats} data sets", means, 5)
        counts = pd.DataFrame(spread, columns=["n", "models"]).groupby("n").median()
        show("The median number of models that hold 99% of the posterior", counts)


if __name__ == "__main__":
    main()
