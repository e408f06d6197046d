"""Jumps per second on the 44-term ozone problem, with a given `thin` and in a default fit."""

import statistics
import time
import warnings

import pymc_heredity as ph
from pymc_heredity.search.walk.settings import SURROGATE_JUMPS


def rate(seed: int, cores: int, **options: object) -> float:
    """Time a whole call of `fit`, including its set-up and the building of its result."""
    options |= {"degree": 2, "chains": 2, "tune": 20, "progressbar": False}
    data, start = ph.datasets.ozone(), time.perf_counter()
    idata = ph.fit("ozone ~ .", data, cores=cores, random_seed=seed, **options)
    return int(idata.sample_stats["jumps"].sum()) / (time.perf_counter() - start)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rate(0, 1, thin=10)  # Compile.
    for label, jumps in [("Five kinds", None), ("Seven kinds", SURROGATE_JUMPS)]:
        for prior, thin in [(ph.HOP(), 3000), (ph.EPP(), 300)]:
            options = {"prior": prior, "thin": 500 if jumps else thin, "jumps": jumps}
            pairs = [[rate(seed, cores, **options) for cores in (1, 2)] for seed in range(3)]
            one = statistics.median(pair[0] for pair in pairs)
            gain = statistics.median(pair[1] / pair[0] for pair in pairs)
            print(
                f"{label}, {prior}: {one:,.0f} a second on one core, {gain:.2f} times that on two"
            )
