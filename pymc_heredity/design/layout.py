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

# Of the total. Three thirds may be typed as 0.33 each.
_TYPED = 0.0151
_MOST_COMPONENTS, _MOST_ROWS = 60, 2000


class Mixture(NamedTuple):
    """The positions of predictors that are shares of one total."""

    components: tuple[int, ...]
    total: float


def find_mixture(
    columns: Sequence[np.ndarray] | np.ndarray, among: Sequence[int]
) -> Mixture | None:
    """Find columns that are never negative, and have one sum in every row up to rounding."""
    kept = np.array([j for j in among if columns[j].min() >= 0], dtype=int)
    if not 2 <= len(kept) <= _MOST_COMPONENTS:
        return None
    shares = np.column_stack([columns[j][:: 1 + len(columns[j]) // _MOST_ROWS] for j in kept])
    found = [np.ones(len(kept), bool)]
    if len(shares) > len(kept):
        # Beside other predictors, the components are those with the weight 1 / total.
        weights = np.linalg.lstsq(shares, np.ones(len(shares)), rcond=None)[0]
        found.append(abs(weights * shares.max(axis=0)) > _TYPED)
    for is_in in found:
        sums, ranges = shares[:, is_in].sum(axis=1), np.ptp(shares[:, is_in], axis=0)
        total = float(np.median(sums))
        # A large, steady column would hide any changes in the others.
        slack = min(_TYPED * total, 0.05 * np.sort(ranges)[-2]) if len(ranges) > 1 else -1
        # Dummies are no blend.
        if abs(sums - total).max() <= slack and len(np.unique(shares[:, is_in])) > 2:
            if np.max(abs(sum(columns[j] for j in kept[is_in]) - total)) > slack:
                continue
            whole = min((1.0, 100.0), key=lambda x: abs(total / x - 1))
            total = whole if abs(total / whole - 1) <= _TYPED else total
            return Mixture(tuple(kept[is_in].tolist()), total)
    return None
