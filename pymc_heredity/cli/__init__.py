"""The command line. Nothing heavy is imported until a command runs."""

from pymc_heredity.cli.entry import main

__all__ = ["main"]
