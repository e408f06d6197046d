"""One view of the user's table, whatever library it came from."""

import datetime
import numbers
import re
from collections.abc import Mapping
from enum import Enum
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import pyarrow as pa

from pymc_heredity.errors import HeredityError, listing, suggestion
from pymc_heredity.reading.arrow import to_pandas

_DATE_TEXT = re.compile(r"\d{4}-\d\d-\d\d([ T].*)?|\d{1,4}([/.-])\d\d?\2\d{2,4}( .*)?")
# Up to this many whole numbers, written as text, are taken for the codes of a factor.
_MAX_CODES = 10


class Kind(Enum):
    """What a column holds."""

    NUMBER = "number"
    NUMBER_AS_TEXT = "number as text"
    FACTOR = "factor"
    DATE = "date"
    DATE_AS_TEXT = "date as text"
    DURATION = "duration"


class Table:
    """Named columns of equal length, read on demand and never modified."""

    def __init__(self, data: Any) -> None:
        self._frame = _as_pandas(data)
        self.names = [str(name) for name in self._frame.columns]
        self.index = self._frame.index
        self._position = {name: i for i, name in enumerate(self.names)}
        self._repeated = {name for i, name in enumerate(self.names) if self._position[name] != i}

    def __len__(self) -> int:
        return len(self._frame)

    def row(self, position: int) -> str:
        """Name a row for a message."""
        return f"{self.index.name or 'row'} {self.index[position]}"

    def column(self, name: str) -> pd.Series:
        """Give a column, with blank text as missing."""
        if name not in self._position:
            raise HeredityError(f"The data have no column {name!r}. {suggestion(name, self.names)}")
        if name in self._repeated:
            raise HeredityError(f"The data have several columns named {name!r}. Rename them.")
        _refuse_unsavable(name)
        column = self._frame.iloc[:, self._position[name]]
        if isinstance(column.dtype, pd.ArrowDtype):
            column = to_pandas(pa.table({"cells": pa.array(column)}))["cells"].set_axis(self.index)
        if isinstance(column.dtype, pd.CategoricalDtype):
            return _tidy_categories(column, name)
        if isinstance(column.dtype, pd.StringDtype):
            stripped = column.str.strip()
            return stripped.mask(stripped == "")
        if column.dtype == object:
            cells = [_tidy(cell, name) for cell in column.tolist()]
            return pd.Series(cells, index=column.index, dtype=object)
        return column

    def kind(self, name: str) -> Kind:
        """Tell what a column holds, refusing numbers with stray words among them."""
        column = self.column(name).dropna()
        inferred = pd.api.types.infer_dtype(column)
        if inferred in ("boolean", "categorical"):
            return Kind.FACTOR
        if inferred.startswith(("date", "period")):
            return Kind.DATE
        if inferred.startswith("timedelta"):
            return Kind.DURATION
        if inferred not in ("string", "mixed", "mixed-integer", "time", "interval", "bytes"):
            return Kind.NUMBER
        if column.map(lambda cell: bool(_DATE_TEXT.fullmatch(str(cell)))).all() and len(column):
            return Kind.DATE_AS_TEXT
        values = _to_numbers(column)
        if np.isfinite(values).sum() <= len(values) / 2:
            return Kind.FACTOR
        self.numbers(name)
        codes = (values == np.round(values)).all() and len(np.unique(values)) <= _MAX_CODES
        return Kind.FACTOR if codes and inferred == "string" else Kind.NUMBER_AS_TEXT

    def numbers(self, name: str, *, dates: bool = False) -> np.ndarray:
        """Read a column as floats, with NaN where missing and dates as days.

        With `dates`, those may be ISO text. Other text is refused: 03/04 can be read two ways.
        """
        column = self.column(name)
        try:
            values = _to_numbers(column)
        except (pd.errors.OutOfBoundsDatetime, OverflowError) as error:
            raise HeredityError(f"Column {name!r} has a date out of range: {error}") from None
        if dates and self.kind(name) in (Kind.DATE_AS_TEXT, Kind.FACTOR):
            text = column.astype(object).where(column.astype(str).str.match(r"\d{4}-\d\d-\d\d"))
            values = _to_numbers(pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce"))
        stray = np.flatnonzero(np.isnan(values) & column.notna().to_numpy())
        if len(stray):
            wanted = "dates such as 2024-01-31" if dates else "numbers"
            others = f" (and {len(stray) - 1:,} more cells)" if len(stray) > 1 else ""
            raise HeredityError(
                f"Column {name!r} should hold {wanted}, but {self.row(stray[0])} has "
                f"{column.iloc[stray[0]]!r}{others}. Correct or blank the cell; if the column is "
                f"a categorical predictor, write C({name})."
            )
        self.refuse_rows(np.isinf(values), f"Column {name!r} is infinite")
        return values

    def factor(self, name: str) -> tuple[np.ndarray, list[str]]:
        """Read a column as level numbers, with NaN where missing, and the levels as text."""
        column = self.column(name)
        codes, distinct = pd.factorize(column, sort=isinstance(column.dtype, pd.CategoricalDtype))
        # An index would widen 0.1 to 0.10000000149.
        distinct = distinct.to_numpy() if distinct.dtype == np.float32 else distinct
        texts = [_level_text(level) for level in distinct]
        _refuse_unsavable(name, *texts)
        levels = list(dict.fromkeys(texts))
        if not isinstance(column.dtype, pd.CategoricalDtype):
            levels.sort(key=_level_order)
        position = {level: i for i, level in enumerate(levels)}
        return np.array([*(position[text] for text in texts), np.nan])[codes], levels

    def has_level(self, name: str, level: str) -> np.ndarray:
        """Give 1 in the rows that have a level, 0 in the others, and NaN where missing."""
        codes, levels = self.factor(name)
        return np.array([*(x == level for x in levels), np.nan])[
            np.nan_to_num(codes, nan=-1).astype(int)
        ]

    def refuse_rows(self, bad: np.ndarray, fault: str) -> None:
        """Raise an error that names the rows marked `bad`, if there are any."""
        if bad.any():
            rows = listing((self.row(i) for i in np.flatnonzero(bad)[:3]), 3)
            rest = f" and {bad.sum() - 3:,} more" if bad.sum() > 3 else ""
            raise HeredityError(f"{fault} in {rows}{rest}. Correct or remove those rows.")

    def refuse_faults(self, subject: str, faults: Mapping[str, np.ndarray]) -> None:
        """Refuse the rows that are marked under any of several faults."""
        for fault, bad in faults.items():
            self.refuse_rows(bad, f"{subject} {fault}")


def formula_and_table(formula: Any, data: Any) -> tuple[str, Table]:
    """Accept a formula with a table or with ``(X, y)``, or else ``X`` and ``y`` themselves."""
    if not isinstance(formula, str):
        if not hasattr(formula, "__len__") or isinstance(formula, bytes):
            raise HeredityError(f"formula must be text such as 'y ~ a + b', not {formula!r}.")
        if isinstance(data, str):
            raise HeredityError("The formula comes first, and then the data.")
        frame = _joined(formula, data)
        return f"{frame.columns[-1]} ~ .", Table(frame)
    return formula, Table(_joined(*data) if isinstance(data, tuple) and len(data) == 2 else data)


def _joined(X: Any, y: Any) -> pd.DataFrame:
    if (
        isinstance(X, list | np.ndarray | pd.Series)
        and np.ndim(X) == 1
        and not np.asarray(X).dtype.names
    ):
        X = X.to_frame() if isinstance(X, pd.Series) else np.asarray(X)[:, None]
    frame = _as_pandas(X)
    if np.shape(y) not in [(len(frame),), (len(frame), 1)]:
        raise HeredityError(
            f"y must have one value for each of the {len(frame):,} rows of X; got shape "
            f"{np.shape(y)}."
        )
    if isinstance(y, pd.Series | pd.DataFrame) and frame is X and not y.index.equals(X.index):
        raise HeredityError("The index of y differs from that of X. Align them first.")
    name = "y"
    while name in frame:
        name += "_"
    return frame.assign(**{name: _as_vector(y)})


def _as_vector(y: Any) -> Any:
    """Give one column's values, keeping its categories: their order says which is the event."""
    if isinstance(y, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return getattr(y, "array", y)
    y = pa.chunked_array([y]) if isinstance(y, pa.Array) else y
    column = nw.from_native(y, eager_only=True, allow_series=True, pass_through=True)
    if isinstance(column, nw.Series):
        y = column.to_frame().to_native()
    elif not isinstance(column, nw.DataFrame):
        return np.ravel(y)
    return _as_pandas(y).iloc[:, 0].array


def _as_pandas(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        is_row = data.index.inferred_type == "string"
        return pd.DataFrame([data.to_dict()], [data.name or 0]) if is_row else data.to_frame()
    if isinstance(data, pa.Table | pa.RecordBatch):
        return to_pandas(pa.table(data))
    if isinstance(data, Mapping):
        return _from_mapping(data)
    if isinstance(data, list) and all(isinstance(row, Mapping) for row in data):
        return pd.DataFrame(data)
    if isinstance(data, list) and len({np.shape(row) for row in data}) == 1:
        data = np.array(data, dtype=object)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    if isinstance(data, np.ndarray) and data.ndim == 2:
        return pd.DataFrame(data, columns=[f"x{j + 1}" for j in range(data.shape[1])])
    frame = nw.from_native(data, pass_through=True)
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    if not isinstance(frame, nw.DataFrame):
        raise HeredityError(
            "data must be a pandas, Polars or Arrow table, a dict of columns or a two-dimensional "
            f"array, not {type(data).__name__}."
        )
    return pd.DataFrame({name: _from_narwhals(frame[name]) for name in frame.columns})


def _from_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    if all(np.isscalar(value) or value is None for value in data.values()):
        return pd.DataFrame([data])
    try:
        return pd.DataFrame({name: _with_its_type(x) for name, x in data.items()})
    except ValueError as error:
        shapes = listing(f"{name} {np.shape(value)}" for name, value in data.items())
        raise HeredityError(f"The columns must be vectors of one length; got {shapes}.") from error


def _with_its_type(column: Any) -> Any:
    """Convert a Polars or Arrow column, whose levels and long codes pandas would lose."""
    is_foreign = isinstance(column, pa.Array) or nw.dependencies.is_into_series(column)
    return _as_vector(column) if is_foreign and not isinstance(column, pd.Series) else column


def _from_narwhals(column: nw.Series[Any]) -> Any:
    if (column.dtype.is_integer() or column.dtype.is_float()) and column.dtype not in (
        nw.Int128,
        nw.UInt128,
    ):
        values = column.to_numpy()
        # A gap turns integers into floats, which would merge long codes.
        if not (column.dtype.is_integer() and column.null_count() and (abs(values) >= 2**53).any()):
            return values
    if isinstance(column.dtype, nw.Enum):
        # An alphabetical order may not have been chosen.
        levels = list(column.dtype.categories)
        return pd.Categorical(column.to_list(), levels, ordered=levels != sorted(levels))
    if isinstance(column.dtype, nw.Categorical):
        return pd.Categorical(column.to_list())
    return pd.Series(column.to_list(), dtype=object)


def _refuse_unsavable(name: str, *levels: str) -> None:
    if found := re.search("[\0\ud800-\udfff]", "".join([name, *levels])):
        raise HeredityError(
            f"Column {name!r} has the character {found[0]!r} in its name or its levels, which a "
            "result cannot hold. Remove it."
        )


def _tidy(cell: Any, name: str) -> Any:
    if isinstance(cell, list | dict | set | np.ndarray):
        raise HeredityError(f"Column {name!r} holds a {type(cell).__name__} in a cell.")
    return cell.strip() or None if isinstance(cell, str) else cell


def _tidy_categories(column: pd.Series, name: str) -> pd.Series:
    given = column.cat.categories.tolist()
    if (tidied := [_tidy(level, name) for level in given]) == given:
        return column
    codes, levels = pd.factorize(np.array([*tidied, None], dtype=object))
    merged = pd.Categorical.from_codes(codes[column.cat.codes], levels, column.cat.ordered)
    return pd.Series(merged, column.index)


def _to_numbers(column: pd.Series) -> np.ndarray:
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
        return column.to_numpy(dtype=float)
    inferred = pd.api.types.infer_dtype(column)
    if inferred == "period":
        column, inferred = column.dt.to_timestamp(), "date"
    if inferred.startswith("date"):
        column = pd.to_datetime(column, utc=True) - pd.Timestamp("1970-01-01", tz="UTC")
    if inferred.startswith(("date", "timedelta")):
        column = pd.to_timedelta(column) / pd.Timedelta(days=1)
    if column.dtype == object or inferred in ("complex", "string"):
        return np.array([_number(cell) for cell in column.tolist()], dtype=float)
    return pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)


def _number(cell: Any) -> float:
    try:
        return np.nan if isinstance(cell, str) and "_" in cell else float(cell)
    except (TypeError, ValueError, OverflowError):
        return np.nan


def _level_text(level: Any) -> str:
    """Spell a level the same whether it came as 2, 2.0 or "2", and as a date or its midnight."""
    if isinstance(level, datetime.datetime):
        return str(level).removesuffix(" 00:00:00")
    if isinstance(level, numbers.Real) and not isinstance(level, bool) and float(level) % 1 == 0:
        return str(int(level))  # type: ignore[call-overload]
    return str(level)


def _level_order(level: str) -> tuple[bool, float, str]:
    value = _number(level)
    return (True, 0.0, level) if np.isnan(value) else (False, value, level)
