"""The 162 scenarios of the paper's section 5, and the run of one."""

import itertools
from typing import NamedTuple

import pandas as pd
from common import PRIORS, factors, judge, simulate, walk

ITERATIONS = 10_000
SIZES = (130, 260, 1040)
SNRS = (0.25, 1, 4)
# Each order's coefficients over those of the order below.
ALLOCATIONS = {"equal": 1, "falling": 0.5, "rising": 2}

_LARGEST = {"x1", "x2", "x5", "x1^2", "x2^2", "x1:x2", "x2:x5", "x1^3", "x2^2:x5"}
# By the heredity that the true model obeys.
TRUTHS = {
    "strong": _LARGEST,
    "weak": _LARGEST - {"x1:x2", "x2:x5"},
    "none": _LARGEST - {"x1^2", "x2:x5"},
}
# What a truth lacks of the smallest model that has it and obeys the space's heredity.
_LACKING = {
    ("weak", "strong"): {"x2:x5"},
    ("none", "strong"): {"x1^2", "x2:x5"},
    ("none", "weak"): {"x1^2"},
}


class Scenario(NamedTuple):
    """One cell of the study. Both heredities see the same data sets."""

    n: int
    snr: float
    allocation: str
    truth: str
    heredity: str

    @property
    def target(self) -> set[str]:
        """The model on which the posterior should settle."""
        return TRUTHS[self.truth] | _LACKING.get((self.truth, self.heredity), set())

    def data(self, repeat: int) -> pd.DataFrame:
        """Simulate one data set."""
        ratio = ALLOCATIONS[self.allocation]
        coefficients = {term: ratio ** len(factors(term)) for term in sorted(TRUTHS[self.truth])}
        seed = [5, SCENARIOS.index(self._replace(heredity="strong")), repeat]
        return simulate(coefficients, self.n, seed, self.snr)


SCENARIOS = [
    Scenario(*cell)
    for cell in itertools.product(SIZES, SNRS, ALLOCATIONS, TRUTHS, ("strong", "weak"))
]


def run(scenario: Scenario, jumps: str, repeats: int) -> pd.DataFrame:
    """Walk under HIP(1, 1) on each data set, and judge the scored models under every prior."""
    options = {"degree": 4, "heredity": scenario.heredity, "prior": PRIORS["HIP(1,1)"]}
    found = {}
    for repeat in range(repeats):
        # Renormalisation uses the scored models and not the draws, so few are kept.
        idata = walk(scenario.data(repeat), jumps, 10, ITERATIONS // 10, repeat, **options)
        found[repeat] = judge(idata, scenario.target)
    table = pd.concat(found, names=["repeat"]).reset_index()
    return table.assign(jumps=jumps, **scenario._asdict())
