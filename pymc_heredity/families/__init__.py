"""What a likelihood is, one file each. Nothing here knows of designs or chains."""

from collections.abc import Callable
from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pymc_heredity.families.family import Family

# Each is a module here, whose FAMILY is its class. The first is the default; the names are Bambi's.
FAMILIES = (
    *("gaussian", "bernoulli", "binomial", "poisson", "negativebinomial", "gamma", "t"),
    *("cumulative", "lognormal"),
)


def family_of(name: object, link: object = None, is_binary: Callable[[], bool] = bool) -> "Family":
    """Give the family that a user's arguments name, for a response that may have two classes."""
    # Imported here so that the command line can list the families before NumPy loads.
    from pymc_heredity.errors import check_choice

    kind = import_module(f"{__name__}.{check_choice('family', name, FAMILIES)}").FAMILY
    if kind.if_binary and is_binary():
        return family_of(kind.if_binary, link)
    link = kind.links[0] if link is None else link
    return kind(check_choice(f"For family={name!r}, link", link, kind.links))


def heavy_tailed(dof: float) -> "Family":
    """Give the family of a numeric response whose noise is a t with these degrees of freedom."""
    from pymc_heredity.families.t import StudentT

    return StudentT(StudentT.links[0], dof=dof)
