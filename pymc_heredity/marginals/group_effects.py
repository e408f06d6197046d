"""The algebra of group-level effects, at a cost that does not grow with the rows.

The effects are ``b = root u`` with u normal of variance sigma^2, so the response has covariance
``sigma^2 (I + Z root root' Z')``. With one grouping that splits into a small block for each level;
with several it is one block.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_heredity.design.data import DesignData
from pymc_heredity.errors import HeredityError

_MAX_CROSSED = 600


class Covariance(NamedTuple):
    """Each term's Cholesky factor, relative to sigma, and the log prior of its parameters."""

    roots: list[np.ndarray]
    log_prior: float


def covariance_of(theta: np.ndarray, sizes: list[int]) -> Covariance:
    """Read log standard deviations and the inverse tanh of partial correlations, term by term.

    Standard deviations are half-Cauchy(sigma), and each correlation matrix is LKJ(2).
    """
    roots, log_prior, at = [], 0.0, 0
    for size in sizes:
        log_sd, at = theta[at : at + size], at + size
        log_prior += (log_sd - np.logaddexp(0, 2 * log_sd)).sum()
        root = np.eye(size)
        for i in range(1, size):
            for j in range(i):
                log_sech = np.log(2) - np.logaddexp(theta[at], -theta[at])
                root[i, j] = root[i, i] * np.tanh(theta[at])
                root[i, i] *= np.exp(log_sech)
                log_prior, at = log_prior + (size + 2 - j) * log_sech, at + 1
        roots.append(np.exp(log_sd)[:, None] * root)
    return Covariance(roots, log_prior)


class GroupEffects:
    """The weighted ``[1, X, y]`` split into its part along Z, `top`, and the triangle of the rest.

    Attributes
    ----------
    loading : ndarray
        For each block, Z in the coordinates of `top`.
    """

    def __init__(self, design: DesignData) -> None:
        groupings = design.spec.groupings
        self.sizes = [len(grouping.term.effects) for grouping in groupings]
        self.n_parameters = sum(size * (size + 1) // 2 for size in self.sizes)
        self._n_levels = [len(grouping.levels) for grouping in groupings]
        self._by_level = len({grouping.term.factors for grouping in groupings}) == 1
        counts = np.multiply(self.sizes, self._n_levels)
        n_blocks = self._n_levels[0] if self._by_level else 1
        width = int(counts.sum()) // n_blocks
        if not self._by_level and width > _MAX_CROSSED:
            raise HeredityError(
                f"The groupings have {width:,} effects, and with more than one grouping the limit "
                f"is {_MAX_CROSSED}. Use one grouping, or fewer levels."
            )
        starts = np.cumsum([0, *(self.sizes if self._by_level else counts)])
        self._positions = [
            start + np.arange(n)[:, None] * (width if self._by_level else size) + np.arange(size)
            for start, n, size in zip(starts, self._n_levels, self.sizes, strict=False)
        ]

        z, data = self._z(design, n_blocks * width), np.vstack(list(design.blocks()))
        cross, gram = (z.T @ z).tocoo(), np.zeros((n_blocks, width, width))
        gram[cross.row // width, cross.row % width, cross.col % width] = cross.data
        values, vectors = np.linalg.eigh(gram)
        lengths = np.sqrt(np.where(values > 1e-11 * values[:, -1:], values, 0))[:, None, :]
        inverse = np.divide(vectors, lengths, out=np.zeros_like(vectors), where=lengths > 0)
        self.loading = (vectors * lengths).mT
        self.top = inverse.mT @ (z.T @ data).reshape(n_blocks, width, -1)
        rest = data - z @ (inverse @ self.top).reshape(n_blocks * width, -1)
        self.bottom = np.asarray(np.linalg.qr(rest, mode="r"))

    def _z(self, design: DesignData, n_effects: int) -> sparse.csr_array:
        parts = zip(design.spec.groupings, design.rows.groups, self._positions, strict=True)
        pairs = [(g.loadings(x), at[x[:, 0].astype(int)]) for g, x, at in parts]
        values, columns = (np.hstack(field) for field in zip(*pairs, strict=True))
        values = values * design.root_weights[:, None]
        starts = np.arange(len(values) + 1) * values.shape[1]
        return sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(values), n_effects))

    def root(self, roots: list[np.ndarray]) -> np.ndarray:
        """Give the root of one block's covariance."""
        whole = np.zeros(self.loading.shape[1:])
        for at, root in zip(self._positions, roots, strict=True):
            at = at[:1] if self._by_level else at
            whole[at[:, :, None], at[:, None, :]] = root
        return whole

    def whiten(self, root: np.ndarray, columns: np.ndarray | slice) -> tuple[np.ndarray, float]:
        """Give the triangle of some columns under this covariance, and half its log determinant."""
        scaled, top = self.loading @ root, self.top[:, :, columns]
        if len(root) == 1:
            lower = np.hypot(1, scaled)
            top = top / lower
        else:
            lower = np.linalg.cholesky(np.eye(len(root)) + scaled @ scaled.mT)
            top = np.linalg.solve(lower, top)
        stacked = np.vstack([top.reshape(-1, top.shape[2]), self.bottom[:, columns]])
        log_det = np.log(np.diagonal(lower, axis1=1, axis2=2)).sum()
        return np.asarray(np.linalg.qr(stacked, mode="r")), float(log_det)

    def draw(
        self, root: np.ndarray, coefficients: np.ndarray, sigma: float, rng: np.random.Generator
    ) -> list[np.ndarray]:
        """Draw each term's effects, by level, given the coefficients of ``[1, X]``."""
        scaled, residual = self.loading @ root, self.top @ np.append(-coefficients, 1)
        # The penalised least squares solution for a perturbed problem is an exact draw.
        noise = sigma * rng.standard_normal((2, *residual.shape, 1))
        pull = scaled.mT @ (residual[..., None] + noise[0]) + noise[1]
        effects = (root @ np.linalg.solve(np.eye(len(root)) + scaled.mT @ scaled, pull)).ravel()
        return [effects[at] for at in self._positions]
