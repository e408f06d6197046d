"""The two ways in which `fit` explores a space: enumeration and sampling."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_heredity.errors import warn
from pymc_heredity.marginals.choice import marginal_of
from pymc_heredity.marginals.marginal import Marginal
from pymc_heredity.priors.model import ModelPrior, cells_of
from pymc_heredity.results.run import Exact, ModelTable, Run, pool_tables
from pymc_heredity.sampling.chains import new_chain
from pymc_heredity.sampling.progress import progress_bar
from pymc_heredity.sampling.workers import Output, Schedule, Worker, run_on_cluster, run_on_threads
from pymc_heredity.search.enumeration.tally import Tally
from pymc_heredity.search.keys import find, keys_of
from pymc_heredity.search.walk.draws import Draws
from pymc_heredity.search.walk.scored import merge
from pymc_heredity.search.walk.settings import Settings
from pymc_heredity.space.graph import as_models


def is_cheap_to_enumerate(marginal: Marginal) -> bool:
    """Tell whether enumeration takes a second or two at most, and keeps every model."""
    count = marginal.design.space.n_models
    return count is not None and marginal.is_cheap_to_enumerate(count)


def enumerate_models(
    marginal: Marginal, prior: ModelPrior, schedule: Schedule, rng: np.random.Generator
) -> Run:
    """Score every model, and make independent draws."""
    space, shape = marginal.design.space, (schedule.chains, schedule.draws)
    total = min(space.n_models or 0, 10**18)
    with progress_bar("Enumerating", total, schedule.progressbar) as report:
        tally = Tally(space.n_terms, shape[0] * shape[1], rng, report)
        marginal.enumerate(cells_of(prior, space), space.n_models, tally, schedule.cores)
    gamma, best, sums = tally.draws.reshape(*shape, -1), tally.best(), tally.sums
    kept = find(best.key, keys_of(as_models(gamma))).reshape(shape) >= 0
    finder, part = np.full(len(best.key), -1), np.zeros(shape, dtype=int)
    table = ModelTable(
        best.models, best.score, finder, part, kept, len(best.key) == sums.n_possible
    )
    exact = Exact(float(sums.peak + np.log(sums.total)), np.minimum(sums.mass / sums.total, 1))
    draws = _describe(marginal, prior, gamma, marginal.design.encoding.terms, rng)
    return replace(_run_of(marginal, prior, draws, rng), table=table, exact=exact)


def sample_models(
    marginal: Marginal,
    prior: ModelPrior,
    schedule: Schedule,
    settings: Settings,
    rng: np.random.Generator,
    client: Any = None,
) -> tuple[Run, dict[str, np.ndarray]]:
    """Run the chains, here or on a Dask cluster, and give the run with its statistics."""
    workers = [
        Worker(marginal, prior, settings, schedule, i / max(schedule.chains - 1, 1), stream)
        for i, stream in enumerate(rng.spawn(schedule.chains))
    ]
    total = schedule.chains * (schedule.tune + schedule.draws)
    with progress_bar("Sampling", total, schedule.progressbar) as report:
        if client is None:
            cores = schedule.cores if marginal.gains_from_threads else 1
            outputs, interrupted = run_on_threads(workers, cores, report)
        else:
            outputs, interrupted = run_on_cluster(workers, client, report), False
    if interrupted:
        outputs = _salvage(outputs)
    draws = Draws.joined((output.draws for output in outputs), np.stack)
    stats = draws.stats()
    if draws.members.shape[2]:
        terms = marginal.design.space.graph.with_ancestors(draws.listed_terms)
        draws = _describe(marginal, prior, draws.listed(terms), terms, rng)
        marginal = marginal_of(marginal.design.restricted(terms), marginal.coef_prior)
    run = _run_of(marginal, prior, draws, rng)
    if tables := [table for output in outputs for table in output.tables]:
        # After Ctrl-C a lone chain's halves may be uneven, and then cannot confirm each other.
        tables = [merge(tables)] if interrupted and len(outputs) == 1 else tables
        run = replace(run, table=pool_tables(run.space, run.models, len(outputs), tables))
    return run, stats


def _describe(
    marginal: Marginal,
    prior: ModelPrior,
    gamma: np.ndarray,
    terms: np.ndarray,
    rng: np.random.Generator,
) -> Draws:
    """Find the scores and the conditional probabilities of indicators of these terms."""
    chain = new_chain(marginal, prior, rng)
    chain.watch(terms)
    return Draws.joined((chain.run_from_each(draws, thin=0) for draws in gamma), np.stack)


def _run_of(marginal: Marginal, prior: ModelPrior, draws: Draws, rng: np.random.Generator) -> Run:
    space, terms = marginal.design.space, marginal.design.encoding.terms
    models = as_models(draws.gamma, terms, space.n_terms)
    parameters = marginal.draw(models, np.concatenate(draws.state), rng)
    found = terms, draws.gamma, draws.conditional, None if marginal.nuisance else draws.score
    return Run(space, prior, *found, None, None, marginal, {"collapsed": True}, parameters)


def _salvage(outputs: list[Output]) -> list[Output]:
    """Keep the chains, and the length common to them, that give the most draws."""
    lengths = np.array([len(output.draws.score) for output in outputs])
    if not lengths.any():
        raise KeyboardInterrupt("Interrupted before the first draw.")
    n_draws = int(max(lengths, key=lambda length: length * (lengths >= length).sum()))
    kept = [
        x._replace(draws=x.draws.take(slice(n_draws)))
        for x in outputs
        if len(x.draws.score) >= n_draws
    ]
    warn(
        f"Sampling was interrupted: keeping {len(kept)} x {n_draws:,} draws. Check them with "
        "ph.diagnose."
    )
    return kept
