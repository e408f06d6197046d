"""Time to a largest error of 0.01 against other samplers, each on one core.

A run's length is doubled until its error is within the target, and the time is interpolated. A
sampler that is still short of it after `--patience` seconds a run is extrapolated, by the
square-root law. Without an exact answer, a run is compared with the mean of the other seeds' runs.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from accuracy import exact_answers
from baseline import largest_mcse, sample_plain
from revision import exported

import pymc_heredity as ph
from pymc_heredity.search.walk.settings import SURROGATE_JUMPS

TARGET = 0.01
Sampler = Callable[[int, int], pd.Series]
# The one problem that all can state: g = n, and every model equally probable.
OPTIONS = {"prior": ph.EPP(), "coef_prior": ph.GPrior(), "cores": 1, "progressbar": False}

# Each script takes a table, a length and a seed, and prints its seconds and its probabilities.
R = """
suppressMessages(library({package})); arguments <- commandArgs(TRUE)
d <- read.csv(arguments[1]); d[-1] <- scale(d[-1]); n <- as.numeric(arguments[2])
set.seed(as.integer(arguments[3])); {before}
seconds <- system.time(fit <- {call})[["elapsed"]]
cat(paste(c("seconds", {names}), c(seconds, {values})), sep = "\\n")
"""
BAS = partial(
    R.format,
    package="BAS",
    # BAS's count of the models does not return within minutes here.
    before='assignInNamespace("count.heredity.models", function(frame, n.models) n.models, "BAS")',
    names="fit$namesx",
    values="fit$probne0",
)
BAS_MCMC = """modelprior = uniform(), method = "MCMC", force.heredity = TRUE, renormalize = TRUE,
MCMC.iterations = n"""
BAS_LM = BAS(call=f'bas.lm(y ~ .^2, d, prior = "g-prior", alpha = nrow(d), {BAS_MCMC})')
BAS_GLM = BAS(call=f"bas.glm(y ~ .^2, binomial(), d, betaprior = g.prior(nrow(d)), {BAS_MCMC})")
MOMBF = R.format(
    package="mombf",
    # Its generator ignores R's seed, so a run of random length comes first.
    before="""formula <- reformulate(sprintf('(%s)^2', paste(names(d)[-1], collapse = '+')), 'y')
    run <- function(n) modelSelection(formula, data = d, priorCoef = zellnerprior(tau = nrow(d)),
    niter = n, priorDelta = modelunifprior(), enumerate = FALSE, verbose = FALSE)
    unused <- run(sample(100:1000, 1))""",
    call="run(n)",
    names="paste0('x', seq_along(fit$margpp))",
    values="fit$margpp",
)
MILLIPEDE = """
import sys, time, millipede, pandas, torch
torch.set_num_threads(1)
d, n, seed = pandas.read_csv(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3])
start = time.perf_counter()
fit = millipede.NormalLikelihoodVariableSelector(
    d, "y", S=(d.shape[1] - 1) / 2, prior="gprior", c=float(len(d))
)
fit.run(T=n, T_burnin=n // 10, verbosity=None, seed=seed)
print("seconds", time.perf_counter() - start, "\\n" + fit.pip.to_string())
"""
EARLIER_LOGIT = """
import sys, time, warnings, pandas, pymc_heredity as ph
warnings.simplefilter("ignore")
d, n, seed = pandas.read_csv(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3])
options = dict(degree=2, family="bernoulli", cores=1, chains=1, thin=1, progressbar=False)
ph.fit("y ~ .", d.iloc[:200, :3], method="mcmc", draws=5, **options)
start = time.perf_counter()
found = ph.inclusion(ph.fit("y ~ .", d, tune=n // 5, draws=n, random_seed=seed, **options))
print("seconds", time.perf_counter() - start, "\\n" + found.probability.to_string(header=False))
"""


def ours(formula: str, data: pd.DataFrame, **options: Any) -> Sampler:
    """Time whole calls of `fit` on two chains, with this many jumps after tuning.

    The jumps are those of a default fit, which a number for `thin` would change.
    """
    options = OPTIONS | ({} if "family" in options else {"jumps": SURROGATE_JUMPS}) | options

    def run(length: int, seed: int) -> pd.Series:
        schedule = {
            "chains": 2,
            "thin": (thin := max(length // 400, 1)),
            "draws": length // thin // 2,
        }
        start = time.perf_counter()
        idata = ph.fit(formula, data, tune=10, random_seed=seed, **schedule, **options)
        seconds = pd.Series({"seconds": time.perf_counter() - start})
        return pd.concat([seconds, ph.inclusion(idata).probability])

    run(20, 0)  # Compile.
    return run


def other(command: list[str], data: pd.DataFrame, **variables: str) -> Sampler:
    """Run a script in a process of its own."""

    def run(length: int, seed: int) -> pd.Series:
        with tempfile.TemporaryDirectory() as folder:
            data.to_csv(path := Path(folder) / "data.csv", index=False)
            arguments, env = [*command, str(path), str(length), str(seed)], os.environ | variables
            printed = subprocess.check_output(arguments, text=True, env=env, cwd=folder)
        pairs = (line.split() for line in printed.splitlines())
        return pd.Series(dict(pair for pair in pairs if len(pair) == 2)).astype(float)

    return run


def time_to_target(run: Sampler, length: int, seeds: int, exact: pd.Series | None = None) -> float:
    """Give the seconds at which the median over the seeds of the largest error is the target."""
    before = None
    while True:
        runs = pd.DataFrame([run(length, seed) for seed in range(seeds)])
        seconds = runs.pop("seconds").median()
        if exact is None:
            errors = (runs - runs.mean()) * (seeds / (seeds - 1)) ** 0.5
        else:
            errors = runs[exact.index] - exact
        error = errors.abs().max(axis=1).median()
        print(f"  {length:,} steps, {seconds:.3f} s, error {error:.4f}", flush=True)
        if error <= TARGET:
            if before is None:
                return seconds
            share = np.log(before[1] / TARGET) / np.log(before[1] / error)
            return before[0] * (seconds / before[0]) ** share
        if seconds > ARGUMENTS.patience:
            print("  extrapolated")
            return seconds * (error / TARGET) ** 2
        length, before = 2 * length, (seconds, error)


def compare(name: str, own: float, peer: float) -> None:
    """Print a ratio."""
    print(f"{name} takes {peer:.4g} s against {own:.3g} s: {peer / own:.3g} times as long")


def ozone() -> pd.DataFrame:
    """Give the ozone data, the response first."""
    data = ph.datasets.ozone()
    return pd.concat([data.pop("ozone").rename("y"), data], axis=1)


def bas() -> None:
    """Compare on the two-way ozone problem, against its exact answer."""
    exact = exact_answers("ozone_two_way_g_prior")["EPP"]
    own = time_to_target(ours("y ~ .^2", ozone()), 500, 21, exact)
    peer = other(["Rscript", "-e", BAS_LM], ozone())
    compare("BAS", own, time_to_target(peer, 4_000_000, ARGUMENTS.seeds, exact))


def plain() -> None:
    """Compare with Bernoulli indicators and NUTS, which have another prior."""
    own = time_to_target(ours("y ~ .^2", ozone()), 500, 21)
    gamma, seconds = sample_plain(ph.Design("y ~ .^2", ozone()), "identity", 1000)
    compare(f"Plain PyMC, to an mcse of {largest_mcse(gamma):.3f},", own, seconds)


def mombf() -> None:
    """Compare on the two-way ozone problem."""
    own = time_to_target(ours("y ~ .^2", ozone()), 500, 21)
    peer = other(["Rscript", "-e", MOMBF], ozone())
    compare("mombf", own, time_to_target(peer, 1250, ARGUMENTS.seeds))


def millipede() -> None:
    """Compare on the same 36 columns without heredity, which it does not have."""
    design = ph.Design("y ~ .^2", ozone())
    data = pd.DataFrame(design.X).set_axis([f"x{j}" for j in range(36)], axis=1).assign(y=design.y)
    own = time_to_target(ours("y ~ .", data), 500, 21)
    peer = other([ARGUMENTS.python, "-c", MILLIPEDE], (data - data.mean()) / data.std())
    compare("millipede", own, time_to_target(peer, 2500, ARGUMENTS.seeds))


def numeric(name: str, n_columns: int) -> pd.DataFrame:
    """Give a public table's binary response and its first numeric columns."""
    from public import load

    x, y, _ = load(name)
    columns = x.select_dtypes("number").iloc[:, :n_columns]
    return pd.concat([1 * (y == y.max()).rename("y"), columns], axis=1)


def logit() -> None:
    """Compare with ``bas.glm`` on the first eight numeric columns of two public tables."""
    for name in ("churn", "attrition"):
        data = numeric(name, 8)
        own = time_to_target(ours("y ~ .^2", data, family="bernoulli"), 2000, 5)
        peer = other(["Rscript", "-e", BAS_GLM], data)
        compare(f"On {name}, BAS", own, time_to_target(peer, 4000, ARGUMENTS.seeds))


def earlier() -> None:
    """Compare with an earlier commit on two logits of 3,000 rows and 104 terms, default priors."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3000, 13)) + 0.6 * rng.normal(size=(3000, 1))
    linear = x[:, :6] @ [0.8, -0.5, 0.3, 0.15, 0.12, 0.1] + x[:, 0] * (
        0.3 * x[:, 1] + 0.1 * x[:, 2]
    )
    data = pd.DataFrame(x).add_prefix("x")
    data.insert(0, "y", 1 * (rng.logistic(size=3000) < linear))
    defaults = {"prior": ph.HOP(), "coef_prior": ph.Intrinsic(), "degree": 2, "family": "bernoulli"}
    for name, table in {"simulated data": data, "churn": numeric("churn", 13)}.items():
        own = time_to_target(ours("y ~ .", table, **defaults), 250, 5)
        with exported(ARGUMENTS.commit) as checkout:
            peer = other([sys.executable, "-c", EARLIER_LOGIT], table, PYTHONPATH=str(checkout))
            seconds = time_to_target(peer, 250, ARGUMENTS.seeds)
        compare(f"On {name}, {ARGUMENTS.commit}", own, seconds)


if __name__ == "__main__":
    checks = {check.__name__: check for check in (bas, plain, mombf, millipede, logit, earlier)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=checks)
    parser.add_argument("--seeds", type=int, default=5, help="for the other sampler")
    parser.add_argument("--patience", type=float, default=20)
    parser.add_argument("--python", default=sys.executable, help="one that has millipede")
    parser.add_argument("--commit", default="3533633")
    ARGUMENTS = parser.parse_args()
    warnings.simplefilter("ignore")
    checks[ARGUMENTS.check]()
