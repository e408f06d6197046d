"""Jumps per second on the 44-term ozone problem, with the default mixture."""

import statistics
import time

import pymc_heredity as ph


def rate(prior: object, thin: int, cores: int, seed: int) -> float:
    """Time a whole call of `fit`, including its set-up and the building of its result."""
    options = {"degree": 2, "chains": 2, "tune": 0, "thin": thin, "progressbar": False}
    data, start = ph.datasets.ozone(), time.perf_counter()
    idata = ph.fit("ozone ~ .", data, prior=prior, cores=cores, random_seed=seed, **options)
    return int(idata.sample_stats["jumps"].sum()) / (time.perf_counter() - start)


if __name__ == "__main__":
    rate(ph.HOP(), 500, 1, 0)  # Compile.
    for prior, thin in [(ph.HOP(), 5000), (ph.HOP(1, 1), 2000), (ph.EPP(), 300)]:
        pairs = [[rate(prior, thin, cores, seed) for cores in (1, 2)] for seed in range(3)]
        one = statistics.median(pair[0] for pair in pairs)
        gain = statistics.median(pair[1] / pair[0] for pair in pairs)
        print(f"{prior!s:10} {one:12,.0f} jumps a second on one core, {gain:.2f} times that on two")
