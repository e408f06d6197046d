"""Bayesian selection of main effects, powers and interactions under heredity.

The public API is listed in ``__init__.pyi``; the submodules are private. Names load on first use,
so that importing the package does not import PyMC or Numba.
"""

import lazy_loader

from pymc_heredity._version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
