"""Data that have yet to be read: a file, or Parquet or a Dask DataFrame a part at a time."""

import os
import sys
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import pandas as pd
import pyarrow as pa

from pymc_heredity.errors import HeredityError, listing

_BATCH_ROWS = 1 << 17


class File(NamedTuple):
    """A file that is read whole, with these options of `read_table`."""

    path: str
    options: Mapping[str, Any] = {}

    def read(self) -> tuple[pd.DataFrame, list[str]]:
        """Give the table, and the reader's notices."""
        # The readers are slow to import.
        from pymc_heredity.reading.files import read_with_notices

        return read_with_notices(self.path, **self.options)


class Parts(Protocol):
    """A table in parts, whose index counts rows through the whole."""

    names: list[str]
    n_rows: int

    def load(self) -> pd.DataFrame:
        """Read all of it."""

    def map(self, function: Callable[[pd.DataFrame], Any], columns: Sequence[str]) -> Iterator[Any]:
        """Apply a function to some columns of each part, in order."""


def source_of(data: Any, cores: int, client: Any) -> File | Parts | None:
    """Give a source for a path or a Dask DataFrame, and None for a table in memory."""
    if isinstance(data, File):
        return data
    if isinstance(data, str | os.PathLike):
        path = Path(data).expanduser()
        return _Parquet(path, cores) if path.is_dir() or _is_parquet(path) else File(str(path))
    return _Dask(data, client) if _is_dask(data) else None


def active_client(data: Any) -> Any:
    """Give the Dask client that would compute a Dask DataFrame, if there is one."""
    if not _is_dask(data) or "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].default_client()
    except ValueError:
        return None


def stacked(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Join parts, keeping what pandas would lose of a column whose type differs among them."""
    parts = [part for part in parts if len(part)] or parts[:1]
    first, *rest = (part.dtypes.to_dict() for part in parts)
    mixed = {name for types in rest for name in first if types.get(name) != first[name]}
    joint = {name: _joint_type([part[name] for part in parts if name in part]) for name in mixed}
    return pd.concat(
        part.astype({name: joint[name] for name in part if joint.get(name) is not None})
        for part in parts
    )


def _joint_type(pieces: Sequence[pd.Series]) -> Any:
    """Choose a type for the pieces of a column, or None to let pandas choose."""
    if factors := [x.cat.categories for x in pieces if isinstance(x.dtype, pd.CategoricalDtype)]:
        levels = dict.fromkeys(y for x in pieces for y in x.astype("category").cat.categories)
        fullest = max(factors, key=len)
        # The order picks the reference level and the event, so it must not follow the rows'.
        is_whole = len(fullest) == len(levels)
        return pd.CategoricalDtype(fullest if is_whole else pd.Categorical([*levels]).categories)
    filled = [x for x in pieces if x.notna().any()]
    # Floats would merge long codes, and wider floats would spell a level differently.
    if any(x.dtype.kind in "iu" and max(x.max(), -int(x.min())) > 2**53 for x in filled):
        return object
    return "float32" if filled and all(x.dtype == "float32" for x in filled) else None


def _is_dask(data: Any) -> bool:
    # A Dask Series has columns too.
    return all(hasattr(type(data), name) for name in ("to_delayed", "columns")) and data.ndim == 2


def _is_parquet(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(4) == b"PAR1"
    except OSError:
        return False


class _Parquet:
    def __init__(self, path: Path, cores: int) -> None:
        import pyarrow.dataset as ds

        from pymc_heredity.reading.parquet import as_frame

        self._path, self._cores = path, cores
        with _explained(path):
            self._dataset = ds.dataset(path, format="parquet", partitioning="hive")
            self.n_rows = self._dataset.count_rows()
        self._check_columns_agree()
        self.names = list(as_frame(self._dataset.schema.empty_table()).columns)

    def _check_columns_agree(self) -> None:
        files = list(self._dataset.get_fragments())
        for file in files[1:]:
            if odd := set(file.physical_schema.names) ^ set(files[0].physical_schema.names):
                raise HeredityError(
                    f"{files[0].path} and {file.path} must have the same columns, but only one "
                    f"has {listing(sorted(odd))}."
                )

    def load(self) -> pd.DataFrame:
        if not self._path.is_dir():
            return File(str(self._path)).read()[0]
        # Arrow would cast every file to the types of the first, rounding or failing.
        return stacked(list(self._parts(self.names)) or [pd.DataFrame()])

    def map(self, function: Callable[[pd.DataFrame], Any], columns: Sequence[str]) -> Iterator[Any]:
        running: deque[Future[Any]] = deque()
        with ThreadPoolExecutor(self._cores) as pool:
            for part in self._parts(columns):
                running.append(pool.submit(function, part))
                if len(running) > self._cores:
                    yield running.popleft().result()
            yield from (future.result() for future in running)

    def _parts(self, columns: Sequence[str]) -> Iterator[pd.DataFrame]:
        """Read batches, holding little of even a huge row group."""
        import pyarrow.dataset as ds
        import pyarrow.parquet as pq

        from pymc_heredity.reading.layout import tidy_name
        from pymc_heredity.reading.parquet import as_frame

        start = 0
        names = [name for name in self._dataset.schema.names if tidy_name(name) in columns]
        for fragment in self._dataset.get_fragments():
            keys = ds.get_partition_keys(fragment.partition_expression)
            stored = [name for name in names if name not in keys]
            with (
                _explained(fragment.path),
                pq.ParquetFile(fragment.path, buffer_size=1 << 20, pre_buffer=False) as file,
            ):
                for batch in file.iter_batches(_BATCH_ROWS, columns=stored, use_threads=False):
                    table = pa.Table.from_batches([batch])
                    for name, key in keys.items():
                        value = pa.scalar(key, self._dataset.schema.field(name).type)
                        table = table.append_column(name, pa.repeat(value, len(batch)))
                    part = as_frame(table)
                    yield part.set_axis(pd.RangeIndex(start, start := start + len(part)))


@contextmanager
def _explained(path: object) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        raise HeredityError(f"Cannot read {path} as Parquet: {error}") from None


class _Dask:
    def __init__(self, frame: Any, client: Any) -> None:
        self._frame, self._client = frame, client
        self._measured: dict[frozenset[str], list[tuple[Any, int]]] = {}
        self.names = [str(name) for name in frame.columns]
        self.n_rows = sum(length for _, length in self._parts(self.names))

    def load(self) -> pd.DataFrame:
        import dask

        # Dask's own join orders categories as the partitions meet them, or fails if they differ.
        parts = [part for part, _ in self._parts(self.names)]
        return stacked(dask.compute(*parts, scheduler=self._client))

    def map(self, function: Callable[[pd.DataFrame], Any], columns: Sequence[str]) -> Iterator[Any]:
        import dask

        parts = self._parts(columns)
        starts = accumulate((length for _, length in parts), initial=0)
        tasks = [
            dask.delayed(_on_part)(function, part, start)
            for (part, length), start in zip(parts, starts, strict=False)
            if length
        ]
        return iter(dask.compute(*tasks, scheduler=self._client))

    def _parts(self, columns: Sequence[str]) -> list[tuple[Any, int]]:
        """Give each delayed part and its length. For fewer columns, Dask merges partitions."""
        import dask

        if (key := frozenset(columns)) not in self._measured:
            parts = self._frame[[x for x in self._frame.columns if str(x) in key]].to_delayed()
            lengths = dask.compute(*map(dask.delayed(len), parts), scheduler=self._client)
            self._measured[key] = list(zip(parts, lengths, strict=True))
        return self._measured[key]


def _on_part(function: Callable[[pd.DataFrame], Any], part: pd.DataFrame, start: int) -> Any:
    return function(part.set_axis(pd.RangeIndex(start, start + len(part))))
