"""What the reproductions share: the paper's settings, and how a selection is judged."""

import argparse
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

import pymc_heredity as ph

PRIORS = {
    str(prior): prior
    for prior in [
        ph.EPP(),
        *(kind(1, b) for kind in (ph.HUP, ph.HIP, ph.HOP, ph.HLP, ph.HTP) for b in (1, "ch")),
    ]
}
JUMPS = {"paper": {"local": 0.5, "intermediate": 0.4, "global": 0.1}, "default": None}
PREDICTORS = ["x1", "x2", "x3", "x4", "x5"]
# The paper gives only the kinds of these terms, and no coefficients.
SMALL_TRUTH = dict.fromkeys(["x1", "x2", "x3", "x1^2", "x2^2", "x1:x2", "x2:x3"], 1.0)


def new_parser(description: str | None) -> argparse.ArgumentParser:
    """Start a command line that has ``--quick``."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a small run, to see that it works")
    return parser


def simulate(
    coefficients: Mapping[str, float], n: int, seed: Iterable[int], snr: float | None = None
) -> pd.DataFrame:
    """Draw standard normal predictors and noise. `snr` sets the variance of the signal."""
    rng = np.random.default_rng(list(seed))
    x = dict(zip(PREDICTORS, rng.normal(size=(len(PREDICTORS), n)), strict=True))
    signal = np.zeros(n)
    for term, coefficient in coefficients.items():
        signal += coefficient * np.prod([x[name] for name in factors(term)], axis=0)
    if snr is not None:
        signal *= np.sqrt(snr / signal.var())
    return pd.DataFrame({**x, "y": signal + rng.normal(size=n)})


def factors(term: str) -> list[str]:
    """Spell out a term: ``a^2:b`` is a, a and b."""
    parts = (part.partition("^") for part in term.split(":"))
    return [name for name, _, power in parts for _ in range(int(power or 1))]


def walk(
    data: pd.DataFrame,
    jumps: str,
    draws: int,
    thin: int,
    seed: int,
    *,
    formula: str = "y ~ .",
    standardize: bool = False,
    **options: Any,
) -> Any:
    """Make one untuned chain from the intercept-only model, as the paper does."""
    schedule = {"method": "mcmc", "chains": 1, "tune": 0, "draws": draws, "thin": thin}
    # The length is the paper's choice, so the advice to run longer is of no use.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*cannot be trusted", ph.HeredityWarning)
        return ph.fit(
            formula,
            data,
            standardize=standardize,
            jumps=JUMPS[jumps],
            random_seed=seed,
            progressbar=False,
            **schedule,
            **options,
        )


def judge(idata: Any, truth: Iterable[str]) -> pd.DataFrame:
    """Give, by prior, the best model's true and false positive rates and the truth's standing."""
    truth = set(truth)
    options = {"model": truth, "estimator": "renormalized", "check": False}
    found = ph.sensitivity(idata, PRIORS.values(), **options)
    best, n_false = found.priors["best_model"], len(found.inclusion) - len(truth)
    return pd.DataFrame(
        {
            "true_positives": [len(truth.intersection(model)) / len(truth) for model in best],
            "false_positives": [len(set(model) - truth) / n_false for model in best],
            "probability": found.priors["model_probability"],
            "rank": found.priors["model_rank"],
        }
    )


def show(title: str, table: pd.DataFrame, digits: int = 3) -> None:
    """Print a table under its title."""
    print(f"\n{title}\n\n{table.round(digits).to_string()}")
