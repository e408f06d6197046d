"""One Markov chain over models: its compiled loop and its memory."""

import math
from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np

from pymc_heredity.priors.cells import Cells
from pymc_heredity.search import cursor as cur, memo as memos
from pymc_heredity.search.draws import Draws
from pymc_heredity.search.effects import new_effects
from pymc_heredity.search.guides import Guides
from pymc_heredity.search.jit import compiled, entry_point
from pymc_heredity.search.jumps import jump
from pymc_heredity.search.memo import Walk, expand, has_room, members_of, node_at_scout
from pymc_heredity.search.reference import by_reference
from pymc_heredity.search.scored import Scored, harvest, merge
from pymc_heredity.search.scorer import refresh
from pymc_heredity.search.settings import Settings

MEMO_EDGES = 1 << 21
_MOST_LISTED = 2048

_STATE = np.dtype([("draw", "i8"), ("jump", "i8"), ("stop", "i8")])


class _Plan(NamedTuple):
    """What to do for each draw.

    With `restart` it starts from the model already in its row of the output. The other unknowns
    are refreshed every `sweep` jumps and at the end, if `sweep` is not zero. Unless `moving`, the
    jumps are counted but not made. `watched` lists the output's terms, and `column_of` undoes it.
    """

    watched: np.ndarray
    column_of: np.ndarray
    thresholds: np.ndarray
    weight: float
    thrifty: bool
    sweep: int
    thin: int
    restart: bool
    moving: bool


@compiled
def _place(walk: Walk, gamma: np.ndarray, terms: np.ndarray) -> int:
    """Give the node of indicators over `terms` or, if none are given, over all."""
    size = 0
    for at in range(len(gamma)):
        if gamma[at]:
            walk.memo.switched[size] = terms[at] if len(terms) else at
            size += 1
    cur.move_to(walk.prior, walk.scout, walk.memo.switched[:size])
    return node_at_scout(walk)


@compiled
def _record(memo: memos.Memo, node: int, column_of: np.ndarray, out: Draws, draw: int) -> None:
    gamma, conditional, members = out.gamma[draw], out.conditional[draw], members_of(memo, node)
    out.score[draw] = memo.nodes[node].score
    if out.members.shape[1]:
        if len(members) > out.members.shape[1]:
            raise MemoryError("A drawn model has too many terms to record.")
        for at, term in enumerate(members):
            out.members[draw, at] = term + 1
        return
    for column in range(len(gamma)):
        gamma[column], conditional[column] = False, 0.0
    for term in members:
        gamma[column_of[term]], conditional[column_of[term]] = True, 1.0
    run, here = memo.scopes[node, len(memo.order_stop)], memo.nodes[node].log_posterior
    for edge in memo.edges[run.start : run.stop]:
        column = column_of[edge.term]
        if column >= 0 and edge.log_posterior > -np.inf:
            against = edge.log_posterior - here if gamma[column] else here - edge.log_posterior
            conditional[column] = 1 / (1 + math.exp(against))


def _advance(
    walk: Walk,
    plan: _Plan,
    rng: np.random.Generator,
    gamma: np.ndarray,
    states: np.ndarray,
    out: Draws,
) -> None:
    """Fill `out` from the model `gamma`, until done, told to stop or out of room."""
    walk, out, state = by_reference(walk), by_reference(out), states[0]
    if not has_room(walk.memo):
        return
    node = (
        _place(walk, gamma, plan.watched[:0]) if state.jump > 0 or not plan.restart else memos.NONE
    )
    while state.draw < len(out.score) and has_room(walk.memo) and not state.stop:
        if plan.restart and state.jump == 0:
            node = _place(walk, out.gamma[state.draw], plan.watched)
        if state.jump < plan.thin and plan.moving:
            kind, u = 0, rng.random()
            while u >= plan.thresholds[kind]:
                kind += 1
            before, node = node, jump(walk, node, kind, plan.weight, plan.thrifty, rng)
            out.proposed[state.draw, kind] += 1
            out.accepted[state.draw, kind] += node != before
        state.jump += 1
        finished = state.jump >= plan.thin
        if finished:
            expand(walk, node)
            _record(walk.memo, node, plan.column_of, out, state.draw)
        if plan.sweep and (finished or state.jump % plan.sweep == 0):
            cur.move_to(walk.prior, walk.scout, members_of(walk.memo, node))
            refresh(walk.scorer, members_of(walk.memo, node), rng, out.state[state.draw])
            memos.clear(walk.memo)
            node = node_at_scout(walk)
        if finished:
            state.draw, state.jump = state.draw + 1, 0
    if node != memos.NONE:
        for term in range(len(gamma)):
            gamma[term] = False
        for term in members_of(walk.memo, node):
            gamma[term] = True


@cache
def _compiled_loop(scorer_name: str) -> Callable[..., None]:
    # Numba numbers a function's cached variants without a lock, so two processes that compile for
    # different scorers could mix up their files. Each scorer therefore has a function of its own.
    loop = FunctionType(_advance.__code__, globals())
    loop.__qualname__ += f"_{scorer_name}"
    return entry_point(loop)


class Chain:
    """A chain's position and memory.

    With `keep_scored`, a memo that fills up is saved to the table of scored models before it is
    cleared. The memo's size affects the chain's speed, and its path only through rounding.
    A scorer with `n_state` other unknowns refreshes them every `sweep` jumps, and may adapt how
    while `tuning`.
    """

    def __init__(
        self,
        cells: Cells,
        scorer: Any,
        settings: Settings,
        rng: np.random.Generator,
        *,
        guides: Guides,
        keep_scored: bool = False,
        thrifty: bool = False,
        sweep: int = 0,
        n_state: int = 0,
        memo_edges: int = MEMO_EDGES,
    ) -> None:
        memo = memos.new_memo(cells.graph, memo_edges)
        self._walk = Walk(
            cur.tabulate(cells),
            cur.new_cursor(cells),
            new_effects(cells),
            cur.new_cursor(cells),
            guides,
            memo,
            scorer,
        )
        cumulative = np.cumsum(settings.frequencies)
        habits = cumulative / cumulative[-1], settings.posterior_weight, thrifty, sweep
        self._plan = _Plan(np.empty(0), np.empty(0), *habits, 0, False, True)
        self._n_state, self.tuning = n_state, False
        self._rng = rng
        self._keep_scored = keep_scored
        self._saved: list[Scored] = []
        self._state = np.zeros(1, _STATE)
        self._earlier_draws = 0
        self.gamma = np.zeros(len(cells.graph), dtype=bool)
        self.watch(np.arange(len(cells.graph)))

    def watch(self, terms: np.ndarray | None) -> None:
        """Record only these terms, which the draws must keep to; or with None, list the members."""
        watched = np.empty(0, np.int32) if terms is None else terms.astype(np.int32)
        column_of = np.full(len(self.gamma), -1, dtype=np.int32)
        column_of[watched] = np.arange(len(watched))
        self._plan = self._plan._replace(watched=watched, column_of=column_of)
        self._widths = (
            len(watched),
            self._n_state,
            min(len(self.gamma), _MOST_LISTED) * (terms is None),
        )

    @property
    def n_scored(self) -> int:
        """How many times a model has been scored: the chain's work so far."""
        return int(self._walk.memo.used[0]["scored"])

    @property
    def n_draws(self) -> int:
        """How many draws have been made. Another thread may read this during a run."""
        return self._earlier_draws + int(self._state[0]["draw"])

    @property
    def stopped(self) -> bool:
        """Whether `stop` was called."""
        return bool(self._state[0]["stop"])

    def stop(self) -> None:
        """Make the current run, and any later one, return the draws that it has."""
        self._state[0]["stop"] = 1

    def run(self, n_draws: int, thin: int, *, moving: bool = True) -> Draws:
        """Continue from `gamma` with `thin` jumps a draw, or only update the other unknowns."""
        return self._fill(Draws.empty(n_draws, *self._widths), thin, False, moving)

    def run_from_each(self, starts: np.ndarray, thin: int, *, moving: bool = True) -> Draws:
        """Make `thin` jumps from each row of `starts`. With none, this describes those models."""
        out = Draws.empty(len(starts), *self._widths)
        out.gamma[:] = starts
        return self._fill(out, thin, True, moving)

    def forget(self) -> None:
        """Drop the memo, as is needed when the scorer's answers change."""
        memos.forget(self._walk.memo)

    def take_scored(self) -> Scored:
        """Give the table of the models scored since the last call, and forget them."""
        table = merge([*self._saved, harvest(self._walk.memo)])
        self._saved = []
        self.forget()
        return table

    def compile(self) -> None:
        """Have the loop compiled now, without scoring anything."""
        self.run_from_each(np.empty((0, self._widths[0])), 0)
        self.forget()

    def _fill(self, out: Draws, thin: int, restart: bool, moving: bool) -> Draws:
        plan = self._plan._replace(thin=thin, restart=restart, moving=moving)
        state, advance = self._state[0], _compiled_loop(type(self._walk.scorer).__name__)
        self._earlier_draws, state["draw"], state["jump"] = self.n_draws, 0, 0
        while True:
            advance(self._walk, plan, self._rng, self.gamma, self._state, out)
            if state["draw"] == len(out.score) or state["stop"]:
                return out.head(state["draw"])
            if self._keep_scored:
                self._saved = [self.take_scored()]
            else:
                self.forget()
