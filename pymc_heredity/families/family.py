"""What the rest of the package may ask of a family. The defaults suit the log link."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy import special

from pymc_heredity.errors import HeredityError
from pymc_heredity.families import FAMILIES

# Keeps a far extrapolation finite.
_LARGEST_LOG = 300.0
_RARE_SHARE = 0.02
_RARE_COUNT = 5


class Pointwise(NamedTuple):
    """What `Family.log_likelihood` reads, and the two derivatives in `eta` that it fills in.

    `distinct` has the different responses and `repeats` their counts. The rest is by row: `eta` is
    the linear predictor with its offset, and `curvature` is minus the second derivative.
    """

    y: np.ndarray
    trials: np.ndarray
    distinct: np.ndarray
    repeats: np.ndarray
    eta: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray


@dataclass(frozen=True)
class Family(ABC):
    """A distribution for the response, with its link and any classes that the data gave it.

    Attributes
    ----------
    name, links
        What `family=` and `link=` take. The first link is the default.
    dispersion : str or None
        The name, in the posterior, of a positive parameter that all rows share.
    is_least_squares : bool
        Whether the response is the linear predictor plus normal noise. Then the QR reduction is
        sufficient, and weights, wide designs and streaming all work.
    has_heavy_tails : bool
        Whether that holds only for a working response, which `fit` finds from the rows.
    is_categorical, is_discrete, takes_trials : bool
        Whether the response is read as classes, is a whole number, and needs `trials=`.
    is_ordered : bool
        Whether its classes are slices of a latent normal variable. `dispersion` then names the
        thresholds, of which the first is zero, as it stands for the intercept.
    takes_censoring : bool
        Whether its `target` is the linear predictor plus normal noise, but may be known only to lie
        beyond a value.
    takes_groups : bool
        Whether group-level terms work. Beyond least squares, `log_likelihood` must be concave in
        `eta`, and is then called for each group's rows without `distinct`, and for no rows with it.
    if_binary : str
        The family that this name means for a response of two classes, if that is another.
    separation, overdispersion_remedy : str
        For notices: what models with no finite estimate do, and what to do about too much spread.
    """

    link: str
    levels: tuple[str, ...] = ()

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]] = ("log",)
    dispersion: ClassVar[str | None] = None
    is_least_squares: ClassVar[bool] = False
    has_heavy_tails: ClassVar[bool] = False
    is_categorical: ClassVar[bool] = False
    is_discrete: ClassVar[bool] = False
    takes_trials: ClassVar[bool] = False
    is_ordered: ClassVar[bool] = False
    takes_censoring: ClassVar[bool] = False
    takes_groups: ClassVar[bool] = False
    if_binary: ClassVar[str] = ""
    separation: ClassVar[str] = "have no finite estimate"
    overdispersion_remedy: ClassVar[str] = ""

    def __post_init__(self) -> None:
        # Inheriting these defaults would give a wrong answer in silence.
        if self.link != "log" and type(self).mean is Family.mean:
            raise NotImplementedError(f"The {self.link} link needs a `mean` of its own.")
        if self.is_discrete and type(self).pseudo_observations is Family.pseudo_observations:
            raise NotImplementedError("A discrete family needs `pseudo_observations`.")

    @property
    def is_latent_normal(self) -> bool:
        """Whether the response tells where the linear predictor plus normal noise lies."""
        return False

    @property
    def is_multiplicative(self) -> bool:
        """Whether the mean grows as the exponential of the linear predictor."""
        return self.link == "log"

    @property
    def has_intervals(self) -> bool:
        """Whether a latent variable's bounds, in units of its noise, have unknowns of their own."""
        return self.is_ordered or self.takes_censoring

    @property
    def scale_name(self) -> str:
        """What the coefficients' scale is called, unless it is the response's."""
        return self.link

    def censored(self, as_times: bool = False) -> "Family":
        """Give this family for a censored response, which the formula may call times."""
        raise HeredityError(
            f'The {self.name} family takes no censored response. Use family="lognormal" for '
            'times, or family="gaussian" with censored(y, status).'
        )

    def check_options(
        self, *, weights: bool = False, trials: bool = False, groups: bool = False
    ) -> None:
        """Refuse weights, trials or group-level terms that this family cannot use."""
        if trials and not self.takes_trials:
            raise HeredityError('With trials=, or a response out of trials, use family="binomial".')
        if self.takes_trials and not trials:
            raise HeredityError(
                "Unless it is 0 or 1, a binomial response needs trials=, the number that each is "
                "out of. That takes the place of R's weights=."
            )
        if weights and not self.is_least_squares:
            raise HeredityError(
                "Precision weights are for a Gaussian response. Use offset= for exposures, or "
                'family="binomial" with trials= for repeated rows.'
            )
        if groups and (self.has_heavy_tails or not self.takes_groups):
            raise HeredityError(
                "Group-level terms are for a Gaussian, binary, count or gamma response. For other "
                "families, write a PyMC model with ph.Coefficients."
            )
        if groups and self.is_latent_normal:
            raise HeredityError('With group-level terms, use link="logit" and not the probit.')

    def faults(self, y: np.ndarray) -> dict[str, np.ndarray]:
        """Mark the rows that the family cannot have, under words such as "is negative"."""
        return {}

    def with_levels(self, response: str, levels: tuple[str, ...]) -> Self:
        """Check and take the classes of a categorical response."""
        return self

    def notices(self, response: str, y: np.ndarray, trials: np.ndarray) -> list[str]:
        """Give anything to tell the user of the response."""
        return []

    def target(self, y: np.ndarray, trials: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """Give the response for least squares, which in other families only guides the jumps."""
        return y

    def start(self, y: np.ndarray, trials: np.ndarray, offset: np.ndarray) -> float:
        """Guess the intercept of the empty model."""
        return np.log(y.sum()) - special.logsumexp(offset)

    @staticmethod
    def log_likelihood(rows: Pointwise, log_dispersion: float) -> float:
        """Sum the log densities, up to a constant, and fill in their derivatives.

        With a dispersion, add the log prior of its log. Numba compiles this, and it may not
        allocate: write loops over `math`. Under separation ``rows.y`` is moved off its bounds to
        fractional values, so write one formula in y, and do not branch on it.
        """
        raise NotImplementedError

    def pseudo_observations(self, y: np.ndarray, trials: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Weigh the rows over which half an observation is spread if a model has no maximum.

        A weight is positive at the response's lower bound, negative at its upper, and otherwise
        zero. Only the ratios matter. `eta` is the base model's linear predictor.
        """
        return np.zeros(len(y))

    def mean(self, eta: np.ndarray) -> np.ndarray:
        """Invert the link. With trials, this is the mean of one."""
        return np.exp(np.minimum(eta, _LARGEST_LOG))

    def expected(self, mean: np.ndarray, others: dict[str, np.ndarray]) -> np.ndarray:
        """Give the response's mean by draw and row, which may need the `others` of each draw."""
        return mean

    @abstractmethod
    def distribution(self, mean: np.ndarray, dispersion: Any, trials: np.ndarray) -> Any:
        """Give the response's SciPy distribution. The arguments broadcast together."""

    @abstractmethod
    def variance(self, mean: np.ndarray, dispersion: Any, trials: np.ndarray) -> np.ndarray | None:
        """Give the variance of y / trials by row, for Pearson residuals, or None for plain ones.

        `dispersion` is the vector of its draws.
        """

    def widening(self, prob: float) -> float:
        """Give, under least squares, the width of the noise's central interval over a normal's."""
        return 1.0

    def response_label(self, response: str) -> str:
        """Name what is predicted."""
        return response

    def mean_label(self, response: str) -> str:
        """Name the mean of the response."""
        return f"Mean of {response}"

    def linear_label(self, response: str) -> str:
        """Name the linear predictor."""
        return f"{self.link}(mean of {response})"

    def describe(self, response: str) -> list[str]:
        """Give the sentences that a summary has on the family."""
        event = f"; the event is {response} = {self.levels[1]}" if self.levels else ""
        return [f"Family {self.name} with the {self.link} link{event}."]

    def arguments(self) -> dict[str, str]:
        """Give the arguments of `fit` that choose this family."""
        return {"family": self.name, "link": self.link}

    def in_place_of(self, other: "Family") -> Self | None:
        """Give this family for a PyMC likelihood's design, if that has it or the default."""
        if other.name not in (self.name, FAMILIES[0]):
            return None
        if other.takes_censoring and not self.takes_censoring:
            raise HeredityError(
                "This likelihood would ignore the design's censoring. Use ph.Collapsed."
            )
        return replace(self, levels=other.levels or ("0", "1")) if self.is_categorical else self


def count_faults(values: np.ndarray) -> dict[str, np.ndarray]:
    """Mark the values that are not counts."""
    return {
        "must be a count, but is negative": values < 0,
        "must be a count, but is fractional": values % 1 > 0,
    }


def rarity_notices(response: str, rarer: float, total: float) -> list[str]:
    """Say so if one outcome is so rare that the data hold little information."""
    if rarer >= max(_RARE_COUNT, min(_RARE_SHARE * total, 50)):
        return []
    return [
        f"{response} has only {rarer:,.0f} of its rarer outcome in {total:,.0f}. That is little "
        "information, so the findings lean on the priors."
    ]
