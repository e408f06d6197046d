"""One Markov chain over models."""

from typing import Any

import numpy as np

from pymc_heredity.errors import HeredityError
from pymc_heredity.priors.cells import Cells
from pymc_heredity.search.prior.effects import new_effects
from pymc_heredity.search.runtime.callback import NO_CALLBACK, CallbackFailed
from pymc_heredity.search.walk.draws import Draws
from pymc_heredity.search.walk.jumps import SCAN, TABLE
from pymc_heredity.search.walk.loop import GOLDEN, PROGRESS, Plan, loop_for
from pymc_heredity.search.walk.memo import Walk, forget_memo, new_memo
from pymc_heredity.search.walk.proposer import new_proposer
from pymc_heredity.search.walk.scan import focus, new_scan, wander
from pymc_heredity.search.walk.scored import Scored, harvest, merge
from pymc_heredity.search.walk.scoring import Scoring
from pymc_heredity.search.walk.settings import Settings, frequencies_of
from pymc_heredity.search.walk.table import JumpTable, inclusion_in, new_jump_table

_MOST_LISTED = 2048


class Chain:
    """A chain's position, `gamma`, and its memory.

    With `keep_scored`, a memo that fills up is saved to the table of scored models before it is
    cleared. While `tuning`, updates of nuisance unknowns may adapt.
    """

    def __init__(
        self,
        cells: Cells,
        scoring: Scoring,
        settings: Settings,
        rng: np.random.Generator,
        keep_scored: bool = False,
    ) -> None:
        effects = new_effects(cells)
        proposer = new_proposer(cells, scoring.weights, effects.parents)
        scan = scoring.surrogate and new_scan(scoring.surrogate, effects, proposer, scoring.passes)
        memo = new_memo(cells.graph, scoring.memo_edges)
        callback = scoring.logp.callback if scoring.logp else NO_CALLBACK
        self._walk = Walk(effects, proposer, memo, scoring.scorer, scan, callback)
        default = scoring.jumps if settings.thin is None else scoring.jumps_given_thin
        self.frequencies = settings.frequencies or frequencies_of(default)
        if self.frequencies[SCAN] and scan is None:
            raise HeredityError(
                "The scan jump needs a collapsed likelihood without latent variables or "
                "Gaussian group-level terms. Leave it out of jumps."
            )
        if self.frequencies[TABLE] == 1:
            raise HeredityError("The table jump finds no new model. Mix it with another kind.")
        terms = np.arange(len(cells.graph), dtype=np.int32)
        self._plan = Plan(
            _thresholds(self.frequencies, has_table=False),
            settings.posterior_weight,
            scoring.early_rejection,
            scoring.nuisance,
            watched=terms,
            column_of=terms,
            tracked=terms,
            table=new_jump_table(None),
            conditioning=scoring.conditioning,
        )
        self._update_cost, self._n_tracked = scoring.update_cost, 0
        self._logp, self._rng, self._keep_scored = scoring.logp, rng, keep_scored
        self._saved: list[Scored] = []
        self._progress = np.zeros(1, PROGRESS)
        self._progress["phase"], self._progress["stride"] = rng.random(), GOLDEN
        self._earlier_draws = self._n_listed = 0
        self.gamma, self.tuning = np.zeros(len(cells.graph), dtype=bool), False

    def watch(self, terms: np.ndarray | None) -> None:
        """Record only these terms, which the draws must keep to; or with None, list the members."""
        watched = np.empty(0, np.int32) if terms is None else terms.astype(np.int32)
        self._plan = self._plan._replace(watched=watched, column_of=self._columns_of(watched))
        self._n_listed = min(len(self.gamma), _MOST_LISTED) if terms is None else 0

    def track(self, terms: np.ndarray) -> None:
        """Count the visits to these terms between draws."""
        self._plan = self._plan._replace(tracked=self._columns_of(terms))
        self._n_tracked = len(terms)

    def use(self, table: JumpTable, offsets: np.ndarray | None = None) -> None:
        """Make table jumps too, and let the table guide the scans. Do this before any jump."""
        thresholds = _thresholds(self.frequencies, len(table.key) > 0)
        self._plan = self._plan._replace(table=table, thresholds=thresholds)
        if self._walk.scan and len(table.key):
            focus(self._walk.scan, inclusion_in(table, len(self.gamma)))
        if self._walk.scan and offsets is not None:
            self._walk.scan.surrogate.offsets[:] = offsets

    @property
    def is_conditioning(self) -> bool:
        """Whether each draw's neighbours are scored."""
        return self._plan.conditioning

    @property
    def can_anneal(self) -> bool:
        """Whether the chain makes scans."""
        return self.frequencies[SCAN] > 0

    def wander(self, powers: np.ndarray) -> None:
        """Make a scan under each power of the surrogate, with no test of where it ends."""
        assert self._walk.scan is not None
        wander(self._walk.scan, powers, self.gamma, self._rng)

    @property
    def n_scored(self) -> int:
        """How many times a model has been scored: the chain's work so far."""
        updates = self._walk.scan.surrogate.updates[0] if self._walk.scan else 0
        return int(self._walk.memo.used[0]["scored"] + self._update_cost * updates)

    @property
    def n_draws(self) -> int:
        """How many draws have been made. Another thread may read this during a run."""
        return self._earlier_draws + int(self._progress[0]["draw"])

    @property
    def stopped(self) -> bool:
        """Whether `stop` was called."""
        return bool(self._progress[0]["stop"])

    def stop(self) -> None:
        """Make the current run, and any later one, return the draws that it has."""
        self._progress[0]["stop"] = 1

    def run(self, n_draws: int, thin: int, *, moving: bool = True) -> Draws:
        """Continue from `gamma` with `thin` jumps a draw, or only update nuisance unknowns."""
        return self._fill(self._empty(n_draws), thin=thin, moving=moving)

    def propose(self, gamma: np.ndarray, thin: int) -> Draws:
        """Make one draw from `gamma`, as another chain's proposal.

        The kinds' order is as likely as its reverse, so the jumps together are reversible.
        """
        at, (phase, side) = self._progress[0], self._rng.random(2)
        at["phase"], at["stride"] = phase, GOLDEN if side < 0.5 else 1 - GOLDEN
        self.gamma[:] = gamma
        return self.run(1, thin)

    def run_from_each(self, starts: np.ndarray, thin: int) -> Draws:
        """Make `thin` jumps from each row of `starts`. With none, this describes those models."""
        out = self._empty(len(starts))
        out.gamma[:] = starts
        return self._fill(out, thin=thin, restart=True)

    def forget(self, *, logp: bool = False) -> None:
        """Drop the memo, as is needed when the scorer's answers change, or those of `logp`."""
        forget_memo(self._walk.memo)
        if logp and self._logp:
            self._logp.remembered.clear()

    def take_scored(self) -> Scored:
        """Give the table of the models scored since the last call, and forget them."""
        table = merge([*self._saved, harvest(self._walk.memo)])
        self._saved = []
        self.forget()
        return table

    def compile(self) -> None:
        """Have the loop compiled now, without scoring anything."""
        self.run(0, 0)
        self.forget()

    def _columns_of(self, terms: np.ndarray) -> np.ndarray:
        column_of = np.full(len(self.gamma), -1, dtype=np.int32)
        column_of[terms] = np.arange(len(terms))
        return column_of

    def _empty(self, n_draws: int) -> Draws:
        widths = len(self._plan.watched), self._plan.nuisance.size, self._n_listed, self._n_tracked
        return Draws.empty(n_draws, *widths)

    def _fill(self, out: Draws, **options: Any) -> Draws:
        plan, at = self._plan._replace(tuning=self.tuning, **options), self._progress[0]
        advance = loop_for(type(self._walk.scorer).__name__)
        self._earlier_draws, at["draw"], at["jump"], at["counted"] = self.n_draws, 0, 0, 0
        while True:
            try:
                advance(self._walk, plan, self._rng, self.gamma, self._progress, out)
            except CallbackFailed:
                assert self._logp is not None
                raise self._logp.failure from None
            if at["draw"] == len(out.score) or at["stop"]:
                return out.take(slice(at["draw"]))
            if self._keep_scored:
                self._saved = [self.take_scored()]
            else:
                self.forget()


def _thresholds(frequencies: tuple[float, ...], has_table: bool) -> np.ndarray:
    running = np.cumsum([x * (has_table or kind != TABLE) for kind, x in enumerate(frequencies)])
    return running / running[-1]
