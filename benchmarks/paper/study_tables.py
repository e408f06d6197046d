"""The summaries of the study."""

import numpy as np
import pandas as pd
from common import PRIORS, show

_MEASURES = ["true_positives", "false_positives", "probability", "rank"]
# Those that the paper discusses, as n, SNR, allocation and truth.
_DISCUSSED = [
    (130, 0.25, "equal", "strong"),
    (1040, 0.25, "equal", "strong"),
    (1040, 4, "equal", "strong"),
    (260, 1, "equal", "weak"),
    (260, 1, "falling", "weak"),
    (260, 1, "rising", "weak"),
]


def show_tables(results: pd.DataFrame) -> None:
    """Print how often the target was missed, and how each prior did."""
    results = results.assign(
        prior=pd.Categorical(results["prior"], list(PRIORS)),
        missed=results["rank"].isna(),
        exact=results["rank"] == 1,
        rank=results["rank"].fillna(np.inf),
    )
    walks = results[results["prior"] == "HIP(1,1)"]
    missed = walks.pivot_table("missed", ["n", "snr"], ["heredity", "jumps"], margins=True)
    show("Share of walks whose table lacks the target", missed)

    jumps = results["jumps"].iloc[0]
    results = results[results["jumps"] == jumps]
    for name, rows in [
        ("all scenarios", results),
        ("n x SNR < 200", results.query("n * snr < 200")),
    ]:
        means = ["exact", *_MEASURES[:3]]
        if len(rows):
            table = rows.groupby(["heredity", "prior"], observed=True)[means].mean()
            show(f"Means over {name}, {jumps} jumps", table, 4)
    by_truth = results.pivot_table("exact", "prior", ["truth", "heredity"], observed=True)
    show("Share of best models that are the target, by the truth's heredity", by_truth)
    for cell, rows in results.groupby(["n", "snr", "allocation", "truth"]):
        if cell in _DISCUSSED:
            table = rows.groupby(["heredity", "prior"], observed=True)[_MEASURES].median()
            show("Medians for n = {}, SNR = {}, {} signal, {} truth".format(*cell), table, 4)
