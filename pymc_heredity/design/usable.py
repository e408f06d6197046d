"""Which predictors and rows of a table an analysis can use, with a notice for each left out."""

import numbers
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_heredity.design.encoding import read_numbers, recode
from pymc_heredity.design.expressions import Variable
from pymc_heredity.design.formula import Formula, Terms
from pymc_heredity.design.groups import read_levels
from pymc_heredity.design.table import Kind, Table
from pymc_heredity.errors import HeredityError, listing
from pymc_heredity.families.family import Family, count_faults
from pymc_heredity.space.labels import Vocabulary

ROLES = "weights", "offset", "trials"

ID_SHARE = 0.8
"""Text with more levels than this share of its rows is taken for an identifier."""

ID_NAME = re.compile(
    r"(?i:(.*[\W_])?(id|idx|index|key|no|nr|row|rownames|run|obs|serial)\.?|unnamed: \d+|#|)"
    r"|.*[a-z]I[dD]"
)
# Measurements that differ by less than this, relatively, differ by rounding alone.
_ROUNDING = 8 * np.finfo(float).eps


@dataclass(frozen=True)
class Values:
    """A predictor's numbers, or its level numbers and levels."""

    values: np.ndarray
    levels: tuple[str, ...] | None = None
    is_date: bool = False

    def take(self, rows: np.ndarray) -> "Values":
        """Keep some rows, and only the levels that occur in them."""
        values = self.values[rows]
        if self.levels is None:
            return Values(values, is_date=self.is_date)
        used = np.unique(values).astype(int)
        renumbered = np.searchsorted(used, np.arange(len(self.levels))).tolist()
        return Values(recode(values, renumbered), tuple(self.levels[i] for i in used))


def is_constant(values: np.ndarray) -> bool:
    """Tell whether the values that are present all agree, up to rounding."""
    values = values[~np.isnan(values)]
    return len(values) == 0 or np.ptp(values / 2) <= _ROUNDING * np.abs(values / 2).max()


class Usable:
    """The usable part of a table.

    Attributes
    ----------
    terms : Terms
        The formula's terms, which may mention variables that were then left out.
    base, exclude : list of Monomial
        The user's lists, in the same variables.
    predictors : dict
        The values of each usable variable, in the complete rows.
    extras : dict
        Those of the weights, offset and trials that were `given`, in the same rows.
    groups : list
        Each group-level term's levels, and its slopes' predictors.
    """

    def __init__(
        self,
        formula: Formula,
        table: Table,
        family: Family,
        given: dict[str, Any],
        base: Iterable[str],
        exclude: Iterable[str],
    ) -> None:
        self.notices: list[str] = []
        self.dropped: list[str] = []
        self._table = table
        self._read: dict[Variable, Values] = {}
        if len(table) == 0:
            raise HeredityError("The data have no rows.")
        for variable in [formula.response, *formula.variables()]:
            for name in variable.columns:
                table.column(name)

        response, classes = _read_response(family, formula.response, table)
        extras = {role: read_vector(role, given[role], table) for role in given}
        check_extras(extras, table)
        too_many = response > extras.get("trials", np.inf)
        table.refuse_rows(too_many, f"{formula.response.name} exceeds trials")
        levels = [read_levels(term, table) for term in formula.groups]
        slopes = {name: table.numbers(name) for term in formula.groups for name in term.slopes}
        reserved = {*formula.response.columns, *(x for x in given.values() if isinstance(x, str))}
        reserved |= {name for term in formula.groups for name in term.factors}
        reserved |= {v.factor_column for v in formula.variables() if v.factor_column}
        self.terms: Terms = formula.terms(
            lambda: [Variable(name) for name in table.names if name not in reserved]
        )
        named = set(formula.variables(with_subtracted=False))
        if formula.response in named:
            raise HeredityError(f"{formula.response.name} is both the response and a predictor.")
        vocabulary = Vocabulary([variable.name for variable in self.terms.variables])
        self.base, self.exclude = vocabulary.parse_all(base), vocabulary.parse_all(exclude)
        self.excluded_labels = tuple(map(vocabulary.label, self.exclude))
        named |= {self.terms.variables[i] for term in self.base for i in term}
        # An excluded predictor is never read, so its missing values cost no rows.
        wanted = {i for term in self.terms.kept for i in term}
        wanted -= {term[0] for term in self.exclude if len(term) == 1}
        if lost := [term for term in self.base if not wanted.issuperset(term)]:
            raise HeredityError(
                f"The base term {vocabulary.label(lost[0])!r} is excluded, or not in the formula."
            )
        for position in sorted(wanted):
            variable = self.terms.variables[position]
            self._admit(variable, variable in named)

        # These are pairs, because a column may itself be called "weights".
        required = [(formula.response.name, response), *extras.items(), *slopes.items()]
        required += [
            (term.name, codes) for term, (codes, _) in zip(formula.groups, levels, strict=True)
        ]
        self.rows = rows = self._complete_rows(required, extras)
        self.predictors = {v: values.take(rows) for v, values in self._read.items()}
        self.response = Values(response, None if classes is None else tuple(classes)).take(rows)
        self.extras = {role: values[rows] for role, values in extras.items()}
        self.groups = [
            (Values(codes, tuple(names)).take(rows), [slopes[name][rows] for name in term.slopes])
            for term, (codes, names) in zip(formula.groups, levels, strict=True)
        ]

    def _admit(self, variable: Variable, named: bool) -> None:
        """Read a variable, unless ``.`` brought it in and it is no predictor."""
        table, name = self._table, variable.name
        kind = Kind.FACTOR if variable.factor_column else Kind.NUMBER
        if not variable.computed:
            kind = table.kind(name)
        if kind in (Kind.DATE, Kind.DURATION, Kind.DATE_AS_TEXT) and not named:
            return self._leave_out(name, "it holds dates")
        if kind is Kind.DATE_AS_TEXT:
            raise HeredityError(
                f"Column {name!r} holds dates as text. Convert it to dates or numbers, or write "
                f"C({name}) for a factor."
            )
        if kind is Kind.FACTOR:
            codes, levels = table.factor(variable.columns[0])
            read = Values(codes, tuple(levels))
        else:
            read = Values(read_numbers(variable, table), is_date=kind is Kind.DATE)

        present = read.values[~np.isnan(read.values)]
        if len(present) == 0 and not named:
            return self._leave_out(name, "it is empty")
        if not named and _is_identifier(name, present, read.levels):
            return self._leave_out(name, "it looks like an identifier")
        if len(present) and is_constant(present):
            return self._leave_out(name, "it is constant")
        if read.levels is not None and len(read.levels) == len(present) > 2:
            raise HeredityError(
                f"{name} has a different level in each of its {len(present):,} rows, so it cannot "
                "be a predictor. Remove it from the formula."
            )
        if kind in (Kind.DATE, Kind.DURATION):
            self.notices.append(f"{name} was converted to a number of days.")
        if kind is Kind.NUMBER_AS_TEXT:
            self.notices.append(f"{name} holds numbers as text, and was read as numbers.")
        self._read[variable] = read

    def _leave_out(self, name: str, reason: str) -> None:
        self.notices.append(f"{name or 'An unnamed column'} was left out: {reason}.")

    def _complete_rows(
        self, required: list[tuple[str, np.ndarray]], extras: dict[str, np.ndarray]
    ) -> np.ndarray:
        weights = extras.get("weights", extras.get("trials", np.ones(len(self._table))))
        weighted = weights != 0
        while True:
            columns = [*required, *((v.name, x.values) for v, x in self._read.items())]
            missing: dict[str, np.ndarray] = {}
            for name, values in columns:
                missing[name] = missing.get(name, False) | np.isnan(values)
            complete = ~np.any(list(missing.values()), axis=0)
            rows = np.flatnonzero(complete & weighted)
            flat = [v for v, read in self._read.items() if is_constant(read.values[rows])]
            if len(rows) < 3 or not flat:
                break
            # Leaving one out may bring rows back, in which the others vary.
            self._leave_out(flat[0].name, "it is constant in the rows that can be used")
            del self._read[flat[0]]

        counts = [(name, int(absent.sum())) for name, absent in missing.items()]
        lost = int((~complete).sum()), int((~weighted[complete]).sum())
        self.dropped = dropped_notices(
            len(complete), *lost, counts, "trials" if "trials" in extras else "weight"
        )
        if len(rows) < 3:
            raise HeredityError(
                " ".join([*self.dropped, f"{len(rows)} rows are left, and at least 3 are needed."])
            )
        return rows


def _read_response(
    family: Family, variable: Variable, table: Table
) -> tuple[np.ndarray, list[str] | None]:
    """Read the response as numbers or, if categorical, as level numbers with their levels."""
    if family.is_categorical and not variable.computed:
        return table.factor(variable.name)
    values = read_numbers(variable, table)
    if family.is_categorical:
        return Table({"y": values}).factor("y")
    table.refuse_faults(f"The {family.name} response {variable.name}", family.faults(values))
    return values, None


def dropped_notices(
    n_rows: int,
    n_incomplete: int,
    n_weightless: int,
    missing: Iterable[tuple[str, int]],
    weight: str = "weight",
) -> list[str]:
    """Count the rows that were dropped, and the `missing` values by column."""
    counts = listing((f"{name}: {count:,}" for name, count in missing if count), 20)
    incomplete = f"Dropped {n_incomplete:,} of {n_rows:,} rows for missing values ({counts})."
    weightless = f"Dropped {n_weightless:,} of {n_rows:,} rows for zero {weight}."
    return [incomplete] * bool(n_incomplete) + [weightless] * bool(n_weightless)


def _is_identifier(name: str, present: np.ndarray, levels: tuple[str, ...] | None) -> bool:
    if levels is not None:
        return len(levels) == len(present) > 2 or len(levels) > max(10, ID_SHARE * len(present))
    whole = (present == np.round(present)).all()
    return bool(ID_NAME.fullmatch(name) and whole and len(np.unique(present)) == len(present))


def check_extras(extras: dict[str, np.ndarray], table: Table) -> None:
    """Refuse negative weights, and trials that are not counts."""
    if "weights" in extras:
        table.refuse_rows(extras["weights"] < 0, "The weights are negative")
    if "trials" in extras:
        table.refuse_faults("trials", count_faults(extras["trials"]))


def read_vector(role: str, given: Any, table: Table) -> np.ndarray:
    """Read weights, an offset or trials, given as a column's name or as one number per row."""
    if isinstance(given, str):
        return table.numbers(given)
    if isinstance(given, numbers.Real):
        given = np.full(len(table), given)
    if np.ndim(given) != 1 or len(given) != len(table):
        raise HeredityError(
            f"{role} must be a column's name or {len(table):,} numbers, one for each row; got "
            f"shape {np.shape(given)}."
        )
    labels = getattr(given, "index", None)
    if hasattr(labels, "equals") and not labels.equals(table.index):  # type: ignore[union-attr]
        raise HeredityError(
            f"The index of {role} differs from the data's. Align them, or pass an array to match "
            "by position."
        )
    return Table({role: np.asanyarray(given)}).numbers(role)
