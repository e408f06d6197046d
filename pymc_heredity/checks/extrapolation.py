"""Whether new rows lie where the fit had data."""

from dataclasses import replace

import numpy as np

from pymc_heredity.checks.assumptions import Finding
from pymc_heredity.checks.working import WorkingModel
from pymc_heredity.design.data import DesignData
from pymc_heredity.design.reweighting import inverse_root
from pymc_heredity.design.table import Table
from pymc_heredity.errors import listing, warn

# How far beyond a predictor's range is far, as a share of that range.
_FAR = 0.5
# The same for a combination of predictors, as a multiple of the largest leverage in the data.
_FAR_LEVERAGE = 4.0


def _beyond_range(design: DesignData, table: Table, values: np.ndarray) -> tuple[np.ndarray, str]:
    """Mark the rows that are far outside a predictor's range, and give examples."""
    low, high = design.rows.values.min(axis=0), design.rows.values.max(axis=0)
    far = np.maximum(low - values, values - high) > _FAR * (high - low)
    details = (
        f"{design.space.predictors[j]} is {values[far[:, j].argmax(), j]:g} in "
        f"{table.row(far[:, j].argmax())}, against {low[j]:g} to {high[j]:g}"
        for j in np.flatnonzero(far.any(axis=0))
    )
    return far.any(axis=1), listing(details, 3)


def warn_if_far(design: DesignData, table: Table, values: np.ndarray) -> None:
    """Warn of rows whose predictors are far outside the range that was fitted."""
    far, details = _beyond_range(design, table, values)
    if far.any():
        warn(
            f"{far.sum():,} of {len(values):,} rows are far outside the range of the fit's data, "
            f"where any model extrapolates badly: {details}."
        )


def extrapolation(working: WorkingModel, table: Table) -> Finding:
    """Find the rows beyond a range, and those whose combination of values the data never near."""
    encoding = replace(working.design.encoding, terms=working.terms)
    values = encoding.read(table)
    far, details = _beyond_range(working.design, table, values)
    sample = encoding.with_intercept(working.rows.values)
    root = inverse_root(sample.T @ sample)

    def leverage(rows: np.ndarray) -> np.ndarray:
        parts = np.array_split(rows, 1 + len(rows) // len(sample))
        return np.concatenate([((encoding.with_intercept(x) @ root) ** 2).sum(1) for x in parts])

    far |= leverage(values) > _FAR_LEVERAGE * leverage(working.design.rows.values).max()
    if not far.any():
        return Finding("extrapolation", "The new rows lie within the fit's data.")
    details = details or f"{table.row(int(far.argmax()))} combines values as the data never do"
    return Finding(
        "extrapolation",
        f"{far.sum():,} of {len(values):,} new rows are far outside the fit's data: {details}.",
        "Do not rely on those predictions without data near them.",
        rows=np.flatnonzero(far),
    )
