"""The usual analyses of a screening design. Each scores every term: the higher, the surer."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.experiments.simulation import Case

# BsProb weighs sets of factors, each with all its interactions, so a term's probability is that of
# its factors. In a second stage it weighs single terms: the main effects, and the terms of second
# order in the four likeliest factors.
BSPROB = """
library(BsMD)
most <- function(k, n) max(which(cumsum(choose(k, 1:min(k, n - 2))) <= 20000))
for (file in commandArgs(TRUE)) {
  d <- read.csv(file, check.names = FALSE); y <- d$y; d$y <- NULL; d <- as.matrix(d)
  parts <- lapply(strsplit(colnames(d), "_"), function(x) unique(as.integer(x) + 1))
  is_main <- !grepl("_", colnames(d)); k <- sum(is_main)
  one <- BsProb(d[, is_main], y, mFac = min(k, 6), mInt = 2, p = 0.25, g = 2, nMod = min(100, 2^k))
  sets <- sapply(parts, function(x) sum(one$ptop[apply(one$jtop, 1, function(m) all(x %in% m))]))
  likeliest <- head(order(-one$sprob[-1]), 4)
  kept <- which(is_main | sapply(parts, function(x) all(x %in% likeliest)))
  two <- BsProb(d[, kept], y, mFac = most(length(kept), nrow(d)), mInt = 1, p = 0.25, g = 2)
  terms <- replace(0 * sets, kept, two$sprob[-1])
  write.csv(data.frame(sets, terms), file, row.names = FALSE)
}
"""


def bsprob(cases: list[Case]) -> dict[str, list[np.ndarray]]:
    """Run BsMD's BsProb in R, which finds the package through R_LIBS."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [str(Path(folder) / f"{i}.csv") for i in range(len(cases))]
        for path, case in zip(paths, cases, strict=True):
            names = ["_".join(map(str, term)) for term in case.terms]
            pd.DataFrame(case.columns, columns=names).assign(y=case.y).to_csv(path, index=False)
        (script := Path(folder) / "run.R").write_text(BSPROB)
        subprocess.run(["Rscript", script, *paths], check=True, cwd=folder)
        found = [pd.read_csv(path) for path in paths]
    return {stage: [table[stage].to_numpy() for table in found] for stage in ("sets", "terms")}


def lenth(case: Case, interactions: bool) -> np.ndarray:
    """Give each contrast over Lenth's pseudo standard error.

    Columns are made orthogonal in turn: the main effects, then with `interactions` the terms of
    second order in the largest of those, then whatever is left of the runs.
    """
    n, k = case.x.shape
    rank = np.argsort(np.argsort(-abs(case.y @ case.x)))
    place = [(len(term), *sorted(rank[list(term)], reverse=True)) for term in case.terms]
    order = sorted(range(len(place)), key=place.__getitem__)[: None if interactions else k]
    basis, kept = np.full((n, 1), n**-0.5), []
    for term, column in [
        *zip(order, case.columns.T[order], strict=True),
        *enumerate(np.eye(n), -n),
    ]:
        rest = column - basis @ (column @ basis)
        if (length := np.linalg.norm(rest)) > 1e-6:
            basis = np.column_stack([basis, rest / length])
            kept.append(term)
    effects, scores = abs(case.y @ basis[:, 1:]), np.zeros(len(place) + n)
    scores[kept] = effects / (1.5 * np.median(effects[effects < 3.75 * np.median(effects)]))
    return scores[:-n]


def forward(case: Case, strong: bool) -> np.ndarray:
    """Give minus the log of the least p-to-enter at which each term is selected."""
    x, y = case.columns - case.columns.mean(axis=0), case.y - case.y.mean()
    scores, largest = np.zeros(len(case.terms)), 1e-300
    for dof in range(len(y) - 2, 0, -1):
        # Of two aliases, the one with more of its parents is taken.
        present = np.array([np.mean(scores[list(term)] > 0) for term in case.terms])
        allowed = np.array([len(term) == 1 for term in case.terms]) | (present > 0.5 * strong)
        lengths = np.linalg.norm(x, axis=0)
        gain = np.where(allowed & (lengths > 1e-6), (y @ x / lengths.clip(1e-6)) ** 2, 0)
        if gain[best := (gain * (1 + 1e-9 * present)).argmax()] == 0:
            break
        direction = x[:, best] / lengths[best]
        x, y = x - np.outer(direction, direction @ x), y - direction * (direction @ y)
        largest = max(largest, stats.f.sf(gain[best] * dof / (y @ y), 1, dof))
        scores[best] = -np.log(largest)
    return scores


def rivals(cases: list[Case]) -> dict[str, list[list[np.ndarray]]]:
    """Score by each method, in each of its two forms."""
    return {
        "BsProb": list(bsprob(cases).values()),
        "Lenth": [[lenth(case, form) for case in cases] for form in (False, True)],
        "forward": [[forward(case, form) for case in cases] for form in (False, True)],
    }
