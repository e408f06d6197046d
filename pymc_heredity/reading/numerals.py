"""Numbers as they are written, and which decimal mark a file's numbers use."""

import re
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pymc_heredity.reading.grid import matches

_EXPONENT = r"([eE][+-]?\d+)?"
_PLAIN = rf"[+-]?(\d+\.?\d*|\.\d+){_EXPONENT}"
_GROUPED = {
    ".": r"[+-]?([1-9]\d{0,2}(,\d{3})+|[1-9]\d?(,\d\d)+,\d{3})(\.\d*)?",
    ",": r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?",
}
_VALID = {
    ".": f"{_PLAIN}|{_GROUPED['.']}",
    ",": rf"[+-]?(\d+|\d*,\d+){_EXPONENT}|{_GROUPED[',']}",
}
_SPACED = r"[+-]?[1-9]\d{0,2}([ '\x{2019}]\d{3})+([.,]\d+)?"
_CURRENCY = "[$€£¥₹]"
_MINUS = "[\u2212\u2012\u2013\uff0d]"
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF05, 0xFF1A)}
_ORNAMENT = f"[-+.,()% '\u2019{_CURRENCY[1:-1]}{_MINUS[1:-1]}\uff05-\uff0e]"
_DIGIT = "[0-9\uff10-\uff19]"
_LOOSE = f"{_ORNAMENT}*{_DIGIT}({_DIGIT}|{_ORNAMENT})*([eE]{_ORNAMENT}?[0-9]+)?"
_NUMERAL = re.compile(_LOOSE)
OTHER = {".": ",", ",": "."}


def is_numeral(text: str) -> bool:
    """Tell whether a cell is made of digits and signs, as numbers and most dates are."""
    return len(text) <= 64 and bool(_NUMERAL.fullmatch(text))


class Numerals:
    """The numbers among a column's distinct texts.

    Attributes
    ----------
    found : numpy.ndarray
        The texts that are numbers under one decimal mark or the other.
    doubtful : numpy.ndarray
        Those, such as 1.234, that are different numbers under the two.
    votes : collections.Counter
        How many cells can only be read with each mark.
    remarks : list of str
        What was made of currency signs, percentages and accountants' negatives.
    """

    def __init__(self, texts: pa.Array, counts: np.ndarray, is_missing: np.ndarray) -> None:
        self.remarks: list[str] = []
        self._percent = False
        plain = matches(texts, _PLAIN)
        if (~plain & ~is_missing).any() and (~plain & matches(texts, _LOOSE)).any():
            texts = self._undress(texts, is_missing)
            plain = matches(texts, _VALID["."])
        self._texts = texts
        self._valid = {".": plain, ",": matches(texts, _VALID[","])}
        self.found = self._valid["."] | self._valid[","]
        self.doubtful = matches(texts, r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
        self.votes = +Counter({mark: int(counts[self._only(mark)].sum()) for mark in OTHER})

    def _only(self, mark: str) -> np.ndarray:
        return self._valid[mark] & ~self._valid[OTHER[mark]]

    def _undress(self, texts: pa.Array, is_missing: np.ndarray) -> pa.Array:
        """Remove all but the digits, the sign and the points and commas."""
        if matches(texts, ".*[\uff05-\uff19].*").any():
            texts = pa.array([t.translate(_FULL_WIDTH) for t in texts.to_pylist()], texts.type)
        texts = pc.replace_substring_regex(texts, _MINUS, "-")
        numeric = matches(texts, _LOOSE)
        # A unit is dropped only if all share it: 5% beside 5, or $5 beside €5, is left as a word.
        signs = re.findall(f"{_CURRENCY}|%", texts[int(numeric.argmax())].as_py())
        if len(signs) == 1 and matches(texts, f".*[{signs[0]}].*")[numeric].all():
            texts = pc.replace_substring_regex(texts, f"^([-+(]?)[{signs[0]}] *", r"\1")
            texts = pc.replace_substring_regex(texts, f" *[{signs[0]}](\\)?)$", r"\1")
            self._percent = signs[0] == "%"
            self.remarks.append(
                "percentages were read as fractions, 50% as 0.5"
                if self._percent
                else f"the sign {signs[0]} was dropped"
            )
        negative = matches(texts, r"\(\d[\d., ]*\)|\d[\d., ]*-")
        # On its own, or among words, (1) is the name of a treatment.
        amounts = (numeric & ~negative).any() or matches(texts, r".*\d[.,]\d.*").any()
        if negative.any() and amounts and (numeric | is_missing).all():
            self.remarks.append(f"{texts[int(negative.argmax())]} and the like are negative")
            signed = pc.replace_substring_regex(texts, r"^\(?([\d., ]+)[-)]$", r"-\1")
            texts = pc.if_else(negative, signed, texts)
        if (spaced := matches(texts, _SPACED)).any():
            texts = pc.if_else(spaced, pc.replace_substring_regex(texts, "[ '\u2019]", ""), texts)
        return texts

    def mark(self, votes: Counter[str], sep: str | None) -> str | None:
        """Choose the decimal mark, given the whole file's votes; None if that would be a guess."""
        if not self.doubtful.any():
            return max(OTHER, key=lambda mark: self.votes[mark])
        used = {m for m in OTHER if matches(self._texts, f".*[{m}].*")[self.doubtful].any()}
        if self.votes:
            mark = self.votes.most_common(1)[0][0]
            # One mistyped 2,5 must not turn its neighbour 1.234 into a thousand.
            grouped = self._only(mark) & matches(self._texts, _GROUPED[mark])
            return mark if used == {mark} or (grouped.any() and len(self.votes) == 1) else None
        if len(used) > 1:
            return None
        (mark,) = used
        other = OTHER[mark]
        if set(votes) == {mark} or (sep == "," and mark == "." and (votes["."] or not votes)):
            return mark
        # Where thousands are marked at all, they are marked in every cell.
        could_group = not matches(self._texts, r"[+-]?\d{4,}").any() and (sep, mark) != (",", ".")
        return other if could_group and set(votes) == {other} and votes[other] > 1 else None

    def values(self, mark: str) -> np.ndarray:
        """Give the nearest float to each text, and NaN where it is no number."""
        valid = self._valid[mark]
        texts = self._texts.filter(valid)
        if mark == "," or pc.any(pc.match_substring(texts, ",")).as_py():
            texts = pc.replace_substring(pc.replace_substring(texts, OTHER[mark], ""), ",", ".")
        if self._percent:
            # Dividing by 100 would round twice.
            parts = (text.lower().partition("e") for text in texts.to_pylist())
            texts = pa.array([f"{a}e{int(b or 0) - 2}" for a, _, b in parts], pa.string())
        values = np.full(len(valid), np.nan)
        values[valid] = pc.cast(texts, pa.float64()).to_numpy()
        return values

    def are_whole(self, values: np.ndarray) -> bool:
        """Tell whether the values are written as integers, and floats hold them exactly."""
        whole = (np.abs(values) < 2**53).all() and (values % 1 == 0).all()
        return bool(whole and matches(self._texts, r"[+-]?\d+([.,]\d{3})*").all())
