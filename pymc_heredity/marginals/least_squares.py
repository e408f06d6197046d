"""The posterior of the coefficients given the model: least squares, shrunk by g / (1 + g).

Coefficients here belong to the computed columns, intercept first, in the response's units.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_heredity.design.reduction import Reduction, counted
from pymc_heredity.marginals.marginal import Parameters
from pymc_heredity.priors.coefficient import CoefficientPrior, law_of_g
from pymc_heredity.priors.mixture import PosteriorOfG
from pymc_heredity.search.keys import distinct, keys_of

_BATCH_CELLS = 1 << 21
_BATCH_MODELS = 1024


class Fits(NamedTuple):
    """Least squares for a batch of models with equally many selectable columns.

    ``root @ root.T`` is the inverse of X'X. Where columns are aliased it is the pseudo-inverse,
    so they share their effect. `saturated` tells if some model has as many parameters as rows.
    """

    models: np.ndarray
    columns: np.ndarray
    estimate: np.ndarray
    root: np.ndarray
    rss_ratio: np.ndarray
    g: PosteriorOfG
    saturated: bool


class LeastSquares:
    """A regression's coefficients, as ``base_mean + sigma base_root z + effect b``.

    Here z is standard normal, and b holds the coefficients of the selectable columns once they
    are of unit length and orthogonal to the base.
    """

    def __init__(self, reduction: Reduction, prior: CoefficientPrior) -> None:
        self._reduction, self._prior = reduction, prior
        self.dof = reduction.n - reduction.p0
        self.y_scale = reduction.y_scale
        self.base_rss = float(reduction.residual @ reduction.residual)

        along = reduction.base_basis.T
        to_base = np.linalg.pinv(along @ reduction.unit[:, : reduction.n_base], rcond=0)
        self._from_base = to_base @ along
        mean_row = reduction.triangle[0] / reduction.triangle[0, 0]
        # Each column's coefficient, per unit of length, and its pull on the intercept.
        self._placed = (
            np.vstack([-mean_row[1:-1], np.eye(len(reduction.term_of))]) / reduction.lengths
        )
        self._placed *= self.y_scale
        base = self._placed[:, : reduction.n_base]
        self.base_mean = base @ (self._from_base @ reduction.triangle[1:, -1])
        self.base_mean[0] += reduction.y_center + self.y_scale * mean_row[-1]
        level = np.eye(len(base), 1) * self.y_scale / abs(reduction.triangle[0, 0])
        self.base_root = np.hstack([level, base @ to_base])

    @cached_property
    def effect(self) -> np.ndarray:
        """What a unit of each b adds to each coefficient."""
        n_base = self._reduction.n_base
        overlap = self._from_base @ self._reduction.unit[:, n_base:]
        return self._placed[:, n_base:] - self._placed[:, :n_base] @ overlap

    def fits(self, models: sparse.csr_array) -> Iterator[Fits]:
        """Fit models, in batches of bounded memory."""
        reduction, active = self._reduction, self._reduction.active(models)
        widths = active.sum(axis=1)
        for width in np.unique(widths).tolist():
            alike = np.flatnonzero(widths == width)
            size = min(_BATCH_CELLS // (width * len(reduction.residual) + 1) + 1, _BATCH_MODELS)
            for start in range(0, len(alike), size):
                rows = alike[start : start + size]
                yield self._fit(rows, np.nonzero(active[rows])[1].reshape(len(rows), width))

    def _fit(self, models: np.ndarray, columns: np.ndarray) -> Fits:
        reduction = self._reduction
        active = reduction.selectable.T[columns]
        right, singular, left = np.linalg.svd(active, full_matrices=False)
        counts = counted(np, singular, np.linalg.qr(active.transpose(0, 2, 1), mode="r"))
        along = left @ reduction.residual * counts
        residual = reduction.residual - np.einsum("mk,mki->mi", along, left)
        ratio = np.clip((residual**2).sum(axis=1) / self.base_rss, reduction.least_rss_ratio, 1)
        root = right / np.where(counts, singular, np.inf)[:, None, :]
        p = reduction.p0 + counts.sum(axis=1)
        saturated, p = bool((p >= reduction.n).any()), np.minimum(p, reduction.n - 1)
        g = PosteriorOfG(law_of_g(self._prior, reduction.n, p), reduction.n, p, reduction.p0, ratio)
        return Fits(
            models, columns, np.einsum("mjk,mk->mj", root, along), root, ratio, g, saturated
        )

    def shrunk_rss(self, g: np.ndarray, rss_ratio: np.ndarray) -> np.ndarray:
        """Give twice the scale of the inverse gamma posterior of sigma^2."""
        return self.base_rss * (1 + g * rss_ratio) / (1 + g)

    def draw(self, models: sparse.csr_array, rng: np.random.Generator) -> Parameters:
        """Draw g, sigma and the coefficients exactly, once for each model."""
        first, model = distinct(keys_of(models))
        g, sigma = np.empty(len(model)), np.empty(len(model))
        b = np.zeros((len(model), self.effect.shape[1]))
        ratio = np.empty(len(model))
        for fits in self.fits(models[first]):
            rows = np.flatnonzero(np.isin(model, fits.models))
            at = np.searchsorted(fits.models, model[rows])
            g[rows], ratio[rows] = fits.g.draw(at, rng), fits.rss_ratio[at]
            rss = self.shrunk_rss(g[rows], ratio[rows])
            sigma[rows] = np.sqrt(rss / rng.chisquare(self.dof, len(rows)))
            shrinkage = (g[rows] / (1 + g[rows]))[:, None]
            noise = _times_each(fits.root, at, rng.standard_normal((len(rows), fits.root.shape[2])))
            spread = sigma[rows, None] * np.sqrt(shrinkage)
            b[rows[:, None], fits.columns[at]] = shrinkage * fits.estimate[at] + spread * noise
        z = rng.standard_normal((len(model), self.base_root.shape[1]))
        coefficients = self.base_mean + sigma[:, None] * (z @ self.base_root.T) + b @ self.effect.T
        return Parameters(
            coefficients,
            {"sigma": sigma * self.y_scale, "g": g},
            perfect_fit_notices(ratio, self._reduction),
        )


def perfect_fit_notices(rss_ratios: np.ndarray, reduction: Reduction) -> tuple[str, ...]:
    """Tell the user if most drawn models leave no residual. A few may do that by chance."""
    if (rss_ratios <= reduction.least_rss_ratio).mean() < 0.5:
        return ()
    return (
        "A model fits the response perfectly, or to within its rounding, so the smallest such "
        "model takes most of the probability. Check that the response was not computed from the "
        "predictors.",
    )


def _times_each(matrices: np.ndarray, at: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Multiply each vector by ``matrices[at]``, without holding all those copies at once."""
    pieces = np.array_split(np.arange(len(at)), len(at) * matrices[0].size // _BATCH_CELLS + 1)
    return np.vstack([np.einsum("mjk,mk->mj", matrices[at[i]], vectors[i]) for i in pieces])
