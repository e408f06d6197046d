"""Open a file and hand it to the reader for what it holds."""

import os
from pathlib import Path

import pandas as pd

from pymc_heredity.errors import HeredityError


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx or Parquet file."""
    suffix, skip = Path(path).suffix.lower(), (header or 1) - 1
    try:
        if suffix == ".parquet":
            return pd.read_parquet(path)
        if suffix == ".xlsx":
            return pd.read_excel(path, sheet_name=sheet or 0, skiprows=skip)
        return pd.read_csv(
            path,
            sep=sep or ("\t" if suffix == ".tsv" else ","),
            encoding=encoding,
            decimal=decimal or ".",
            skiprows=skip,
            float_precision="round_trip",
        )
    except (OSError, ValueError) as error:
        raise HeredityError(f"Cannot read {path}: {error}") from error
