"""How often a summary says that a small design cannot decide, and what that is worth.

Run it as ``python -m benchmarks.undecided [data sets]``. Effects are in units of the noise.
"""

import itertools
import sys
import warnings

import numpy as np
import pandas as pd
from scipy import linalg

import pymc_heredity as ph


def designs() -> dict[str, np.ndarray]:
    """Give the runs of each design."""
    full = np.array(list(itertools.product([-1, 1], repeat=4)))
    a, b, c, d = full.T
    screening = linalg.circulant([1, 1, -1, 1, 1, 1, -1, -1, -1, 1, -1])
    return {
        "2^4": full,
        "2^(6-2)": np.column_stack([full, a * b * c, b * c * d]),
        "Plackett-Burman 12": np.vstack([screening, -np.ones(11)])[:, :6],
    }


TRUTHS = {
    "noise": {},
    "large main effects": {"A": 3, "B": 2},
    "large, with both parents": {"A": 3, "B": 2, "A:B": 2},
    "large, with one parent": {"A": 3, "C": 2, "A:B": 2},
    "small": {"A": 0.8, "B": 0.6, "A:B": 0.6},
}


def verdict(
    runs: np.ndarray, truth: dict[str, float], rng: np.random.Generator
) -> tuple[str, bool]:
    """Give what the summary says, and whether the best model has every true term."""
    data = pd.DataFrame(runs, columns=list("ABCDEF")[: runs.shape[1]])
    mean = sum(size * data[term.split(":")].prod(axis=1) for term, size in truth.items())
    data["y"] = mean + rng.normal(size=len(data))
    idata = ph.fit(
        "y ~ .",
        data,
        experiment=True,
        draws=250,
        cores=1,
        random_seed=rng,
        progressbar=False,
    )
    found = ph.summary(idata)
    said = "decided"
    if found.undecided:
        said = "undecided" if found.undecided.has_signal else "no sign"
    return said, set(truth) <= set(found.models["terms"].iloc[0])


def main(repeats: int = 12) -> None:
    """Count the verdicts by design and truth."""
    warnings.simplefilter("ignore", ph.HeredityWarning)
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        [
            (design, name, *verdict(runs, truth, rng))
            for (design, runs), (name, truth) in itertools.product(
                designs().items(), TRUTHS.items()
            )
            for _ in range(repeats)
        ],
        columns=["design", "truth", "summary", "has every true term"],
    )
    print(pd.crosstab([table["design"], table["truth"]], table["summary"]), end="\n\n")
    print(
        table[table["truth"] != "noise"]
        .groupby("summary")["has every true term"]
        .agg(["sum", "size"])
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
