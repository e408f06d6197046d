"""A Gaussian design from a table too large to hold, in three passes of flat memory.

The first pass keeps `Witnesses`, from which the columns are learnt. The second finds the means and
scales, and the third the QR reduction.
"""

from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_heredity.design.design import Design
from pymc_heredity.design.encoding import Encoding, read_numbers, weighted_blocks
from pymc_heredity.design.expressions import Variable
from pymc_heredity.design.formula import Formula
from pymc_heredity.design.partitions import File, Parts
from pymc_heredity.design.reduction import Reduction
from pymc_heredity.design.selection import dropped_notices
from pymc_heredity.design.table import Table
from pymc_heredity.design.witnesses import Witnesses
from pymc_heredity.errors import warn

MAX_LOADED_ROWS = 250_000
_SAMPLE_ROWS = 10_000


def streamed_design(formula: str, source: File | Parts, **options: Any) -> Design:
    """Build the design, from the whole table if that is small or the model needs its rows."""
    if isinstance(source, File):
        table, notices = source.read()
        design = Design(formula, table, **options)
        design.notices = (*notices, *design.notices)
        return design
    by_name = all(isinstance(options[role], str | None) for role in ("weights", "offset"))
    plain = options["family"] == "gaussian" and not Formula(formula).groups
    if source.n_rows <= MAX_LOADED_ROWS or not (plain and by_name):
        return Design(formula, source.load(), **options)

    options |= {role: _reusable(options[role]) for role in ("base", "exclude")}
    design, columns = _from_witnesses(formula, source, options)
    if design._is_wide:
        return Design(formula, source.load(), **options)
    rows = _Rows(design._encoding, design._response, design._extra_columns)
    moments = reduce(_Moments.plus, source.map(rows.moments, columns))
    mean, sd = moments.mean, np.sqrt(moments.square / (moments.n - 1))
    encoding, design._mean_weight = _recentred(design._encoding, mean, sd), float(mean[-1])
    # The witnesses' centre and scale of y serve, since the intercept is in every model.
    units = design._reduction.y_center, design._reduction.y_scale, design._mean_weight
    reducer = partial(replace(rows, encoding=encoding).triangle, *units)
    triangle = Reduction.of(source.map(reducer, columns), encoding.term_of).triangle

    design._encoding = encoding
    for cached in ("_reduced", "_root_weights"):
        vars(design).pop(cached, None)
    design._adopt(replace(design._reduction, triangle=triangle, n=moments.n))
    n_incomplete = source.n_rows - moments.n - moments.n_weightless
    missing = zip(rows.names, moments.missing.tolist(), strict=True)
    dropped = dropped_notices(source.n_rows, n_incomplete, moments.n_weightless, missing)
    design.notices = (*dropped, *design._column_notices, *design._alias_notices())
    for notice in design.notices:
        warn(notice)
    return design


def _reusable(labels: Any) -> Any:
    return list(labels) if hasattr(labels, "__next__") else labels


def _from_witnesses(
    formula: str, source: Parts, options: dict[str, Any]
) -> tuple[Design, list[str]]:
    """Learn the design from the witnesses, and list the columns that it reads.

    Witnesses must come from the rows that will be used, but those depend on which columns are.
    So the pass is repeated if it turns out that a column with gaps was wrongly required, or not.
    """
    parsed, names = Formula(formula), source.names
    head = Table(pd.DataFrame(columns=names))
    extras = [name for role in ("weights", "offset") if (name := options[role])]
    terms = parsed.terms(lambda: map(Variable, names))
    mentioned = {
        *extras,
        *(name for v in [parsed.response, *terms.variables] for name in v.columns),
    }
    columns = required = [name for name in names if name in mentioned]
    for name in sorted(mentioned):
        head.column(name)
    share = _SAMPLE_ROWS / source.n_rows
    for _ in columns:
        roles = parsed.response, options["weights"], options["offset"]
        pick = Witnesses(required, list(terms.variables), *roles, share)
        witnesses = pick.gathered(source.map(pick, columns))
        design = Design.__new__(Design)
        design._learn(formula, witnesses, **options)
        variables = [
            parsed.response,
            *(predictor.variable for predictor in design._encoding.predictors),
        ]
        used = list(dict.fromkeys([*extras, *(name for v in variables for name in v.columns)]))
        table = Table(witnesses)
        if not any(table.column(name).isna().any() for name in set(used) ^ set(required)):
            break
        required = used
    design.rows = witnesses.index.to_numpy()[design.rows]
    return design, used


class _Moments(NamedTuple):
    """Of the standardised basis columns, and then of the weights, over the usable rows."""

    n: int
    mean: np.ndarray
    square: np.ndarray
    missing: np.ndarray
    n_weightless: int

    def plus(self, other: "_Moments") -> "_Moments":
        n, step = self.n + other.n, other.mean - self.mean
        share = other.n / max(n, 1)
        square = self.square + other.square + np.append(step[:-1] ** 2, 0) * self.n * share
        counts = self.missing + other.missing, self.n_weightless + other.n_weightless
        return _Moments(n, self.mean + step * share, square, *counts)


@dataclass(frozen=True)
class _Rows:
    """Reads the usable rows of a part. It travels to a cluster's workers."""

    encoding: Encoding
    response: Variable
    extras: dict[str, str]

    @property
    def names(self) -> list[str]:
        return [self.response.name, "weights", "offset", *self.encoding.space.predictors]

    def _read(self, part: pd.DataFrame) -> tuple[np.ndarray, Any, Any]:
        """Give y, weights, offset and predictors, and mark the complete and the usable rows."""
        table = Table(part)
        data = np.empty((len(self.names), len(table)))
        data[0] = read_numbers(self.response, table)
        for j, (role, default) in enumerate([("weights", 1), ("offset", 0)], 1):
            data[j] = table.numbers(self.extras[role]) if role in self.extras else default
        table.refuse_rows(data[1] < 0, "The weights are negative")
        for j, predictor in enumerate(self.encoding.predictors, 3):
            # A level that the fit lacks occurs only in rows that are dropped.
            data[j] = predictor.read(table, unseen=0)
        complete = ~np.isnan(data).any(axis=0)
        return data, complete, complete & (data[1] != 0)

    def moments(self, part: pd.DataFrame) -> _Moments:
        data, complete, usable = self._read(part)
        counts = np.isnan(data).sum(axis=1), int((complete & ~usable).sum())
        data = data if usable.all() else data[:, usable]
        basis, n = self.encoding.basis(data[3:].T)[:-1], data.shape[1]
        mean = basis.sum(axis=1) / max(n, 1)
        square = ((basis - mean[:, None]) ** 2).sum(axis=1)
        return _Moments(
            n, np.append(mean, (data[1] / max(n, 1)).sum()), np.append(square, 0), *counts
        )

    def triangle(
        self, center: float, scale: float, mean_weight: float, part: pd.DataFrame
    ) -> np.ndarray:
        data, _, usable = self._read(part)
        data = data if usable.all() else data[:, usable]
        y, root_weights = (data[0] - data[2] - center) / scale, np.sqrt(data[1] / mean_weight)
        return Reduction.of(
            weighted_blocks(self.encoding, data[3:].T, y, root_weights), self.encoding.term_of
        ).triangle


def _recentred(encoding: Encoding, mean: np.ndarray, sd: np.ndarray) -> Encoding:
    """Correct an encoding by the moments that its basis columns turned out to have."""
    means = iter((encoding.center + encoding.scale * mean[:-1]).tolist())
    sds = iter((encoding.scale * sd[:-1]).tolist())
    predictors = [
        replace(p, mean=tuple(next(means) for _ in p.mean), sd=tuple(next(sds) for _ in p.sd))
        for p in encoding.predictors
    ]
    return replace(encoding, predictors=tuple(predictors))
