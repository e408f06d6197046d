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
    none lists each draw's terms in `members` instead, counted from 1.
    """

    gamma: np.ndarray
    conditional: np.ndarray
    score: np.ndarray
    proposed: np.ndarray
    accepted: np.ndarray
    state: np.ndarray
    members: np.ndarray

    @classmethod
    def empty(cls, n_draws: int, n_terms: int, n_state: int = 0, n_members: int = 0) -> "Draws":
        """Make room for draws."""
        return cls(
            np.zeros((n_draws, n_terms), dtype=bool),
            np.zeros((n_draws, n_terms)),
            np.zeros(n_draws),
            np.zeros((n_draws, len(JUMPS)), dtype=np.int64),
            np.zeros((n_draws, len(JUMPS)), dtype=np.int64),
            np.zeros((n_draws, n_state)),
            np.zeros((n_draws, n_members), dtype=np.int32),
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

    def stats(self) -> dict[str, np.ndarray]:
        """Give the counts of jumps under their names in ``sample_stats``."""
        stats = {"jumps": self.proposed.sum(axis=-1)}
        for kind, name in enumerate(JUMPS):
            stats[f"{name}_proposed"] = self.proposed[..., kind]
            stats[f"{name}_accepted"] = self.accepted[..., kind]
        return stats
