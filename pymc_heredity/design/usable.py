"""Which predictors and rows of a table an analysis can use, with a notice for each left out."""

import re
from collections.abc import Iterable
from functools import cache, partial
from typing import Any

import numpy as np

from pymc_heredity.design.calls import SPLINES
from pymc_heredity.design.censoring import read_censoring
from pymc_heredity.design.encoding import Values, read_numbers
from pymc_heredity.design.expressions import Variable
from pymc_heredity.design.formula import Formula, Terms
from pymc_heredity.design.groups import read_levels
from pymc_heredity.design.layout import BOOKKEEPING
from pymc_heredity.design.levels import spelling_notices
from pymc_heredity.design.response import check_extras, read_response, read_vector
from pymc_heredity.design.table import Kind, Table
from pymc_heredity.errors import HeredityError, listing, suggestion
from pymc_heredity.families.family import Family
from pymc_heredity.space.labels import Monomial, Vocabulary, as_list, quote

ID_SHARE = 0.8
"""Text with more levels than this share of its rows is taken for an identifier."""

ID_NAME = re.compile(
    r"(?i:(.*[\W_])?(id|idx|index|key|no|nr|row|rownames|run|obs|serial)\.?|unnamed: \d+|#|)"
    r"|.*[a-z]I[dD]"
)
# With trials or an exposure, this many rows of counts can each be a group of its own.
_MOST_GROUPS = 100
# Measurements that differ by less than this, relatively, differ by rounding alone.
_ROUNDING = 8 * np.finfo(float).eps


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
    base_curves, excluded_curves : dict
        The level of each variable's curve that those lists name.
    predictors : dict
        The values of each usable variable, in the complete rows.
    extras : dict
        Those of the weights, offset, trials and censoring that were `given`, in the same rows.
    groups : list
        Each group-level term's levels, and the values of its slopes' variables.
    block : Variable or None
        The factor of an experiment's blocks, which is in the base.
    only_block : str or None
        The label of the block, if there is just one.
    """

    def __init__(
        self,
        formula: Formula,
        table: Table,
        family: Family,
        given: dict[str, Any],
        base: Iterable[str],
        exclude: Iterable[str],
        block: str | None = None,
        is_experiment: bool = False,
    ) -> None:
        self._block, self._is_experiment = block, is_experiment
        self.only_block: str | None = None
        self.notices = list(formula.notices)
        self.dropped: list[str] = []
        self._table, self._formula, self._family = table, formula, family
        self._read: dict[Variable, Values] = {}
        formula.merge_factors(lambda name: table.kind(name) is Kind.FACTOR)
        self._extras = extras = {role: self._extra(role, x) for role, x in given.items()}
        check_extras(extras, table)
        response = read_response(family, formula.left, table, extras.get("trials"))
        levels = [Values(*read_levels(term, table)) for term in formula.groups]
        slopes = {v: self._values(v) for term in formula.groups for v in term.variables}
        reserved = {*formula.response.columns, *(x for x in given.values() if isinstance(x, str))}
        reserved |= {name for variable in formula.extras.values() for name in variable.columns}
        reserved |= {v.factor_column for v in formula.variables() if v.factor_column}
        self.terms: Terms = formula.terms(cache(partial(self._dot, reserved)))
        named = set(formula.variables(with_subtracted=False))
        if formula.response in named:
            raise HeredityError(f"{formula.response.name} is both the response and a predictor.")
        vocabulary = Vocabulary([variable.name for variable in self.terms.variables])
        self.base, self.base_curves = self._listed(base, vocabulary)
        self.base += [(self.terms.variables.index(variable),) for variable in self.base_curves]
        blocks = [v for v in self.terms.variables if (v.factor_column or v.name) == block]
        self.base += [(self.terms.variables.index(variable),) for variable in blocks]
        self.exclude, self.excluded_curves = self._listed(exclude, vocabulary, alone=True)
        self.excluded_labels = (
            *map(vocabulary.label, self.exclude),
            *(f"s({quote(v.name)}, {level})" for v, level in self.excluded_curves.items()),
        )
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
            self._admit(variable, variable in named, is_alone=len(wanted) == 1)

        # These are pairs, because a column may itself be called "weights".
        required = [(formula.response.name, response.values), *extras.items()]
        required += [(variable.name, x.values) for variable, x in slopes.items()]
        for term, x in zip(formula.groups, levels, strict=True):
            required.append((term.name, x.values))
            self.notices += spelling_notices(term.name, x.values, x.levels or (), table)
        self.rows = rows = self._complete_rows(required, extras)
        self.predictors = {v: self._with_reference(v, x.take(rows)) for v, x in self._read.items()}
        self.block = next((variable for variable in blocks if variable in self.predictors), None)
        self.response = response.take(rows)
        empty = [x for x in response.levels or () if x not in (self.response.levels or ())]
        if family.is_ordered and empty:
            self.notices.append(
                f"No row of {formula.response.name} is in {listing(map(repr, empty))}, which was "
                "left out of the thresholds and the predictions."
            )
        self.extras = {role: values[rows] for role, values in extras.items()}
        self.groups = [
            (x.take(rows), [slopes[variable].take(rows) for variable in term.variables])
            for term, x in zip(formula.groups, levels, strict=True)
        ]

    def _extra(self, role: str, given: Any) -> np.ndarray:
        if role == "censoring":
            return read_censoring(given, self._table, self._formula.left.as_times)
        return read_vector(role, given, self._table)

    def _dot(self, reserved: set[str]) -> list[Variable]:
        """Give the columns that ``.`` stands for: those that have no other part to play."""
        groups, named = self._formula.groups, {v.name for v in self._formula.variables()}
        plain = {term.factors[0] for term in groups if len(term.factors) == 1}
        nested = {name for term in groups for name in term.factors} - plain
        for name in sorted(nested - named - reserved):
            self._leave_out(name, "it is part of a grouping. Name it in the formula to keep it")
        return [Variable(x) for x in self._table.names if x not in reserved | plain | nested]

    def _listed(
        self, labels: Any, vocabulary: Vocabulary, *, alone: bool = False
    ) -> tuple[list[Monomial], dict[Variable, int]]:
        """Read labels, or terms as a formula spells them. With `alone`, each must be one term."""
        terms, curves = [], dict[Variable, int]()
        for label in as_list(labels):
            if curve := vocabulary.curve(label):
                variable, level = self.terms.variables[curve[0]], curve[1]
                curves[variable] = (min if alone else max)(level, curves.get(variable, level))
                continue
            try:
                terms.append(vocabulary.parse(label))
            except HeredityError:
                found = self._formula.respelled(str(label), self.terms.variables)
                is_curve = re.search(rf"\b({'|'.join(SPLINES)})\(", str(label))
                if not found or is_curve or (alone and len(found) > 1):
                    raise
                # A polynomial's lower powers are excluded with it.
                terms += [found[0][:1]] if alone and label.startswith("poly(") else found
        return terms, curves

    def _kind(self, variable: Variable) -> Kind:
        if variable.computed:
            return Kind.FACTOR if variable.factor_column else Kind.NUMBER
        kind = Kind.FACTOR if variable.name == self._block else self._table.kind(variable.name)
        return Kind.NUMBER if kind is Kind.FACTOR and variable in self._formula.rescaled else kind

    def _values(self, variable: Variable, kind: Kind | None = None) -> Values:
        kind = kind or self._kind(variable)
        if kind is Kind.FACTOR:
            codes, levels = self._table.factor(variable.columns[0])
            return Values(codes, tuple(levels))
        if kind in (Kind.DATE, Kind.DATE_AS_TEXT):
            return Values(self._table.numbers(variable.name, dates=True), is_date=True)
        return Values(read_numbers(variable, self._table))

    def _admit(self, variable: Variable, named: bool, *, is_alone: bool) -> None:
        """Read a variable, unless ``.`` brought it in and it is no predictor."""
        name, kind = variable.name, self._kind(variable)
        is_time = kind in (Kind.DATE, Kind.DURATION, Kind.DATE_AS_TEXT)
        if is_time and not named:
            return self._leave_out(name, "it holds dates")
        if self._is_experiment and not named and BOOKKEEPING.fullmatch(name):
            return self._leave_out(name, "it looks like a run sheet's bookkeeping")
        read = self._values(variable, kind)
        present = read.values[~np.isnan(read.values)]
        if len(present) == 0 and not named:
            return self._leave_out(name, "it is empty")
        rows_are_groups = read.levels is not None and self._rows_are_groups(
            name, len(read.levels), named or is_alone
        )
        if not (named or rows_are_groups) and _is_identifier(name, present, read.levels):
            return self._leave_out(name, "it looks like an identifier")
        if (variable.factor_column or name) == self._block and len(read.levels or ()) < 2:
            self.only_block = next(iter(read.levels or ()), None)
            return None
        if len(present) and is_constant(present):
            return self._leave_out(name, "it is constant")
        if read.levels is not None and len(read.levels) == len(present) > 2 and not rows_are_groups:
            raise HeredityError(
                f"{name} has a different level in each of its {len(present):,} rows, so it cannot "
                "be a predictor. Remove it from the formula."
            )
        if not (named or is_alone) and _is_identifier(name, present, read.levels):
            self.notices.append(
                f"{name} has a level for nearly every row, so it can stand in for any other "
                f"predictor. If it only names the rows, write '. - {name}'."
            )
        if is_time:
            self.notices.append(f"{name} was converted to a number of days.")
        if kind is Kind.NUMBER_AS_TEXT:
            self.notices.append(f"{name} holds numbers as text, and was read as numbers.")
        if read.levels is not None:
            self.notices += spelling_notices(name, read.values, read.levels, self._table)
        self._read[variable] = read

    def _rows_are_groups(self, name: str, n_levels: int, is_wanted: bool) -> bool:
        """Tell whether rows sum many observations, so that a factor may have a level for each."""
        if not self._family.is_discrete or self._family.is_categorical:
            return False
        trials = self._extras.get("trials")
        if trials is not None and n_levels > ID_SHARE * np.nansum(trials):
            return False
        has_sizes = trials is not None or "offset" in self._extras
        return is_wanted or (has_sizes and n_levels <= _MOST_GROUPS and not ID_NAME.fullmatch(name))

    def _with_reference(self, variable: Variable, read: Values) -> Values:
        first, levels = self._formula.references.get(variable), read.levels or ()
        if first is None:
            return read
        if first not in levels:
            raise HeredityError(
                f"{variable.name} has no level {first!r}. {suggestion(first, levels)}"
            )
        return read.reordered([first, *(level for level in levels if level != first)])

    def _leave_out(self, name: str, reason: str) -> None:
        self.notices.append(f"{name or 'An unnamed column'} was left out: {reason}.")

    def _complete_rows(
        self, required: list[tuple[str, np.ndarray]], extras: dict[str, np.ndarray]
    ) -> np.ndarray:
        weights = extras.get("weights", extras.get("trials", np.ones(len(self._table))))
        # A count carries its own variance, so two groups can be compared.
        weighted, least = weights != 0, 2 if self._family.is_discrete else 3
        while True:
            columns = [*required, *((v.name, x.values) for v, x in self._read.items())]
            missing: dict[str, np.ndarray] = {}
            for name, values in columns:
                missing[name] = missing.get(name, False) | np.isnan(values)
            complete = ~np.any(list(missing.values()), axis=0)
            rows = np.flatnonzero(complete & weighted)
            flat = [v for v, read in self._read.items() if is_constant(read.values[rows])]
            if len(rows) < least or not flat:
                break
            # Leaving one out may bring rows back, in which the others vary.
            self._leave_out(flat[0].name, "it is constant in the rows that can be used")
            del self._read[flat[0]]

        counts = [(name, int(absent.sum())) for name, absent in missing.items()]
        lost = int((~complete).sum()), int((~weighted[complete]).sum())
        self.dropped = dropped_notices(
            len(complete), *lost, counts, "trials" if "trials" in extras else "weight"
        )
        if len(rows) < least:
            raise HeredityError(
                " ".join(
                    [*self.dropped, f"{len(rows)} rows are left, and at least {least} are needed."]
                )
            )
        return rows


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
