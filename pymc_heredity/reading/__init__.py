"""From a file, as someone saved it, to a table."""

from pymc_heredity.reading.files import read_table

__all__ = ["read_table"]
