"""``python -m pymc_heredity``: the same as the command ``pymc-heredity``."""

import sys

from pymc_heredity.cli import main

if __name__ == "__main__":
    sys.exit(main())
