"""Analyse published experiments from CSV files, which are not distributed with the package."""

import argparse
import warnings
from pathlib import Path

import pymc_heredity as ph

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--formula", default="y ~ .")
    parser.add_argument("--runs", type=int, help="use only the first of them")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ph.HeredityWarning)
    for path in arguments.files:
        data = ph.read_table(path)[: arguments.runs]
        idata = ph.fit(arguments.formula, data, experiment=True, random_seed=1, progressbar=False)
        found = ph.summary(idata)
        terms = found.terms.probability.sort_values(ascending=False)
        print(path.stem, terms[terms > 0.25].round(2).to_dict())
        print("  best:", found.models.terms[0], round(found.models.probability[0], 2))
        if found.undecided is not None:
            print(
                f"  {found.undecided.title}:", found.undecided.rivals.round(2).to_numpy().tolist()
            )
        if found.discounted is not None:
            print("  faulty:", found.discounted.index.tolist())
