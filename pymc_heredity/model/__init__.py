"""PyMC distributions and step methods."""

# Importing any part must register the step, or PyMC would hand the indicator to Metropolis.
from pymc_heredity.model import steps  # noqa: F401
