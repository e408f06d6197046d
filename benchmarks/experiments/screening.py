"""Power and false discoveries of ``fit(experiment=True)`` on simulated designs.

The prior was tuned on the seeds from 10,000 on; these start at 0. Chains are short, which leaves
Monte Carlo errors near 0.01.
"""

import argparse
import warnings
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import pymc_heredity as ph
from benchmarks.experiments.rivals import rivals
from benchmarks.experiments.simulation import DESIGNS, TRUTHS, Case, simulate

_SHORT = {"precision": None, "draws": 250, "tune": 80, "chains": 2, "cores": 1}
_RESAMPLES = 200
VARIANTS: dict[str, dict[str, Any]] = {
    "experiment=True": {},
    "with prior=HOP()": {"prior": ph.HOP()},
    "with coef_prior=Intrinsic()": {"coef_prior": ph.Intrinsic()},
    'with heredity="strong"': {"heredity": "strong"},
    'with variance="constant"': {"variance": "constant"},
    "degree=2 alone": {"experiment": False, "degree": 2},
}


def probabilities(cases: list[Case], **options: Any) -> list[np.ndarray]:
    """Give each case's inclusion probabilities."""
    options = {"experiment": True, "random_seed": 0, "progressbar": False} | _SHORT | options
    fits = ((case, ph.fit("y ~ .", case.table, **options)) for case in cases)
    return [ph.inclusion(idata).probability[case.labels].to_numpy() for case, idata in fits]


def power(cases: list[Case], scores: list[np.ndarray], false: float) -> float:
    """Give the share of true terms found at the threshold that admits `false` ones a data set."""
    active, score = np.concatenate([case.active for case in cases]), np.concatenate(scores)
    # Between thresholds, as among ties, the curve is a line.
    level = np.unique(-score, return_inverse=True)[1]
    wrong, right = (np.append(0, np.bincount(level, x).cumsum()) for x in (~active, active))
    return float(np.interp(false * len(cases), wrong, right) / active.sum())


def at_half(cases: list[Case], scores: list[np.ndarray]) -> tuple[float, float]:
    """Give the share of true terms above a half, and the false ones a data set."""
    active, found = np.concatenate([case.active for case in cases]), np.concatenate(scores) > 0.5
    return found[active].mean(), found[~active].sum() / len(cases)


def alarms(scores: list[np.ndarray]) -> float:
    """Give the share of data sets with some term above a half."""
    return float(np.mean([score.max() > 0.5 for score in scores]))


def against_rivals(seeds: range) -> None:
    """Give each rival, in the better of its two forms, as many false terms as we have."""
    rng, table = np.random.default_rng(0), {}
    for truth, design in product(("sparse", "dense", "steep"), DESIGNS):
        cases = [simulate(design, truth, seed) for seed in seeds]
        ours = probabilities(cases)
        found, false = at_half(cases, ours)
        best = {
            name: max(forms, key=lambda form: power(cases, form, false))
            for name, forms in rivals(cases).items()
        }
        row = {"false": false, "ours": found} | {k: power(cases, x, false) for k, x in best.items()}
        nearest, leads = best[max(best, key=row.__getitem__)], []
        for at in rng.integers(len(cases), size=(_RESAMPLES, len(cases))):
            some, a, b = ([x[i] for i in at] for x in (cases, ours, nearest))
            leads.append(power(some, a, false) - power(some, b, false))
        table[truth, design] = row | {"se of lead": np.std(leads)}
    print(pd.DataFrame(table).T.round(3).to_string(), flush=True)
    for design in DESIGNS:
        share = alarms(probabilities([simulate(design, "noise", seed) for seed in seeds]))
        print(f"{design}: a term above 0.5 in {share:.3f} of the data sets of pure noise")


def causes(seeds: range, outlier: float = 0.0) -> None:
    """Undo one choice at a time, over all the designs."""
    table = {}
    for name, options in VARIANTS.items():
        if outlier and options and "variance" not in options:
            continue
        row = table[name] = {}
        for truth in ("sparse",) if outlier else TRUTHS:
            cases = [simulate(design, truth, seed, outlier) for design in DESIGNS for seed in seeds]
            scores = probabilities(cases, **options)
            if truth == "noise":
                row[truth, "alarms"] = alarms(scores)
                continue
            row[truth, "found"], row[truth, "false"] = at_half(cases, scores)
            row[truth, "found at 0.25 false"] = power(cases, scores, 0.25)
    print(pd.DataFrame(table).T.round(3).to_string())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["rivals", "causes", "outlier"])
    parser.add_argument("--sets", type=int, default=200, help="data sets for each design and truth")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ph.HeredityWarning)
    if arguments.study == "rivals":
        against_rivals(range(arguments.sets))
    else:
        causes(range(arguments.sets), 8.0 * (arguments.study == "outlier"))
