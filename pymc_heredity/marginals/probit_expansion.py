"""Quadratic expansions of a probit log-likelihood, by expectation propagation.

An expansion fitted to one model also serves the models within it, and those whose other terms
change little. It does not serve a model that frees, say, a cell without events: it would be far too
narrow there. So terms that change the fit join a growing model, which gives a new expansion.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pymc_heredity.design.data import DesignData
from pymc_heredity.design.reduction import span
from pymc_heredity.search.scorers.deviates import Expansions
from pymc_heredity.search.scorers.normal_tail import hazard
from pymc_heredity.search.scorers.truncated import Bounds

# Both are divergences between normal approximations to a model's posterior.
_CONVERGED, _NOTABLE = 0.003, 0.1
_MOST_STEPS = 30
_LARGEST_MODEL = 64
_MOST_ELIMINATED = 300
# A Wald statistic that noise seldom reaches.
_CLEAR = 12.0
_MOST_CELLS = 1 << 22
_TINY = 1e-9


class Sites(NamedTuple):
    """Each row's log-likelihood as ``slope x - curvature x^2 / 2``, for x without the offset."""

    slope: np.ndarray
    curvature: np.ndarray


class _Normal(NamedTuple):
    mean: np.ndarray
    precision: np.ndarray
    covariance: np.ndarray

    def divergence(self, other: "_Normal") -> float:
        """Give the mean of the two Kullback-Leibler divergences."""
        shift = self.mean - other.mean
        spread = (self.precision - other.precision) * (other.covariance - self.covariance)
        return (spread.sum() + shift @ (self.precision + other.precision) @ shift) / 4


class Expander:
    """Fits the expansions for a design, with `g` by rank.

    `frame` has a row for each site, the data's first, and any scales as its first coordinates.
    """

    def __init__(
        self, design: DesignData, g: Callable[[Any], Any], bounds: Bounds, frame: np.ndarray
    ) -> None:
        reduction, n_scales = design.frame[1], len(bounds.levers)
        self._design, self._frame, self._graph = design, frame, design.space.graph
        self._bounds, self._sign, self._offset = bounds, bounds.sign, bounds.offset
        self._g = lambda rank: g(rank - n_scales)
        self._p0 = n_scales + reduction.p0
        self._first = self._p0 + reduction.first_column
        beyond_intercept = np.hstack([reduction.base_basis, reduction.selectable]).T
        self._vectors = np.ascontiguousarray(np.pad(beyond_intercept, (n_scales + 1, 0)))
        np.fill_diagonal(self._vectors[: n_scales + 1], 1)

    @cached_property
    def _base_sites(self) -> Sites:
        level = special.ndtri(self._design.rows.y.mean()) - self._offset.mean()
        start = self._matched(np.full(len(self._sign), level), 0 * self._offset)
        return self._propagate(self._basis(np.arange(0)), start)[0]

    def expansions(self, scales: np.ndarray) -> Expansions:
        """Give the expansions, in the frame's coordinates. `scales` are the base model's."""
        frame, vectors, (sites, needs) = self._frame, self._vectors, self._grow()
        # Where memory is short the last expansion, which is the widest, stands in for others.
        sites = [*sites[:-1][: _MOST_CELLS // vectors.size], sites[-1]]
        design, n_gaps = self._design, self._bounds.gap.max() + 1
        group = np.where(self._sign == 0, n_gaps, self._bounds.gap)
        rows = np.column_stack([group, design.rows.values, self._sign, design.rows.offset])
        rows, sign = np.column_stack([rows, design.rows.y]), self._sign + (self._sign == 0)
        _, distinct, counts = np.unique(rows, return_index=True, return_counts=True, axis=0)
        return Expansions(
            self._p0,
            self._first,
            vectors,
            needs=np.minimum(needs, len(sites) - 1),
            curved=np.array([vectors @ ((frame.T * x.curvature) @ frame) for x in sites]),
            slope=np.array([x.slope @ frame for x in sites]),
            signed=vectors @ frame[distinct].T * sign[distinct],
            signed_offset=(self._offset * sign)[distinct],
            counts=counts.astype(float),
            g=self._g(np.arange(self._p0, len(vectors) + 1.0)),
            knees=scales / 2,
            stops=np.searchsorted(group[distinct], np.arange(n_gaps + 1)),
            power=self._bounds.power,
            max_rank=design.spec.max_rank(len(sign)) - design.frame[1].p0,
        )

    def _grow(self) -> tuple[list[Sites], np.ndarray]:
        """Give the sites of each model on the way, and the first of them that serves each term."""
        model, needs = self._clear_terms(), np.zeros(len(self._graph), int)
        sites = [self._propagate(self._basis(model), self._base_sites)[0]]
        # Strong terms go first, so that probable models have few idle terms in their expansions.
        fit = self._normal(basis := self._basis(model), sites[0]).mean @ basis
        pull = self._vectors @ ((sites[0].slope - sites[0].curvature * fit) @ self._frame)
        strength = np.maximum.reduceat(abs(pull), self._first[:-1])
        for term in np.lexsort([-strength, self._graph.order]):
            if term in model or np.diff(self._first)[model].sum() > _LARGEST_MODEL:
                continue
            larger = self._graph.with_ancestors(np.append(model, term))
            fitted, change = self._propagate(self._basis(larger), sites[-1])
            if change > _NOTABLE:
                model, needs[term] = larger, len(sites)
                sites.append(fitted)
        return sites, needs

    def _clear_terms(self) -> np.ndarray:
        """Eliminate columns backwards, which keeps those too that matter only together."""
        columns, p0 = self._vectors[:_MOST_ELIMINATED] @ self._frame.T, self._p0
        mean, _, covariance = self._normal(columns, self._base_sites)
        left = np.arange(p0, len(columns))
        while len(left):
            wald = mean[left] ** 2 / covariance[left, left]
            if wald.min() > _CLEAR and len(left) <= _LARGEST_MODEL:
                break
            weakest, left = left[wald.argmin()], np.delete(left, wald.argmin())
            along = covariance[weakest] / covariance[weakest, weakest]
            mean -= mean[weakest] * along
            covariance -= np.outer(along, covariance[weakest])
        return self._graph.with_ancestors(np.searchsorted(self._first, left, "right") - 1)

    def _basis(self, terms: np.ndarray) -> np.ndarray:
        """Give orthonormal rows over the data that span a model, the base's first."""
        columns = [np.arange(self._p0), *(np.arange(*self._first[t : t + 2]) for t in terms)]
        return span(self._vectors[np.concatenate(columns)].T)[0].T @ self._frame.T

    def _propagate(self, basis: np.ndarray, sites: Sites) -> tuple[Sites, float]:
        """Refit all the sites at once until they settle, and tell how far that moved the model."""
        start = normal = self._normal(basis, sites)
        for _ in range(_MOST_STEPS):
            mean, variance = normal.mean @ basis, (normal.covariance @ basis * basis).sum(axis=0)
            # Each row is matched to what the others say of it.
            variance /= np.maximum(1 - sites.curvature * variance, _TINY)
            mean += variance * (sites.curvature * mean - sites.slope)
            # Whole steps can oscillate.
            sites = Sites(*(0.7 * np.array(self._matched(mean, variance)) + 0.3 * np.array(sites)))
            before, normal = normal, self._normal(basis, sites)
            if normal.divergence(before) < _CONVERGED:
                break
        return sites, normal.divergence(start)

    def _normal(self, basis: np.ndarray, sites: Sites) -> _Normal:
        prior = (np.arange(len(basis)) >= self._p0) / self._g(len(basis))
        precision = (basis * sites.curvature) @ basis.T + np.diag(prior)
        covariance = np.linalg.inv(precision)
        return _Normal(covariance @ (basis @ sites.slope), precision, covariance)

    def _matched(self, mean: np.ndarray, variance: np.ndarray) -> Sites:
        """Give the sites that move these normals' moments as the rows' likelihoods do."""
        scale = np.sqrt(1 + variance)
        x = self._sign * (mean + self._offset) / scale
        steepness = hazard(x)
        slope, bend = self._sign * steepness / scale, np.clip(steepness * (x + steepness), _TINY, 1)
        curvature = bend / (1 + variance * (1 - bend))
        return Sites(slope + curvature * (mean + variance * slope), curvature)
