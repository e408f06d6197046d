"""Lenth's (1989) analysis of an unreplicated experiment, on plain arrays."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from pymc_heredity.design.confounding import near_correlation
from pymc_heredity.design.reduction import ALIASED, CONSTANT, span
from pymc_heredity.errors import HeredityError, check_number

FEWEST_EFFECTS = 3
# Less of a column than this is rounding, as where thirds are typed as 0.33.
_TYPED = 0.02


class Margins(NamedTuple):
    """The pseudo standard error, and the margins of error for one effect and for all at once."""

    pse: float
    margin: float
    simultaneous: float


def lenth(effects: ArrayLike, alpha: float = 0.05) -> Margins:
    """Judge independent effects of one variance by the smaller of them, taken to be noise."""
    alpha, sizes = check_number("alpha", alpha, 0, 1), np.abs(np.asarray(effects, dtype=float))
    if sizes.ndim != 1 or len(sizes) < FEWEST_EFFECTS or not np.isfinite(sizes).all():
        raise HeredityError(f"Lenth's method needs at least {FEWEST_EFFECTS} finite effects.")
    small = sizes[sizes < 2.5 * 1.5 * np.median(sizes)]
    if not len(small) or (pse := 1.5 * float(np.median(small))) <= 1e-10 * sizes.max():
        raise HeredityError(
            "Most of the small effects are exactly zero, so Lenth's method sees no noise to judge "
            "the rest by. Record the response with more digits."
        )
    levels = [1 - alpha / 2, (1 + (1 - alpha) ** (1 / len(sizes))) / 2]
    return Margins(pse, *(pse * stats.t.ppf(levels, len(sizes) / 3)).tolist())


class Contrasts(NamedTuple):
    """Orthonormal `directions`, of which the first come from the columns in `sources`.

    For each source, `copies` maps the later columns that are the same or nearly to whether they
    are the same. `is_orthogonal` tells whether the sources were at right angles as they came.
    """

    directions: np.ndarray
    sources: list[int]
    copies: list[dict[int, bool]]
    is_orthogonal: bool


def contrasts(columns: np.ndarray, removed: np.ndarray) -> Contrasts:
    """Orthogonalise columns in turn, and fill all the space that is left beside `removed`."""
    n, basis = len(columns), span(removed / np.linalg.norm(removed, axis=0))[0]
    n_removed, columns = basis.shape[1], columns - basis @ (basis.T @ columns)
    lengths = np.linalg.norm(columns, axis=0)
    unit = columns / np.where(lengths > CONSTANT * n**0.5, lengths, np.inf)
    sources, copies, is_orthogonal = [], [], True
    waiting = np.arange(unit.shape[1])
    while len(waiting) and basis.shape[1] < n:
        j, waiting = int(waiting[0]), waiting[1:]
        rest = unit[:, j] - basis @ (unit[:, j] @ basis)
        if (length := np.linalg.norm(rest)) > _TYPED:
            basis = np.column_stack([basis, rest / length])
            is_orthogonal &= bool(length > 1 - ALIASED)
            # A near copy would spend a contrast on the odd run that parts it from its source.
            r = abs(unit[:, j] @ unit)
            is_copy = r[waiting] >= near_correlation(n)
            sources.append(j)
            copies.append({k: bool(r[k] > 1 - ALIASED) for k in waiting[is_copy].tolist()})
            waiting = waiting[~is_copy]
    # Any basis would do for the rest, so long as it owes nothing to the response.
    basis = span(np.hstack([basis, np.eye(n)]))[0]
    return Contrasts(basis[:, n_removed:], sources, copies, is_orthogonal)
