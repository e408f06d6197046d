"""What a likelihood gives to a chain."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from pymc_heredity.search.scorers.logp import Logp
from pymc_heredity.search.scorers.surrogate import Surrogate
from pymc_heredity.search.walk.screening import ProposalWeights
from pymc_heredity.search.walk.settings import DEFAULT_JUMPS


class Nuisance(NamedTuple):
    """When a chain updates the other unknowns on which scores depend, and what it records of them.

    An update comes after every `period` jumps, and between draws: `before` a draw's jumps, or after
    them if it also draws what is recorded. The record has `size` values.
    """

    period: int = 0
    size: int = 0
    before: bool = False


class Scoring(NamedTuple):
    """A scorer for one chain, and how to use it. Any `logp` is added to its scores.

    The memo's size affects the chain's speed, and its path only through rounding. `jumps` are
    the default frequencies, and `jumps_given_thin` those where the user counts the jumps. One of
    the surrogate's updates costs `update_cost` of a scoring, and a scan makes up to `passes`.
    Without `conditioning`, draws lack their conditional probabilities.
    """

    scorer: Any
    weights: ProposalWeights
    early_rejection: bool = True
    nuisance: Nuisance = Nuisance()
    logp: Logp | None = None
    memo_edges: int = 1 << 21
    surrogate: Surrogate | None = None
    update_cost: float = 1.0
    passes: int = 4
    jumps: Mapping[str, float] = DEFAULT_JUMPS
    jumps_given_thin: Mapping[str, float] = DEFAULT_JUMPS
    conditioning: bool = True
