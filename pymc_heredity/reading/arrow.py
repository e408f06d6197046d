"""From Arrow to pandas, without losing an order of levels or the last digits of a code."""

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

# Who writes a dictionary in the order of a factor's levels. Others write them as they first occur.
_FACTOR_WRITERS = {b"pandas", b"r"}


def to_pandas(table: pa.Table) -> pd.DataFrame:
    """Convert a table. An index that pandas saved becomes a column if it has a name."""
    table = table.select(
        [j for j, name in enumerate(table.column_names) if not name.startswith("__index_level_")]
    )
    frame = table.to_pandas(ignore_metadata=True, date_as_object=False)
    has_factors = not _FACTOR_WRITERS.isdisjoint(table.schema.metadata or ())
    for j, column in enumerate(table.columns):
        if pa.types.is_dictionary(column.type) and not (column.type.ordered or has_factors):
            levels = frame.iloc[:, j].array
            frame.isetitem(j, levels.reorder_categories(levels.categories.sort_values()))
        elif pa.types.is_decimal(column.type):
            frame.isetitem(j, frame.iloc[:, j].map(float, na_action="ignore").astype(float))
        elif _would_be_rounded(column):
            frame.isetitem(j, pd.array(column.to_pylist(), dtype=object))
    return frame


def _would_be_rounded(column: pa.ChunkedArray) -> bool:
    """Tell whether a gap would turn integers into floats that cannot hold them."""
    if not pa.types.is_integer(column.type) or column.null_count in (0, len(column)):
        return False
    return max(map(abs, pc.min_max(column).as_py().values())) > 2**53
