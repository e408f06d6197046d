"""What an enumeration keeps: running sums, the best models and independent draws."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_heredity.search.keys import keys_of
from pymc_heredity.search.walk import scored
from pymc_heredity.search.walk.scored import Scored, best_rows, cutoffs

# A model lighter than this share of the mass so far is a candidate for the draws only by chance,
# and then with this weight.
_LOG_CANDIDATE = np.log(1e-8)
_BYTES_AT_ONCE = 1 << 21


class Block(NamedTuple):
    """Some models, as packed indicators, with their scores and their log weights for drawing."""

    bits: np.ndarray
    score: np.ndarray
    log_posterior: np.ndarray
    log_weight: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Block":
        """Keep some models."""
        return Block(*(field[rows] for field in self))


class Sums(NamedTuple):
    """Posterior weights over ``exp(peak)``: in all, and by term. Impossible models do not count."""

    peak: float
    total: float
    mass: np.ndarray
    n_possible: int


class Floors(NamedTuple):
    """What a model must beat to matter for the table, or to be a sure candidate for the draws."""

    score: float = -np.inf
    log_posterior: float = -np.inf
    candidate: float = -np.inf
    peak: float = -np.inf


class Tally:
    """Gathers an enumeration, calling `report` with the number of models done."""

    def __init__(
        self, n_terms: int, n_draws: int, rng: np.random.Generator, report: Callable[[int], None]
    ) -> None:
        self.rng, self.report, self.floors = rng, report, Floors()
        self.sums = Sums(-np.inf, 0.0, np.zeros(n_terms), 0)
        self.draws = np.zeros((n_draws, n_terms), dtype=bool)
        self._blocks: list[Block] = []
        self._log_drawn_from = -np.inf

    def add(self, sums: Sums) -> None:
        """Take in the sums over some models."""
        peak = max(self.sums.peak, sums.peak)
        old, new = (np.exp(x.peak - peak) if x.total else 0.0 for x in (self.sums, sums))
        total, mass = (
            old * self.sums.total + new * sums.total,
            old * self.sums.mass + new * sums.mass,
        )
        self.sums = Sums(peak, total, mass, self.sums.n_possible + sums.n_possible)

    def add_all(self, gamma: np.ndarray, score: np.ndarray, log_posterior: np.ndarray) -> None:
        """Take in models that come whole, for the sums as well."""
        self.keep(Block(np.packbits(gamma, axis=1), score, log_posterior, log_posterior))
        if (peak := log_posterior.max()) > -np.inf:
            weights = np.exp(log_posterior - peak)
            self.add(Sums(peak, weights.sum(), weights @ gamma, int((score > -np.inf).sum())))

    def keep(self, block: Block) -> None:
        """Offer models to the table and to the draws."""
        floors = self.floors
        worthy = (block.score > floors.score) | (block.log_posterior > floors.log_posterior)
        self._blocks.append(block.take(worthy))
        if sum(len(block.score) for block in self._blocks) > 2 * scored.MAX_MODELS:
            self._blocks = [self._gather()]
        peak = block.log_weight.max(initial=-np.inf)
        if peak == -np.inf:
            return
        weights = np.exp(block.log_weight - peak)
        added = peak + np.log(weights.sum())
        self._log_drawn_from = total = np.logaddexp(self._log_drawn_from, added)
        # Each draw moves to this block with the block's share of the mass so far.
        moving = np.flatnonzero(self.rng.random(len(self.draws)) <= np.exp(added - total))
        if len(moving):
            chosen = self.rng.choice(len(weights), len(moving), p=weights / weights.sum())
            self.draws[moving] = self._unpack(block.bits[chosen])
        highest = max(self.floors.peak, block.log_posterior.max())
        self.floors = self.floors._replace(
            candidate=float(total + _LOG_CANDIDATE), peak=float(highest)
        )

    def best(self) -> Scored:
        """Give the table."""
        kept = self._gather()
        # A capped space may have thousands of terms, too many to unpack for all models at once.
        parts = np.array_split(kept.bits, 1 + kept.bits.size // _BYTES_AT_ONCE)
        models = sparse.vstack([sparse.csr_array(self._unpack(x)) for x in parts], format="csr")
        return Scored(models, keys_of(models), kept.score, kept.log_posterior)

    def _gather(self) -> Block:
        joined = Block(*map(np.concatenate, zip(*self._blocks, strict=True)))
        if len(joined.score) > scored.MAX_MODELS:
            score, log_posterior = cutoffs(joined.score, joined.log_posterior)
            self.floors = self.floors._replace(
                score=float(score), log_posterior=float(log_posterior)
            )
        return joined.take(best_rows(joined.score, joined.log_posterior))

    def _unpack(self, bits: np.ndarray) -> np.ndarray:
        return np.unpackbits(bits, axis=1, count=self.draws.shape[1]).view(bool)
