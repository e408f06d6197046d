"""Group-level effects, reduced so that the cost of their algebra does not grow with the rows.

With one grouping the response's covariance splits into a small block for each level; with several
it is one block.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from pymc_heredity.design.data import DesignData
from pymc_heredity.errors import HeredityError
from pymc_heredity.search.scorers.whitening import Whitening, divided, roots_of

_MAX_CROSSED = 600


class GroupEffects:
    """The weighted ``[1, X, y]`` split into its part along Z and the triangle of the rest."""

    def __init__(self, design: DesignData) -> None:
        groupings = design.spec.groupings
        self._sizes = [len(grouping.term.effects) for grouping in groupings]
        self.n_parameters = sum(size * (size + 1) // 2 for size in self._sizes)
        n_levels = [len(grouping.levels) for grouping in groupings]
        by_level = len({grouping.term.factors for grouping in groupings}) == 1
        counts = np.multiply(self._sizes, n_levels)
        n_blocks = n_levels[0] if by_level else 1
        width = int(counts.sum()) // n_blocks
        if not by_level and width > _MAX_CROSSED:
            raise HeredityError(
                f"The groupings have {width:,} effects, and with more than one grouping the limit "
                f"is {_MAX_CROSSED}. Use one grouping, or fewer levels."
            )
        starts = np.cumsum([0, *(self._sizes if by_level else counts)])
        self._positions = [
            start + np.arange(n)[:, None] * (width if by_level else size) + np.arange(size)
            for start, n, size in zip(starts, n_levels, self._sizes, strict=False)
        ]

        z, data = self._z(design, n_blocks * width), np.vstack(list(design.blocks()))
        cross, gram = (z.T @ z).tocoo(), np.zeros((n_blocks, width, width))
        gram[cross.row // width, cross.row % width, cross.col % width] = cross.data
        values, vectors = np.linalg.eigh(gram)
        lengths = np.sqrt(np.where(values > 1e-11 * values[:, -1:], values, 0))[:, None, :]
        inverse = np.divide(vectors, lengths, out=np.zeros_like(vectors), where=lengths > 0)
        top = inverse.mT @ (z.T @ data).reshape(n_blocks, width, -1)
        rest = data - z @ (inverse @ top).reshape(n_blocks * width, -1)
        stacked = np.vstack([top.reshape(n_blocks * width, -1), np.linalg.qr(rest, mode="r")])
        # What rounding leaves of a constant column must not be scaled up to unit length.
        stacked[:, 1:-1] *= np.isfinite(design.reduction.lengths)
        self._columns = np.ascontiguousarray(stacked.T)
        # For each block, Z in the coordinates of `top`.
        self._loading = (vectors * lengths).mT
        within_block = [at[:1] if by_level else at for at in self._positions]
        self._patterns = np.array([x for at in within_block for x in self._patterns_of(at)])

    def _z(self, design: DesignData, n_effects: int) -> sparse.csr_array:
        parts = zip(design.spec.groupings, design.rows.groups, self._positions, strict=True)
        pairs = [(g.loadings(x), at[x[:, 0].astype(int)]) for g, x, at in parts]
        values, columns = (np.hstack(field) for field in zip(*pairs, strict=True))
        values = values * design.root_weights[:, None]
        starts = np.arange(len(values) + 1) * values.shape[1]
        return sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(values), n_effects))

    def _patterns_of(self, positions: np.ndarray) -> Iterator[np.ndarray]:
        for i, j in zip(*np.tril_indices(positions.shape[1]), strict=True):
            product = self._loading[..., positions[:, i]] @ self._loading[..., positions[:, j]].mT
            yield (product if i == j else product + product.mT).ravel()

    def new_whitening(self) -> Whitening:
        """Lay the data out for compiled code, with a workspace of its own."""
        root, width = np.zeros((sum(self._sizes),) * 2), self._loading.shape[1]
        return Whitening(self._columns, np.array(self._sizes), self._patterns, width, root)

    def draw(
        self,
        thetas: np.ndarray,
        coefficients: np.ndarray,
        sigma: np.ndarray,
        rng: np.random.Generator,
    ) -> list[np.ndarray]:
        """Draw each term's effects, by draw and level, given the coefficients of ``[1, X]``."""
        whitening, (n_blocks, width, _) = self.new_whitening(), self._loading.shape
        terms = list(zip(self._positions, roots_of(whitening, thetas)[0], strict=True))
        top = self._columns[:, : n_blocks * width]

        def times(blocks: np.ndarray, x: np.ndarray) -> np.ndarray:
            return (blocks @ x.T.reshape(n_blocks, width, -1)).reshape(-1, len(x)).T

        # A draw from the prior, corrected by its regression on what it leaves unexplained.
        effects, noise = sigma[:, None] * rng.standard_normal((2, len(sigma), top.shape[1]))
        for at, root in terms:
            effects[:, at] = effects[:, at] @ root.mT
        residual = top[-1] - coefficients @ top[:-1] - times(self._loading, effects) - noise
        pull = times(self._loading.mT, divided(whitening, thetas, residual))
        return [effects[:, at] + pull[:, at] @ root @ root.mT for at, root in terms]
