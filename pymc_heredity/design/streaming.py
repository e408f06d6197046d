"""A Gaussian design from a table too large to hold, in three passes of flat memory.

The first pass keeps `Representatives`, from which the columns are learnt. The second finds the
means and scales, and the third the QR reduction.
"""

from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_heredity.design.data import DesignData, Spec, check_base
from pymc_heredity.design.encoding import Encoding, read_numbers, weighted_blocks
from pymc_heredity.design.expressions import Variable
from pymc_heredity.design.formula import Formula
from pymc_heredity.design.learning import Options, announced, design_in_memory, extras_of, learn
from pymc_heredity.design.partitions import File, Parts, source_of
from pymc_heredity.design.reduction import Reduction
from pymc_heredity.design.representatives import Representatives
from pymc_heredity.design.response import read_vector
from pymc_heredity.design.table import Table
from pymc_heredity.design.usable import dropped_notices
from pymc_heredity.errors import HeredityError
from pymc_heredity.families import family_of

MAX_LOADED_ROWS = 250_000
_SAMPLE_ROWS = 10_000


def design_from(
    formula: Any, data: Any, options: Options, cores: int, client: Any, needs_rows: bool = False
) -> DesignData:
    """Build the design of any data. A large source is streamed, unless the model needs its rows."""
    source = source_of(data, cores, client) if isinstance(formula, str) else None
    if source is None:
        return design_in_memory(formula, data, options)
    if isinstance(source, File):
        table, notices = source.read()
        design = design_in_memory(formula, table, options)
        return replace(design, notices=(*notices, *design.notices))
    lists = {name: _reusable(getattr(options, name)) for name in ("base", "exclude", "smooth")}
    options = options._replace(**lists)
    by_name = isinstance(options.weights, str | None) and isinstance(options.offset, str | None)
    family, parsed = family_of(options.family), Formula(formula, source.names)
    plain = family.is_least_squares and not parsed.groups and "censoring" not in parsed.extras
    needs_rows = needs_rows or options.flexible or family.has_heavy_tails
    needs_rows = needs_rows or options.experiment or options.block is not None
    if source.n_rows > MAX_LOADED_ROWS and plain and by_name and not needs_rows:
        sample, columns = _from_representatives(formula, source, options)
        if not sample.is_wide:
            return _streamed(sample, source, columns)
    return design_in_memory(formula, source.load(), options)


def _streamed(sample: DesignData, source: Parts, columns: list[str]) -> DesignData:
    """Give a sample's design the moments and the reduction of all the rows."""
    reader = _Reader(sample.spec)
    moments = reduce(_Moments.plus, source.map(reader.moments, columns))
    if not moments.square[:-1].all():
        raise HeredityError(
            "A factor's levels differ between the parts of the data, as when it has another type "
            "in some files. Store it in one type."
        )
    encoding = _recentred(sample.encoding, moments.mean, np.sqrt(moments.square / (moments.n - 1)))
    spec = replace(sample.spec, encoding=encoding, mean_weight=float(moments.mean[-1]))
    # The sample's centre and scale of y serve, since the intercept is in every model.
    units = sample.reduction.y_center, sample.reduction.y_scale
    triangles = source.map(partial(_Reader(spec).triangle, *units), columns)
    reduction = replace(
        sample.reduction, triangle=Reduction.of(triangles, encoding.term_of).triangle, n=moments.n
    )

    n_incomplete = source.n_rows - moments.n - moments.n_weightless
    missing = zip(reader.names, moments.missing.tolist(), strict=True)
    dropped = dropped_notices(source.n_rows, n_incomplete, moments.n_weightless, missing)
    return announced(replace(sample, spec=spec, reduction=check_base(spec, reduction)), dropped)


def _reusable(labels: Any) -> Any:
    return list(labels) if hasattr(labels, "__next__") else labels


def _from_representatives(
    formula: str, source: Parts, options: Options
) -> tuple[DesignData, list[str]]:
    """Learn the design from representative rows, and list the columns that it reads.

    They must come from the rows that will be used, but those depend on which columns are.
    So the pass is repeated if it turns out that a column with gaps was wrongly required, or not.
    """
    parsed, names = Formula(formula, source.names), source.names
    head = Table(pd.DataFrame(columns=names))
    given = {
        role: Variable(x) if isinstance(x, str) else x
        for role, x in extras_of(parsed, options).items()
    }
    weights, offset = options.weights, given.get("offset")
    extras = [name for x in given.values() if isinstance(x, Variable) for name in x.columns]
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
        pick = Representatives(required, terms.variables, parsed.response, weights, offset, share)
        sample = pick.gathered(source.map(pick, columns))
        design = learn(formula, sample, options)[0]
        variables = [parsed.response, *(x.variable for x in design.encoding.predictors)]
        used = list(dict.fromkeys([*extras, *(name for v in variables for name in v.columns)]))
        table = Table(sample)
        if not any(table.column(name).isna().any() for name in set(used) ^ set(required)):
            break
        required = used
    rows = replace(design.rows, positions=sample.index.to_numpy()[design.rows.positions])
    return replace(design, rows=rows), used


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
class _Reader:
    """Reads the usable rows of a part. It travels to a cluster's workers."""

    spec: Spec

    @property
    def names(self) -> list[str]:
        return [self.spec.response.name, "weights", "offset", *self.spec.encoding.space.predictors]

    def _read(self, part: pd.DataFrame) -> tuple[np.ndarray, Any, Any]:
        """Give y, weights, offset and predictors, and mark the complete and the usable rows."""
        table, extras = Table(part), self.spec.extra_columns | self.spec.formula_extras
        data = np.empty((len(self.names), len(table)))
        data[0] = read_numbers(self.spec.response, table)
        for j, (role, default) in enumerate([("weights", 1), ("offset", 0)], 1):
            data[j] = read_vector(role, extras[role], table) if role in extras else default
        table.refuse_rows(data[1] < 0, "The weights are negative")
        for j, predictor in enumerate(self.spec.encoding.predictors, 3):
            # A level that the fit lacks occurs only in rows that are dropped.
            data[j] = predictor.read(table, unseen=0)
        complete = ~np.isnan(data).any(axis=0)
        return data, complete, complete & (data[1] != 0)

    def moments(self, part: pd.DataFrame) -> _Moments:
        data, complete, usable = self._read(part)
        counts = np.isnan(data).sum(axis=1), int((complete & ~usable).sum())
        data = data if usable.all() else data[:, usable]
        encoding, n = self.spec.encoding, data.shape[1]
        basis = encoding.basis(data[3:].T)[: len(encoding.scale)]
        mean = basis.sum(axis=1) / max(n, 1)
        square = ((basis - mean[:, None]) ** 2).sum(axis=1)
        return _Moments(
            n, np.append(mean, (data[1] / max(n, 1)).sum()), np.append(square, 0), *counts
        )

    def triangle(self, center: float, scale: float, part: pd.DataFrame) -> np.ndarray:
        data, _, usable = self._read(part)
        data = data if usable.all() else data[:, usable]
        y, weights = (data[0] - data[2] - center) / scale, data[1] / self.spec.mean_weight
        blocks = weighted_blocks(self.spec.encoding, data[3:].T, y, np.sqrt(weights))
        return Reduction.of(blocks, self.spec.encoding.term_of).triangle


def _recentred(encoding: Encoding, mean: np.ndarray, sd: np.ndarray) -> Encoding:
    """Correct an encoding by the moments that its basis columns turned out to have."""
    means = iter((encoding.center + encoding.scale * mean[:-1]).tolist())
    sds = iter((encoding.scale * sd[:-1]).tolist())
    predictors = [
        replace(p, mean=tuple(next(means) for _ in p.mean), sd=tuple(next(sds) for _ in p.sd))
        for p in encoding.predictors
    ]
    return replace(encoding, predictors=tuple(predictors))
