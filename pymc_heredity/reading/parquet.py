"""Read a Parquet file, whose columns already have names and types."""

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from pymc_heredity.errors import HeredityError
from pymc_heredity.reading.arrow import to_pandas
from pymc_heredity.reading.grid import tidy
from pymc_heredity.reading.layout import refuse_repeats, tidy_name


def read_parquet(raw: bytes) -> pd.DataFrame:
    """Read the columns as stored."""
    try:
        # Unless asked, pyarrow ignores checksums and gives the damaged numbers.
        file = pq.ParquetFile(pa.BufferReader(raw), page_checksum_verification=True)
        frame = as_frame(file.read())
    except HeredityError:
        raise
    except (pa.ArrowException, OSError, ValueError) as error:
        raise HeredityError(f"It is a damaged Parquet file ({error}). Export it again.") from error
    if len(frame) == 0:
        raise HeredityError("It has no rows of data.")
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="row"))


def as_frame(table: pa.Table) -> pd.DataFrame:
    """Convert a table or a batch of it, spelling names and text as in any other file."""
    names = [tidy_name(name) for name in table.column_names]
    refuse_repeats(names, "The file")
    frame = to_pandas(table).rename(columns=tidy_name)
    for name, kind in zip(names, table.schema.types, strict=True):
        if name in frame and (pa.types.is_string(kind) or pa.types.is_large_string(kind)):
            spelling = {text: tidy(text).strip() or None for text in frame[name].dropna().unique()}
            frame[name] = frame[name].map(spelling)
    return frame
