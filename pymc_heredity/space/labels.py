"""Term labels such as ``hum^2:temp``, to and from monomials."""

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby

from pymc_heredity.errors import HeredityError, suggestion

Monomial = tuple[int, ...]
"""Sorted predictor positions, each repeated by its exponent: ``x0^2:x3`` is ``(0, 0, 3)``."""

MAX_ORDER = 20

_CURVE = re.compile(r"s\(\s*(.+?)\s*(?:,\s*([1-9]))?\s*\)", re.DOTALL)
_POWER = re.compile(r"(.+?)\s*(?:\^|\*\*)\s*(\d{1,6})", re.DOTALL)


def split_at(separator: str, text: str) -> list[str]:
    """Cut at each separator that is outside backticks and parentheses."""
    parts, depth, quoted = [""], 0, False
    for char in text:
        quoted ^= char == "`"
        if not quoted:
            depth += (char == "(") - (char == ")")
        if char == separator and not quoted and depth == 0:
            parts.append("")
        else:
            parts[-1] += char
    return [part.strip() for part in parts]


def quote(name: str) -> str:
    """Put a name in backticks if a label could not be read back without them."""
    plain = split_at(":", f"{name}:x") == [name, "x"] and not _POWER.fullmatch(name)
    return name if plain and "`" not in name else _in_backticks(name)


def _in_backticks(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def powers(monomial: Iterable[int]) -> list[tuple[int, int]]:
    """List a monomial's (predictor, exponent) pairs."""
    return [(predictor, len(list(run))) for predictor, run in groupby(monomial)]


def power_label(name: str, exponent: int) -> str:
    """Write one factor of a label."""
    return name if exponent == 1 else f"{name}^{exponent}"


def as_list(labels: Iterable[str]) -> list[str]:
    """List a user's labels. A lone string is one label, not its letters."""
    if not isinstance(labels, Iterable):
        raise HeredityError(f"Expected a list of term labels, not {labels!r}.")
    return [labels] if isinstance(labels, str) else list(labels)


class Vocabulary:
    """Reads and writes the labels of monomials in the given predictors.

    `curved` has the highest polynomial power of each predictor that has a curve. The powers above
    that stand for the curve's levels: ``s(x)``, then ``s(x, 2)`` and so on.
    """

    def __init__(self, names: Sequence[str], curved: Mapping[int, int] | None = None) -> None:
        self.names, self._curved = tuple(names), curved or {}
        self._shown = [quote(name) for name in names]
        self._position = {name: i for i, name in enumerate(names)}
        self._position |= {_in_backticks(name): i for i, name in enumerate(names)}
        # Spaces inside a call such as log(x + 1) mean nothing.
        self._calls = {name.replace(" ", ""): name for name in names if name.endswith(")")}

    def level(self, monomial: Monomial) -> int:
        """Give the level of a curve that a monomial stands for, or 0."""
        if not monomial or monomial[0] != monomial[-1] or monomial[0] not in self._curved:
            return 0
        return max(len(monomial) - self._curved[monomial[0]], 0)

    def label(self, monomial: Monomial) -> str:
        """Write a monomial's label."""
        if level := self.level(monomial):
            return f"s({self._shown[monomial[0]]}{f', {level}' * (level > 1)})"
        return ":".join(power_label(self._shown[i], power) for i, power in powers(monomial))

    def parse(self, label: str) -> Monomial:
        """Read a label whose predictors come in any order."""
        if not isinstance(label, str):
            raise HeredityError(f"A term is a label such as 'a:b' or 'a^2', not {label!r}.")
        if (curve := self.curve(label)) and curve[0] in self._curved:
            return (curve[0],) * (self._curved[curve[0]] + curve[1])
        if curve or self.level(monomial := self._product(label)):
            raise HeredityError(f"The term {label!r} is not in this space.")
        return monomial

    def curve(self, label: object) -> tuple[int, int] | None:
        """Give the predictor and the level, if a label is a curve's."""
        match = _CURVE.fullmatch(label.strip()) if isinstance(label, str) else None
        if not match or label in self._position or len(split_at(":", match[0])) > 1:
            return None
        inner = self._product(match[1])
        return (inner[0], int(match[2] or 1)) if len(inner) == 1 else None

    def _product(self, label: str) -> Monomial:
        factors = [self._factor(part) for part in split_at(":", label)]
        factors = [
            (x if x in self._position else self._calls.get(x.replace(" ", ""), x), k)
            for x, k in factors
        ]
        unknown = [name for name, _ in factors if name not in self._position]
        if unknown and label in self._position:
            return (self._position[label],)
        if unknown:
            raise HeredityError(
                f"The term {label!r} uses {unknown[0]!r}, which is not a predictor. "
                + suggestion(unknown[0], self.names)
            )
        if any(power < 1 for _, power in factors) or sum(p for _, p in factors) > MAX_ORDER:
            raise HeredityError(f"The term {label!r} must have an order from 1 to {MAX_ORDER}.")
        return tuple(sorted(self._position[name] for name, power in factors for _ in range(power)))

    def parse_all(self, labels: Iterable[str]) -> list[Monomial]:
        """Read several labels."""
        return [self.parse(label) for label in as_list(labels)]

    def _factor(self, part: str) -> tuple[str, int]:
        if (
            part.replace(" ", "") not in self._calls
            and part.startswith("I(")
            and part.endswith(")")
        ):
            part = part[2:-1].strip()
        power = _POWER.fullmatch(part)
        return (power[1], int(power[2])) if power else (part, 1)
