"""From a formula and a table to columns and their sufficient statistics."""
