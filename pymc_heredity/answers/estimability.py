"""Which models of an average can estimate a prediction or a coefficient."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from pymc_heredity.answers.averaging import Average
from pymc_heredity.design.aliasing import NullSpace, has_aliases
from pymc_heredity.search.keys import by_model


def by_estimating_models(
    average: Average, functionals: np.ndarray
) -> Iterator[tuple[np.ndarray, Average | None, float]]:
    """Split rows over ``[1, X]`` by the models that can estimate them.

    Yield some rows, the average of those models, and the weight of the others. A model cannot
    estimate a combination of levels that the data never had, if it has their interaction.
    """
    reduction, open_rows = average.design.reduction, np.arange(0)
    if has_aliases(reduction):
        every = NullSpace(reduction, np.unique(average.models.indices))
        open_rows = np.flatnonzero(every.affects(functionals))
    if len(open_rows) < len(functionals):
        yield np.setdiff1d(np.arange(len(functionals)), open_rows), average, 0.0
    if len(open_rows) == 0:
        return
    fails = np.zeros((len(open_rows), len(average.weights)), dtype=bool)
    for members, copies in by_model(average.models):
        if null_space := NullSpace(reduction, members):
            fails[:, copies] = null_space.affects(functionals[open_rows])[:, None]
    alike = defaultdict(list)
    for i, pattern in enumerate(np.packbits(fails, axis=1)):
        alike[pattern.tobytes()].append(i)
    for rows in alike.values():
        failing = fails[rows[0]]
        rest = None if failing.all() else average.among(~failing) if failing.any() else average
        yield open_rows[rows], rest, float(average.weights @ failing)
