"""Jumps per second on the 44-term ozone problem: default mixture, one core, fresh memo."""

import statistics
import time

import pymc_heredity as ph

JUMPS = 2_000_000


def rate(prior: object, seed: int) -> float:
    """Time a whole call of `fit`, including its set-up and the building of its result."""
    options = {"degree": 2, "chains": 1, "cores": 1, "tune": 0, "progressbar": False}
    data, start = ph.datasets.ozone(), time.perf_counter()
    idata = ph.fit("ozone ~ .", data, prior=prior, thin=JUMPS // 1000, random_seed=seed, **options)
    return int(idata.sample_stats["jumps"].sum()) / (time.perf_counter() - start)


if __name__ == "__main__":
    rate(ph.HOP(), 0)  # Compile.
    for prior in (ph.HOP(), ph.HOP(1, 1), ph.EPP()):
        rates = [rate(prior, seed) for seed in range(3)]
        print(f"{prior!s:10} {statistics.median(rates):12,.0f} jumps a second (median of 3)")
