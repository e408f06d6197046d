"""Section 6: predicting half of the ozone data from the other half, over 50 random splits.

The lasso needs scikit-learn. hierNet runs if R can load it. Each finished split is saved, and a
later run with the same folder carries on from there.
"""

import io
import shutil
import subprocess
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import runner
from common import PRIORS, new_parser, show, walk
from sklearn.linear_model import LassoCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

import pymc_heredity as ph

HEREDITIES = ("strong", "weak")
Row = dict[str, object]

# The table comes on standard input, with the training rows first.
HIERNET_CALL = """
library(hierNet)
arguments <- commandArgs(TRUE); set.seed(as.integer(arguments[2]))
d <- as.matrix(read.csv(file("stdin"))); train <- seq_len(nrow(d) / 2)
x <- d[train, -1]; y <- d[train, 1]
log <- capture.output({
  path <- hierNet.path(x, y, strong = arguments[1] == "strong")
  best <- which(path$lamlist == hierNet.cv(path, x, y, nfolds = 10)$lamhat)
})
pairs <- path$th[, , best] + t(path$th[, , best])
size <- sum(path$bp[, best] != path$bn[, best]) + sum(pairs[upper.tri(pairs, TRUE)] != 0)
cat(size, predict(path, d[-train, -1])[, best], sep = "\\n")
"""


def rmse(test: pd.DataFrame, predicted: np.ndarray) -> float:
    """Give the root mean squared error of predictions."""
    return float(np.sqrt(np.mean((test["ozone"] - predicted) ** 2)))


def renormalized_top_500(train: pd.DataFrame, seed: int, **options: Any) -> float:
    """Give the best 500 models' share of those that 10,000 of the paper's jumps score."""
    idata = walk(train, "paper", 10, 1000, seed, formula="ozone ~ .", standardize=True, **options)
    return ph.top_models(idata, 500, estimator="renormalized")["probability"].sum()


def bayes(train: pd.DataFrame, test: pd.DataFrame, seed: int, names: list[str]) -> Iterator[Row]:
    """Fit under each heredity and prior."""
    sampling = {"chains": 2, "random_seed": seed, "progressbar": False}
    for heredity in HEREDITIES:
        for name in names:
            options = {"degree": 2, "heredity": heredity, "prior": PRIORS[name]}
            with warnings.catch_warnings(record=True, action="always") as caught:
                idata = ph.fit("ozone ~ .", train, **sampling, **options)
            models = ph.top_models(idata, 500)
            errors = {
                using: rmse(test, ph.predict(idata, test, using=using)["mean"])
                for using in ("best", "average")
            }
            yield errors | {
                "method": name,
                "heredity": heredity,
                "size": models["size"][0],
                "probability": models["probability"][0],
                "top_500": models["probability"].sum(),
                "renormalized": renormalized_top_500(train, seed, **options),
                "warned": float(any(x.category is ph.HeredityWarning for x in caught)),
            }


def lasso(train: pd.DataFrame, test: pd.DataFrame) -> Row:
    """Choose the penalty on the 44 standardised columns by ten-fold cross-validation."""
    columns = StandardScaler(), PolynomialFeatures(include_bias=False), StandardScaler()
    model = make_pipeline(*columns, LassoCV(cv=10, max_iter=100_000))
    model.fit(train.drop(columns="ozone"), train["ozone"])
    error = rmse(test, model.predict(test.drop(columns="ozone")))
    size = np.count_nonzero(model[-1].coef_)
    return {"method": "lasso", "heredity": "none", "best": error, "size": size}


def has_hiernet() -> bool:
    """Tell whether R and the package are installed."""
    command = ["Rscript", "-e", "library(hierNet)"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def hiernet(train: pd.DataFrame, test: pd.DataFrame, seed: int, heredity: str) -> Row:
    """Choose the penalty by one ten-fold cross-validation."""
    command = ["Rscript", "-e", HIERNET_CALL, heredity, str(seed)]
    table = pd.concat([train, test]).to_csv(index=False)
    output = subprocess.run(command, input=table, stdout=subprocess.PIPE, text=True, check=True)
    size, *predicted = np.loadtxt(io.StringIO(output.stdout))
    error = rmse(test, np.array(predicted))
    return {"method": "hierNet", "heredity": heredity, "best": error, "size": size}


def run(split: int, names: list[str], with_hiernet: bool) -> pd.DataFrame:
    """Try every method on one split."""
    # One day's wind speed is twice any other's, and a split may leave it to be predicted.
    warnings.filterwarnings("ignore", ".*far outside the range", ph.HeredityWarning)
    data = ph.datasets.ozone().sample(frac=1, random_state=split)
    train, test = data[:165], data[165:]
    rows = [*bayes(train, test, split, names), lasso(train, test)]
    rows += [hiernet(train, test, split, x) for x in HEREDITIES if with_hiernet]
    return pd.DataFrame(rows).assign(split=split)


def main() -> None:
    """Print each method's means over the splits."""
    parser = new_parser(__doc__)
    runner.add_options(parser, "build/ozone")
    arguments = parser.parse_args()
    # At degree 2, HTP is HLP.
    names = ["HOP(1,ch)"] if arguments.quick else [name for name in PRIORS if "HTP" not in name]
    if not (with_hiernet := has_hiernet()):
        print("R cannot load hierNet, so it is left out.")
    # The name tells the methods, so that no mean mixes runs that tried different ones.
    methods = f"{len(names)}_priors" + "_hiernet" * with_hiernet
    parts = {
        f"{methods}_{split}": partial(run, split, names, with_hiernet)
        for split in range(1 if arguments.quick else 50)
    }
    with runner.local_pool(arguments.cores) as pool:
        table = runner.run_parts(pool, arguments.out, parts, "splits")
    table = table.set_index(["heredity", "method", "split"])
    # Splits differ far more than methods do, so compare within each.
    error = table["average"].fillna(table["best"])
    table["over_lasso"] = error - error.xs("lasso", level="method").droplevel(0).reindex(
        table.index, level="split"
    )
    by_method = table.groupby(["heredity", "method"], sort=False)
    means = by_method.mean().assign(its_error=by_method["over_lasso"].sem())
    show("Prediction RMSE of the best model and of the average, and the best model's size", means)
    print(f"Between splits, the lasso's RMSE has a standard deviation of {error['none'].std():.3f}")


if __name__ == "__main__":
    main()
