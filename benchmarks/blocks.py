"""`Coefficients` and potentials inside PyMC models: their accuracy, calibration and speed."""

import argparse
import logging
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy import optimize, special, stats

import pymc_heredity as ph
from pymc_heredity.results.monte_carlo import mixing
from pymc_heredity.space.model_space import check_space

OPTIONS = {"chains": 2, "cores": 1, "progressbar": False, "compute_convergence_checks": False}
LogLikelihood = Callable[[np.ndarray, np.ndarray], np.ndarray]


def evidence(x: np.ndarray, y: np.ndarray, log_likelihood: LogLikelihood) -> float:
    """Integrate unit normal coefficients out, by importance sampling about their mode."""

    def log_density(beta: np.ndarray) -> np.ndarray:
        return log_likelihood(y, beta @ x.T).sum(axis=-1) + stats.norm.logpdf(beta).sum(axis=-1)

    mode = optimize.minimize(lambda beta: -log_density(beta), np.zeros(x.shape[1])).x
    fitted, h = x @ mode, 1e-3
    bend = sum(w * log_likelihood(y, fitted + at * h) for w, at in [(-1, -1), (2, 0), (-1, 1)])
    information = x.T * bend / h**2 @ x + np.eye(len(mode))
    proposal = stats.multivariate_t(mode, np.linalg.inv(information), df=6, seed=0)
    beta = proposal.rvs(10_000).reshape(10_000, -1)
    return special.logsumexp(log_density(beta) - proposal.logpdf(beta))


def normal_evidence(x: np.ndarray, y: np.ndarray, _: LogLikelihood) -> float:
    """Give the same in closed form, for unit noise."""
    precision, linear = x.T @ x + np.eye(x.shape[1]), x.T @ y
    return (linear @ np.linalg.solve(precision, linear) - np.linalg.slogdet(precision)[1]) / 2


def accuracy() -> None:
    """Compare plain ``pm.sample`` with each model's evidence, on 9 terms with a correlated pair."""
    kinds: dict[str, tuple[Any, ...]] = {
        "normal": (lambda mean: pm.Normal.dist(mean), None, normal_evidence, (50, 500, 5000)),
        "Poisson": (
            lambda mean: pm.Poisson.dist(pm.math.exp(mean)),
            lambda y, mean: y * mean - np.exp(mean),
            evidence,
            (100,),
        ),
        "Student t": (
            lambda mean: pm.StudentT.dist(3, mu=mean, sigma=1),
            lambda y, mean: -2 * np.log1p((y - mean) ** 2 / 3),
            evidence,
            (100,),
        ),
    }
    for name, (law, log_likelihood, integrate, sizes) in kinds.items():
        for n in sizes:
            data = pd.DataFrame(np.random.default_rng(n).normal(size=(n, 3)), columns=[*"abc"])
            data["c"], sigma = 0.8 * data.a + 0.6 * data.c, 4 / n**0.5
            signal = 0.5 + (3 * data.a + 3 * data.b + 2.5 * data.a * data.b + data.b**2) / n**0.5
            y = pm.draw(law(signal.to_numpy()), random_seed=n)
            design = ph.Design("y ~ .", data.assign(y=y), degree=2)
            models = check_space(design.space).graph.all_models()
            columns = [np.column_stack([np.full(n, 2), sigma * design.X[:, x]]) for x in models]
            scores = [integrate(x, y, log_likelihood) for x in columns]
            log_prior = pm.logp(ph.Heredity.dist(design.space), 1 * models).eval()
            exact = special.softmax(log_prior + scores) @ models
            with pm.Model() as model:
                gamma = ph.Heredity("gamma", design.space)
                beta = ph.Coefficients("beta", gamma, design, sigma)
                model.register_rv(law(pm.Normal("a", 0, 2) + design.X @ beta), "y", observed=y)
                idata = ph.complete(pm.sample(random_seed=1, **OPTIONS))
            errors = [
                abs(ph.inclusion(idata, estimator=x).probability - exact).max()
                for x in ("auto", "frequency")
            ]
            print(f"{name}, {n} rows: error {errors[0]:.4f}, {errors[1]:.4f} by counts", flush=True)


def hierarchical_logit(design: ph.Design, site: np.ndarray, switched: bool = False) -> pm.Model:
    """Build the model with `Coefficients`, or with normal ones that the indicators switch."""
    with pm.Model() as model:
        gamma = ph.Heredity("gamma", design.space, ph.HOP(1, 1) if len(site) < 500 else ph.HOP())
        if switched:
            beta = pm.Normal("beta", 0, 0.7, shape=design.X.shape[1]) * design.expand(gamma)
        else:
            beta = ph.Coefficients("beta", gamma, design, 0.7)
        effect = pm.HalfNormal("site_sigma", 1) * pm.Normal("site_z", shape=len(set(site)))
        eta = pm.Normal("intercept", 0, 1) + design.X @ beta + effect[site]
        pm.Bernoulli("y", logit_p=eta, observed=pm.Data("events", design.y.astype(int)))
    return model


def calibration() -> None:
    """Rank values from the prior among posterior draws given their own data; b varies by site."""
    rng, site, n_draws = np.random.default_rng(0), np.arange(120) % 10, 39
    data = {"a": rng.normal(size=120), "b": rng.normal(size=10)[site], "y": np.arange(120) % 2}
    design = ph.Design("y ~ a + b", data, degree=2, family="bernoulli")
    with hierarchical_logit(design, site) as model:
        names = ["gamma", "beta", "intercept", "site_sigma"]
        *truths, events = pm.draw([model[x] for x in [*names, "y"]], ARGUMENTS.sets, random_seed=1)
        own = [model[x] for x in ("intercept", "site_sigma", "site_z")]
        step, start = (
            pm.CompoundStep([ph.HeredityMetropolis(), pm.NUTS(own)]),
            model.initial_point(),
        )
        truth, draws = np.column_stack(truths), []
        for seed, y in enumerate(events):
            pm.set_data({"events": y})
            # This is pm.sample's loop, without its compiling for each data set.
            if hasattr(step, "setup_chain"):
                step.setup_chain(np.random.default_rng(seed), 100, 3 * n_draws)
            else:
                step.set_rng(np.random.default_rng(seed))
            step.reset_tuning()
            point, rows = start, []
            for at in range(100 + 3 * n_draws):
                if at == 100:
                    step.stop_tuning()
                point = step.step(point)[0]
                rows.append([*(point[x] for x in names[:3]), np.exp(point["site_sigma_log__"])])
            draws.append([np.hstack(row) for row in rows[102::3]])
    below, tied = (x(np.array(draws), truth[:, None]).sum(axis=1) for x in (np.less, np.equal))
    ranks = (below + rng.random(tied.shape) * (tied + 1)) / (n_draws + 1)
    labels = [*design.space.terms, *(f"beta[{x}]" for x in design.columns), *names[2:]]
    for label, column in zip(labels, ranks.T, strict=True):
        counts = np.histogram(column, 8, (0, 1))[0]
        print(f"{label:12} {counts} p = {stats.chisquare(counts).pvalue:.3f}")


def timed(model: pm.Model) -> tuple[Any, float]:
    """Sample, and give the CPU seconds from the first draw to the last, tuning included."""
    times: list[float] = []
    with model:
        idata = pm.sample(
            random_seed=ARGUMENTS.seed,
            callback=lambda **_: times.append(time.process_time()),
            **OPTIONS,
        )
    return idata, times[-1] - times[0]


def speed() -> None:
    """Compare the two ways on 2,000 rows, 20 sites and 44 terms."""
    rng, site = np.random.default_rng(0), np.arange(2000) % 20
    x = rng.normal(size=(2000, 8)) + 0.6 * rng.normal(size=(2000, 1))
    eta = x[:, :5] @ [0.8, -0.5, 0.3, 0.15, 0.12] + x[:, 0] * (0.3 * x[:, 1] + 0.12 * x[:, 2])
    y = 1 * (rng.logistic(size=2000) < eta + 0.7 * rng.normal(size=20)[site])
    design = ph.Design(x, y, degree=2, family="bernoulli")
    runs = [timed(hierarchical_logit(design, site, switched)) for switched in (False, True)]
    draws = [idata.posterior["gamma"].values.astype(float) for idata, _ in runs]
    uncertain = abs(draws[0].mean(axis=(0, 1)) - 0.5) < 0.49
    rates = []
    for name, gamma, (_, seconds) in zip(["Coefficients", "Switched"], draws, runs, strict=True):
        # A term that never moved counts as one draw a chain.
        ess = np.nan_to_num(mixing(gamma[..., uncertain]).ess, nan=len(gamma)).min()
        rates.append(ess / seconds)
        print(f"{name}: {seconds:.1f} s, {ess:.0f} effective draws of the worst term")
    print(f"{rates[0] / rates[1]:.1f} times as many a second, over {uncertain.sum()} terms")


def potential() -> None:
    """Time whole calls of ``pm.sample`` on ozone: alone, with costs, and with a second response."""
    design, rng = ph.Design("ozone ~ .", ph.datasets.ozone(), degree=2), np.random.default_rng(0)
    costs, second = rng.uniform(0, 1, 44), design.y + 20 * rng.normal(size=330)
    for prior in (ph.HOP(), ph.EPP()):
        work = []
        for extra in ("nothing", "a potential", "a second response"):
            with pm.Model():
                gamma = ph.Heredity("gamma", design.space, prior)
                ph.Collapsed("y", gamma, design, observed=design.y)
                if extra == "a potential":
                    pm.Potential("cost", -(costs * gamma).sum() - 0.5 * gamma[:8].sum() ** 0.5)
                elif extra == "a second response":
                    ph.Collapsed("z", gamma, design, observed=second)
                pm.sample(5, tune=5, **OPTIONS)  # Compile.
                start = time.process_time()
                idata = pm.sample(random_seed=1, **OPTIONS)
                seconds = time.process_time() - start
            error = mixing(idata.posterior["gamma"].values * 1.0).mcse.max()
            work.append(seconds * error**2)
            print(
                f"{prior} with {extra}: {seconds:.1f} s, mcse {error:.4f}, or "
                f"{work[-1] / work[0]:.1f} times as long for one error"
            )


if __name__ == "__main__":
    checks = {check.__name__: check for check in (accuracy, calibration, speed, potential)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=checks)
    parser.add_argument("--sets", type=int, default=200, help="for the calibration")
    parser.add_argument("--seed", type=int, default=1, help="for the speed")
    ARGUMENTS = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    warnings.simplefilter("ignore")
    checks[ARGUMENTS.check]()
