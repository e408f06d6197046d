"""Ordered categories and censored responses: accuracy, agreement with R, and mixing."""

import argparse
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import pymc_heredity as ph
from pymc_heredity.results.monte_carlo import mixing

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.families.test_intervals import FROM_R, PRIOR, by_importance_sampling, case
from tests.helpers import fit

warnings.simplefilter("ignore", ph.HeredityWarning)


def accuracy() -> None:
    """Compare default runs with importance sampling, on five models and six data sets."""
    for kind in FROM_R:
        errors, factors = [], []
        for n, seed in [(n, seed) for n in (24, 60) for seed in range(3)]:
            truth, scores, _ = by_importance_sampling(kind, ph.Intrinsic(), n, seed, 40_000)
            exact = special.softmax(scores + truth.log_priors(PRIOR)) @ truth.gamma
            data, response, options = case(kind, n, seed)
            idata = fit(f"{response} ~ a*b + c", data, prior=PRIOR, **options)
            errors.append(abs(ph.inclusion(idata).probability - exact).max())
            known = dict(zip(map(truth.labels, truth.models), scores, strict=True))
            best = ph.top_models(idata)
            factors.append(abs(best.log_bayes_factor - [known[x] for x in best.terms]).max())
        print(f"{kind}: inclusion within {max(errors):.4f}, log Bayes factors {max(factors):.3f}")


def against_r() -> None:
    """Give the largest distance from R's estimate, in its standard errors."""
    for family, (formula, table, estimates, errors, *_) in FROM_R.items():
        terms = formula.split(" ~ ")[1].split(" + ")
        for prior in (ph.Intrinsic(), ph.GPrior(1e6)):
            idata = fit(formula, table(), family=family, coef_prior=prior)
            found = ph.coefficients(idata, using=terms)["mean"]
            print(f"{family}, {prior}: {(abs(found - estimates) / errors).max():.2f}")


def speed() -> None:
    """Count effective draws of the thresholds or sigma, at 5,000 rows and 20 terms."""
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(5000, 5)), columns=list("abcde"))
    z = 0.6 * x.a + 0.3 * x.b + 0.2 * x.a * x.b + rng.normal(size=len(x))
    cases = {"7 categories": ("y", {"y": np.digitize(z, [-2, -1, -0.5, 0, 1, 3.5])})}
    for share in (0.5, 0.9, 0.98):
        limit = z.quantile(1 - share)
        columns = {"t": np.exp(z.clip(upper=limit)), "event": z < limit}
        cases[f"{share:.0%} censored"] = "Surv(t, event)", columns
    for label, (response, columns) in cases.items():
        family, name = ("cumulative", "threshold") if response == "y" else ("lognormal", "sigma")
        fit(f"{response} ~ a", x.assign(**columns), family=family, draws=4, tune=0)  # Compile.
        start = time.process_time()
        idata = fit(f"{response} ~ .", x.assign(**columns), degree=2, family=family, cores=1)
        ess = mixing(np.atleast_3d(idata["posterior"][name].values)).ess.min()
        print(f"{label}: {ess:,.0f} of 4,000 draws in {time.process_time() - start:.0f} s")


if __name__ == "__main__":
    checks = {check.__name__: check for check in (accuracy, against_r, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=checks)
    checks[parser.parse_args().check]()
