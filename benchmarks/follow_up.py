"""How often four more runs make the true model the best: chosen, random, or from the fold-over.

A truth has two to four main effects and one or two interactions, each with an active parent. Its
coefficients are from 0.75 to 2.5 times the noise's standard deviation, on factors coded -1 and 1.
The new runs are shifted by a normal amount with twice that deviation, and are fitted as a block.
"""

import argparse
import itertools
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import circulant

import pymc_heredity as ph

Truth = dict[str, float]


def fraction(n_basic: int, *generators: str) -> pd.DataFrame:
    """Give a two-level fraction, whose further factors are products of the basic ones."""
    names = "ABCDEFGHJK"
    runs = pd.DataFrame(itertools.product([-1, 1], repeat=n_basic), columns=list(names[:n_basic]))
    for name, word in zip(names[n_basic:], generators, strict=False):
        runs[name] = runs[list(word)].prod(axis=1)
    return runs


def plackett_burman(n_factors: int) -> pd.DataFrame:
    """Give the first columns of the design with 12 runs."""
    rows = np.vstack([circulant([1, 1, -1, 1, 1, 1, -1, -1, -1, 1, -1]).T, np.full(11, -1)])
    return pd.DataFrame(rows[:, :n_factors], columns=list("ABCDEFGHJKL"[:n_factors]))


DESIGNS = {
    8: fraction(3, "AB", "AC"),
    12: plackett_burman(7),
    16: fraction(4, "BCD", "ACD", "ABC", "ABD"),
}


def fit(data: pd.DataFrame, seed: int) -> Any:
    """Analyse an experiment, whose blocks are in the column ``block`` if it has any."""
    # The best models are ranked by their exact scores, so a short chain will do. No run is faulty.
    options = {"chains": 1, "draws": 300, "tune": 30, "precision": None, "variance": "constant"}
    options |= {"cores": 1, "random_seed": seed, "progressbar": False}
    return ph.fit("y ~ .", data, experiment=True, **options)


def draw_truth(names: list[str], rng: np.random.Generator) -> Truth:
    """Draw terms and their coefficients."""
    main = rng.choice(names, rng.integers(2, 5), replace=False).tolist()
    pairs = [f"{a}:{b}" for a, b in itertools.combinations(names, 2) if a in main or b in main]
    terms = main + rng.choice(pairs, rng.integers(1, 3), replace=False).tolist()
    return {term: rng.choice([-1, 1]) * rng.uniform(0.75, 2.5) for term in terms}


def measured(runs: pd.DataFrame, truth: Truth, noise: np.ndarray) -> pd.DataFrame:
    """Add the response."""
    return runs.assign(y=sum(b * runs[x.split(":")].prod(axis=1) for x, b in truth.items()) + noise)


def fold_over(data: pd.DataFrame) -> pd.DataFrame:
    """Reverse every factor or, if that only repeats the runs, the one with the largest effect."""
    runs = data.drop(columns="y")
    if len(runs.merge(-runs)) < len(runs):
        return -runs
    strongest = (runs.T @ data.y).abs().idxmax()
    return runs.assign(**{strongest: -runs[strongest]})


def is_best(idata: Any, truth: Truth) -> bool:
    """Tell whether the true model leads alone. A tie among aliased models is no success."""
    top = ph.top_models(idata, 2)
    return set(top.terms[0]) == set(truth) and top.probability[0] > 1.001 * top.probability[1]


def trial(design: pd.DataFrame, seed: int) -> dict[str, bool]:
    """Follow one experiment up in each way, with the same shift and noise."""
    rng, names = np.random.default_rng([seed, len(design)]), list(design)
    truth = draw_truth(names, rng)
    data = measured(design, truth, rng.normal(size=len(design)))
    idata, noise = fit(data, seed), 2 * rng.normal() + rng.normal(size=4)
    plans = {
        "random": pd.DataFrame(rng.choice([-1, 1], (4, len(names))), columns=names),
        "fold-over": fold_over(data).sample(4, random_state=rng),
        "follow_up": ph.follow_up(idata, 4, random_seed=seed),
    }
    found = {"before": is_best(idata, truth)}
    for name, runs in plans.items():
        both = pd.concat([data.assign(block=1), measured(runs, truth, noise).assign(block=2)])
        found[name] = is_best(fit(both, seed), truth)
    return found


def describe(found: pd.DataFrame) -> str:
    """Give the shares of successes, and the paired differences with their standard errors."""
    parts = [f"{plan} {share:.2f}" for plan, share in found.mean().items()]
    for other in ("random", "fold-over"):
        gain = found["follow_up"] - found[other]
        parts.append(f"over {other} {gain.mean():+.3f} ({gain.sem():.3f})")
    return ", ".join(parts)


def seconds() -> None:
    """Time the choice of 8 runs for 10 factors, at two levels and with centre points."""
    rng, corners = np.random.default_rng(0), fraction(4, "ABC", "BCD", "ACD", "ABD", "ABCD", "AB")
    designs = {"12 runs": plackett_burman(10), "16 runs": corners}
    designs["16 runs and 3 at the centre"] = corners.reindex(range(19), fill_value=0)
    for name, design in designs.items():
        idata = fit(
            measured(design, draw_truth(list(design), rng), rng.normal(size=len(design))), 0
        )
        start = time.process_time()
        ph.follow_up(idata, 8, random_seed=0)
        print(f"8 runs for 10 factors after {name}: {time.process_time() - start:.1f} s")


def main() -> None:
    """Print a line for each design, or the times."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", nargs="+", type=int, choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--trials", type=int, default=160, help="truths for each design")
    parser.add_argument("--time", action="store_true", help="time 8 runs for 10 factors instead")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ph.HeredityWarning)
    if arguments.time:
        return seconds()
    for design in map(DESIGNS.get, arguments.designs):
        found = pd.DataFrame([trial(design, seed) for seed in range(arguments.trials)]).astype(int)
        print(f"{len(design)} runs, {design.shape[1]} factors: {describe(found)}", flush=True)


if __name__ == "__main__":
    main()
