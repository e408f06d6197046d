"""The front door: from a formula and a table to a result."""

import inspect
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from pymc_heredity.checks.adequacy import warn_if_unsuitable
from pymc_heredity.checks.diagnostics import warn_if_untrusted
from pymc_heredity.design.learning import TINY, Options
from pymc_heredity.design.partitions import active_client
from pymc_heredity.design.streaming import design_from
from pymc_heredity.errors import (
    HeredityError,
    check_choice,
    check_count,
    check_flag,
    check_number,
    check_seed,
    suggestion,
    warn,
)
from pymc_heredity.marginals.choice import marginal_of
from pymc_heredity.priors.coefficient import (
    CoefficientPrior,
    Intrinsic,
    ZellnerSiow,
    check_coefficient_prior,
)
from pymc_heredity.priors.experiment import experiment_prior
from pymc_heredity.priors.model import HLP, HOP, MixturePrior, ModelPrior, check_model_prior
from pymc_heredity.results.build import new_result
from pymc_heredity.results.posterior import Posterior
from pymc_heredity.sampling.dominance import with_prior_mean
from pymc_heredity.sampling.exploration import (
    enumerate_models,
    is_cheap_to_enumerate,
    sample_models,
)
from pymc_heredity.sampling.faulty_run import with_faulty_run_discounted
from pymc_heredity.sampling.pilot import with_fitted_noise
from pymc_heredity.sampling.rounds import DEFAULT_PRECISION
from pymc_heredity.sampling.workers import Schedule, available_cpus, single_threaded_blas
from pymc_heredity.search.runtime.jit import announcing_compilation
from pymc_heredity.search.walk.jumps import JUMPS
from pymc_heredity.search.walk.settings import Settings
from pymc_heredity.space.labels import as_list
from pymc_heredity.space.space import HEREDITIES


class _Unsaid(str):
    """A default, which unlike the same word from the user gives way to ``experiment=True``."""


_STRONG, _CONSTANT = _Unsaid("strong"), _Unsaid("constant")
_DEFAULT_PRIOR, _DEFAULT_COEF_PRIOR = HOP(), Intrinsic()
# Under HLP the squares that a curve brings in do not make interactions more probable.
_FLEXIBLE_PRIOR = MixturePrior([HLP(), HLP(1, 1)], [0.8, 0.2])


def fit(
    formula: str | ArrayLike,
    data: Any,
    *,
    degree: int | None = None,
    heredity: str = _STRONG,
    base: Iterable[str] = (),
    exclude: Iterable[str] = (),
    max_size: int | None = None,
    standardize: bool = True,
    prior: ModelPrior = _DEFAULT_PRIOR,
    coef_prior: CoefficientPrior = _DEFAULT_COEF_PRIOR,
    family: str = "gaussian",
    link: str | None = None,
    weights: Any = None,
    offset: Any = None,
    trials: Any = None,
    flexible: bool = False,
    smooth: bool | Iterable[str] = False,
    variance: str = _CONSTANT,
    experiment: bool = False,
    block: str | None = None,
    method: str = "auto",
    precision: float | None = DEFAULT_PRECISION,
    draws: int = 1000,
    tune: int = 320,
    chains: int = 4,
    thin: int | str = "auto",
    jumps: Mapping[str, float] | None = None,
    posterior_weight: float = 0.5,
    cores: int | None = None,
    client: Any = None,
    random_seed: Any = None,
    progressbar: bool = True,
    **unknown: Any,
) -> Any:
    """Find which main effects, powers and interactions matter in a regression.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ ."`` or ``"log(y) ~ a*b + a^2"``.
    data : table
        A pandas, Polars or Arrow table, a dict of columns, a Dask DataFrame, or the path of a
        file or a folder of Parquet files; large ones are streamed. Arrays ``X, y`` may stand in for
        `formula` and `data`; the columns of ``X`` are then ``x1``, ``x2`` and so on.
    degree, heredity, base, exclude, standardize, family, link, weights, offset, trials
        The space of models, its columns and the response; see `Design`.
    max_size : int, optional
        The most selectable terms that a model may have. The prior is restricted to such models
        and renormalised, and so is any other to which the result is reweighted.
    flexible : bool
        Let the data choose the curves, the noise and the sparsity: every numeric predictor may
        bend, the variance is fitted and the tails are heavy if need be, and unless `prior` is
        given it is a mixture of a sparse and a dense one. For other families than the Gaussian
        it means the curves and the prior. With 20 rows or fewer it changes nothing.
    smooth : bool or iterable of str
        The predictors that may bend; see `Design`.
    variance : {"constant", "fitted"}
        ``"fitted"`` lets the noise vary with the fitted value and with the predictors. Like the
        tails of ``family="t"``, it is estimated before the search and then taken as known.
    experiment : bool
        Analyse a designed experiment. This changes defaults, and whatever you give stands: a
        formula of main effects gets ``degree=2``, heredity is weak, `prior` is a mixture that suits
        few runs, and `coef_prior` is `ZellnerSiow`, which is then centred near any huge effect.
        A column named like ``block`` is the `block`, and predictors with a constant sum get
        Scheffé's model of a mixture. Unless `variance` is given, one run that is probably faulty
        counts for little, with a notice.
    block : str, optional
        The column of an experiment's blocks: a factor in every model, without interactions.
    prior : HUP, HIP, HOP, HLP, HTP, EPP or MixturePrior
        The prior on models.
    coef_prior : Intrinsic, GPrior, ZellnerSiow, HyperG, HyperGN or Robust
        The prior on a model's coefficients.
    method : {"auto", "exact", "mcmc"}
        ``"exact"`` scores every model and makes independent draws. ``"auto"`` does that when it
        is cheap, and samples otherwise.
    precision : float or None
        Sampling goes on until every term's Monte Carlo error is this small and the chains agree,
        or until a budget of work is spent; `diagnose` says which. More jumps go into each draw, so
        the result keeps its shape. With None, or a number for `thin`, there is one round.
    draws, tune : int
        The draws to keep from each chain, and to discard before them.
    chains : int
        The chains start from models of different sizes.
    thin : int or "auto"
        The jumps per draw. ``"auto"`` raises it during tuning until draws are nearly independent,
        and afterwards as `precision` needs.
    jumps : mapping, optional
        The frequency of each kind of jump: local, intermediate, global, ancestry, swap, scan and
        table. The default suits the likelihood. The paper's mixture is
        ``{"local": 0.5, "intermediate": 0.4, "global": 0.1}``.
    posterior_weight : float
        How far local and intermediate proposals follow the posterior (1) and not chance (0).
    cores : int, optional
        The most threads to use; by default one for each chain, up to the number of CPUs. The
        result does not depend on it.
    client : dask.distributed.Client, optional
        Reduce a Dask DataFrame and run the chains on this cluster. With a Dask DataFrame the
        default is the active client, if there is one.
    random_seed : int or Generator, optional
    progressbar : bool
    **unknown
        Only catches a misspelt option, to suggest the right one.

    Returns
    -------
    InferenceData or DataTree
        ArviZ data, for `inclusion`, `top_models` and the rest. ``posterior["gamma"]`` has the
        indicators by chain, draw and term. After Ctrl-C it has the draws made so far.

    Examples
    --------
    >>> idata = ph.fit("ozone ~ .", ph.datasets.ozone(), degree=2, random_seed=1)
    >>> ph.top_models(idata, 1).terms[0]
    ('hum', 'temp', 'ibt', 'hum^2', 'hum:ibt', 'temp:ibt')
    """
    for name in unknown:
        known = list(inspect.signature(fit).parameters)[:-1]
        raise HeredityError(f"fit has no option {name!r}. {suggestion(name, known)}")
    check_choice("method", method, ("auto", "exact", "mcmc"))
    fits_variance = check_choice("variance", variance, ("constant", "fitted")) == "fitted"
    flexible = check_flag("flexible", flexible)
    smooth = as_list(smooth) if isinstance(smooth, Iterable) else check_flag("smooth", smooth)
    experiment = check_flag("experiment", experiment)
    max_size = None if max_size is None else check_count("max_size", max_size)
    check_model_prior(prior)
    check_coefficient_prior(coef_prior)
    settings = Settings.checked(jumps, posterior_weight, thin)
    schedule = Schedule(
        check_count("draws", draws),
        check_count("tune", tune, 0),
        check_count("chains", chains),
        available_cpus() if cores is None else check_count("cores", cores),
        check_flag("progressbar", progressbar),
        None if precision is None else check_number("precision", precision, 0, 1),
    )
    if settings.thin and precision not in (None, DEFAULT_PRECISION):
        warn(
            f'thin={thin} fixes the length of the run, so precision has no effect. Use thin="auto".'
        )
    rng = check_seed(random_seed)
    rule = (
        None
        if experiment and heredity is _STRONG
        else check_choice("heredity", heredity, HEREDITIES)
    )
    space = degree, rule and str(rule), base, exclude, standardize
    response = family, link, weights, offset, trials
    options = Options(*space, *response, smooth, flexible, max_size, experiment, block)
    if client is None:
        client = active_client(data)
    elif not hasattr(client, "scatter") or client.status != "running":
        raise HeredityError(f"client must be a running dask.distributed.Client, not {client!r}.")
    with single_threaded_blas(), announcing_compilation(schedule.progressbar):
        design = design_from(formula, data, options, schedule.cores, client, fits_variance)
        if experiment:
            prior = experiment_prior(design.space) if prior is _DEFAULT_PRIOR else prior
            coef_prior = ZellnerSiow() if coef_prior is _DEFAULT_COEF_PRIOR else coef_prior
        if flexible and prior is _DEFAULT_PRIOR and design.reduction.n > TINY:
            prior = _FLEXIBLE_PRIOR
        design = with_fitted_noise(design, prior, coef_prior, fits_variance, flexible)
        if experiment and variance is _CONSTANT:
            design = with_faulty_run_discounted(design, prior, coef_prior)
        if experiment and coef_prior == ZellnerSiow():
            design = with_prior_mean(design, prior, coef_prior)
        marginal = marginal_of(design, coef_prior)
        if method == "auto":
            method = "exact" if is_cheap_to_enumerate(marginal) else "mcmc"
        stats: dict[str, Any] = {}
        if method == "exact":
            run = enumerate_models(marginal, prior, schedule, rng)
        else:
            run, stats = sample_models(marginal, prior, schedule, settings, rng, client)
        record = _record(method, schedule, settings, random_seed)
        if flexible or fits_variance or smooth:
            record |= {"flexible": flexible, "smooth": smooth, "family": family}
        given = {
            "experiment": experiment,
            "block": block,
            "variance": variance is not _CONSTANT and variance,
        }
        record |= {name: value for name, value in given.items() if value}
        run = replace(run, settings=record | run.settings)
        idata = new_result(run, stats)
        # After Ctrl-C, which has warned already, the user is waiting.
        if run.settings.get("stop") != "interrupt":
            try:
                warn_if_untrusted(posterior := Posterior(run))
                warn_if_unsuitable(posterior)
            except KeyboardInterrupt:
                warn("The checks were interrupted. Run them with ph.diagnose and ph.check.")
    return idata


def _record(method: str, schedule: Schedule, settings: Settings, seed: Any) -> dict[str, Any]:
    """Give the arguments that a result keeps, so that its run can be repeated."""
    return {
        "method": method,
        "precision": schedule.precision,
        "draws": schedule.draws,
        "tune": schedule.tune,
        "chains": schedule.chains,
        "thin": settings.thin or "auto",
        "jumps": settings.frequencies and dict(zip(JUMPS, settings.frequencies, strict=True)),
        "posterior_weight": settings.posterior_weight,
        "random_seed": int(seed) if isinstance(seed, numbers.Integral) else None,
    }
