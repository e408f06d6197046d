"""Nested regressions from one matrix of cross-products, which makes each test nearly free."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_heredity.design.reweighting import inverse_root

# Makes a column that others determine count for nothing.
_RIDGE = 1e-10


class CrossProducts(NamedTuple):
    """Those of weighted columns of unit length, with the response last.

    `total` is the response's squared length if the weights are whole precisions, as in a working
    regression of counts. It is None if the scale of the noise is free.
    """

    gram: np.ndarray
    n: int
    dof: int
    total: float | None

    @classmethod
    def of(
        cls, columns: np.ndarray, y: np.ndarray, weights: np.ndarray, has_scale: bool = True
    ) -> "CrossProducts":
        """Multiply out columns among which is the intercept."""
        weighted = np.column_stack([columns, y - np.average(y, weights=weights)])
        weighted *= np.sqrt(weights)[:, None]
        gram = weighted.T @ weighted
        lengths = np.sqrt(np.maximum(np.diag(gram), 1e-18 * weights.sum()))
        total = None if has_scale else float(gram[-1, -1])
        return cls(gram / lengths / lengths[:, None], len(y), len(y), total)

    @property
    def rss(self) -> float:
        """What is left of the response."""
        return max(float(self.gram[-1, -1]), 1e-14)

    def given(self, columns: np.ndarray) -> "CrossProducts":
        """Regress some columns out."""
        half = self.gram[:, columns] @ self._root(columns)
        return self._replace(gram=self.gram - half @ half.T, dof=self.dof - half.shape[1])

    def gain(self, columns: np.ndarray) -> np.ndarray:
        """Give the fall in `rss` that some columns would bring, and their rank."""
        along = self.gram[-1, columns] @ self._root(columns)
        return np.array([along @ along, len(along)])

    def p_value(self, gain: np.ndarray, spent: np.ndarray | tuple[int, int] = (0, 0)) -> float:
        """Test a `gain` beyond one that is already `spent`."""
        (fall, rank), left = gain - spent, self.dof - gain[1]
        if rank < 1 or left < 2:
            return 1.0
        variance = max(self.rss - gain[0], 1e-14) / left
        if self.total is None:
            return float(special.fdtrc(rank, left, max(fall, 0) / rank / variance))
        return float(special.chdtrc(rank, max(fall, 0) / max(variance, 1 / self.total)))

    def evidence(
        self, model: np.ndarray, blocks: list[np.ndarray], precision: float = 1.0
    ) -> np.ndarray:
        """Give by BIC the log Bayes factor for each block of columns, given the rest of a model.

        `precision` is that of the noise, as a multiple of what the residuals suggest.
        """
        inverse = np.linalg.inv(self.gram[np.ix_(model, model)] + _RIDGE * np.eye(len(model)))
        slopes = inverse @ self.gram[model]
        rest = self.gram - self.gram[:, model] @ slopes + _RIDGE * np.eye(len(self.gram))
        rss, found = max(rest[-1, -1], _RIDGE), []
        for block in blocks:
            if block[0] in model:
                at = np.searchsorted(model, block)
                fall = slopes[at, -1] @ np.linalg.solve(inverse[np.ix_(at, at)], slopes[at, -1])
                left = rss
            else:
                fall = rest[-1, block] @ np.linalg.solve(
                    rest[np.ix_(block, block)], rest[block, -1]
                )
                left = max(rss - fall, _RIDGE)
            fit = (self.n - 1) * np.log1p(max(fall, 0) * precision / left)
            found.append(fit if self.total is None else fall * self.total)
        return (np.array(found) - [len(block) * np.log(self.n) for block in blocks]) / 2

    def _root(self, columns: np.ndarray) -> np.ndarray:
        return inverse_root(self.gram[np.ix_(columns, columns)], np.ones(len(columns)))
