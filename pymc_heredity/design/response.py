"""The response's family, and what each family asks of the response."""

from dataclasses import dataclass

import numpy as np

from pymc_heredity.design.encoding import read_numbers
from pymc_heredity.design.expressions import Variable
from pymc_heredity.design.table import Table
from pymc_heredity.errors import HeredityError, check_choice, listing

# The first link is the default. The names are Bambi's.
LINKS = {
    "gaussian": ("identity",),
    "bernoulli": ("logit", "probit"),
    "binomial": ("logit",),
    "poisson": ("log",),
    "negativebinomial": ("log",),
}
_RARE_SHARE = 0.02
_RARE_COUNT = 5


@dataclass(frozen=True)
class Family:
    """A family and link. For a Bernoulli response, `levels` are the non-event and the event."""

    name: str = "gaussian"
    link: str = "identity"
    levels: tuple[str, ...] = ()

    @classmethod
    def checked(cls, family: object, link: object) -> "Family":
        """Validate a user's arguments."""
        name = check_choice("family", family, list(LINKS))
        link = LINKS[name][0] if link is None else link
        return cls(name, check_choice(f"For family={name!r}, link", link, LINKS[name]))

    def check_options(self, *, weighted: bool, counted: bool, grouped: bool) -> None:
        """Refuse weights, trials or group-level terms that this family cannot use."""
        if counted != (self.name == "binomial"):
            raise HeredityError('trials= and family="binomial" go together.')
        if weighted and not self.is_gaussian:
            raise HeredityError(
                "Precision weights are for a Gaussian response. Use offset= for exposures, or "
                'family="binomial" with trials= for repeated rows.'
            )
        if grouped and not self.is_gaussian:
            raise HeredityError(
                "Group-level terms are for a Gaussian response. For other families, write a PyMC "
                "model with ph.Heredity."
            )

    @property
    def is_gaussian(self) -> bool:
        """Whether this is the Gaussian family."""
        return self.name == "gaussian"

    @property
    def is_proportion(self) -> bool:
        """Whether the mean is a probability."""
        return self.name in ("bernoulli", "binomial")

    def mean_label(self, response: str) -> str:
        """Name the mean of the response."""
        if self.name == "bernoulli":
            return f"P({response} = {self.levels[1]})"
        return f"P({response})" if self.is_proportion else f"Mean of {response}"

    def linear_label(self, response: str) -> str:
        """Name the linear predictor."""
        if self.is_gaussian:
            return response
        mean = self.mean_label(response) if self.is_proportion else f"mean of {response}"
        return f"{self.link}({mean})"


def read_response(
    family: Family, variable: Variable, table: Table
) -> tuple[np.ndarray, list[str] | None]:
    """Read the response as numbers or, if Bernoulli, as level numbers with their levels."""
    if family.name == "bernoulli":
        if variable.computed:
            return Table({"y": read_numbers(variable, table)}).factor("y")
        return table.factor(variable.name)
    values = read_numbers(variable, table)
    if not family.is_gaussian:
        check_counts(f"The {family.name} response {variable.name}", values, table)
    return values, None


def check_counts(what: str, values: np.ndarray, table: Table) -> None:
    """Refuse values that are not counts."""
    table.refuse_rows(values < 0, f"{what} must be a count, but is negative")
    table.refuse_rows(values % 1 > 0, f"{what} must be a count, but is fractional")


def check_two_classes(name: str, levels: tuple[str, ...]) -> None:
    """Refuse a Bernoulli response that has not two classes."""
    if len(levels) != 2:
        found = "one class" if len(levels) == 1 else f"{len(levels):,} classes"
        raise HeredityError(
            f"A Bernoulli response needs two classes, but {name} has {found}: "
            f"{listing(map(repr, levels), 5)}."
        )


def rarity_notices(family: Family, name: str, y: np.ndarray, trials: np.ndarray) -> list[str]:
    """Say so if one outcome is so rare that the data hold little information."""
    total = trials.sum()
    rarer = min(y.sum(), total - y.sum()) if family.is_proportion else y.sum()
    if family.is_gaussian or rarer >= max(_RARE_COUNT, min(_RARE_SHARE * total, 50)):
        return []
    return [
        f"{name} has only {rarer:,.0f} of its rarer outcome in {total:,.0f}. That is little "
        "information, so the findings lean on the priors."
    ]
