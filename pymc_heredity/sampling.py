"""The two ways in which `fit` explores a space: enumeration, and chains on threads."""

import os
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import NamedTuple

import numpy as np

from pymc_heredity.errors import HeredityError, warn
from pymc_heredity.priors.model import ModelPrior, cells_of
from pymc_heredity.progress import progress_bar
from pymc_heredity.results.run import (
    Exact,
    ModelTable,
    Regression,
    Run,
    as_rows,
    parts_of,
    pool_tables,
)
from pymc_heredity.search import thinning
from pymc_heredity.search.chain import Chain, Draws, Settings
from pymc_heredity.search.enumeration import enumerate_models, workspace_bytes
from pymc_heredity.search.gaussian import Gaussian, columns_of, new_gaussian
from pymc_heredity.search.scored import MAX_MODELS, Scored, find, keys_of, merge
from pymc_heredity.space.graph import TermGraph

_MAX_ENUMERATED = 10**10
_MAX_WORKSPACE = 1 << 30
_CHEAP_WORK = 1 << 30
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
        self._columns = columns_of(regression.design._reduction)

    def _scorer(self) -> Gaussian:
        design, coef_prior = self._regression
        return new_gaussian(design._reduction, self._columns, coef_prior)

    def is_cheap_to_enumerate(self) -> bool:
        """Tell whether enumeration takes about a second at most, and keeps every model."""
        census, (n_columns, length) = self._space._census, self._columns.vectors.shape
        if census is None or census.count > MAX_MODELS or self._workspace > _MAX_WORKSPACE:
            return False
        widest = int(np.diff(self._columns.first).max(initial=0))
        return census.count * widest * min(4 * widest, n_columns) * length <= _CHEAP_WORK

    @property
    def _workspace(self) -> int:
        return workspace_bytes(len(self._cells.graph), self._columns)

    def enumerate(self, schedule: Schedule, rng: np.random.Generator) -> Run:
        """Score every model, and make independent draws."""
        census = self._space._census
        if census is None or census.count > _MAX_ENUMERATED or self._workspace > _MAX_WORKSPACE:
            raise HeredityError(
                f'This space is too large for method="exact", whose limits are {_MAX_ENUMERATED:,} '
                f'models and {_MAX_WORKSPACE >> 30} GB of columns. Use method="mcmc".'
            )
        scorer, shape = self._scorer(), (schedule.chains, schedule.draws)
        with progress_bar("Enumerating", census.count, schedule.progressbar) as report:
            found = enumerate_models(self._cells, scorer, shape[0] * shape[1], rng, report)
        describer = Chain(self._cells, scorer, Settings.checked(None, 0.5, 1), rng)
        draws = describer.run_from_each(found.draws, thin=0)
        best = found.best
        kept = find(best.key, keys_of(as_rows(found.draws))).reshape(shape) >= 0
        finder, part = np.full(len(best.key), -1), np.zeros(shape, dtype=int)
        is_complete = len(best.key) == found.n_possible
        table = ModelTable(best.models, best.score, finder, part, kept, is_complete)
        by_chain = Draws(*(field.reshape(*shape, *field.shape[1:]) for field in draws))
        return self._run(by_chain, table, Exact(found.log_evidence, found.inclusion))

    def sample(
        self, schedule: Schedule, settings: Settings, rng: np.random.Generator
    ) -> tuple[Run, dict[str, np.ndarray]]:
        """Run the chains, and give the run with its sampler statistics."""
        reduction = self._regression.design._reduction
        # Every start must have fewer parameters than there are rows.
        largest = min(_LARGEST_START, (reduction.n - reduction.p0) // 2)
        workers = []
        for i, stream in enumerate(rng.spawn(schedule.chains)):
            chain = Chain(self._cells, self._scorer(), settings, stream, keep_scored=True)
            size = round(largest * i / max(schedule.chains - 1, 1))
            chain.gamma[:] = _random_model(
                self._cells.graph, np.diff(self._columns.first), size, stream
            )
            workers.append(_Worker(chain, settings, schedule))
        # Compile here, where Ctrl-C is heard.
        workers[0].chain.compile()
        total = schedule.chains * (schedule.tune + schedule.draws)
        with progress_bar("Sampling", total, schedule.progressbar) as report:
            interrupted = _run_all(workers, schedule.cores, report)

        n_draws = schedule.draws
        if interrupted:
            workers, n_draws = _salvage(workers)
        by_chain = [worker.draws.head(n_draws) for worker in workers]
        draws = Draws(*map(np.stack, zip(*by_chain, strict=True)))
        tables = [table for worker in workers for table in worker.tables]
        if interrupted and len(workers) == 1:
            # No independent part is left to confirm the draws.
            tables = [merge(tables)]
        table = pool_tables(draws.gamma, tables, self._space._count_if_known)
        return self._run(draws, table), draws.stats()

    def _run(self, draws: Draws, table: ModelTable, exact: Exact | None = None) -> Run:
        return Run(
            self._space,
            self._prior,
            draws.gamma,
            draws.conditional,
            draws.score,
            table,
            exact,
            self._regression,
        )


class _Worker:
    """One chain's tuning and sampling, to be run on a thread."""

    def __init__(self, chain: Chain, settings: Settings, schedule: Schedule) -> None:
        self.chain, self._schedule = chain, schedule
        self._thinning = thinning.Thinning(settings.thin, thinning.COMPILED)
        self.draws = Draws.empty(0, len(chain.gamma))
        self.tables: list[Scored] = []

    def __call__(self) -> None:
        chain, schedule = self.chain, self._schedule
        for start in range(0, schedule.tune, thinning.WINDOW):
            window = chain.run(min(thinning.WINDOW, schedule.tune - start), self._thinning.thin)
            self._thinning.observe(window.gamma, chain.n_scored)
        parts = [rows for i, rows in parts_of(schedule.chains, schedule.draws) if i == 0]
        for rows in parts:
            if chain.stopped:
                break
            more = chain.run(rows.stop - rows.start, self._thinning.thin)
            self.draws = Draws(*map(np.concatenate, zip(self.draws, more, strict=True)))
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
