"""The two ways in which `fit` explores a space: enumeration and sampling."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pymc_heredity.errors import warn
from pymc_heredity.marginals.choice import marginal_of
from pymc_heredity.marginals.marginal import Marginal
from pymc_heredity.priors.model import ModelPrior, cells_of
from pymc_heredity.results.run import Exact, ModelTable, Run, pool_tables
from pymc_heredity.sampling.chains import new_chain
from pymc_heredity.sampling.progress import progress_bar
from pymc_heredity.sampling.rounds import Sample, sample_in_rounds
from pymc_heredity.sampling.workers import (
    Output,
    Round,
    Schedule,
    Worker,
    run_on_cluster,
    run_on_threads,
)
from pymc_heredity.search.enumeration.tally import Tally
from pymc_heredity.search.keys import find, keys_of
from pymc_heredity.search.walk.draws import Draws
from pymc_heredity.search.walk.jumps import JUMPS
from pymc_heredity.search.walk.scored import Scored, merge
from pymc_heredity.search.walk.settings import Settings
from pymc_heredity.space.graph import as_models

_FIRST_SURVEYED = 16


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
    return replace(_run_of(marginal, prior, draws, rng, schedule.cores), table=table, exact=exact)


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

    def execute(plan: Round, label: str) -> tuple[list[Output], bool]:
        for worker in workers:
            worker.begin(plan)
        total = schedule.chains * (plan.tune + plan.draws) or None
        with progress_bar(label, total, schedule.progressbar) as report:
            if client is None:
                outputs, interrupted = run_on_threads(workers, schedule.cores, report)
            else:
                outputs, interrupted = run_on_cluster(workers, client, report)
        for worker, output in zip(workers, outputs, strict=True):
            worker.gamma, worker.rng = output.gamma, output.rng
        return outputs, interrupted

    sample = sample_in_rounds(
        marginal, schedule, settings.thin, execute, partial(_survey, marginal, prior)
    )
    try:
        return _finish(marginal, prior, sample, rng, schedule.cores)
    except KeyboardInterrupt:
        warn("Sampling had ended, so its result is being finished. Ctrl-C again abandons it.")
        return _finish(marginal, prior, replace(sample, stop="interrupt"), rng, schedule.cores)


def _finish(
    marginal: Marginal, prior: ModelPrior, sample: Sample, rng: np.random.Generator, cores: int
) -> tuple[Run, dict[str, np.ndarray]]:
    """Draw the parameters, and pool the chains' tables."""
    draws, terms = sample.draws, marginal.design.encoding.terms
    stats, frequencies = draws.stats(), sample.outputs[0].frequencies
    if draws.members.shape[2]:
        terms = marginal.design.space.graph.with_ancestors(draws.listed_terms)
        draws = _describe(marginal, prior, draws.listed(terms), terms, rng)
        marginal = marginal_of(marginal.design.restricted(terms), marginal.coef_prior)
    run = _run_of(marginal, prior, draws, rng, cores)
    record = {"jumps": dict(zip(JUMPS, frequencies, strict=True)), "stop": sample.stop}
    visits = sample.visits(terms).astype(np.float32)
    run = replace(run, visits=visits, settings=run.settings | record)
    if tables := [table for output in sample.outputs for table in output.tables]:
        n_chains = len(sample.outputs)
        # After Ctrl-C a lone chain's halves may be uneven, and then cannot confirm each other.
        tables = [merge(tables)] if sample.stop == "interrupt" and n_chains == 1 else tables
        table = pool_tables(run.space, run.models, n_chains, tables, known=sample.known)
        run = replace(run, table=table)
    return run, stats


def _survey(marginal: Marginal, prior: ModelPrior, known: Scored, scorings: float) -> Scored:
    """Score the neighbours of the best models. That fills a table sooner than a chain can."""
    chain = new_chain(marginal, prior, np.random.default_rng(0), keep_scored=True)
    done, size = np.empty(0, np.uint64), _FIRST_SURVEYED
    for share in (0.3, 1, 0) if chain.is_conditioning else ():
        rows = known.ranking()
        best = known.take(rows[find(done, known.key[rows]) < 0][:size])
        terms = np.unique(best.models.indices)
        if len(terms) == 0:
            break
        chain.watch(terms)
        chain.run_from_each(best.models[:, terms].toarray(), thin=0)
        known, done = merge([known, chain.take_scored()]), np.append(done, best.key)
        size = max(int(len(done) * (share * scorings / chain.n_scored - 1)), 0)
    return known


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


def _run_of(
    marginal: Marginal, prior: ModelPrior, draws: Draws, rng: np.random.Generator, cores: int
) -> Run:
    space, terms = marginal.design.space, marginal.design.encoding.terms
    models = as_models(draws.gamma, terms, space.n_terms)
    parameters = marginal.draw(models, np.concatenate(draws.state), rng, cores)
    found = terms, draws.gamma, draws.conditional, None if marginal.nuisance else draws.score
    return Run(space, prior, *found, None, None, marginal, {"collapsed": True}, parameters)
