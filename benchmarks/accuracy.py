"""Errors against the exact ozone posteriors, in checks too long for the test suite."""

import argparse
import json
import time
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_heredity as ph

REFERENCE = Path(__file__).parents[1] / "tests" / "reference"


def exact_answers(name: str) -> dict[str, pd.Series]:
    """Read the inclusion probabilities under each prior."""
    priors = json.loads((REFERENCE / f"{name}.json").read_text())["priors"]
    return {label: pd.Series(answer["inclusion"]) for label, answer in priors.items()}


def prior_named(label: str) -> object:
    """Make a prior from a label such as ``HOP(1,ch)``."""
    if label == "EPP":
        return ph.EPP()
    return getattr(ph, label[:3])(1, "ch" if "ch" in label else 1)


def sampling(n_seeds: int) -> None:
    """Fit the 44 terms with defaults, once for each seed."""
    for label, exact in exact_answers("ozone_quadratic").items():
        options = {"degree": 2, "prior": prior_named(label), "progressbar": False}
        errors, within = [], []
        for seed in range(n_seeds):
            idata = ph.fit("ozone ~ .", ph.datasets.ozone(), random_seed=seed, **options)
            found = ph.inclusion(idata)
            error = (found.probability - exact).abs()
            errors.append(error.max())
            within.extend((error < 2 * found.mcse)[exact.between(0.02, 0.98)])
        print(
            f"{label}: largest error has median {np.median(errors):.5f} and maximum "
            f"{max(errors):.5f}; within 0.01 for {np.less(errors, 0.01).sum()} of {n_seeds} seeds; "
            f"{np.mean(within):.1%} of uncertain terms within 2 mcse"
        )


def enumeration() -> None:
    """Enumerate the 286,192,513 two-way models under each prior."""
    for label, exact in exact_answers("ozone_two_way_g_prior").items():
        options = {"prior": prior_named(label), "coef_prior": ph.GPrior(), "method": "exact"}
        start = time.perf_counter()
        idata = ph.fit("ozone ~ .^2", ph.datasets.ozone(), **options)
        error = (ph.inclusion(idata).probability - exact).abs().max()
        print(f"{label}: largest error {error:.1e} in {time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=["sampling", "enumeration"])
    parser.add_argument("--seeds", type=int, default=50)
    arguments = parser.parse_args()
    sampling(arguments.seeds) if arguments.check == "sampling" else enumeration()
