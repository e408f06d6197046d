"""Mixtures of Student's t distributions, some of whose components may be points at zero."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy
from scipy import special

_REACH = 16.0
_STEPS = 1 << 16


@lru_cache(maxsize=4)
def _cdf_table(dof: int) -> np.ndarray:
    return special.stdtr(dof, np.sinh(np.linspace(-_REACH, _REACH, _STEPS + 1)))


def _cdf(dof: int, x: np.ndarray) -> np.ndarray:
    """Interpolate the t distribution function to 1e-8, which is much faster than computing it."""
    table = _cdf_table(dof)
    position = np.clip((np.arcsinh(x) / _REACH + 1) * (_STEPS / 2), 0, _STEPS - 1e-6)
    step = position.astype(np.intp)
    below = table[step]
    return below + (position - step) * (table[step + 1] - below)


class StudentMixture(NamedTuple):
    """One mixture in each row of `location` and `scale`, all with the same `weights`."""

    weights: np.ndarray
    location: np.ndarray
    scale: np.ndarray
    dof: int

    @property
    def mass_at_zero(self) -> np.ndarray:
        """The weight of each row's components that are exactly zero."""
        return (self.scale == 0) @ self.weights

    def density(self, row: int, x: np.ndarray) -> np.ndarray:
        """Give one row's density at `x`, leaving out its mass at zero."""
        spread = self.scale[row] > 0
        parts = scipy.stats.t.pdf(
            x[:, None], self.dof, self.location[row, spread], self.scale[row, spread]
        )
        return parts @ self.weights[spread]

    def quantile(self, level: float) -> np.ndarray:
        """Give each row's quantile."""
        parts = self.location + self.scale * special.stdtrit(self.dof, level)
        low, high = parts.min(axis=1), parts.max(axis=1)
        rows = np.flatnonzero(high > low)
        atom = self.mass_at_zero
        below_zero = np.zeros(len(atom))
        if len(with_atom := np.flatnonzero(atom)):
            below_zero[with_atom] = self._spread_below(np.zeros(len(with_atom)), with_atom)
        # Take the point mass out, and what remains is smooth.
        target = np.where(level > below_zero, level - atom, level)
        at_zero = (atom > 0) & (below_zero <= level) & (level <= below_zero + atom)
        rows = rows[~at_zero[rows]]
        result = np.where(at_zero, 0.0, low)
        if len(rows):
            # Imported here, as scipy.stats is by its long name, to keep both out of a plain fit.
            from scipy.optimize.elementwise import find_root

            def excess(share: np.ndarray, at: np.ndarray) -> np.ndarray:
                return self._spread_below(low[at] + share * (high - low)[at], at) - target[at]

            ends = np.zeros(len(rows)), np.ones(len(rows))
            root = find_root(
                excess, ends, args=(rows,), tolerances={"xatol": 1e-10, "fatol": 1e-10}
            )
            # Interpolation can close a bracket that was narrower than its error anyway.
            share = np.where(root.success, root.x, excess(ends[1], rows) < 0)
            result[rows] += share * (high - low)[rows]
        return result

    def _spread_below(self, x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        scale = self.scale[rows]
        standard = (x[:, None] - self.location[rows]) / np.where(scale > 0, scale, 1)
        return (_cdf(self.dof, standard) * (scale > 0)) @ self.weights
