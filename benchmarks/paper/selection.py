"""Section 3.3: how well each prior finds the true model among 38,619, all of them scored."""

import pandas as pd
from common import PRIORS, SMALL_TRUTH, judge, new_parser, show, simulate

import pymc_heredity as ph

SIZES = (30, 50, 100, 200, 500)


def main() -> None:
    """Print the mean of each measure by prior and sample size."""
    repeats = 2 if new_parser(__doc__).parse_args().quick else 200
    options = {"degree": 2, "method": "exact", "chains": 1, "draws": 10, "progressbar": False}
    found = {}
    for n in SIZES:
        for repeat in range(repeats):
            data = simulate(SMALL_TRUTH, n, [3, n, repeat])
            idata = ph.fit("y ~ .", data, standardize=False, random_seed=repeat, **options)
            found[n, repeat] = judge(idata, SMALL_TRUTH)
    by_cell = pd.concat(found, names=["n", "repeat"]).groupby(["prior", "n"])
    for measure, means in by_cell.mean().items():
        error = by_cell[measure].sem().max()
        title = f"Mean {measure} over {repeats} data sets; standard errors are at most {error:.3f}"
        show(title, means.unstack().loc[list(PRIORS)])


if __name__ == "__main__":
    main()
