"""The two ways in which `fit` explores a space: enumeration and sampling."""

from typing import Any

import numpy as np

from pymc_heredity.errors import warn
from pymc_heredity.families.choice import regression_of
from pymc_heredity.families.regression import Regression
from pymc_heredity.priors.model import ModelPrior, cells_of
from pymc_heredity.progress import progress_bar
from pymc_heredity.results.run import Exact, ModelTable, Run, pool_tables
from pymc_heredity.search.draws import Draws
from pymc_heredity.search.enumeration import Tally
from pymc_heredity.search.scored import as_rows, find, keys_of, merge
from pymc_heredity.search.settings import Settings
from pymc_heredity.space.model_space import ModelSpace
from pymc_heredity.workers import Output, Schedule, Worker, run_on_cluster, run_on_threads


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
        with progress_bar("Enumerating", min(count or 0, 10**18), schedule.progressbar) as report:
            tally = Tally(len(self._cells.graph), shape[0] * shape[1], rng, report)
            self._regression.enumerate(self._cells, count, tally, schedule.cores)
        gamma, best, sums = tally.draws.reshape(*shape, -1), tally.best(), tally.sums
        kept = find(best.key, keys_of(as_rows(gamma))).reshape(shape) >= 0
        finder, part = np.full(len(best.key), -1), np.zeros(shape, dtype=int)
        table = ModelTable(
            best.models, best.score, finder, part, kept, len(best.key) == sums.n_possible
        )
        exact = Exact(float(sums.peak + np.log(sums.total)), np.minimum(sums.mass / sums.total, 1))
        return self._run(
            self._regression, self._describe(gamma, self._space, rng), table, rng, exact
        )

    def sample(
        self, schedule: Schedule, settings: Settings, rng: np.random.Generator, client: Any = None
    ) -> tuple[Run, dict[str, np.ndarray]]:
        """Run the chains, here or on a Dask cluster, and give the run with its statistics."""
        regression, space = self._regression, self._space
        workers = [
            Worker(
                regression, self._prior, settings, schedule, i / max(schedule.chains - 1, 1), stream
            )
            for i, stream in enumerate(rng.spawn(schedule.chains))
        ]
        with progress_bar(
            "Sampling", schedule.chains * (schedule.tune + schedule.draws), schedule.progressbar
        ) as report:
            if client is None:
                cores = schedule.cores if regression.gains_from_threads else 1
                outputs, interrupted = run_on_threads(workers, cores, report)
            else:
                outputs, interrupted = run_on_cluster(workers, client, report), False
        if interrupted:
            outputs = _salvage(outputs)
        draws = Draws(*map(np.stack, zip(*(output.draws for output in outputs), strict=True)))
        stats = draws.stats()
        if draws.members.shape[2]:
            space = space._part(draws.listed_terms)
            assert space._kept is not None
            draws = self._describe(draws.listed(space._kept), space, rng)
            regression = regression_of(regression.design._on(space), regression.coef_prior)
        table = None
        if tables := [table for output in outputs for table in output.tables]:
            # After Ctrl-C a lone chain's halves may be uneven, and then cannot confirm each other.
            lone = interrupted and len(outputs) == 1
            table = pool_tables(space, draws.gamma, [merge(tables)] if lone else tables)
        return self._run(regression, draws, table, rng), stats

    def _describe(self, gamma: np.ndarray, space: ModelSpace, rng: np.random.Generator) -> Draws:
        """Find the scores and the conditional probabilities of draws in `space`."""
        chain = self._regression.new_chain(self._cells, Settings.checked(None, 0.5, 1), rng)
        if space._kept is not None:
            chain.watch(space._kept)
        draws = chain.run_from_each(np.concatenate(gamma), thin=0)
        return Draws(*(field.reshape(*gamma.shape[:2], *field.shape[1:]) for field in draws))

    def _run(
        self,
        regression: Regression,
        draws: Draws,
        table: ModelTable | None,
        rng: np.random.Generator,
        exact: Exact | None = None,
    ) -> Run:
        drawn = regression.draw(np.concatenate(draws.gamma), np.concatenate(draws.state), rng)
        found = draws.gamma, draws.conditional, None if table is None else draws.score, table, exact
        return Run(
            regression.design.space, self._prior, *found, regression, {"collapsed": True}, drawn
        )


def _salvage(outputs: list[Output]) -> list[Output]:
    """Keep the chains, and the length common to them, that give the most draws."""
    lengths = np.array([len(output.draws.score) for output in outputs])
    if not lengths.any():
        raise KeyboardInterrupt("Interrupted before the first draw.")
    n_draws = int(max(lengths, key=lambda length: length * (lengths >= length).sum()))
    kept = [
        x._replace(draws=x.draws.head(n_draws)) for x in outputs if len(x.draws.score) >= n_draws
    ]
    warn(
        f"Sampling was interrupted: keeping {len(kept)} x {n_draws:,} draws. Check them with "
        "ph.diagnose."
    )
    return kept
