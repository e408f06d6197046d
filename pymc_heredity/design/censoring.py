"""Reading which rows are censored: -1 on the left, 0 not at all, and 1 on the right."""

import numpy as np

from pymc_heredity.design.encoding import read_numbers
from pymc_heredity.design.expressions import Variable
from pymc_heredity.design.table import Table
from pymc_heredity.errors import HeredityError, listing

_STATUSES = {"left": -1, "none": 0, "right": 1, "-1": -1, "0": 0, "1": 1, "false": 0, "true": 1}
_EVENTS = {"0": 1, "1": 0, "false": 1, "true": 0}
_EVENTS_FROM_ONE = {"1": 1, "2": 0}
_FEW_EXACT = 10


def read_censoring(status: Variable, table: Table, as_times: bool) -> np.ndarray:
    """Read the second argument of ``censored`` or, if `as_times`, of ``Surv``."""
    if status.computed:
        codes, levels = Table({"status": read_numbers(status, table)}).factor("status")
    else:
        codes, levels = table.factor(status.name)
    words = [level.casefold().removesuffix(".0") for level in levels]
    meaning = (_EVENTS_FROM_ONE if "2" in words else _EVENTS) if as_times else _STATUSES
    if set(words) - set(meaning):
        wanted = (
            "1 or True for an event and 0 or False for a censored time, or else 2 and 1. To name "
            "the event, write a comparison, as in Surv(time, status == 'dead')"
            if as_times
            else "'left', 'none' or 'right', or else -1, 0 or 1. Intervals are not supported"
        )
        raise HeredityError(
            f"The status {status.name} has {listing(map(repr, levels), 5)}, but must be {wanted}."
        )
    return np.array([*map(meaning.get, words), np.nan])[np.nan_to_num(codes, nan=-1).astype(int)]


def censoring_notices(response: str, censoring: np.ndarray, p0: int) -> list[str]:
    """Refuse too few exact rows for a posterior under flat priors, and say if there are few."""
    n_exact, n = int((censoring == 0).sum()), len(censoring)
    if n_exact < min(p0 + 2, n):
        found = f"only {n_exact:,} of its {n:,} rows are not" if n_exact else f"all {n:,} rows are"
        raise HeredityError(
            f"{response} needs at least {p0 + 2} uncensored rows, but {found} censored. Check the "
            "status: 1 marks an event in Surv(time, event), but a right-censored row in "
            "censored(y, status)."
        )
    if n_exact >= min(_FEW_EXACT, n):
        return []
    return [
        f"Only {n_exact} of the {n:,} rows of {response} are uncensored. That is little "
        "information, so the findings lean on the priors."
    ]


def describe_censoring(censoring: np.ndarray) -> list[str]:
    """Count the censored rows for a summary, where a reversed status would show."""
    counts = {side: (censoring == _STATUSES[side]).sum() for side in ("left", "right")}
    parts = [f"{count:,} on the {side}" for side, count in counts.items() if count]
    return [f"Censored rows: {' and '.join(parts)}."] if parts else []
