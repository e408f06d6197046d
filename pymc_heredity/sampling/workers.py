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
from pymc_heredity.search.walk.table import JumpTable, new_jump_table
from pymc_heredity.search.walk.thinning import WINDOW, Thinning
from pymc_heredity.space.graph import TermGraph

MAX_DENSE_TERMS = 1000
_LARGEST_START = 24
# One annealing: scans under these powers of the likelihood, and then draws to fill the table.
_POWERS = np.linspace(0.3, 1, 40)
_COLD, _COLD_THIN = 2, 40


class Schedule(NamedTuple):
    """How much to sample, and where."""

    draws: int
    tune: int
    chains: int
    cores: int
    progressbar: bool
    precision: float | None = None


def available_cpus() -> int:
    """Count the CPUs that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def single_threaded_blas() -> AbstractContextManager[Any]:
    """Keep BLAS to one thread. Our matrices are small, and its threads would fight ours."""
    return _thread_pools().limit(limits=1, user_api="blas")


def lists_members(marginal: Marginal) -> bool:
    """Tell whether the space is too large for a draw to have a column for each term."""
    design = marginal.design
    return not marginal.nuisance and (design.is_wide or design.space.n_terms > MAX_DENSE_TERMS)


class Round(NamedTuple):
    """What every chain does next. Its `draws` are the last of the schedule's.

    A `thin` of None is chosen during tuning. `annealing` is the scorings to spend on finding modes.
    """

    tune: int
    draws: int
    thin: int | None
    table: JumpTable = new_jump_table(None)
    tracked: np.ndarray = np.arange(0)
    offsets: np.ndarray | None = None
    annealing: float = 0


class Output(NamedTuple):
    """A chain's draws, the table of each of its parts, its work, and where it now stands."""

    draws: Draws
    tables: list[Scored]
    n_scored: int
    thin: int
    frequencies: tuple[float, ...]
    gamma: Any
    rng: np.random.Generator


@dataclass(eq=False)
class Worker:
    """One chain, round by round. It starts from a model of relative size `spread`."""

    marginal: Marginal
    prior: ModelPrior
    settings: Settings
    schedule: Schedule
    spread: float
    rng: np.random.Generator
    gamma: np.ndarray | None = None
    plan: Round = field(init=False)
    n_draws: int = 0
    _stopped: bool = False
    _chain: Chain | None = field(default=None, repr=False)

    def begin(self, plan: Round) -> None:
        """Make this the round to run."""
        self.plan, self.n_draws, self._stopped = plan, 0, False

    def prepare(self) -> Chain:
        """Make the chain, and have its loop compiled."""
        if self._chain is None:
            design, has_table = self.marginal.design, self.marginal.nuisance is None
            chain = new_chain(self.marginal, self.prior, self.rng, self.settings, has_table)
            if lists_members(self.marginal):
                chain.watch(None)
            chain.compile()
            if self.gamma is None:
                # Every start must have fewer parameters than there are rows.
                largest = min(_LARGEST_START, (design.reduction.n - design.reduction.p0) // 2)
                n_columns, graph = round(largest * self.spread), design.space.graph
                self.gamma = _random_model(graph, design.encoding.widths, n_columns, self.rng)
            chain.gamma[:] = self.gamma
            chain.use(self.plan.table, self.plan.offsets)
            self._chain = chain
        return self._chain

    def stop(self) -> None:
        """Make the run return what it has."""
        self._stopped = True
        if chain := self._chain:
            chain.stop()

    @property
    def progress(self) -> int:
        """The round's draws so far, tuning included."""
        return chain.n_draws if (chain := self._chain) else self.n_draws

    def __call__(self) -> Output:
        """Run the round."""
        if self._stopped:
            return Output(Draws.empty(0, 0), [], 0, 0, (), self.gamma, self.rng)
        chain, plan, schedule = self.prepare(), self.plan, self.schedule
        if self._stopped:
            chain.stop()
        tuner = Thinning(plan.thin, self.marginal.budget)
        chain.tuning = True
        for start in range(0, plan.tune, WINDOW):
            if not chain.stopped:
                window = chain.run(min(WINDOW, plan.tune - start), tuner.thin)
                tuner.observe(window, chain.n_scored)
        while chain.n_scored < plan.annealing and chain.can_anneal and not chain.stopped:
            chain.wander(_POWERS)
            chain.run(_COLD, _COLD_THIN)
        chain.tuning = False
        chain.track(plan.tracked)
        draws, tables, first = [chain.run(0, 1)], [], schedule.draws - plan.draws
        for rows in (rows for i, rows in parts_of(schedule.chains, schedule.draws) if i == 0):
            if not chain.stopped:
                draws.append(chain.run(max(rows.stop - max(rows.start, first), 0), tuner.thin))
                tables += [] if self.marginal.nuisance else [chain.take_scored()]
        self.n_draws, self._chain = chain.n_draws, None
        work = chain.n_scored, tuner.thin, chain.frequencies
        return Output(Draws.joined(draws), tables, *work, chain.gamma, self.rng)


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
) -> tuple[list[Output], bool]:
    """Do the same through a Dask client. A chain that Ctrl-C cuts short has no draws."""
    workers[0].marginal.prepare()
    futures: list[Any] = []
    outputs: list[Output] = []
    try:
        futures = client.map(Worker.__call__, client.scatter(workers, hash=False), pure=False)
        for future, worker in zip(futures, workers, strict=True):
            outputs.append(future.result())
            report(len(outputs) * (worker.plan.tune + worker.plan.draws))
    except KeyboardInterrupt:
        for worker in workers[len(outputs) :]:
            worker.stop()
            outputs.append(worker())
        return outputs, True
    # Dask neither starts a worker for scattered data nor restores them when one is lost.
    except (TimeoutError, CancelledError) as error:
        raise HeredityError(
            "The Dask cluster has no worker, or lost one that held a chain. Check that its workers "
            "stay up and have enough memory, call client.wait_for_workers(1), and fit again."
        ) from error
    finally:
        client.cancel(futures)
    return outputs, False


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
