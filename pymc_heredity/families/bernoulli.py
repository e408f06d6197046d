"""Any two values, of which the later is the event."""

from dataclasses import replace
from typing import Self

import numpy as np
from scipy import special

from pymc_heredity.errors import HeredityError, listing
from pymc_heredity.families.binomial import Binomial


class Bernoulli(Binomial):
    """One trial a row. `levels` are the non-event and the event."""

    name = "bernoulli"
    links = ("logit", "probit")
    is_categorical = True
    takes_trials = False
    if_binary = overdispersion_remedy = ""

    @property
    def is_latent_normal(self) -> bool:
        return self.link == "probit"

    def with_levels(self, response: str, levels: tuple[str, ...]) -> Self:
        if len(levels) != 2:
            found = "one class" if len(levels) == 1 else f"{len(levels):,} classes"
            raise HeredityError(
                f"A Bernoulli response needs two classes, but {response} has {found}: "
                f"{listing(map(repr, levels), 5)}."
            )
        return replace(self, levels=levels)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return special.ndtr(eta) if self.is_latent_normal else special.expit(eta)


FAMILY = Bernoulli
