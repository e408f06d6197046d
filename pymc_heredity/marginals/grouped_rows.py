"""The rows of a generalised linear mixed model, laid out for integrating its group effects."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pymc_heredity.design.data import DesignData
from pymc_heredity.design.groups import Grouping
from pymc_heredity.errors import HeredityError
from pymc_heredity.search.scorers.newton import new_newton
from pymc_heredity.search.scorers.quadrature import MOST_EFFECTS, Quadrature, new_quadrature
from pymc_heredity.search.scorers.whitening import Whitening, roots_of

_MOST_OUTER = 200
# Where groups are all of one outcome nothing else bounds theta, so a steep prior starts here.
_HIGHEST, _STEEPNESS = 3.0, 4.0


class EffectPrior(NamedTuple):
    """The effects' prior given theta: each term's root, and the precisions that those make.

    `log_weight` has theta's prior and the effects' normalising constants.
    """

    roots: list[np.ndarray]
    inner: np.ndarray
    outer: np.ndarray
    log_dispersion: float
    log_weight: float


class GroupedRows:
    """The rows, in the `order` of the grouping that has the most effects.

    Its terms, as far as quadrature can take them, are the `inner` ones. The effects of the `outer`
    terms are coefficients of `outer_columns`, which come level by level. Theta is as in a Gaussian
    mixed model whose sigma is one, followed by the log of any dispersion.
    """

    def __init__(self, design: DesignData) -> None:
        self.design, groupings, rows = design, design.spec.groupings, design.rows
        self._sizes = np.array([len(grouping.term.effects) for grouping in groupings])
        self._n_levels = [len(grouping.levels) for grouping in groupings]
        self._n_covariances = int(self._sizes @ (self._sizes + 1)) // 2
        self.n_unknowns = self._n_covariances + bool(design.family.dispersion)
        self.inner = _inner_terms(groupings)
        self.outer = [k for k in range(len(groupings)) if k not in self.inner]
        counts = [self._sizes[k] * self._n_levels[k] for k in self.outer]
        if sum(counts) > _MOST_OUTER:
            names = ", ".join(name for k in self.outer for name in groupings[k].term.effects)
            raise HeredityError(
                f"In this family one grouping may have any number of levels, with up to "
                f"{MOST_EFFECTS} effects each. The others ({names}) have {sum(counts):,} effects, "
                f"and the limit is {_MOST_OUTER}. Use fewer groupings, slopes or levels."
            )
        self._ends, self.n_outer = np.cumsum([0, *counts]), int(sum(counts))

        level = rows.groups[self.inner[0] if self.inner else 0][:, 0].astype(int)
        self.order = np.argsort(level, kind="stable")
        self._starts = np.append(0, np.cumsum(np.bincount(level)))
        self.n_groups, self.offset = len(self._starts) - 1, rows.offset[self.order]
        self.columns = np.ascontiguousarray(design.matrix()[self.order].T)
        loadings = [g.loadings(x[self.order]) for g, x in zip(groupings, rows.groups, strict=True)]
        self._loadings = np.vstack([self.columns[:0], *(loadings[k].T for k in self.inner)])
        self.outer_columns, row = np.zeros((self.n_outer, len(level))), np.arange(len(level))
        for k, start in zip(self.outer, self._ends, strict=False):
            first = start + self._sizes[k] * rows.groups[k][self.order, :1].astype(int)
            self.outer_columns[first + np.arange(self._sizes[k]), row[:, None]] = loadings[k]

    def new_quadrature(self) -> Quadrature:
        """Make a workspace for one thread."""
        rows = self.design.rows.take(self.order)
        newton = new_newton(self.design.family, rows.y, rows.trials, rows.offset, 0)
        return new_quadrature(newton.kernel, newton.rows, self._starts, self._loadings)

    def prior(self, theta: np.ndarray) -> EffectPrior:
        """Give the effects' prior."""
        own, nothing = theta[None, : self._n_covariances], np.empty((0, 0))
        workspace = Whitening(nothing, self._sizes, nothing, 1, np.zeros((self._sizes.sum(),) * 2))
        stacked, log_prior = roots_of(workspace, own)
        roots = [root[0] for root in stacked]
        log_weight = log_prior[0] - _STEEPNESS * (np.maximum(own - _HIGHEST, 0) ** 2).sum()
        inner, outer, at = np.eye(MOST_EFFECTS), np.zeros((self.n_outer, self.n_outer)), 0
        for k, root in enumerate(roots):
            inverse, size = lapack.dtrtri(root, lower=1)[0], len(root)
            log_weight -= self._n_levels[k] * np.log(root.diagonal()).sum()
            if k in self.inner:
                inner[at : at + size, at : at + size], at = inverse.T @ inverse, at + size
            else:
                block = self._positions(k)
                outer[block[:, :, None], block[:, None]] = inverse.T @ inverse
        log_dispersion = float(theta[-1]) if self.design.family.dispersion else 0.0
        return EffectPrior(roots, inner, outer, log_dispersion, float(log_weight))

    def by_term(self, inner: np.ndarray, outer: np.ndarray) -> list[np.ndarray]:
        """Give each term's effects by draw and level, from draws of both kinds."""
        parts = np.split(inner, np.cumsum(self._sizes[self.inner]), axis=-1)
        found = dict(zip(self.inner, parts, strict=False))
        found |= {k: outer[:, self._positions(k)] for k in self.outer}
        return [found[k] for k in range(len(found))]

    def _positions(self, k: int) -> np.ndarray:
        at = self.outer.index(k)
        return np.arange(*self._ends[at : at + 2]).reshape(-1, self._sizes[k])


def _inner_terms(groupings: tuple[Grouping, ...]) -> list[int]:
    def size(terms: list[int]) -> int:
        return sum(len(groupings[k].term.effects) for k in terms)

    taken: dict[tuple[str, ...], list[int]] = {}
    for k, grouping in enumerate(groupings):
        if size([*(terms := taken.setdefault(grouping.term.factors, [])), k]) <= MOST_EFFECTS:
            terms.append(k)
    return max(taken.values(), key=lambda x: size(x) and size(x) * len(groupings[x[0]].levels))
