"""The layout of an experiment: its blocks, and any components of a mixture."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

BLOCK_NAME = re.compile(r"(?i)(blocks?|blk)([\W_]?(id|no|nr|number))?")
# The columns that Minitab, Design-Expert, JMP and R add to a run sheet.
BOOKKEEPING = re.compile(
    r"(?i)(std|standard|run)?[\W_]?order|std|run\.no\..*|center ?pt|pt ?type|space type|pattern"
)

TYPED = 0.0151
"""How far a sum may be from the total, relatively: three thirds may be typed as 0.33 each."""

_MOST_OFF = 0.15
_MOST_COMPONENTS, _MOST_ROWS = 60, 2000


class Mixture(NamedTuple):
    """The positions of predictors that are shares of one total."""

    components: tuple[int, ...]
    total: float


def find_mixture(
    columns: Sequence[np.ndarray] | np.ndarray, among: Sequence[int]
) -> Mixture | None:
    """Find columns that are never negative, and have one sum in every row up to rounding."""
    found = nearest_mixture(columns, among)
    return found[0] if found and not found[1].any() else None


def nearest_mixture(
    columns: Sequence[np.ndarray] | np.ndarray, among: Sequence[int]
) -> tuple[Mixture, np.ndarray] | None:
    """Find such columns but for a few rows, and mark those."""
    kept = np.array([j for j in among if columns[j].min() >= 0], dtype=int)
    if not 2 <= len(kept) <= _MOST_COMPONENTS:
        return None
    shares = np.column_stack([columns[j][:: 1 + len(columns[j]) // _MOST_ROWS] for j in kept])
    unit = shares.max() or 1
    shares, sets = shares / unit, [np.ones(len(kept), bool)]
    if len(shares) > len(kept) and (sd := shares.std(axis=0)).all():
        # Beside other predictors, components have equal weights in the steadiest combination.
        steadiest = np.linalg.svd((shares - shares.mean(axis=0)) / sd, full_matrices=False)[2][-1]
        weights = steadiest / sd
        sets.append(abs(weights / weights[abs(steadiest).argmax()] - 1) < 0.5)
    is_in = min((x for x in sets if x.sum() > 1), key=lambda x: shares[:, x].sum(axis=1).std())
    sums = np.sum([columns[j] / unit for j in kept[is_in]], axis=0)
    total, ranges = np.median(sums), np.sort(np.ptp(shares[:, is_in], axis=0))
    # A large, steady column would hide any changes in the others.
    is_off = abs(sums - total) > min(TYPED * total, 0.15 * ranges[-2])
    # Dummies are no blend, nor are two-level factors of which equally many are always high.
    if is_off.mean() > _MOST_OFF or all(len(np.unique(x)) < 3 for x in shares.T[is_in]):
        return None
    low, total, high = unit * np.quantile(sums[~is_off], [0, 0.5, 1])
    whole = [x for x in (1.0, 100.0) if low - (high - low) <= x <= high + (high - low)]
    total = whole[0] if whole else float(f"{total:.12g}")
    return Mixture(tuple(kept[is_in].tolist()), total), is_off
