"""Setting text: the user's names stay literal, and long ones are folded but never cut."""

import math
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

# Sizes are fixed, in points, because each figure is measured to fit its text.
SMALL, NORMAL = 8, 9
LINE = 1.25 * NORMAL / 72

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}

_PIECE = re.compile(r"[^ :_]*[ :_]+|[^ :_]+")
_WORD = re.compile(r"[^ ]* +|[^ ]+")


def width_of(text: str, size: float = NORMAL) -> float:
    """Measure the longest line, in inches."""
    font = FontProperties(size=size)
    lines = text.split("\n")
    return max(text_to_path.get_text_width_height_descent(x, font, False)[0] for x in lines) / 72


def folded(text: str, most: int = 30, *, prose: bool = False) -> str:
    """Break text into lines of `most` characters, at a separator if possible."""
    lines = [""]
    for piece in (_WORD if prose else _PIECE).findall(text):
        for start in range(0, len(piece), most):
            part = piece[start : start + most]
            if lines[-1] and len(lines[-1] + part.rstrip()) > most:
                lines.append("")
            lines[-1] += part
    return "\n".join(lines)


class Names(NamedTuple):
    """Folded names, with the width and height in inches of a box that holds any one of them."""

    texts: list[str]
    width: float
    height: float

    @classmethod
    def of(cls, names: Iterable[str], most: int = 30) -> "Names":
        """Fold and measure names. Very long ones get longer lines rather than many."""
        texts = [folded(name, max(most, math.ceil(2.5 * len(name) ** 0.5))) for name in names]
        lines = max((text.count("\n") + 1 for text in texts), default=1)
        return cls(texts, max(map(width_of, texts), default=0), lines * LINE)


def cut_note(shown: int, total: int, what: str, highest: float) -> list[str]:
    """Say what is left out of a plot, if anything is."""
    if shown == total:
        return []
    return [f"The {shown:,} most probable of {total:,} {what}; the rest are {at_most(highest)}."]


def at_most(probability: float) -> str:
    """Write a bound on a probability, rounding up so that it holds."""
    return f"at most {max(math.ceil(1000 * probability - 1e-6), 1) / 1000:g}"
