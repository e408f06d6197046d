"""A fresh chain that measures how much of the posterior a run's table lacks.

A run's own chains can only check each other, and a short run does that noisily. This chain is
independent of them all and has a length of its own.
"""

import numpy as np

from pymc_heredity.results.posterior import Posterior
from pymc_heredity.results.run import Run
from pymc_heredity.sampling.chains import new_chain
from pymc_heredity.search.keys import find, keys_of
from pymc_heredity.space.graph import as_models

_DRAWS = 100
_ROUNDS = 80
_THIN = 40
# In units of what one draw of a run may cost.
_MAX_WORK = 400
# No run has this stream: theirs are spawned from the user's seed.
_SEED = 0


def can_probe(run: Run) -> bool:
    """Tell whether the result holds the whole target, and a table to measure."""
    return run.table is not None and run.settings["collapsed"] and run.has_every_term


def probe_missing_mass(posterior: Posterior) -> float | None:
    """Give the share of a fresh chain's draws that are not in the table, if one can be run."""
    run = posterior.run
    if run.table is None or run.marginal is None or not can_probe(run):
        return None
    if posterior.is_exact:
        return posterior.missing_mass
    chain = new_chain(run.marginal, posterior.prior, np.random.default_rng(_SEED))
    chain.gamma[:] = (
        posterior.models("renormalized").best(1, posterior.run.space).gamma.toarray()[0]
    )
    chain.run(_DRAWS // 4, _THIN)
    keys: list[np.ndarray] = []
    most = _MAX_WORK * run.marginal.budget.scorings
    while len(keys) < 2 or (len(keys) < _ROUNDS and chain.n_scored < most):
        keys.append(keys_of(as_models(chain.run(_DRAWS, _THIN).gamma)))
    return float((find(keys_of(run.table.models), np.concatenate(keys)) < 0).mean())
