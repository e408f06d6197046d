"""Running chains side by side, on threads or on a Dask cluster, with the same result."""

import os
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from pymc_heredity.errors import HeredityError
from pymc_heredity.marginals.marginal import Marginal
from pymc_heredity.priors.model import ModelPrior
from pymc_heredity.results.run import parts_of
from pymc_heredity.sampling.chains import new_chain
from pymc_heredity.search.walk.chain import Chain
from pymc_heredity.search.walk.draws import Draws
from pymc_heredity.search.walk.scored import Scored
from pymc_heredity.search.walk.settings import Settings
from pymc_heredity.search.walk.thinning import WINDOW, Thinning
from pymc_heredity.space.graph import TermGraph

MAX_DENSE_TERMS = 1000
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


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def single_threaded_blas() -> AbstractContextManager[Any]:
    """Keep BLAS to one thread. Our matrices are small, and its threads would fight ours."""
    return _thread_pools().limit(limits=1, user_api="blas")


class Output(NamedTuple):
    """A chain's draws, and the table of each of its parts."""

    draws: Draws
    tables: list[Scored]


@dataclass(eq=False)
class Worker:
    """One chain's tuning and sampling. It starts from a model of relative size `spread`."""

    marginal: Marginal
    prior: ModelPrior
    settings: Settings
    schedule: Schedule
    spread: float
    rng: np.random.Generator
    n_draws: int = 0
    _stopped: bool = False
    _chain: Chain | None = field(default=None, repr=False)

    def prepare(self) -> Chain:
        """Make the chain, and have its loop compiled."""
        if self._chain is None:
            design, has_table = self.marginal.design, self.marginal.nuisance is None
            chain = new_chain(self.marginal, self.prior, self.rng, self.settings, has_table)
            if has_table and (design.is_wide or design.space.n_terms > MAX_DENSE_TERMS):
                chain.watch(None)
            chain.compile()
            # Every start must have fewer parameters than there are rows.
            largest = min(_LARGEST_START, (design.reduction.n - design.reduction.p0) // 2)
            n_columns, graph = round(largest * self.spread), design.space.graph
            chain.gamma[:] = _random_model(graph, design.encoding.widths, n_columns, self.rng)
            self._chain = chain
        return self._chain

    def stop(self) -> None:
        """Make the run return what it has."""
        self._stopped = True
        if chain := self._chain:
            chain.stop()

    @property
    def progress(self) -> int:
        """The draws so far, tuning included."""
        return chain.n_draws if (chain := self._chain) else self.n_draws

    def __call__(self) -> Output:
        """Run the chain."""
        if self._stopped:
            return Output(Draws.empty(0, 0), [])
        chain, schedule = self.prepare(), self.schedule
        if self._stopped:
            chain.stop()
        tuner = Thinning(self.settings.thin, self.marginal.budget)
        chain.tuning = True
        for start in range(0, schedule.tune, WINDOW):
            if not chain.stopped:
                window = chain.run(min(WINDOW, schedule.tune - start), tuner.thin)
                tuner.observe(window, chain.n_scored)
        chain.tuning = False
        draws, tables = [chain.run(0, 1)], []
        for rows in (rows for i, rows in parts_of(schedule.chains, schedule.draws) if i == 0):
            if not chain.stopped:
                draws.append(chain.run(rows.stop - rows.start, tuner.thin))
                tables += [] if self.marginal.nuisance else [chain.take_scored()]
        self.n_draws, self._chain = chain.n_draws, None
        return Output(Draws.joined(draws), tables)


def run_on_threads(
    workers: list[Worker], cores: int, report: Callable[[int], None]
) -> tuple[list[Output], bool]:
    """Run the workers to the end or until Ctrl-C, and tell which."""
    # What the chains share is set up and compiled here, where Ctrl-C is heard.
    workers[0].prepare()
    futures, interrupted = [], False
    with ThreadPoolExecutor(cores) as pool:
        try:
            futures = [pool.submit(worker) for worker in workers]
            while True:
                done, pending = wait(futures, timeout=0.1, return_when=FIRST_EXCEPTION)
                report(sum(worker.progress for worker in workers))
                if not pending or any(future.exception() for future in done):
                    break
        except KeyboardInterrupt:
            interrupted = True
        finally:
            for worker in workers:
                worker.stop()
    return [future.result() for future in futures], interrupted


def run_on_cluster(
    workers: list[Worker], client: Any, report: Callable[[int], None]
) -> list[Output]:
    """Run the workers through a Dask client."""
    # Find the proposal weights once, before they travel.
    _ = workers[0].marginal.proposal_weights
    futures: list[Any] = []
    outputs: list[Output] = []
    try:
        futures = client.map(Worker.__call__, client.scatter(workers, hash=False), pure=False)
        for future, worker in zip(futures, workers, strict=True):
            outputs.append(future.result())
            report(len(outputs) * (worker.schedule.tune + worker.schedule.draws))
    # Dask neither starts a worker for scattered data nor restores them when one is lost.
    except (TimeoutError, CancelledError) as error:
        raise HeredityError(
            "The Dask cluster has no worker, or lost one that held a chain. Check that its workers "
            "stay up and have enough memory, call client.wait_for_workers(1), and fit again."
        ) from error
    finally:
        client.cancel(futures)
    return outputs


def _random_model(
    graph: TermGraph, widths: np.ndarray, n_columns: int, rng: np.random.Generator
) -> np.ndarray:
    """Grow a model of at most `n_columns` columns by adding terms at random."""
    gamma = np.zeros(len(graph), dtype=bool)
    slack = graph.may_miss - graph.n_parents
    while len(fitting := np.flatnonzero((slack >= 0) & ~gamma & (widths <= n_columns))):
        term = rng.choice(fitting)
        gamma[term] = True
        slack[graph.child[graph.parent == term]] += 1
        n_columns -= widths[term]
        if gamma.sum() == graph.max_size:
            break
    return gamma
