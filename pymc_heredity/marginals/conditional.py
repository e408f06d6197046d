"""Drawing coefficients when each draw has a weighted least squares problem of its own."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pymc_heredity.priors.mixture import Law, PosteriorOfG

_BATCH = 1024


class Triangle(NamedTuple):
    """R and Q'y for a model's whitened columns, the base's first: for all draws, or for each."""

    upper: np.ndarray
    projected: np.ndarray

    def draw(
        self, p0: int, g: np.ndarray, sigma: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw coefficients, a row for each g. Back-substitution adjusts the base for the rest."""
        is_base = np.arange(self.upper.shape[-1]) < p0
        shrinkage = np.where(is_base, 1, (g / (1 + g))[:, None])
        noise = sigma[:, None] * np.sqrt(shrinkage) * rng.standard_normal(shrinkage.shape)
        drawn = shrinkage * self.projected + noise
        if self.upper.ndim == 2:
            return lapack.dtrtrs(self.upper, drawn.T)[0].T
        return np.linalg.solve(self.upper, drawn[..., None])[..., 0]


def draw_g(
    law: Law,
    n: float,
    p: np.ndarray,
    p0: int,
    ratio: np.ndarray,
    model: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw g once for each entry of `model`, which indexes the ranks and RSS ratios."""
    least, scale, g = law.least + 0 * p, law.scale + 0 * p, np.empty(len(model))
    for start in range(0, len(p), _BATCH):
        part, rows = (
            slice(start, start + _BATCH),
            np.flatnonzero(model // _BATCH == start // _BATCH),
        )
        own = law._replace(least=least[part], scale=scale[part])
        g[rows] = PosteriorOfG(own, n, p[part], p0, ratio[part]).draw(model[rows] - start, rng)
    return g
