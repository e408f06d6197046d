"""Finding the one run of an experiment that went wrong, if there is one.

As in Box and Meyer's model, a faulty run has a larger variance. Few runs cannot show that by their
residuals, since some interaction fits any of them, so each candidate is weighed over all models.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.special import logsumexp, softmax

from pymc_heredity.design.data import DesignData, reduced
from pymc_heredity.design.noise import Working
from pymc_heredity.design.reduction import ALIASED, span
from pymc_heredity.errors import warn
from pymc_heredity.priors.coefficient import CoefficientPrior
from pymc_heredity.priors.model import ModelPrior, cells_of
from pymc_heredity.sampling.pilot import scored_briefly
from pymc_heredity.search.keys import distinct, keys_of
from pymc_heredity.search.prior.log_priors import log_priors

# The prior probability that some run is faulty, and the weights that it is then as likely to have.
_PRIOR = 0.1
_WEIGHTS = np.array([5.0, 15.0, 50.0, 500.0]) ** -2
_ROWS = range(8, 201)
_MODELS, _SUSPECTS = 1000, 2


def with_faulty_run_discounted(
    design: DesignData, prior: ModelPrior, coef_prior: CoefficientPrior
) -> DesignData:
    """Give a run less weight if it is more probably faulty than not, and say so."""
    rows, spec = design.rows, design.spec
    is_plain = design.family.is_least_squares and not (spec.groupings or design.is_wide)
    if not is_plain or rows.working or spec.variance or len(rows.y) not in _ROWS:
        return design
    # The models that explain the other runs may be far from those that explain all.
    pool = [_leading(design, prior, coef_prior)]
    chances = chances_of_fault(design, pool[0], prior, coef_prior)
    for run in np.argsort(-chances.sum(axis=1))[:_SUSPECTS]:
        pool.append(_leading(_discounted(design, run, chances), prior, coef_prior))
    models = sparse.vstack(pool, format="csr")
    chances = chances_of_fault(design, models[distinct(keys_of(models))[0]], prior, coef_prior)
    run = chances.sum(axis=1).argmax()
    if chances[run].sum() <= 0.5 or _alone_shows_curvature(design, run):
        return design
    notice = (
        f"The run at position {rows.positions[run]} (from 0), where {spec.response.name} is "
        f"{rows.y[run]:g}, is faulty with probability {chances[run].sum():.2f} and counts for "
        'little. Check its record. With variance="constant" every run counts alike.'
    )
    warn(notice)
    return replace(_discounted(design, run, chances), notices=(*design.notices, notice))


def chances_of_fault(
    design: DesignData, models: sparse.csr_array, prior: ModelPrior, coef_prior: CoefficientPrior
) -> np.ndarray:
    """Give the probability, by run and weight, that this run alone is faulty and has it."""
    n, p0 = design.reduction.n, design.reduction.p0
    data = np.vstack(list(design.blocks()))
    lengths = np.append(np.linalg.norm(data[:, 0]), design.reduction.lengths)
    columns, n_base = data[:, :-1] / lengths, 1 + design.reduction.n_base
    base = span(columns[:, :n_base])[0]
    x, y = (a - base @ (base.T @ a) for a in (columns[:, n_base:], data[:, -1]))
    base_leverage, loss = (base**2).sum(axis=1), np.append(0, 1 - _WEIGHTS)

    def rss(residual: np.ndarray, leverage: np.ndarray) -> np.ndarray:
        """Update a sum of squares for each run's loss of weight, and for none."""
        drop = residual[..., None] ** 2 * loss / (1 - leverage[..., None].clip(max=1) * loss)
        return np.maximum((residual**2).sum(axis=-1)[..., None, None] - drop, 1e-300)

    base_rss, least = rss(y, base_leverage), design.reduction.least_rss_ratio * (y @ y)
    active, terms = design.reduction.active(models), []
    log_prior, widths = log_priors(cells_of(prior, design.space), models), active.sum(axis=1)
    for width in np.unique(widths):
        alike = np.flatnonzero(widths == width)
        chosen = np.nonzero(active[alike])[1].reshape(len(alike), width)
        _, singular, frames = np.linalg.svd(x.T[chosen], full_matrices=False)
        frames *= (counts := singular > ALIASED)[..., None]
        fitted = np.einsum("mk,mki->mi", frames @ y, frames)
        left = rss(y - fitted, base_leverage + (frames**2).sum(axis=1))
        ratios = np.log((np.maximum(left, least) / base_rss).clip(1e-20, 1))
        for rank in np.unique(ranks := counts.sum(axis=1)):
            # A Bayes factor is smooth in the log of the ratio, and there are many of them.
            grid = np.linspace(ratios[ranks == rank].min(), 0, 48)
            factors = coef_prior.log_bayes_factor(n, p0 + rank, p0, np.exp(grid))
            scores = np.interp(ratios[ranks == rank], grid, factors)
            terms.append(logsumexp(scores + log_prior[alike[ranks == rank], None, None], axis=0))
    # Bayes factors are against the base model, whose own likelihood changes with the weights.
    evidence = logsumexp(terms, axis=0) - (n - p0) / 2 * np.log(base_rss)
    evidence += (np.log1p(-loss) - np.log1p(-base_leverage[:, None].clip(max=1) * loss)) / 2
    shares = np.append(1 - _PRIOR, np.full(len(_WEIGHTS), _PRIOR / len(_WEIGHTS)))
    return softmax(evidence + np.log(shares))[:, 1:]


def _alone_shows_curvature(design: DesignData, run: np.intp) -> bool:
    """Tell a lone centre point, which the checks will name, in a space without its square."""
    values = design.rows.values
    is_inside = (values.min(axis=0) < values[run]) & (values[run] < values.max(axis=0))
    others = np.delete(values, run, axis=0)
    rest_at_ends = ((others == values.min(axis=0)) | (others == values.max(axis=0))).all(axis=0)
    return bool((is_inside & rest_at_ends & (design.space.degrees < 2)).any())


def _leading(
    design: DesignData, prior: ModelPrior, coef_prior: CoefficientPrior
) -> sparse.csr_array:
    table = scored_briefly(design, prior, coef_prior)
    return table.models[table.ranking()[:_MODELS]]


def _discounted(design: DesignData, run: np.intp, chances: np.ndarray) -> DesignData:
    weights = np.ones(len(design.rows.y))
    weights[run] = _WEIGHTS[chances[run].argmax()]
    rows = replace(design.rows, working=Working(design.rows.y, weights, weights))
    return reduced(design.spec, rows, design.notices)
