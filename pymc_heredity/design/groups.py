"""Group-level terms, such as ``(1 | site)`` and ``(x | site)``."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_heredity.design.encoding import mean_and_sd, recode
from pymc_heredity.design.table import Table
from pymc_heredity.errors import HeredityError

_NAME = r"`[^`]+`|[\w.]+"
_GROUP_TERM = re.compile(
    r"`[^`]*`|(?:(?<=~)|\+)\s*\((?P<effects>(?:`[^`]+`|[\w.\s+-])+)(?P<bar>\|\|?)"
    r"(?P<factor>(?:`[^`]+`|[\w.\s:/])+)\)(?=\s*(?:[+-]|$))"
)


class GroupTerm(NamedTuple):
    """Correlated effects that vary over the levels of the `factors`, crossed."""

    factors: tuple[str, ...]
    intercept: bool
    slopes: tuple[str, ...]

    @property
    def name(self) -> str:
        """The label of the grouping."""
        return ":".join(self.factors)

    @property
    def effects(self) -> list[str]:
        """The label of each effect, as Bambi writes it."""
        return [f"{effect}|{self.name}" for effect in ["1"] * self.intercept + list(self.slopes)]


def split_groups(text: str) -> tuple[str, list[GroupTerm]]:
    """Take the group-level terms out of a formula."""
    terms: list[GroupTerm] = []

    def take(match: re.Match[str]) -> str:
        if match["bar"] is None:
            return match[0]
        terms.extend(_terms(match["effects"], match["factor"], correlated=match["bar"] == "|"))
        return " + 1"

    rest = _GROUP_TERM.sub(take, text)
    if "|" in re.sub(r"`[^`]*`", "", rest):
        raise HeredityError(
            "Write a group-level term as + (1 | group) or + (x | group), with plain columns."
        )
    effects = [effect for term in terms for effect in term.effects]
    if len(set(effects)) < len(effects):
        raise HeredityError("A group-level effect appears twice in the formula.")
    return rest, terms


def _terms(effects: str, factor: str, *, correlated: bool) -> list[GroupTerm]:
    parts = re.findall(rf"([+-]?)\s*({_NAME})", effects)
    intercept = ("-", "1") not in parts and all(word != "0" for _, word in parts)
    slopes = tuple(word.strip("`") for _, word in parts if word not in ("0", "1"))
    names = [word.strip("`") for word in re.findall(_NAME, factor)]
    joints = "".join(re.sub(_NAME, "", factor).split()) + "/"
    if (
        len(names) != len(joints)
        or not (intercept or slopes)
        or any(s == "-" and w != "1" for s, w in parts)
    ):
        raise HeredityError(f"Cannot read the group-level term ({effects}|{factor}).")
    # a/b is a, and b within a.
    groupings = [tuple(names[: k + 1]) for k, joint in enumerate(joints) if joint == "/"]
    if correlated:
        return [GroupTerm(factors, intercept, slopes) for factors in groupings]
    apart = [(True, ())] * intercept + [(False, (slope,)) for slope in slopes]
    return [GroupTerm(factors, *effect) for factors in groupings for effect in apart]


def read_levels(term: GroupTerm, table: Table) -> tuple[np.ndarray, list[str]]:
    """Read a grouping as level numbers, with NaN where missing, and its levels."""
    codes, levels = table.factor(term.factors[0])
    for name in term.factors[1:]:
        inner, inner_levels = table.factor(name)
        joint = codes * len(inner_levels) + inner
        found = np.unique(joint[~np.isnan(joint)])
        codes = np.where(np.isnan(joint), np.nan, np.searchsorted(found, joint))
        pairs = zip(*np.divmod(found.astype(int), len(inner_levels)), strict=True)
        levels = [f"{levels[i]}:{inner_levels[j]}" for i, j in pairs]
    return codes, levels


@dataclass(frozen=True)
class Grouping:
    """A group-level term with its levels, and the centre and scale of its slopes' predictors."""

    term: GroupTerm
    levels: tuple[str, ...]
    center: tuple[float, ...]
    scale: tuple[float, ...]

    @classmethod
    def learn(cls, term: GroupTerm, levels: tuple[str, ...], slopes: np.ndarray) -> "Grouping":
        """Take the scaling from the training rows."""
        if not 2 <= len(levels) < len(slopes):
            raise HeredityError(
                f"The grouping {term.name} has {len(levels):,} levels in {len(slopes):,} rows. It "
                "needs at least two, and fewer than there are rows."
            )
        moments = [mean_and_sd(column) for column in slopes.T]
        if any(sd == 0 for _, sd in moments):
            raise HeredityError(f"A slope that varies over {term.name} has a constant predictor.")
        # Without a correlated intercept to absorb it, centring would move where the lines cross.
        return cls(
            term,
            levels,
            tuple(m * term.intercept for m, _ in moments),
            tuple(sd for _, sd in moments),
        )

    def read(self, table: Table) -> np.ndarray:
        """Read each row's level number, then its slopes' predictors. A new level is -1."""
        if all(name in table.names for name in self.term.factors):
            codes, found = read_levels(self.term, table)
            position = {level: i for i, level in enumerate(self.levels)}
            codes = recode(codes, [position.get(level, -1) for level in found])
        else:
            codes = np.full(len(table), -1.0)
        return np.column_stack([codes, *map(table.numbers, self.term.slopes)])

    def loadings(self, values: np.ndarray) -> np.ndarray:
        """Give what multiplies each effect in each row, from the output of `read`."""
        slopes = (values[:, 1:] - np.array(self.center)) / np.array(self.scale)
        return np.hstack([np.ones((len(values), int(self.term.intercept))), slopes])
