"""Levels that may be one level typed in several ways."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from pymc_heredity.design.table import Table
from pymc_heredity.errors import listing

# Codes this short often differ by case on purpose, as the genotypes Aa and aa do.
_SHORT = 2


def folded_level(level: str) -> str:
    """Give a level without its case, its letters' width, its spacing and any marks around it."""
    plain = unicodedata.normalize("NFKC", level).casefold().strip(" ,;:!?'\"").rstrip(" .")
    if percentage := re.fullmatch(r"(-?[0-9]+\.?[0-9]*) ?%", plain):
        return f"{float(percentage[1]) / 100:.12g}"
    return re.sub(r"(?<=[^\W\d])[\s_-]+(?=[^\W\d])|\s+", "", plain)


def spelling_notices(
    name: str, codes: np.ndarray, levels: Sequence[str], table: Table
) -> list[str]:
    """Name each level that differs from a commoner one only in how it was typed."""
    counts = np.bincount(codes[~np.isnan(codes)].astype(int), minlength=len(levels))
    spellings = defaultdict(list)
    for i in np.argsort(-counts, kind="stable").tolist():
        spellings[folded_level(levels[i])].append(i)
    found = [
        f"{levels[i]!r} (first in {table.row(int(np.argmax(codes == i)))}) and {levels[usual]!r}"
        for key, (usual, *others) in spellings.items()
        for i in others
        if len(key) > _SHORT or 5 * counts[i] <= counts[usual]
    ]
    if not found:
        return []
    return [
        f"In {name}, {listing(found, 3)} are separate levels, but differ only in case, width, "
        "spacing or punctuation. If they are the same, retype them."
    ]
