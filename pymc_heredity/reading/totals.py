"""Recognise the rows of totals and averages at the foot of a table."""

import re

import numpy as np
import pandas as pd

from pymc_heredity.reading.grid import UNCALCULATED

_TOTAL = r"(grand |sub-?)?totals?|sum|summe|gesamt|somme|suma|totale|totaal|итого|合計|合计"
_STATISTIC = r"mean|average|avg|median|min|max|s\.?d|st\.?d(ev)?|count|mittelwert|moyenne|promedio"
_LABEL = re.compile(rf"({_TOTAL}|{_STATISTIC}|.+ total)[.:]?", re.IGNORECASE)
_SUM = re.compile(rf"({_TOTAL}|.+ total)[.:]?", re.IGNORECASE)
_MOST = 10


def count_totals(frame: pd.DataFrame, notices: list[str]) -> int:
    """Count the last rows that summarise the others. A label is not enough: it may be a level."""
    end = len(frame)
    while end > max(2, len(frame) - _MOST) and _label(frame.iloc[end - 1]) is not None:
        end -= 1
    if end == len(frame):
        return int(_is_bare_total(frame))
    for start in range(end, len(frame)):
        if _is_summary(frame.iloc[start], frame.iloc[:start]):
            return len(frame) - start
    name = _label(frame.iloc[-1])
    label = frame[name].iloc[-1]
    if not label.lower().startswith(("min", "max")) and (frame[name] == label).sum() == 1:
        notices.append(
            f"Kept {frame.index.name} {frame.index[-1]} as data: it is labelled {label!r}, but "
            "its numbers do not follow from the rows above. Delete it if it is a summary."
        )
    return 0


def note_subtotals(frame: pd.DataFrame, notices: list[str]) -> None:
    """Point out a row within the table that adds up those before it."""
    start = frame.iloc[:1000]
    for name in (name for name, kind in start.dtypes.items() if kind.kind == "O"):
        labels = [bool(_SUM.fullmatch(str(cell))) for cell in start[name].tolist()]
        i = int(np.argmax(labels))
        if i > 1 and _is_summary(start.iloc[i], start.iloc[:i]):
            notices.append(
                f"Kept {frame.index.name} {frame.index[i]} as data, but it looks like a subtotal "
                f"({start[name].iloc[i]!r}). Delete such rows, or they count as observations."
            )
            return


def _label(row: pd.Series) -> str | None:
    """Name the column in which a row is labelled as a total."""
    return next(
        (name for name, c in row.items() if isinstance(c, str) and _LABEL.fullmatch(c)), None
    )


def _numbers(cells: pd.Series) -> pd.Series:
    if cells.dtype.kind in "bM":
        return pd.Series([], dtype=float)
    values = pd.to_numeric(cells, errors="coerce").astype(float)
    return values[np.isfinite(values)]


def _is_summary(row: pd.Series, above: pd.DataFrame) -> bool:
    name = _label(row)
    labels = above[name].dropna()
    if (labels == row[name]).any():
        return False
    # Under a column of numbers the label cannot be a level.
    if len(_numbers(labels)) == len(labels):
        return True
    if any(isinstance(cell, str) and cell.startswith(UNCALCULATED) for cell in row):
        return True
    is_total = _SUM.fullmatch(row[name])
    agree = []
    for column, cell in row.items():
        if isinstance(cell, int | float | np.number) and np.isfinite(cell):
            values = _numbers(above[column])
            # A saved total is rounded as it was shown.
            decimals = len(np.format_float_positional(float(cell), trim="-").partition(".")[2])
            slack = max(0.51 * 10.0**-decimals, 1e-9 * abs(float(cell)))
            target = values.sum() if is_total else _statistic(row[name].lower(), values)
            agree.append(abs(target - cell) <= slack)
    # A small table could hold a level called Min or Mean that agrees in one column by chance.
    return bool(agree) and (np.mean(agree) >= 0.5 if is_total else all(agree) and len(above) > 3)


def _statistic(label: str, values: pd.Series) -> float:
    if label.startswith(("median", "count")):
        return values.agg(label.rstrip(".:"))
    # The least and the greatest are as likely to be a treatment's name, and prove nothing.
    if label.startswith(("min", "max")):
        return np.nan
    return values.std() if label.startswith("s") else values.mean()


def _is_bare_total(frame: pd.DataFrame) -> bool:
    """Tell a last row of sums that has no label, or one in another language."""
    numbers = frame.select_dtypes("number")
    last = numbers.iloc[-1].dropna()
    if len(frame) < 5 or len(last) < 2 or not np.isfinite(last).all():
        return False
    above = numbers[last.index].iloc[:-1]
    with np.errstate(all="ignore"):
        sums = np.isclose(above.sum(), last, rtol=1e-9, atol=0)
    return bool(sums.all() and (last.abs() > 2 * above.abs().max()).sum() >= 2)
