"""One Markov chain over models: its settings, its compiled loop and its draws."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymc_heredity.errors import HeredityError, check_choice, check_count, check_number
from pymc_heredity.priors.cells import Cells
from pymc_heredity.search import cursor as cur, memo as memos
from pymc_heredity.search.jit import compiled, entry_point
from pymc_heredity.search.jumps import JUMPS, jump
from pymc_heredity.search.memo import Walk, expand, has_room, members_of, node_at_cursor
from pymc_heredity.search.reference import by_reference
from pymc_heredity.search.scored import Scored, harvest, merge
from pymc_heredity.search.scorer import refresh

DEFAULT_JUMPS = {"local": 0.5, "intermediate": 0.4, "global": 0.1}
MEMO_EDGES = 1 << 21

_STATE = np.dtype([("draw", "i8"), ("jump", "i8"), ("stop", "i8")])


@dataclass(frozen=True)
class Settings:
    """How a chain moves. A `thin` of None is chosen during tuning."""

    frequencies: tuple[float, ...]
    posterior_weight: float
    thin: int | None

    @classmethod
    def checked(cls, jumps: object, posterior_weight: object, thin: object) -> "Settings":
        """Validate a user's arguments."""
        jumps = DEFAULT_JUMPS if jumps is None else jumps
        if not isinstance(jumps, Mapping):
            raise HeredityError(f"jumps must be a mapping such as {DEFAULT_JUMPS}, not {jumps!r}.")
        for name in jumps:
            check_choice("A key of jumps", name, JUMPS)
        shares = [check_number(f"jumps[{n!r}]", jumps.get(n, 0), closed=True) for n in JUMPS]
        if sum(shares) == 0:
            raise HeredityError("jumps must give at least one kind a positive frequency.")
        automatic = isinstance(thin, str) and thin == "auto"
        return cls(
            tuple(share / sum(shares) for share in shares),
            check_number("posterior_weight", posterior_weight, 0, 1, closed=True),
            None if automatic else check_count('thin, unless "auto",', thin),
        )


class Draws(NamedTuple):
    """A row for each draw.

    `conditional` is each term's probability given the others. `proposed` and `accepted` count the
    jumps of each kind since the draw before; a jump is accepted if it changed the model. `state`
    has the scorer's other unknowns, if any.
    """

    gamma: np.ndarray
    conditional: np.ndarray
    score: np.ndarray
    proposed: np.ndarray
    accepted: np.ndarray
    state: np.ndarray

    @classmethod
    def empty(cls, n_draws: int, n_terms: int, n_state: int = 0) -> "Draws":
        """Make room for draws."""
        shape, counts = (n_draws, n_terms), np.zeros((2, n_draws, len(JUMPS)), dtype=np.int64)
        state = np.zeros((n_draws, n_state))
        return cls(
            np.zeros(shape, bool), np.zeros(shape), np.zeros(n_draws), counts[0], counts[1], state
        )

    def head(self, n_draws: int) -> "Draws":
        """Keep the first draws."""
        return Draws(*(field[:n_draws] for field in self))

    def stats(self) -> dict[str, np.ndarray]:
        """Give the counts of jumps under their names in ``sample_stats``."""
        stats = {"jumps": self.proposed.sum(axis=-1)}
        for kind, name in enumerate(JUMPS):
            stats[f"{name}_proposed"] = self.proposed[..., kind]
            stats[f"{name}_accepted"] = self.accepted[..., kind]
        return stats


class _Plan(NamedTuple):
    """What to do for each draw.

    With `restart` it starts from the model already in its row of the output. The other unknowns
    are refreshed every `sweep` jumps and at the end, if `sweep` is not zero. Unless `moving`, the
    jumps are counted but not made.
    """

    thresholds: np.ndarray
    weight: float
    thrifty: bool
    sweep: int
    thin: int
    restart: bool
    moving: bool


@compiled
def _place(walk: Walk, gamma: np.ndarray) -> int:
    size = 0
    for term in range(len(gamma)):
        if gamma[term]:
            walk.memo.switched[size] = term
            size += 1
    cur.move_to(walk.prior, walk.cursor, walk.memo.switched[:size])
    return node_at_cursor(walk, np.nan)


@compiled
def _write_model(members: np.ndarray, gamma: np.ndarray) -> None:
    for term in range(len(gamma)):
        gamma[term] = False
    for term in members:
        gamma[term] = True


@compiled
def _record(memo: memos.Memo, node: int, out: Draws, draw: int) -> None:
    gamma, conditional = out.gamma[draw], out.conditional[draw]
    _write_model(members_of(memo, node), gamma)
    out.score[draw] = memo.nodes[node].score
    for term in range(len(gamma)):
        conditional[term] = gamma[term]
    run, here = memo.scopes[node, len(memo.order_stop)], memo.nodes[node].log_posterior
    for edge in memo.edges[run.start : run.stop]:
        if edge.log_posterior > -np.inf:
            against = edge.log_posterior - here if gamma[edge.term] else here - edge.log_posterior
            conditional[edge.term] = 1 / (1 + math.exp(against))


@entry_point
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
    node = _place(walk, gamma) if state.jump > 0 or not plan.restart else memos.NONE
    while state.draw < len(out.score) and has_room(walk.memo) and not state.stop:
        if plan.restart and state.jump == 0:
            node = _place(walk, out.gamma[state.draw])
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
            _record(walk.memo, node, out, state.draw)
        if plan.sweep and (finished or state.jump % plan.sweep == 0):
            cur.move_to(walk.prior, walk.cursor, members_of(walk.memo, node))
            refresh(walk.scorer, members_of(walk.memo, node), rng, out.state[state.draw])
            memos.clear(walk.memo)
            node = node_at_cursor(walk, np.nan)
        if finished:
            state.draw, state.jump = state.draw + 1, 0
    if node != memos.NONE:
        _write_model(members_of(walk.memo, node), gamma)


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
        keep_scored: bool = False,
        thrifty: bool = False,
        sweep: int = 0,
        n_state: int = 0,
        memo_edges: int = MEMO_EDGES,
    ) -> None:
        memo = memos.new_memo(cells.graph, memo_edges)
        self._walk = Walk(cur.tabulate(cells), cur.new_cursor(cells), memo, scorer)
        cumulative = np.cumsum(settings.frequencies)
        self._habits = cumulative / cumulative[-1], settings.posterior_weight, thrifty, sweep
        self._n_state, self.tuning = n_state, False
        self._graph, self._rng = cells.graph, rng
        self._keep_scored = keep_scored
        self._saved: list[Scored] = []
        self._state = np.zeros(1, _STATE)
        self._earlier_draws = 0
        self.gamma = np.zeros(len(cells.graph), dtype=bool)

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
        return self._fill(Draws.empty(n_draws, len(self.gamma), self._n_state), thin, False, moving)

    def run_from_each(self, starts: np.ndarray, thin: int, *, moving: bool = True) -> Draws:
        """Make `thin` jumps from each row of `starts`. With none, this describes those models."""
        out = Draws.empty(len(starts), len(self.gamma), self._n_state)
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

    def release(self) -> None:
        """Give back the memo's memory."""
        self._walk = self._walk._replace(memo=memos.new_memo(self._graph, 0))

    def compile(self) -> None:
        """Have the loop compiled now, without scoring anything."""
        self.run_from_each(np.empty((0, len(self.gamma))), 0)
        self.forget()

    def _fill(self, out: Draws, thin: int, restart: bool, moving: bool) -> Draws:
        plan = _Plan(*self._habits, thin, restart, moving)
        state = self._state[0]
        self._earlier_draws, state["draw"], state["jump"] = self.n_draws, 0, 0
        while True:
            _advance(self._walk, plan, self._rng, self.gamma, self._state, out)
            if state["draw"] == len(out.score) or state["stop"]:
                return out.head(state["draw"])
            if self._keep_scored:
                self._saved = [self.take_scored()]
            else:
                self.forget()
