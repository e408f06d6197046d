"""Errors against the exact ozone posteriors, in checks too long for the test suite."""

import argparse
import json
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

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


def _coverage(label: str, fit: Callable[..., Any], exact: pd.Series, n_seeds: int) -> None:
    errors, within = [], []
    for seed in range(n_seeds):
        found = ph.inclusion(fit(random_seed=seed, progressbar=False))
        error = (found.probability - exact).abs()
        errors.append(error.max())
        within.extend((error < 2 * found.mcse)[exact.between(0.02, 0.98)])
    print(
        f"{label}: largest error has median {np.median(errors):.5f} and maximum "
        f"{max(errors):.5f}; within 0.01 for {np.less(errors, 0.01).sum()} of {n_seeds} seeds; "
        f"{np.mean(within):.1%} of uncertain terms within 2 mcse",
        flush=True,
    )


def sampling(n_seeds: int) -> None:
    """Fit the 44 terms with defaults, once for each seed."""
    for label, exact in exact_answers("ozone_quadratic").items():
        fit = partial(ph.fit, "ozone ~ .", ph.datasets.ozone(), degree=2, prior=prior_named(label))
        _coverage(label, fit, exact, n_seeds)


def collinear(n_seeds: int) -> None:
    """Do the same on seven predictors, of which three pairs have correlations of 0.99."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(150, 4))[:, [0, 0, 1, 1, 2, 2, 3]] + 0.1 * rng.normal(size=(150, 7))
    y = 0.4 * x[:, 0] * x[:, 2] + 0.25 * x[:, 4] ** 2 + 0.2 * x[:, 6] + rng.normal(size=150)
    fit = partial(ph.fit, x, y, degree=2, prior=ph.HOP(1, 1))
    exact = ph.inclusion(fit(method="exact")).probability
    # The second needs further rounds, and so tests the rule for stopping.
    for precision in (0.01, 0.0015):
        sample = partial(fit, method="mcmc", precision=precision)
        _coverage(f"Collinear, precision {precision}", sample, exact, n_seeds)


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
    parser.add_argument("check", choices=["sampling", "collinear", "enumeration"])
    parser.add_argument("--seeds", type=int, default=50)
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "The model does not suit")
    if arguments.check == "enumeration":
        enumeration()
    else:
        (sampling if arguments.check == "sampling" else collinear)(arguments.seeds)
