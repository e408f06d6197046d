"""The layout of an experiment: its blocks, and any components of a mixture."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

BLOCK_NAME = re.compile(r"(?i)(blocks?|blk)([\W_]?(id|no|nr|number))?")

# Of the total. Three thirds may be typed as 0.33 each.
_TYPED = 0.0151
_MOST_COMPONENTS, _MOST_ROWS = 60, 2000


class Mixture(NamedTuple):
    """The positions of predictors that are shares of one total."""

    components: tuple[int, ...]
    total: float


def find_mixture(values: np.ndarray, among: Sequence[int]) -> Mixture | None:
    """Find columns that are never negative, and have one sum in every row up to rounding."""
    values = values[:: 1 + len(values) // _MOST_ROWS]
    kept = np.array([j for j in among if values[:, j].min() >= 0], dtype=int)
    if not 2 <= len(kept) <= _MOST_COMPONENTS:
        return None
    shares = values[:, kept]
    found = [np.ones(len(kept), bool)]
    if len(np.unique(shares, axis=0)) > len(kept):
        # Beside other predictors, the components are those with the weight 1 / total.
        weights = np.linalg.lstsq(shares, np.ones(len(shares)), rcond=None)[0]
        found.append(abs(weights * shares.max(axis=0)) > _TYPED)
    for is_in in found:
        sums, ranges = shares[:, is_in].sum(axis=1), np.ptp(shares[:, is_in], axis=0)
        total = float(np.median(sums))
        # A large, steady column hides any others' changes, and dummies are no blend.
        is_blend = is_in.sum() >= 2 and len(np.unique(shares[:, is_in])) > 2
        if is_blend and abs(sums - total).max() <= min(_TYPED * total, 0.05 * np.sort(ranges)[-2]):
            whole = min((1.0, 100.0), key=lambda x: abs(total / x - 1))
            total = whole if abs(total / whole - 1) <= _TYPED else total
            return Mixture(tuple(kept[is_in].tolist()), total)
    return None
