"""Whether the model suits the data, and what to do if not."""

from typing import Any

import pandas as pd

from pymc_heredity.checks.assumptions import FLEXIBLE, Assumptions, Finding
from pymc_heredity.checks.extrapolation import extrapolation
from pymc_heredity.checks.working import WorkingModel
from pymc_heredity.design.reweighting import FEWEST_ROWS
from pymc_heredity.design.table import Table
from pymc_heredity.errors import listing, warn
from pymc_heredity.results import store
from pymc_heredity.results.posterior import Posterior


def check(idata: Any, data: Any = None) -> pd.DataFrame:
    """Check whether the model suits the data. For the sampler, see `diagnose`.

    `fit` runs the same checks, and warns if one fails with terms at risk.

    Parameters
    ----------
    idata : InferenceData or DataTree
    data : table, optional
        Rows that you mean to predict, to check that they lie within the fit's data.

    Returns
    -------
    DataFrame
        By check, of ``curvature``, ``variance``, ``outliers``, ``influence``, ``lack of fit``,
        ``log scale``, ``signal left`` and ``extrapolation``. One that the family or the rows do
        not allow is not listed.

        ``passed``
            Whether the data agree with the assumption.
        ``finding``, ``remedy``
            What was seen, and what mends a failure.
        ``terms``
            The terms at risk: those whose probability would cross a half in a mended regression.
        ``rows``
            The positions in the table, from 0, of any rows that are the cause.

    Examples
    --------
    >>> idata = ph.fit("ozone ~ .", ph.datasets.ozone(), degree=2, flexible=True, random_seed=1)
    >>> bool(ph.check(idata).loc["variance", "passed"])
    True
    """
    return check_table(Posterior(store.read(idata)), None if data is None else Table(data))


def check_table(posterior: Posterior, new: Table | None = None) -> pd.DataFrame:
    """Tabulate the checks."""
    working = WorkingModel(posterior)
    found = _findings(posterior, working) + ([] if new is None else [extrapolation(working, new)])
    return _tabulated(posterior, found)


def _tabulated(posterior: Posterior, found: list[Finding]) -> pd.DataFrame:
    labels = posterior.run.space.labels
    records = [
        (not x.remedy, x.finding, x.remedy, labels(x.terms), tuple(x.rows.tolist())) for x in found
    ]
    index = pd.Index([x.check for x in found], name="check")
    table = pd.DataFrame(records, index, ["passed", "finding", "remedy", "terms", "rows"])
    return table.astype({"passed": bool})


def _findings(posterior: Posterior, working: WorkingModel) -> list[Finding]:
    design = working.design
    is_free = posterior.run.settings.get("flexible", False) and not design.spec.groupings
    return list(Assumptions(working, is_free and len(design.rows.y) >= FEWEST_ROWS).findings())


def warn_if_unsuitable(posterior: Posterior) -> None:
    """Warn if a check fails with terms at risk."""
    found = _findings(posterior, WorkingModel(posterior))
    if failed := [x for x in found if len(x.terms)]:
        warn(caution(_tabulated(posterior, failed)))


def describe_checks(table: pd.DataFrame) -> list[str]:
    """Give a paragraph on each failure, and one on the rest."""
    lines = [
        f"Failed, {name}: {row['finding']} "
        + (f"At risk: {listing(row['terms'])}." if row["terms"] else "No term is at risk.")
        + f" {row['remedy']}"
        for name, row in table[~table["passed"]].iterrows()
    ]
    if table["passed"].any():
        lines.append(f"Passed: {', '.join(table.index[table['passed']])}.")
    return lines or ["The fit leaves too few residuals to check."]


def caution(table: pd.DataFrame) -> str:
    """Say what is at risk, why, and what to do, or nothing if no term is at risk."""
    if (failed := table[table["terms"].map(len) > 0]).empty:
        return ""
    terms = dict.fromkeys(term for terms in failed["terms"] for term in terms)
    findings, remedies = list(failed["finding"]), list(failed["remedy"])
    # One call may mend several failures.
    if sum(remedy.startswith(FLEXIBLE) for remedy in remedies) > 1:
        remedies = [f"{FLEXIBLE}." if x.startswith(FLEXIBLE) else x for x in remedies]
    opening = (
        f"The model does not suit the data, which could change the answer for {listing(terms)}."
    )
    return " ".join([opening, *findings, *dict.fromkeys(remedies)])
