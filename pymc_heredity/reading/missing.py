"""Which spellings mean "missing", and where they may be a factor's level instead."""

import re
from collections.abc import Collection

_ERROR = r"#[A-ZÀ-ÞА-Я¡¿/0]+[!?]|#N/[AD]|#NV|Err:5\d\d"
# Among numbers, dates or booleans, any of these can only stand for a missing value.
MARKER = (
    r"(?i:n/?a|n\.a\.?|[+-]?nan|nat|<na>|null|\(null\)|none|nil|missing|\\n)"
    f"|\\.{{1,3}}|-{{1,3}}|[?\u2013\u2014\u2026]|{_ERROR}"
)
# What programs write. These need no notice among numbers, and are missing even among words.
_STANDARD = {"NA", "N/A", "n/a", "NaN", "nan", "NaT", "<NA>", "NULL", "#N/A", "\\N"}
# These make sense as levels: no treatment, sodium, a name.
_WORDS = {"none", "None", "NONE", "nil", "Nil", "NIL", "Na", "Nan", "Nat", "NAT", "nat"}
_CODE = re.compile("(?!YES|LOW|HIGH|MALE)[A-Z]{2,5}")


def is_marker(text: str) -> bool:
    """Tell whether a cell is one of the spellings of "missing"."""
    return bool(re.fullmatch(MARKER, text))


def among_values(marker: str) -> tuple[bool, bool]:
    """Decide on a marker among numbers, dates or booleans: is it missing, and worth a notice."""
    return True, marker not in _STANDARD


def among_words(marker: str, levels: Collection[str], in_use: Collection[str]) -> tuple[bool, bool]:
    """Decide on a marker among a factor's other `levels`: is it missing, and worth a notice.

    `in_use` holds the markers of the file's numeric columns, which show how it spells "missing".
    """
    if set(marker) <= set("-\u2013") and "+" in levels:
        return False, False
    if marker in _WORDS:
        return False, marker in in_use
    if marker in in_use or re.fullmatch(_ERROR, marker):
        return True, True
    # NA is North America beside EU, and may be so when alone, as in a row to predict for.
    if marker == "NA" and all(_CODE.fullmatch(level) for level in levels):
        return False, True
    return marker in _STANDARD, True
