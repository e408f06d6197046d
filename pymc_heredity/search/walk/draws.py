"""What a chain records."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from pymc_heredity.search.walk.jumps import JUMPS


class Draws(NamedTuple):
    """A row for each draw.

    `conditional` is each term's probability given the others. `proposed` and `accepted` count the
    jumps of each kind since the draw before; a jump is accepted if it changed the model. `state`
    has the nuisance unknowns, if any.

    `gamma` and `conditional` have a column for each term that the chain watches. One that watches
    none lists each draw's terms in `members` instead, counted from 1. `visits` has, for each term
    that the chain tracks, the share of the draw's jumps that ended in a model with it.
    """

    gamma: np.ndarray
    conditional: np.ndarray
    score: np.ndarray
    proposed: np.ndarray
    accepted: np.ndarray
    state: np.ndarray
    members: np.ndarray
    visits: np.ndarray

    @classmethod
    def empty(
        cls, n_draws: int, n_terms: int, n_state: int = 0, n_members: int = 0, n_tracked: int = 0
    ) -> "Draws":
        """Make room for draws."""
        return cls(
            np.zeros((n_draws, n_terms), dtype=bool),
            np.zeros((n_draws, n_terms)),
            np.zeros(n_draws),
            np.zeros((n_draws, len(JUMPS)), dtype=np.int64),
            np.zeros((n_draws, len(JUMPS)), dtype=np.int64),
            np.zeros((n_draws, n_state)),
            np.zeros((n_draws, n_members), dtype=np.int32),
            np.zeros((n_draws, n_tracked)),
        )

    def listed(self, terms: np.ndarray) -> np.ndarray:
        """Turn `members` into indicators of `terms`, which are ascending and have them all."""
        *draw, slot = np.nonzero(self.members)
        gamma = np.zeros((*self.score.shape, len(terms)), dtype=bool)
        gamma[(*draw, np.searchsorted(terms, self.members[(*draw, slot)] - 1))] = True
        return gamma

    @property
    def listed_terms(self) -> np.ndarray:
        """The terms in `members`."""
        return np.unique(self.members[self.members > 0]) - 1

    @classmethod
    def joined(cls, parts: Iterable["Draws"], join: Callable[..., Any] = np.concatenate) -> "Draws":
        """Put draws end to end, or join them in another way."""
        return cls(*map(join, zip(*parts, strict=True)))

    def take(self, rows: np.ndarray | slice) -> "Draws":
        """Keep some draws."""
        return Draws(*(field[rows] for field in self))

    def thinned(self, n_draws: int) -> "Draws":
        """Keep evenly spaced draws, each with the jumps and the visits since the one before."""
        ends = np.arange(n_draws + 1) * len(self.score) // max(n_draws, 1)
        jumps = self.proposed.sum(axis=1, keepdims=True)
        proposed, accepted, visits = (
            np.add.reduceat(x, ends[:-1])
            for x in (self.proposed, self.accepted, self.visits * jumps)
        )
        visits /= proposed.sum(axis=1, keepdims=True)
        return self.take(ends[1:] - 1)._replace(proposed=proposed, accepted=accepted, visits=visits)

    def stats(self) -> dict[str, np.ndarray]:
        """Give the counts of jumps under their names in ``sample_stats``."""
        stats = {"jumps": self.proposed.sum(axis=-1)}
        for kind, name in enumerate(JUMPS):
            stats[f"{name}_proposed"] = self.proposed[..., kind]
            stats[f"{name}_accepted"] = self.accepted[..., kind]
        return stats
