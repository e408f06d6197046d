"""Building, saving and reading a result. Nothing here runs a chain."""
