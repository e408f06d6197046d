"""One small analysis of each kind, and what is asked of its result, through the public API alone.

Any release can run this file, which is how the files in saved/ were written.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import pymc_heredity as ph


def table(n=60, n_extra=0):
    rng = np.random.default_rng(11)
    names = ["a", "b", "c", *(f"x{j}" for j in range(n_extra))]
    data = pd.DataFrame(rng.normal(size=(n, len(names))), columns=names)
    eta = 0.7 * data.a + 0.3 * data.b + 0.4 * data.a * data.b
    site, m = np.arange(n) % 6, rng.integers(1, 6, n)
    return data.assign(
        f=rng.choice(list("uvw"), n),
        site=site,
        m=m,
        o=rng.normal(0, 0.3, n),
        y=eta + 0.5 * np.sin(site) + rng.normal(size=n),
        event=np.where(rng.random(n) < special.expit(2 * eta), "yes", "no"),
        successes=rng.binomial(m, special.expit(eta)),
        visits=rng.poisson(np.exp(eta)),
        claims=rng.poisson(np.exp(eta + 1) * rng.gamma(2, 0.5, n)),
    )


def _fit(formula, data=None, **options):
    def run(**length):
        rows = table() if data is None else data()
        return ph.fit(formula, rows, random_seed=1, progressbar=False, **options, **length)

    return run


def _streamed(**length):
    with tempfile.TemporaryDirectory() as folder:
        table(260_000).to_parquet(path := Path(folder) / "tall.parquet")
        return _fit("y ~ a*b + f", lambda: path, weights="m", offset="o")(**length)


def _in_pymc(likelihood):
    def run(**length):
        import pymc as pm

        binary = likelihood == "probit"
        options = {"family": "bernoulli"} if binary else {}
        design = ph.Design(f"{'event' if binary else 'y'} ~ a*b + c", table(), **options)
        with pm.Model():
            gamma = ph.Heredity("gamma", design.space)
            if likelihood == "own":
                mean = (design.X * 0.5 * design.expand(gamma)).sum(axis=1)
                pm.Normal("y", mean, pm.HalfNormal("scale"), observed=design.y)
            else:
                collapsed = ph.CollapsedProbit if binary else ph.CollapsedNormal
                collapsed("y", gamma, design, observed=design.y)
            quiet = {"progressbar": False, "compute_convergence_checks": False}
            return ph.complete(pm.sample(cores=1, random_seed=1, **quiet, **length))

    return run


_WIDE = " + ".join(["y ~ a + b", *(f"x{j}" for j in range(44))])
KINDS = {
    "enumerated": _fit("y ~ a*b + a*f", weights="m", offset="o", base=["a"]),
    "sampled": _fit("y ~ a + b + c", degree=2, heredity="weak", method="mcmc", standardize=False),
    "logit": _fit("event ~ a*b + f", family="bernoulli"),
    "probit": _fit("event ~ a*b + f", family="bernoulli", link="probit", offset="o"),
    "binomial": _fit("successes ~ a*b + c", family="binomial", trials="m", method="mcmc"),
    "poisson": _fit("visits ~ a*b + c", family="poisson", offset="o", coef_prior=ph.Robust()),
    "negativebinomial": _fit("claims ~ a*b + c", family="negativebinomial", method="mcmc"),
    "mixed": _fit("y ~ a*b + c + (a | site)"),
    "wide": _fit(_WIDE, lambda: table(n_extra=44), degree=2, thin=8),
    "streamed": _streamed,
    "collapsed_normal": _in_pymc("normal"),
    "collapsed_probit": _in_pymc("probit"),
    "own_likelihood": _in_pymc("own"),
}
# These need format 2.
LATER_KINDS = {
    "gamma": _fit("exp(y) ~ a*b + c", family="gamma"),
    "formula_extras": _fit("cbind(successes, m - successes) ~ a*b + offset(o)", family="binomial"),
    "factor_slope": _fit("y ~ a*b + (1 + f | site)"),
    "flexible": _fit(
        "exp(y) ~ a*b + c", lambda: table(300), flexible=True, family="t", variance="fitted"
    ),
    "experiment": _fit(
        "y ~ a + b + c",
        lambda: table(24).assign(y=lambda d: d.y + 100 * d.a + 50 * (d.index == 7)),
        experiment=True,
        block="site",
    ),
    "cumulative": _fit("m ~ a*b + c", family="cumulative"),
    "censored": _fit("Surv(exp(y), m > 1) ~ a*b + c", family="lognormal"),
    "rounded": _fit("floor(20*a + 9*b) ~ a*b + c"),
}


def answers(idata):
    """Give, as JSON values, what is read from a result without any new sampling."""
    tables = {
        "inclusion": ph.inclusion(idata),
        "reweighted": ph.inclusion(idata, prior=ph.HIP(), estimator="rao_blackwell"),
        "models": ph.top_models(idata, 3).set_index("terms"),
    }
    if "beta" in idata["posterior"]:
        tables["coefficients"] = ph.coefficients(idata)
        tables["prediction"] = ph.predict(idata, table(n_extra=44)[:3].join(ph.datasets.ozone()))
    return {
        name: {"index": list(map(str, found.index)), "values": found.to_numpy(float).tolist()}
        for name, found in tables.items()
    }
