"""Group-level terms, such as ``(1 | site)`` and ``(x | site)``."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_heredity.design.calls import Call
from pymc_heredity.design.encoding import Predictor, Values, mean_and_sd, recode
from pymc_heredity.design.expressions import QUOTED, Expression, Variable
from pymc_heredity.design.table import Table
from pymc_heredity.errors import HeredityError

_NAME = r"`[^`]+`|[\w.]+(?:\([^()|]*\))?"
_GROUP_TERM = re.compile(
    rf"`[^`]*`|(?:(?<=~)|\+)\s*\((?P<effects>(?:(?>{_NAME})|[\s+-])+)(?P<bar>\|\|?)"
    rf"(?P<factor>(?:(?>{_NAME})|[\s:/])+)\)(?=\s*(?:[+-]|$))"
)
_AS_FACTOR = re.compile(r"(?:C|factor|as\.factor)\(\s*(`[^`]+`|[\w.]+)\s*\)")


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
    def variables(self) -> list[Variable]:
        """What the slopes are of, as a formula writes them."""
        return [_variable(slope) for slope in self.slopes]

    @property
    def effects(self) -> list[str]:
        """The label of each effect, as Bambi writes it."""
        return [f"{effect}|{self.name}" for effect in ["1"] * self.intercept + list(self.slopes)]


def _variable(slope: str) -> Variable:
    if slope.startswith("`") or not slope.endswith(")"):
        return Variable(slope.strip("`"))
    [first, *others] = Call(slope).factors
    return Expression(slope).variable() if others else first


def split_groups(text: str) -> tuple[str, list[GroupTerm]]:
    """Take the group-level terms out of a formula."""
    terms: list[GroupTerm] = []

    def take(match: re.Match[str]) -> str:
        if match["bar"] is None:
            return match[0]
        terms.extend(
            _terms(
                match["effects"],
                _AS_FACTOR.sub(r"\1", match["factor"]),
                correlated=match["bar"] == "|",
            )
        )
        return " + 1"

    rest = _GROUP_TERM.sub(take, text)
    # A bar inside I(...) means "or".
    if "|" in re.sub(rf"{QUOTED}|\bI\((?:[^()]|\([^()]*\))*\)", "", rest):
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
    slopes = tuple(word for _, word in parts if word not in ("0", "1"))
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


def read_levels(term: GroupTerm, table: Table) -> tuple[np.ndarray, tuple[str, ...]]:
    """Read a grouping as level numbers, with NaN where missing, and its levels."""
    codes, levels = table.factor(term.factors[0])
    for name in term.factors[1:]:
        inner, inner_levels = table.factor(name)
        joint = codes * len(inner_levels) + inner
        found = np.unique(joint[~np.isnan(joint)])
        codes = np.where(np.isnan(joint), np.nan, np.searchsorted(found, joint))
        pairs = zip(*np.divmod(found.astype(int), len(inner_levels)), strict=True)
        levels = [f"{levels[i]}:{inner_levels[j]}" for i, j in pairs]
    return codes, tuple(levels)


@dataclass(frozen=True)
class Grouping:
    """A group-level term with its levels, and the centre and scale of its slopes' columns.

    The slopes of `term` label those columns, which come from `sources`.
    """

    term: GroupTerm
    levels: tuple[str, ...]
    center: tuple[float, ...]
    scale: tuple[float, ...]
    sources: tuple[Predictor, ...]

    @classmethod
    def learn(
        cls, term: GroupTerm, read: Values, slopes: list[Values]
    ) -> tuple["Grouping", np.ndarray]:
        """Take the scaling from the training rows, and give those as `read` would."""
        levels, n_rows = read.levels or (), len(read.values)
        if not 2 <= len(levels) < n_rows:
            raise HeredityError(
                f"The grouping {term.name} has {len(levels):,} levels in {n_rows:,} rows. A "
                "group-level term needs at least two, and fewer than there are rows."
            )
        if any(np.ptp(x.values) == 0 for x in slopes):
            raise HeredityError(f"A slope that varies over {term.name} has a constant predictor.")
        sources = tuple(map(Predictor.learn, term.variables, slopes))
        columns = _columns(sources, [x.values for x in slopes], term.intercept)
        moments = [mean_and_sd(column) for column in columns.values()]
        # Without a correlated intercept to absorb it, centring would move where the lines cross.
        center, scale = (
            tuple(m * term.intercept for m, _ in moments),
            tuple(sd for _, sd in moments),
        )
        grouping = cls(term._replace(slopes=tuple(columns)), levels, center, scale, sources)
        return grouping, np.column_stack([read.values, *columns.values()])

    def read(self, table: Table) -> np.ndarray:
        """Read each row's level number, then its slopes' predictors. A new level is -1."""
        if all(name in table.names for name in self.term.factors):
            codes, found = read_levels(self.term, table)
            position = {level: i for i, level in enumerate(self.levels)}
            codes = recode(codes, [position.get(level, -1) for level in found])
        else:
            codes = np.full(len(table), -1.0)
        return np.column_stack(
            [
                codes,
                *_columns(
                    self.sources, [x.read(table) for x in self.sources], self.term.intercept
                ).values(),
            ]
        )

    def loadings(self, values: np.ndarray) -> np.ndarray:
        """Give what multiplies each effect in each row, from the output of `read`."""
        slopes = (values[:, 1:] - np.array(self.center)) / np.array(self.scale)
        return np.hstack([np.ones((len(values), int(self.term.intercept))), slopes])


def _columns(
    sources: Sequence[Predictor], values: list[np.ndarray], intercept: bool
) -> dict[str, np.ndarray]:
    """Give the slopes' columns by label.

    A factor has one for every level, or the prior would depend on which came first. Of two levels
    beside an intercept, either is minus the other, so one will do.
    """
    columns = {}
    for source, x in zip(sources, values, strict=True):
        name, levels = source.variable.name, source.levels or ()
        if not levels:
            columns[name] = x
        for i in range(intercept and len(levels) == 2, len(levels)):
            columns[f"{name}[{levels[i]}]"] = np.where(np.isnan(x), np.nan, x == i)
    return columns
