"""Binary and count responses: speed against plain PyMC, mixing, and Laplace's error."""

import argparse
import itertools
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import pymc_heredity as ph

TARGET = 0.01
warnings.simplefilter("ignore", ph.HeredityWarning)


def binary(n: int, link: str, intercept: float = 0.0) -> pd.DataFrame:
    """Simulate eight predictors, with some effects too weak to be sure of."""
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(n, 8)), columns=list("abcdefgh"))
    eta = 0.5 * x.a + 0.3 * x.b + 0.12 * x.c + 0.1 * x.d + 0.2 * x.a * x.b + 0.08 * x.a**2
    noise = rng.normal(size=n) if link == "probit" else rng.logistic(size=n) / 1.7
    return x.assign(y=intercept + eta + noise > 0)


def speed() -> None:
    """Time a largest mcse of 0.01 on one core, at n = 1,000 and 44 terms."""
    from baseline import largest_mcse, sample_plain

    for link in ("probit", "logit"):
        data, options = binary(1000, link), {"degree": 2, "family": "bernoulli", "link": link}
        ph.fit("y ~ a", data, method="mcmc", progressbar=False, **options)  # Compile.
        start = time.perf_counter()
        idata = ph.fit("y ~ .", data, cores=1, random_seed=1, progressbar=False, **options)
        mcse, ours = ph.inclusion(idata).mcse.max(), time.perf_counter() - start
        gamma, plain = sample_plain(ph.Design("y ~ .", data, **options), link, 9000)
        # Its tuning is a fixed cost, and its error falls with the square root of the rest.
        needed = plain / 19 * (1 + 18 * max(largest_mcse(gamma) / TARGET, 1) ** 2)
        print(
            f"{link}: fit has mcse {mcse:.4f} in {ours:.1f} s. Plain PyMC has "
            f"{largest_mcse(gamma):.3f} in {plain:.0f} s ({plain / ours:.0f} times as long), and "
            f"would need {needed:.0f} s ({needed / ours:.0f} times)."
        )


def laplace() -> None:
    """Compare with importance sampling of the same prior, on 13 models and five data sets."""
    sys.path.insert(0, str(Path(__file__).parents[1]))
    from tests.families.test_laplace import FAMILIES, by_importance_sampling, case
    from tests.helpers import COEF_PRIORS, fit

    for family, n in itertools.product(FAMILIES, (50, 200, 1000)):
        errors = dict.fromkeys(COEF_PRIORS, 0.0)
        for seed, prior in itertools.product(range(5), COEF_PRIORS):
            data, options = case(family, n, seed)
            truth, scores, _ = by_importance_sampling(family, prior, n=n, seed=seed)
            exact = special.softmax(scores + truth.log_priors(ph.HOP())) @ truth.gamma
            idata = fit("y ~ a + b", data, degree=2, draws=1, coef_prior=prior, **options)
            errors[prior] = max(
                errors[prior], (ph.inclusion(idata).probability - exact).abs().max()
            )
        print(f"{family}, n = {n}:", *(f"{type(x).__name__} {e:.4f}" for x, e in errors.items()))


def grouped() -> None:
    """Compare mixed models with importance sampling on five data sets, and time some large ones."""
    sys.path.insert(0, str(Path(__file__).parents[1]))
    from tests.families import grouped_oracle as oracle
    from tests.helpers import fit

    shapes = [(family, oracle.INTERCEPT, {}) for family in oracle.INVERSE_LINKS]
    shapes += [
        ("bernoulli", oracle.INTERCEPT, {"n_sites": 60, "size": 2, "sd": 1.5}),
        ("bernoulli", oracle.INTERCEPT, {"n_sites": 5, "size": 24}),
        ("bernoulli", oracle.INTERCEPT, {"sd": 0}),
        *itertools.product(("bernoulli", "poisson"), (oracle.SLOPE, oracle.CROSSED), [{}]),
    ]
    for family, groups, shape in shapes:
        error = 0.0
        for seed in range(5):
            data, options = oracle.case(family, groups, seed=seed, **shape)
            truth, scores, _ = oracle.by_importance_sampling(family, groups, seed=seed, **shape)
            exact = special.softmax(scores + truth.log_priors(ph.HOP())) @ truth.gamma
            idata = fit(f"y ~ a*b + {groups}", data, draws=1, **options)
            error = max(error, (ph.inclusion(idata).probability - exact).abs().max())
        print(f"{family}, {groups}, {shape}: {error:.4f}", flush=True)

    sizes = [(2000, 20), (2000, 200), (20_000, 5000)]
    runs = [("bernoulli", oracle.INTERCEPT, *size) for size in sizes]
    runs += [(family, oracle.INTERCEPT, *sizes[1]) for family in ("poisson", "negativebinomial")]
    runs += [("bernoulli", groups, *sizes[1]) for groups in (oracle.SLOPE, oracle.CROSSED)]
    for family, groups, n, n_sites in runs:
        data, options = oracle.case(family, groups, n_sites, n // n_sites)
        data[list("cdefgh")] = np.random.default_rng(1).normal(size=(n, 6))
        start, formula = time.process_time(), f"y ~ {' + '.join('abcdefgh')} + {groups}"
        trusted = ph.diagnose(fit(formula, data, degree=2, cores=1, **options)).trusted
        seconds = time.process_time() - start
        print(f"{family}, {groups}, {n} rows, {n_sites} sites: {seconds:.1f} s, {trusted=}")


if __name__ == "__main__":
    checks = {check.__name__: check for check in (speed, laplace, grouped)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=checks)
    checks[parser.parse_args().check]()
