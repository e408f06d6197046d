"""Standard designs, and responses on them with known active terms."""

from collections.abc import Callable
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import circulant

Rng = np.random.Generator
Term = tuple[int, ...]

NAMES = "ABCDEFGHJKLMNOPQRST"
# The weight with which a term of second order is chosen if none, one or both parents are active.
_HEREDITY = np.array([0.0048, 0.045, 0.33])


def _quadratic_residues(prime: int) -> np.ndarray:
    """Give Paley's matrix of Legendre symbols."""
    symbols = np.where(np.isin(np.arange(prime), np.arange(prime) ** 2 % prime), 1, -1)
    return circulant(symbols * (np.arange(prime) > 0))


def plackett_burman(runs: int, factors: int, rng: Rng) -> np.ndarray:
    """Take some columns of the 12- or 20-run design."""
    cyclic = _quadratic_residues(runs - 1) + np.eye(runs - 1)
    return np.vstack([cyclic, -np.ones(runs - 1)])[:, rng.permutation(runs - 1)[:factors]]


def fraction(factors: int) -> np.ndarray:
    """Give 16 runs: the full factorial, the half fraction, or a fraction of resolution IV."""
    full = np.array(list(product((-1.0, 1.0), repeat=4)))
    words = [(0, 1, 2, 3)] if factors == 5 else list(combinations(range(4), 3))[: factors - 4]
    return np.column_stack([full, *(full[:, word].prod(axis=1) for word in words)])


def definitive(order: int, factors: int) -> np.ndarray:
    """Fold over a conference matrix of order 6, 8 or 12, and add a centre run."""
    core, ones = _quadratic_residues(order - 1), np.ones((1, order - 1))
    conference = np.block([[0, ones], [ones.T * (1 if order % 4 else -1), core]])
    return np.vstack([conference, -conference, np.zeros(order)])[:, :factors]


def composite(factors: int) -> np.ndarray:
    """Give the rotatable central composite design, with three centre runs."""
    cube = fraction(5) if factors == 5 else np.array(list(product((-1.0, 1.0), repeat=factors)))
    star = len(cube) ** 0.25 * np.eye(factors)
    return np.vstack([cube, star, -star, np.zeros((3, factors))])


DESIGNS: dict[str, Callable[[Rng], np.ndarray]] = {
    "Plackett-Burman, 12": lambda rng: plackett_burman(12, rng.integers(5, 12), rng),
    "Plackett-Burman, 20": lambda rng: plackett_burman(20, rng.integers(7, 14), rng),
    "Fractional, 16": lambda rng: fraction(rng.integers(4, 9)),
    "Definitive": lambda rng: definitive(*[(6, 5), (6, 6), (8, 6), (8, 8)][rng.integers(4)]),
    "Composite": lambda rng: composite(rng.integers(3, 6)),
}
TRUTHS = "sparse", "dense", "noise", "steep"


class Case(NamedTuple):
    """One simulated experiment. `active` marks the true ones of `terms`."""

    x: np.ndarray
    y: np.ndarray
    terms: list[Term]
    active: np.ndarray

    @property
    def columns(self) -> np.ndarray:
        """A column for each term."""
        return np.column_stack([self.x[:, term].prod(axis=1) for term in self.terms])

    @property
    def labels(self) -> list[str]:
        """The terms as the package names them."""
        spelt = [":".join(NAMES[j] for j in term) for term in self.terms]
        return [f"{x[0]}^2" if len(x) > 1 and x[0] == x[2] else x for x in spelt]

    @property
    def table(self) -> pd.DataFrame:
        """The data."""
        return pd.DataFrame(self.x, columns=list(NAMES[: self.x.shape[1]])).assign(y=self.y)


def simulate(design: str, truth: str, seed: int, outlier: float = 0.0) -> Case:
    """Draw a truth and a response with noise of sd 1. One run is off by `outlier`.

    A sparse truth has 1 to 3 main effects and up to 2 terms of second order. A dense one has a
    term for every two or three runs. A coefficient is 0.5 plus an exponential, whose mean is from
    0.5 to 3 for main effects, and 0.6 of that for the rest. A steep truth is a dense one in which
    two main effects are larger by 5 to 25.
    """
    rng = np.random.default_rng([seed, list(DESIGNS).index(design), TRUTHS.index(truth)])
    x = DESIGNS[design](rng)
    n, k = x.shape
    second = list(combinations(range(k), 2)) + [(j, j) for j in range(k)] * bool((x == 0).any())
    size = round(n * rng.uniform(1 / 3, 1 / 2))
    dense = min(k, round(size * rng.uniform(0.5, 0.9)))
    n_main, n_second = {
        "sparse": (rng.integers(1, 4), rng.integers(3)),
        "dense": (dense, min(size - dense, len(second) // 2)),
        "noise": (0, 0),
    }[truth.replace("steep", "dense")]
    main = rng.permutation(k) < n_main
    chance = _HEREDITY[[main[list(term)].sum() for term in second]]
    chosen = rng.choice(len(second), n_second, replace=False, p=chance / chance.sum())
    active = np.append(main, np.isin(np.arange(len(second)), chosen))
    case = Case(x, np.zeros(n), [(j,) for j in range(k)] + second, active)
    means = np.exp(rng.uniform(np.log(0.5), np.log(3))) * np.where(
        np.arange(len(active)) < k, 1, 0.6
    )
    beta = active * rng.choice([-1, 1], len(active)) * (0.5 + rng.exponential(means))
    if truth == "steep":
        largest = np.flatnonzero(main)[:2]
        beta[largest] += np.sign(beta[largest]) * rng.uniform(5, 25, len(largest))
    y = case.columns @ beta + rng.normal(size=n)
    y[rng.integers(n)] += outlier * rng.choice([-1, 1])
    return case._replace(y=y)
