"""How a chain moves: the user's choices, checked."""

from collections.abc import Mapping
from dataclasses import dataclass

from pymc_heredity.errors import HeredityError, check_choice, check_count, check_number
from pymc_heredity.search.walk.jumps import JUMPS

DEFAULT_JUMPS = {"local": 0.45, "intermediate": 0.3, "global": 0.05, "ancestry": 0.15, "swap": 0.05}
"""The frequencies where there is no surrogate."""

SURROGATE_JUMPS = {
    "local": 0.015,
    "intermediate": 0.005,
    "global": 0.01,
    "ancestry": 0.03,
    "swap": 0.02,
    "scan": 0.12,
    "table": 0.8,
}


def frequencies_of(jumps: object) -> tuple[float, ...]:
    """Check a mapping of the kinds of jump, and give the share of each."""
    if not isinstance(jumps, Mapping):
        raise HeredityError(f"jumps must be a mapping such as {DEFAULT_JUMPS}, not {jumps!r}.")
    for name in jumps:
        check_choice("A key of jumps", name, JUMPS)
    shares = [check_number(f"jumps[{n!r}]", jumps.get(n, 0), closed=True) for n in JUMPS]
    if sum(shares) == 0:
        raise HeredityError("jumps must give at least one kind a positive frequency.")
    return tuple(share / sum(shares) for share in shares)


@dataclass(frozen=True)
class Settings:
    """How a chain moves. A `thin` of None is chosen in tuning, `frequencies` by the likelihood."""

    frequencies: tuple[float, ...] | None
    posterior_weight: float
    thin: int | None

    @classmethod
    def checked(cls, jumps: object, posterior_weight: object, thin: object) -> "Settings":
        """Validate a user's arguments."""
        automatic = isinstance(thin, str) and thin == "auto"
        return cls(
            None if jumps is None else frequencies_of(jumps),
            check_number("posterior_weight", posterior_weight, 0, 1, closed=True),
            None if automatic else check_count('thin, unless "auto",', thin),
        )


DEFAULT_SETTINGS = Settings.checked(None, 0.5, "auto")
