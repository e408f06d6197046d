"""Moving terms and coefficients together, under any likelihood.

A quadratic expansion makes a Gaussian stand-in for the posterior. The walk moves the model under
that, the coefficients follow, and both steps are reversible for it. So the true density's excess
over the stand-in decides acceptance. That excess shrinks as the rows grow.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import blas

from pymc_heredity.sampling.curvature import Curvature, Density, Expansion, with_best_scalars
from pymc_heredity.search.scorers.quadratic import Quadratic
from pymc_heredity.search.walk.chain import Chain
from pymc_heredity.search.walk.draws import Draws
from pymc_heredity.search.walk.thinning import Budget, Thinning

_BUDGET = Budget(first=128, most=1024, scorings=12_000)
_MOST_PROPOSALS, _MOST_WITHIN = 24, 8
_ALL_REJECTED = 0.01
_AIM, _AIM_WITHIN, _RATE = 0.6, 0.5, 0.05
_LEAST_REACH, _LEAST_REFRESH = 0.04, 1e-4
# Tuning expands about single draws on the way to the posterior, and then over doubling windows.
_APPROACH, _FIRST_WINDOW = (0, 1, 2, 4, 7, 12, 20), 40
_CLEAR_GAIN = 10.0
_DECIDED = 0.005


class State(NamedTuple):
    """A model and a point, their log density, and its excess over the stand-in's."""

    gamma: np.ndarray
    x: np.ndarray
    log_density: float
    excess: float


class JointChain:
    """One chain. Its `walk` scores by `scorer`, and is None if the model is fixed.

    `reach` sets the length of a proposal and `refresh` the share of the coefficients' variance
    that it draws anew. Both are one where the expansion is good, and shrink in tuning if it is not.
    """

    def __init__(
        self,
        density: Density,
        walk: Chain | None,
        scorer: Quadratic,
        thin: int | None,
        rng: np.random.Generator,
    ) -> None:
        self._density, self._walk, self._scorer, self._rng = density, walk, scorer, rng
        self._widths = np.diff(density.first, prepend=0)
        self._signs = rng.choice([-1.0, 1.0], density.first[-1])
        self._thin, self._thinning = thin, Thinning(thin, _BUDGET)
        self._reach = self._refresh = 1.0
        self._acceptance = _AIM
        self._curvature: Curvature | None = None
        self._n_tuned, self._window_end = 0, _FIRST_WINDOW
        self._window: list[np.ndarray] = []

    def use(self, expansion: Expansion) -> None:
        """Take an expansion."""
        self._expansion, columns = expansion, self._scorer.columns
        self._reach, self._refresh = min(2 * self._reach, 1), min(2 * self._refresh, 1)
        columns.gram[:], columns.square[:] = expansion.curvature, expansion.curvature.diagonal()

    def draw(self, gamma: np.ndarray, x: np.ndarray, tuning: bool) -> tuple[State, Draws]:
        """Make one draw's proposals. Give where they end, and the count of their jumps."""
        if tuning and self._curvature is None:
            x = with_best_scalars(self._density, gamma, x)
        if tuning or self._curvature is None:
            self._learn(x)
        state, record = self._start(gamma, x), Draws.empty(1, len(gamma))
        for jumps in self._lengths() if self._walk else ():
            assert self._walk is not None
            path = self._walk.propose(state.gamma, jumps)
            refresh, before = self._reach * self._refresh, state
            state, chance = self._try(state, path.gamma[0], refresh, tuning)
            record.proposed[:] += path.proposed
            record.accepted[:] += path.accepted * (state is not before)
            self._reach = _adapted(self._reach, tuning * (chance - _AIM), _LEAST_REACH)
            self._acceptance += tuning * (chance - self._acceptance) * _RATE / 2
        n_within = min(math.ceil((1 if self._walk else 3) / self._refresh), _MOST_WITHIN)
        is_refreshed = self._walk and not tuning and self._reach * self._refresh > 0.9
        for _ in range(0 if is_refreshed else n_within):
            state, chance = self._try(state, state.gamma, self._refresh, tuning)
            self._refresh = _adapted(self._refresh, tuning * (chance - _AIM_WITHIN), _LEAST_REFRESH)
        record.gamma[0] = state.gamma
        if tuning and self._walk:
            self._thinning.observe(record, self._walk.n_scored)
        return state, record

    def conditional(self, gamma: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Give each term's probability after a Gibbs choice between here and a proposal to switch.

        Where the stand-in is sure of a term, whether it is in or out, no choice is made.
        """
        assert self._walk is not None
        state = self._start(gamma, x)
        guess = self._walk.run_from_each(gamma[None], thin=0).conditional[0]
        found = gamma.astype(float)
        for term in np.flatnonzero(abs(guess - 0.5) < 0.5 - _DECIDED):
            switched = gamma.copy()
            switched[term] ^= True
            gain = self._proposal(state, switched, 0.0).excess - state.excess
            found[term] = special.expit(
                special.logit(guess[term]) + (-gain if gamma[term] else gain)
            )
        return found

    def _lengths(self) -> list[int]:
        """Give the jumps of each proposal. A thin that the user gave is their sum."""
        needed = math.log(_ALL_REJECTED) / math.log1p(-min(max(self._acceptance, _AIM), 0.99))
        count = min(math.ceil(needed / self._reach), _MOST_PROPOSALS)
        if self._thin is None:
            return [math.ceil(self._reach**2 * self._thinning.thin)] * count
        return [(self._thin + i) // count for i in range(count) if self._thin + i >= count]

    def _learn(self, x: np.ndarray) -> None:
        if self._curvature is None:
            self._curvature = Curvature(self._density, len(x))
        beta, left = x[: len(self._signs)], self._window_end - self._n_tuned
        if self._n_tuned in _APPROACH:
            self._curvature.measure(x, shifting=False)
            self.use(self._curvature.expansion(beta))
        elif left < self._window_end // 2:
            self._window.append(beta)
            if left % (self._window_end // 8) == 0:
                self._curvature.measure(x, shifting=True)
            if left == 0:
                self.use(self._curvature.expansion(np.mean(self._window, axis=0)))
                self._window, self._window_end = [], 2 * self._window_end
        self._n_tuned += 1

    def _start(self, gamma: np.ndarray, x: np.ndarray) -> State:
        """Fit the stand-in's slope and scale to the unknowns that no proposal will change."""
        anchor, curvature, shift = expansion = self._expansion
        step = self._signs / np.sqrt(curvature.diagonal() + 1e-300) * (curvature.diagonal() > 0)
        step *= 2 / math.sqrt(max(step @ curvature @ step, len(step) / 4, 1))
        (below, precision), (above, _) = (
            self._density.gradient(expansion.moved(x, anchor + side)) for side in (-step, step)
        )
        slopes = np.array([below, above])
        slopes = slopes if np.isfinite(slopes).all() else np.zeros_like(slopes)
        below, above = slopes[:, : len(anchor)] + slopes[:, len(anchor) :] @ shift
        scale = step @ (below - above) / max(2 * step @ curvature @ step, 1e-300)
        scale = min(max(scale, 0.01), 100) if scale > 0 else 1.0
        self._linear = (below + above) / 2 + scale * curvature @ anchor
        self._precision = scale * curvature + np.diag(precision)
        self._log_heights = np.log(precision / (2 * np.pi)) / 2
        self._scorer.columns.xy[:] = self._linear / math.sqrt(scale)
        self._scorer.precision[:] = precision / scale
        if self._walk:
            self._walk.forget()
        return self._state(gamma, x)

    def _columns(self, gamma: np.ndarray) -> np.ndarray:
        return np.repeat(np.append(True, gamma), self._widths)

    def _state(self, gamma: np.ndarray, x: np.ndarray) -> State:
        beta, value = x[: len(self._signs)], self._density.log_density(gamma, x)
        stand_in = beta @ (self._linear - self._precision @ beta / 2)
        return State(gamma, x, value, value - stand_in - self._log_heights @ self._columns(gamma))

    def _proposal(self, state: State, gamma: np.ndarray, refresh: float) -> State:
        """Draw the new terms' coefficients. The common ones keep most of their own residual."""
        old, new = self._columns(state.gamma), self._columns(gamma)
        common, beta = np.flatnonzero(old & new), np.zeros(len(old))
        deviates = self._rng.standard_normal(new.sum())
        if len(common) and refresh < 1:
            columns, lower, centre = self._whitening(common, old & ~new)
            kept = (state.x[columns] @ lower - centre)[: len(common)]
            deviates[: len(common)] *= math.sqrt(refresh)
            deviates[: len(common)] += math.sqrt(1 - refresh) * kept
        if len(deviates):
            columns, lower, centre = self._whitening(common, new & ~old)
            beta[columns] = blas.dtrsv(lower.T, deviates + centre)
        return self._state(gamma, self._expansion.moved(state.x, beta))

    def _whitening(self, common: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, ...]:
        """With the common columns first, their deviates mean the same in either model."""
        columns = np.concatenate([common, np.flatnonzero(own)])
        lower = np.linalg.cholesky(self._precision[columns[:, None], columns])
        return columns, lower, blas.dtrsv(lower.T, self._linear[columns], trans=1)

    def _try(
        self, state: State, gamma: np.ndarray, refresh: float, tuning: bool
    ) -> tuple[State, float]:
        """Accept or reject a proposal, and give the chance that it had."""
        proposal = self._proposal(state, gamma, refresh)
        gain = proposal.excess - state.excess
        chance = 0.0 if math.isnan(gain) else math.exp(min(gain, 0))
        if self._rng.random() < chance:
            return proposal, chance
        # Far from the posterior the stand-in overshoots. Tuning takes any clear gain on the way.
        old, new = (x[: len(self._signs)] for x in (state.x, proposal.x))
        for share in (1, 0.3, 0.1, 0.01) if tuning and not gain > -3 else ():
            beta = (old + share * (new - old)) * self._columns(gamma)
            nearer = self._state(gamma, self._expansion.moved(state.x, beta))
            if nearer.log_density > state.log_density + _CLEAR_GAIN + np.count_nonzero(beta):
                return nearer, chance
        return state, chance


def _adapted(value: float, surplus: float, least: float) -> float:
    return min(max(value * math.exp(_RATE * surplus), least), 1.0)
