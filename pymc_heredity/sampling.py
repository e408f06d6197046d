"""The two ways in which `fit` explores a space: enumeration, and chains on threads."""

import os
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import NamedTuple

import numpy as np

from pymc_heredity.errors import warn
from pymc_heredity.families.regression import Regression
from pymc_heredity.priors.model import ModelPrior, cells_of
from pymc_heredity.progress import progress_bar
from pymc_heredity.results.run import Exact, ModelTable, Run, parts_of, pool_tables
from pymc_heredity.search import thinning
from pymc_heredity.search.chain import Chain, Draws, Settings
from pymc_heredity.search.enumeration import enumerate_models
from pymc_heredity.search.scored import Scored, as_rows, find, keys_of, merge
from pymc_heredity.space.graph import TermGraph

_LARGEST_START = 24


class Schedule(NamedTuple):
    """How much to sample, and where."""

    draws: int
    tune: int
    chains: int
    cores: int
    progressbar: bool


def available_cpus() -> int:
    """Count the CPUs that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Search:
    """A regression and a model prior, ready to be explored."""

    def __init__(self, regression: Regression, prior: ModelPrior) -> None:
        self._regression, self._prior = regression, prior
        self._space = regression.design.space
        self._cells = cells_of(prior, self._space)

    def is_cheap_to_enumerate(self) -> bool:
        """Tell whether enumeration takes a second or two at most, and keeps every model."""
        count = self._space._count_if_known
        return count is not None and self._regression.is_cheap_to_enumerate(count)

    def enumerate(self, schedule: Schedule, rng: np.random.Generator) -> Run:
        """Score every model, and make independent draws."""
        count, shape = self._space._count_if_known, (schedule.chains, schedule.draws)
        blocks = self._regression.every_model(self._cells, count)
        with progress_bar("Enumerating", count or 0, schedule.progressbar) as report:
            found = enumerate_models(
                blocks, len(self._cells.graph), shape[0] * shape[1], rng, report
            )
        describer = self._regression.new_chain(self._cells, Settings.checked(None, 0.5, 1), rng)
        draws = describer.run_from_each(found.draws, thin=0)
        best = found.best
        kept = find(best.key, keys_of(as_rows(found.draws))).reshape(shape) >= 0
        finder, part = np.full(len(best.key), -1), np.zeros(shape, dtype=int)
        is_complete = len(best.key) == found.n_possible
        table = ModelTable(best.models, best.score, finder, part, kept, is_complete)
        by_chain = Draws(*(field.reshape(*shape, *field.shape[1:]) for field in draws))
        return self._run(by_chain, table, rng, Exact(found.log_evidence, found.inclusion))

    def sample(
        self, schedule: Schedule, settings: Settings, rng: np.random.Generator
    ) -> tuple[Run, dict[str, np.ndarray]]:
        """Run the chains, and give the run with its sampler statistics."""
        regression, reduction = self._regression, self._regression.design._reduction
        has_table = regression.unknowns is None
        # Every start must have fewer parameters than there are rows.
        largest = min(_LARGEST_START, (reduction.n - reduction.p0) // 2)
        workers = []
        for i, stream in enumerate(rng.spawn(schedule.chains)):
            chain = regression.new_chain(self._cells, settings, stream, keep_scored=has_table)
            size = round(largest * i / max(schedule.chains - 1, 1))
            chain.gamma[:] = _random_model(
                self._cells.graph, np.diff(reduction.first_column), size, stream
            )
            tuner = thinning.Thinning(settings.thin, regression.budget)
            workers.append(_Worker(chain, tuner, schedule, has_table))
        total = schedule.chains * (schedule.tune + schedule.draws)
        with progress_bar("Sampling", total, schedule.progressbar) as report:
            interrupted = _run_all(workers, schedule.cores, report)

        n_draws = schedule.draws
        if interrupted:
            workers, n_draws = _salvage(workers)
        by_chain = [worker.draws.head(n_draws) for worker in workers]
        draws = Draws(*map(np.stack, zip(*by_chain, strict=True)))
        tables = [table for worker in workers for table in worker.tables]
        if interrupted and has_table and len(workers) == 1:
            # No independent part is left to confirm the draws.
            tables = [merge(tables)]
        count = self._space._count_if_known
        table = pool_tables(draws.gamma, tables, count) if has_table else None
        return self._run(draws, table, rng), draws.stats()

    def _run(
        self,
        draws: Draws,
        table: ModelTable | None,
        rng: np.random.Generator,
        exact: Exact | None = None,
    ) -> Run:
        drawn = self._regression.draw(np.concatenate(draws.gamma), np.concatenate(draws.state), rng)
        scores = None if table is None else draws.score
        found = draws.gamma, draws.conditional, scores, table, exact
        return Run(self._space, self._prior, *found, self._regression, {"collapsed": True}, drawn)


class _Worker:
    """One chain's tuning and sampling, to be run on a thread."""

    def __init__(
        self, chain: Chain, tuner: thinning.Thinning, schedule: Schedule, has_table: bool
    ) -> None:
        self.chain, self._thinning = chain, tuner
        self._schedule, self._has_table = schedule, has_table
        # This also compiles the loop, on the thread that hears Ctrl-C.
        chain.compile()
        self.draws = chain.run(0, 1)
        self.tables: list[Scored] = []

    def __call__(self) -> None:
        chain, schedule = self.chain, self._schedule
        chain.tuning = True
        for start in range(0, schedule.tune, thinning.WINDOW):
            window = chain.run(min(thinning.WINDOW, schedule.tune - start), self._thinning.thin)
            self._thinning.observe(window, chain.n_scored)
        chain.tuning = False
        parts = [rows for i, rows in parts_of(schedule.chains, schedule.draws) if i == 0]
        for rows in parts:
            if chain.stopped:
                break
            more = chain.run(rows.stop - rows.start, self._thinning.thin)
            self.draws = Draws(*map(np.concatenate, zip(self.draws, more, strict=True)))
            if self._has_table:
                self.tables.append(chain.take_scored())
        chain.release()


def _run_all(workers: list[_Worker], cores: int, report: Callable[[int], None]) -> bool:
    """Run the workers to the end or until Ctrl-C, and tell which."""
    with ThreadPoolExecutor(cores) as pool:
        futures = []
        interrupted = False
        try:
            futures = [pool.submit(worker) for worker in workers]
            while True:
                done, pending = wait(futures, timeout=0.1, return_when=FIRST_EXCEPTION)
                report(sum(worker.chain.n_draws for worker in workers))
                if not pending or any(future.exception() for future in done):
                    break
        except KeyboardInterrupt:
            interrupted = True
        finally:
            for worker in workers:
                worker.chain.stop()
    for future in futures:
        future.result()
    return interrupted


def _salvage(workers: list[_Worker]) -> tuple[list[_Worker], int]:
    """Keep the chains, and the length common to them, that give the most draws."""
    ranked = sorted(workers, key=lambda worker: -len(worker.draws.score))
    lengths = np.array([len(worker.draws.score) for worker in ranked])
    if lengths[0] == 0:
        raise KeyboardInterrupt("Interrupted before the first draw.")
    n_chains = int(np.argmax(lengths * np.arange(1, len(lengths) + 1))) + 1
    n_draws = int(lengths[n_chains - 1])
    warn(
        f"Sampling was interrupted: keeping {n_chains} x {n_draws:,} draws. Check them with "
        "ph.diagnose."
    )
    return [worker for worker in workers if worker in ranked[:n_chains]], n_draws


def _random_model(
    graph: TermGraph, widths: np.ndarray, n_columns: int, rng: np.random.Generator
) -> np.ndarray:
    """Grow a model of at most `n_columns` columns by adding terms at random."""
    gamma = np.zeros(len(graph), dtype=bool)
    while len(fitting := np.flatnonzero(graph.eligible(gamma) & ~gamma & (widths <= n_columns))):
        term = rng.choice(fitting)
        gamma[term] = True
        n_columns -= widths[term]
    return gamma
