"""Turning the result of ``pm.sample`` into one like that of `fit`."""

from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from pymc_heredity.checks.diagnostics import warn_if_untrusted
from pymc_heredity.errors import HeredityError, check_seed, listing
from pymc_heredity.marginals.marginal import Parameters
from pymc_heredity.model.block import coefficient_vectors, leader_of
from pymc_heredity.model.compat import pm
from pymc_heredity.model.heredity import indicators
from pymc_heredity.model.target import Target
from pymc_heredity.results.build import add_run
from pymc_heredity.results.container import get_group
from pymc_heredity.results.posterior import Posterior
from pymc_heredity.results.run import BlockDraws, Run, parts_of, pool_tables
from pymc_heredity.sampling.chains import draw_given, draw_nuisance
from pymc_heredity.sampling.curvature import Curvature
from pymc_heredity.search.keys import keys_of
from pymc_heredity.search.walk.draws import Draws
from pymc_heredity.search.walk.settings import Settings
from pymc_heredity.search.walk.thinning import MEMOISED_LOGP
from pymc_heredity.space.graph import as_models

# The workers' tables are out of reach, so a short walk from each draw makes new ones.
_EXPLORING_JUMPS = 200
_SETTINGS = Settings.checked(None, 0.5, _EXPLORING_JUMPS)
_HESSIANS = 6


def complete(
    idata: Any, *, model: Any = None, var_name: str | None = None, random_seed: Any = None
) -> Any:
    """Add to the result of ``pm.sample``, in place, all that `fit` returns beside the indicators.

    That is the space, the prior and each term's conditional probability at each draw; the table
    of scored models, unless the likelihood depends on other unknowns; and for a collapsed
    likelihood, draws of ``intercept``, ``beta`` and its other parameters. If the model has
    variables with those names, ours take the likelihood's name as a prefix. The draws of
    `Coefficients` become those of `coefficients` and `plot_coefficients`.

    Parameters
    ----------
    idata : InferenceData or DataTree
    model : pymc.Model, optional
        The model that was sampled, with the data that it had then; by default the one in context.
    var_name : str, optional
        Which `Heredity` variable, or its `Coefficients`, if there are several. A result describes
        one at a time.
    random_seed : int or Generator, optional
        By default the seed follows from the draws, so the same draws give the same result.

    Returns
    -------
    InferenceData or DataTree
        `idata` itself.
    """
    model = model or pm.Model.get_context(error_if_none=False)
    if not isinstance(model, pm.Model):
        raise HeredityError("Call ph.complete inside `with model:`, or pass model=.")
    rv = _indicator(model, var_name)
    target, posterior = Target(model, rv), get_group(idata, "posterior")
    gamma = _draws_of(target, posterior)
    _check_data(idata, target)
    models = as_models(gamma)
    rng = check_seed(keys_of(models) if random_seed is None else random_seed)

    marginal, scores, table, block = target.marginal(), None, None, None
    parameters: Parameters | None = None
    if target.block:
        conditional = _joint_conditionals(target, gamma, _points(model, target, posterior), rng)
        named = [x for x in target.block.vectors if x.name == var_name]
        block = _block_draws((named or target.block.vectors)[0], posterior)
    elif target.has_latent and target.others:
        conditional = gamma.astype(float)
    elif target.has_latent:
        # The step's latent variables stayed with it, so they are drawn again.
        latent = draw_nuisance(target.new_chain(_SETTINGS, rng), models, target.budget.first)
        conditional = latent.conditional.reshape(gamma.shape)
        parameters = marginal and marginal.draw(models, latent.state, rng)
    elif target.others:
        conditional = _conditionals(target, gamma, _points(model, target, posterior), rng)
    else:
        conditional, scores, table = _score_again(target, gamma, rng)
    if marginal is not None and parameters is None:
        parameters = draw_given(marginal, models, rng)
    settings = {"method": "pymc", "collapsed": target.is_compiled}
    found = np.arange(target.space.n_terms), gamma, conditional, scores, table
    run = Run(target.space, target.prior, *found, None, marginal, settings, parameters, block=block)
    add_run(idata, run, target.name, None if target.likelihood is None else target.likelihood.name)
    warn_if_untrusted(Posterior(run))
    return idata


def _indicator(model: Any, var_name: str | None) -> Any:
    found = {rv.name: rv for rv in indicators(model)}
    if not found:
        raise HeredityError("The model has no ph.Heredity variable.")
    if var_name is None and len(found) == 1:
        [var_name] = found
    leaders = {x.name: leader_of(model, x) for x in coefficient_vectors(model)}
    if (rv := (found | leaders).get(var_name)) not in found.values():
        raise HeredityError(
            f"var_name must name one of the indicators: {listing(map(repr, found))}."
        )
    return rv


def _block_draws(rv: Any, posterior: Any) -> BlockDraws:
    design, beta = rv.owner.op.design, posterior[rv.name].transpose("chain", "draw", ...).values
    beta = np.pad(beta.reshape(-1, beta.shape[2]).astype(float), ((0, 0), (1, 0)))
    if not design.encoding.standardize:
        beta = solve_triangular(design.encoding.change_of_units(standardized=False), beta.T).T
    return BlockDraws(rv.name, design, beta)


def _draws_of(target: Target, posterior: Any) -> np.ndarray:
    if posterior is None or target.name not in posterior:
        raise HeredityError(f"The result has no posterior draws of {target.name}.")
    gamma = (
        posterior[target.name].transpose("chain", "draw", ..., missing_dims="ignore").values != 0
    )
    if gamma.ndim != 3 or gamma.shape[2] != len(target.space.terms) or 0 in gamma.shape[:2]:
        raise HeredityError(
            f"The draws of {target.name} have shape {gamma.shape}, which does not fit this "
            f"model's {len(target.space.terms)} terms."
        )
    target.space.check_heredity(gamma)
    return gamma


def _check_data(idata: Any, target: Target) -> None:
    """Refuse to describe the draws by other data than those that the result records."""
    for group_name, arrays in target.data().items():
        group = get_group(idata, group_name) or {}
        for name, values in arrays.items():
            if name in group and not np.array_equal(
                group[name].values.ravel(), np.ravel(values), equal_nan=True
            ):
                raise HeredityError(
                    f"The result was sampled with other values of {name} than the model has now. "
                    "Call ph.complete before pm.set_data, or sample again."
                )


def _score_again(target: Target, gamma: np.ndarray, rng: np.random.Generator) -> tuple[Any, ...]:
    """Score the draws and their surroundings, when scores depend on the indicators alone."""
    chain = target.new_chain(_SETTINGS, rng, keep_scored=True)
    conditional, scores, tables = np.empty(gamma.shape), np.empty(gamma.shape[:2]), []
    # About one jump in three scores a new model. Through a logp alone, every one scores many.
    is_slow = target.budget is MEMOISED_LOGP
    jumps = 1 if is_slow else int(np.clip(target.budget.scorings / 3, 1, _EXPLORING_JUMPS))
    for part in parts_of(*gamma.shape[:2]):
        described: Draws = chain.run_from_each(gamma[part], thin=0)
        conditional[part], scores[part] = described.conditional, described.score
        chain.run_from_each(gamma[part], thin=jumps)
        tables.append(chain.take_scored())
    if not np.isfinite(scores).all():
        raise HeredityError("Some draws are impossible under this model. Is it the one sampled?")
    base_score = chain.run_from_each(np.zeros_like(gamma[0, :1]), thin=0).score[0]
    # If the model rules the base out, Bayes factors are against the best draw instead.
    base_score = base_score if np.isfinite(base_score) else scores.max()
    table = pool_tables(target.space, as_models(gamma), len(gamma), tables, base_score)
    return conditional, scores - base_score, table


def _points(model: Any, target: Target, posterior: Any) -> list[dict[str, np.ndarray]]:
    """Give the other unknowns at each draw, on the scale on which they were sampled."""
    if absent := [rv.name for rv in model.free_RVs if rv.name not in posterior]:
        raise HeredityError(
            f"The result needs draws of {listing(absent)}; sample without var_names."
        )
    natural = {rv: rv.type() for rv in model.free_RVs}
    outputs = []
    for rv in (model.values_to_rvs[v] for v in model.value_vars if v.name in target.others):
        transform = model.rvs_to_transforms.get(rv)
        outputs.append(rv if transform is None else transform.forward(rv, *rv.owner.inputs))
    outputs = pm.pytensorf.replace_vars_in_graphs(outputs, dict(natural))
    forward = pm.pytensorf.compile(list(natural.values()), outputs, on_unused_input="ignore")
    draws = [posterior[rv.name].values.astype(rv.dtype) for rv in natural]
    return [
        dict(zip(target.others, map(np.array, forward(*(x[at] for x in draws))), strict=True))
        for at in np.ndindex(draws[0].shape[:2])
    ]


def _conditionals(
    target: Target, gamma: np.ndarray, points: list[dict[str, np.ndarray]], rng: np.random.Generator
) -> np.ndarray:
    chain, conditional = target.new_chain(_SETTINGS, rng), np.empty(gamma.shape)
    for at, point in zip(np.ndindex(gamma.shape[:2]), points, strict=True):
        target.condition(chain, point)
        conditional[at] = chain.run_from_each(gamma[at][None], thin=0).conditional[0]
    return conditional


def _joint_conditionals(
    target: Target, gamma: np.ndarray, points: list[dict[str, np.ndarray]], rng: np.random.Generator
) -> np.ndarray:
    """Expand the density anew, since the step's expansion stayed with it."""
    block, (walk, chain) = target.block, target.new_joint_chain(_SETTINGS, rng)
    assert block is not None
    points = [x | {target.name: at} for x, at in zip(points, np.concatenate(gamma), strict=True)]
    vectors = np.array([block.condition(point) for point in points])
    curvature = Curvature(block, vectors.shape[1])
    # The first only finds the lengths of the differences.
    for count in (1, _HESSIANS):
        for at in np.linspace(0, len(points) - 1, count).astype(int):
            curvature.measure(block.condition(points[at]), shifting=True)
        chain.use(curvature.expansion(vectors[:, : block.first[-1]].mean(axis=0)))
    found = []
    for point in points:
        target.condition(walk, point)
        found.append(chain.conditional(point[target.name], block.condition(point)))
    return np.reshape(found, gamma.shape)
