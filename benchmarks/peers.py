"""Time to a largest error of 0.01 on the two-way ozone problem (g = n, EPP), on one core.

BAS runs if R can load it. The plain PyMC baseline always runs.
"""

import shutil
import statistics
import subprocess
import time
import warnings
from collections.abc import Callable
from importlib.resources import files

import pandas as pd
from accuracy import exact_answers
from baseline import largest_mcse, sample_plain

import pymc_heredity as ph

TARGET = 0.01
EXACT = exact_answers("ozone_two_way_g_prior")["EPP"]
DATA = ph.datasets.ozone()

# BAS's count of the models does not return within minutes here, so it is replaced by a no-op.
BAS_CALL = """
suppressMessages(library(BAS))
assignInNamespace("count.heredity.models", function(frame, n.models) n.models, "BAS")
arguments <- commandArgs(TRUE)
d <- read.csv(arguments[1]); d[-1] <- scale(d[-1]); set.seed(as.integer(arguments[3]))
seconds <- system.time(fit <- bas.lm(ozone ~ .^2, d, prior = "g-prior", alpha = nrow(d),
  modelprior = uniform(), method = "MCMC", force.heredity = TRUE, renormalize = TRUE,
  MCMC.iterations = as.numeric(arguments[2])))[["elapsed"]]
cat(paste(c("seconds", fit$namesx), c(seconds, fit$probne0)), sep = "\\n")
"""


def ours(length: int, seed: int) -> tuple[float, float]:
    """Give the seconds of a whole call of `fit` with `length` jumps, and its largest error."""
    options = {"prior": ph.EPP(), "coef_prior": ph.GPrior(), "cores": 1, "progressbar": False}
    schedule = {"chains": 2, "tune": 10, "thin": 16, "draws": length // 32}
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        idata = ph.fit("ozone ~ .^2", DATA, random_seed=seed, **options, **schedule)
    seconds = time.perf_counter() - start
    return seconds, (ph.inclusion(idata).probability - EXACT).abs().max()


def bas(length: int, seed: int) -> tuple[float, float]:
    """Give the seconds of ``bas.lm`` with `length` iterations, and its largest error."""
    path = files("pymc_heredity.datasets") / "ozone.csv"
    printed = subprocess.check_output(
        ["Rscript", "-e", BAS_CALL, str(path), str(length), str(seed)], text=True
    )
    found = pd.Series(dict(line.split() for line in printed.splitlines())).astype(float)
    return found["seconds"], (found[EXACT.index] - EXACT).abs().max()


def time_to_target(run: Callable[[int, int], tuple[float, float]], length: int) -> float:
    """Double the run's length until the median error of ten seeds is within the target."""
    while True:
        seconds, error = map(
            statistics.median, zip(*(run(length, s) for s in range(10)), strict=True)
        )
        print(f"  {run.__name__}: {length:,} steps, {seconds:.3f} s, error {error:.4f}")
        if error <= TARGET or seconds > 60:
            return seconds
        length *= 2


def has_bas() -> bool:
    """Tell whether R can load BAS."""
    command = ["Rscript", "-e", "library(BAS)"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


if __name__ == "__main__":
    ours(4000, 0)  # Compile.
    fastest = time_to_target(ours, 4000)
    if has_bas():
        print(f"BAS takes {time_to_target(bas, 500_000) / fastest:.0f} times as long.")
    else:
        print("BAS is not installed.")
    gamma, seconds = sample_plain(ph.Design("ozone ~ .^2", DATA), "identity", 1000)
    print(
        f"Plain PyMC, under its own prior, has an mcse of {largest_mcse(gamma):.3f} after "
        f"{seconds:.0f} s, which is {seconds / fastest:.0f} times as long."
    )
