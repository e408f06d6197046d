"""Tables that are read a part at a time: Parquet files and Dask DataFrames."""

import os
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, Protocol

import pandas as pd

from pymc_heredity.errors import HeredityError, listing

_BATCH_ROWS = 1 << 17


class Source(Protocol):
    """A table in parts, whose index counts rows through the whole."""

    n_rows: int

    def load(self) -> pd.DataFrame:
        """Read all of it."""

    def head(self) -> pd.DataFrame:
        """Read its first part."""

    def map(self, function: Callable[[pd.DataFrame], Any], columns: Sequence[str]) -> Iterator[Any]:
        """Apply a function to some columns of each part, in order."""


def source_of(data: Any, cores: int, client: Any) -> Source | None:
    """Give a source for a path or a Dask DataFrame, and None for a table in memory."""
    if isinstance(data, str | os.PathLike):
        path = Path(data).expanduser()
        return _Parquet(path, cores) if path.is_dir() or _is_parquet(path) else _File(path)
    return _Dask(data, client) if _is_dask(data) else None


def active_client(data: Any) -> Any:
    """Give the Dask client that would compute a Dask DataFrame, if there is one."""
    if not _is_dask(data) or "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].default_client()
    except ValueError:
        return None


def _is_dask(data: Any) -> bool:
    return hasattr(type(data), "to_delayed") and hasattr(type(data), "columns")


def _is_parquet(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(4) == b"PAR1"
    except OSError:
        return False


class _File:
    """Any other file, which is one part."""

    n_rows = 0

    def __init__(self, path: Path) -> None:
        self._path = path

    def load(self) -> pd.DataFrame:
        from pymc_heredity.reading import read_table

        return read_table(self._path)

    head = load

    def map(self, function: Callable[[pd.DataFrame], Any], columns: Sequence[str]) -> Iterator[Any]:
        yield function(self.load()[list(columns)])


class _Parquet(_File):
    def __init__(self, path: Path, cores: int) -> None:
        import pyarrow as pa
        import pyarrow.dataset as ds

        super().__init__(path)
        self._cores = cores
        try:
            self._dataset = ds.dataset(path, format="parquet", partitioning="hive")
            self.n_rows = self._dataset.count_rows()
        except (pa.ArrowException, OSError) as error:
            raise HeredityError(f"Cannot read {path} as Parquet: {error}") from None
        self._check_columns_agree()

    def _check_columns_agree(self) -> None:
        files = list(self._dataset.get_fragments())
        for file in files[1:]:
            if odd := set(file.physical_schema.names) ^ set(files[0].physical_schema.names):
                raise HeredityError(
                    f"{files[0].path} and {file.path} must have the same columns, but only one "
                    f"has {listing(sorted(odd))}."
                )

    def load(self) -> pd.DataFrame:
        from pymc_heredity.reading.parquet import as_frame

        return as_frame(self._dataset.to_table()) if self._path.is_dir() else super().load()

    def head(self) -> pd.DataFrame:  # type: ignore[override]
        return next(self._parts(None))

    def map(self, function: Callable[[pd.DataFrame], Any], columns: Sequence[str]) -> Iterator[Any]:
        running: deque[Future[Any]] = deque()
        with ThreadPoolExecutor(self._cores) as pool:
            for part in self._parts(columns):
                running.append(pool.submit(function, part))
                if len(running) > self._cores:
                    yield running.popleft().result()
            yield from (future.result() for future in running)

    def _parts(self, columns: Sequence[str] | None) -> Iterator[pd.DataFrame]:
        """Read batches, holding little of even a huge row group."""
        import pyarrow as pa
        import pyarrow.dataset as ds
        import pyarrow.parquet as pq

        from pymc_heredity.reading.layout import tidy_name
        from pymc_heredity.reading.parquet import as_frame

        start = 0
        names = [n for n in self._dataset.schema.names if not columns or tidy_name(n) in columns]
        for fragment in self._dataset.get_fragments():
            keys = ds.get_partition_keys(fragment.partition_expression)
            stored = [name for name in names if name not in keys]
            with pq.ParquetFile(fragment.path, buffer_size=1 << 20, pre_buffer=False) as file:
                for batch in file.iter_batches(_BATCH_ROWS, columns=stored, use_threads=False):
                    table = pa.Table.from_batches([batch])
                    for name, key in keys.items():
                        value = pa.scalar(key, self._dataset.schema.field(name).type)
                        table = table.append_column(name, pa.repeat(value, len(batch)))
                    part = as_frame(table)
                    yield part.set_axis(pd.RangeIndex(start, start := start + len(part)))


class _Dask:
    def __init__(self, frame: Any, client: Any) -> None:
        self._frame, self._client = frame, client
        self._lengths = list(frame.map_partitions(len).compute(scheduler=client))
        self.n_rows = sum(self._lengths)

    def load(self) -> pd.DataFrame:
        return self._frame.compute(scheduler=self._client)

    def head(self) -> pd.DataFrame:
        first = next(i for i, length in enumerate(self._lengths) if length)
        return self._frame.partitions[first].compute(scheduler=self._client)[:_BATCH_ROWS]

    def map(self, function: Callable[[pd.DataFrame], Any], columns: Sequence[str]) -> Iterator[Any]:
        import dask

        tasks, start = [], 0
        for part, length in zip(
            self._frame[list(columns)].to_delayed(), self._lengths, strict=True
        ):
            if length:
                tasks.append(dask.delayed(_on_part)(function, part, start))
            start += length
        return iter(dask.compute(*tasks, scheduler=self._client))


def _on_part(function: Callable[[pd.DataFrame], Any], part: pd.DataFrame, start: int) -> Any:
    return function(part.set_axis(pd.RangeIndex(start, start + len(part))))
