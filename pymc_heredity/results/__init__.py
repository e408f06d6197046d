"""Building the result, and reading it."""
