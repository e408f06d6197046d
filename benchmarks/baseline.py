"""The plain PyMC way to select terms: Bernoulli indicators, with NUTS on the coefficients."""

import logging
import time
import warnings

import numpy as np
import pymc as pm

import pymc_heredity as ph
from pymc_heredity.results.monte_carlo import mixing
from pymc_heredity.space.model_space import check_space

logging.getLogger("pymc").setLevel(logging.CRITICAL)


def sample_plain(design: ph.Design, link: str, draws: int) -> tuple[np.ndarray, float]:
    """Give indicators by chain, draw and term, and the seconds of sampling without compilation.

    A term counts only with its parents, which keeps strong heredity. Chains run on one core.
    """
    graph = check_space(design.space).graph
    with pm.Model(), warnings.catch_warnings(action="ignore"):
        wanted = pm.Bernoulli("wanted", np.where(graph.order == 1, 0.2, 0.1), shape=len(graph))
        padded = pm.math.concatenate([wanted, [1]])
        gamma = pm.Deterministic("gamma", wanted * padded[graph.parent_table].prod(axis=1))
        scale = design.y.std() if link == "identity" else 1.0
        beta = pm.Normal("beta", 0, scale, shape=design.X.shape[1])
        eta = pm.Normal("intercept", 0, 5 * scale) + design.X @ (beta * design.expand(gamma))
        if link == "identity":
            pm.Normal("y", eta, pm.HalfNormal("sigma", scale), observed=design.y)
        else:
            inverse = pm.math.invlogit if link == "logit" else pm.math.invprobit
            pm.Bernoulli("y", inverse(eta), observed=design.y)
        times: list[float] = []
        idata = pm.sample(
            draws,
            tune=500,
            chains=2,
            cores=1,
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
            callback=lambda **_: times.append(time.perf_counter()),
        )
    return idata.posterior["gamma"].values, times[-1] - times[0]


def largest_mcse(gamma: np.ndarray) -> float:
    """Give the largest Monte Carlo error of a term's frequency."""
    return float(mixing(gamma.astype(float)).mcse.max())
