"""The saved format: a `Run` to and from the group ``heredity`` of a result.

docs/format.md specifies it. Any change to what is written needs a new `FORMAT_VERSION`, and a
migration that keeps the old one readable.
"""

import json
from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from pymc_heredity._version import __version__
from pymc_heredity.design.curves import Curve
from pymc_heredity.design.data import DesignData, Rows, Spec
from pymc_heredity.design.encoding import Encoding, Predictor
from pymc_heredity.design.expressions import Variable
from pymc_heredity.design.groups import Grouping, GroupTerm
from pymc_heredity.design.layout import Mixture
from pymc_heredity.design.noise import Trend, VarianceFunction, Working
from pymc_heredity.design.reduction import Reduction
from pymc_heredity.design.response import ROLES
from pymc_heredity.errors import HeredityError
from pymc_heredity.families import family_of
from pymc_heredity.marginals.choice import marginal_of
from pymc_heredity.marginals.marginal import Parameters
from pymc_heredity.priors.coefficient import GPrior, HyperG, HyperGN, Intrinsic, Robust, ZellnerSiow
from pymc_heredity.priors.model import EPP, HIP, HLP, HOP, HTP, HUP, MixturePrior
from pymc_heredity.results.container import get_group
from pymc_heredity.results.run import BlockDraws, Exact, ModelTable, Run
from pymc_heredity.space.graph import ragged_rows
from pymc_heredity.space.space import Space, SpaceSpec, space_of

FORMAT_VERSION = 2
GROUP = "heredity"

_MODEL_PRIORS = EPP, HIP, HLP, HOP, HTP, HUP, MixturePrior
_COEFFICIENT_PRIORS = GPrior, HyperG, HyperGN, Intrinsic, Robust, ZellnerSiow
PRIORS: dict[str, Any] = {kind.__name__: kind for kind in _MODEL_PRIORS + _COEFFICIENT_PRIORS}


def as_group(run: Run, var_name: str, coords: Mapping[str, Any]) -> xr.Dataset:
    """Write all of a run but its indicators, which are `var_name` in the posterior."""
    spec: dict[str, Any] = {
        "var_name": var_name,
        "space": asdict(run.space.spec),
        "prior": _prior_to_json(run.prior),
        "settings": run.settings,
    }
    arrays: dict[str, Any] = {"conditional": (("chain", "draw", "term"), run.conditional)}
    if run.visits is not None:
        arrays["visits"] = (("chain", "draw", "term"), run.visits)
    if not run.has_every_term:
        arrays["term_position"] = ("term", run.terms)
    if run.log_bayes_factor is not None:
        arrays["log_bayes_factor"] = (("chain", "draw"), run.log_bayes_factor)
    if run.table is not None:
        models, narrow = run.table.models, np.min_scalar_type(run.table.models.shape[1])
        spec["table_is_complete"] = run.table.is_complete
        arrays["confirmed"] = (("chain", "draw"), run.table.confirmed.astype(np.int8))
        arrays["part"] = (("chain", "draw"), run.table.part.astype(np.int32))
        arrays["model_finder"] = ("model", run.table.finder.astype(np.int32))
        arrays["model_log_bayes_factor"] = ("model", run.table.log_bayes_factor)
        arrays["model_size"] = ("model", np.diff(models.indptr).astype(narrow))
        arrays["model_terms"] = ("model_entry", models.indices.astype(narrow))
    if run.exact is not None:
        spec["log_evidence"] = run.exact.log_evidence
        arrays["exact_inclusion"] = ("term", run.exact.inclusion)
    if run.marginal is not None:
        spec["coef_prior"] = _prior_to_json(run.marginal.coef_prior)
        spec["design"] = _write_design(run.marginal.design, arrays)
    if run.block is not None:
        spec["block"], spec["design"] = run.block.name, _write_design(run.block.design, arrays)
    if (drawn := run.parameters or run.block) is not None:
        coefficients = drawn.coefficients.reshape(*run.gamma.shape[:2], -1)
        arrays["coefficients"] = (("chain", "draw", "coefficient"), coefficients)
    attrs = {
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "spec": json.dumps(spec),
    }
    labels = {"chain": coords["chain"], "draw": coords["draw"], "term": as_labels(run.labels)}
    return xr.Dataset(arrays, labels, attrs)


def as_labels(labels: Any) -> np.ndarray:
    """Give text as a coordinate that saves as text even when empty."""
    return np.array(labels, dtype=str)


def threshold_labels(design: DesignData) -> np.ndarray:
    """Name each threshold by the categories on its two sides, as R does."""
    return as_labels([f"{low}|{high}" for low, high in pairwise(design.family.levels)])


def read(idata: Any) -> Run:
    """Read the run in a result, keeping to the draws that its posterior has."""
    group, posterior = get_group(idata, GROUP), get_group(idata, "posterior")
    if group is None or posterior is None or "format_version" not in group.attrs:
        raise HeredityError(
            "This is not a pymc_heredity result. Use the result of ph.fit or, after pm.sample, "
            "call ph.complete(idata) inside the model."
        )
    try:
        if (saved := int(group.attrs["format_version"])) > FORMAT_VERSION:
            raise HeredityError(
                f"This result has format version {saved}, and pymc_heredity {__version__} reads "
                f"up to {FORMAT_VERSION}. Upgrade the package to open it."
            )
        return _read_run(group, posterior)
    except HeredityError:
        raise
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise HeredityError(
            f"This result is damaged, or parts of it were removed ({error!r})."
        ) from error


def settings_of(idata: Any) -> dict[str, Any]:
    """Give the settings of a result's run, without reading the rest."""
    group = get_group(idata, GROUP)
    return {} if group is None else json.loads(group.attrs["spec"])["settings"]


def _read_run(group: xr.Dataset, posterior: xr.Dataset) -> Run:
    spec = json.loads(group.attrs["spec"])
    space = space_of(SpaceSpec(**_frozen(spec["space"])))
    terms = group["term_position"].values if "term_position" in group else np.arange(space.n_terms)
    labels = space.labels(terms)
    gamma = posterior[spec["var_name"]].transpose("chain", "draw", ...)
    group = group.sel(chain=gamma["chain"].values, draw=gamma["draw"].values)
    if tuple(group["term"].values.tolist()) != labels or gamma.shape != group["conditional"].shape:
        raise ValueError("its terms are not those of its space")
    shown = tuple(gamma[gamma.dims[2]].values.tolist())
    if shown != labels and set(shown) == set(labels):
        raise ValueError("its terms were reordered")
    if gamma.shape[0] * gamma.shape[1] == 0:
        raise ValueError("it has no draws")

    table = exact = marginal = parameters = block = None
    if "model_size" in group:
        starts = np.append(0, np.cumsum(group["model_size"].values, dtype=np.int64))
        models = ragged_rows(group["model_terms"].values, starts, space.n_terms)
        # Compiled code trusts these positions.
        models.check_format(full_check=True)
        scores, finder, part, confirmed = (
            group[name].values
            for name in ("model_log_bayes_factor", "model_finder", "part", "confirmed")
        )
        table = ModelTable(models, scores, finder, part, confirmed != 0, spec["table_is_complete"])
    if "log_evidence" in spec:
        exact = Exact(spec["log_evidence"], group["exact_inclusion"].values)
    if "design" in spec:
        design = _read_design(_frozen(spec["design"]), group, space, terms)
    if "block" in spec:
        block = BlockDraws(spec["block"], design, _by_draw(group["coefficients"]))
    elif "design" in spec:
        marginal = marginal_of(design, _prior_from_json(spec["coef_prior"]))
        parameters = _read_parameters(spec["settings"], group, posterior, design)
    return Run(
        space,
        _prior_from_json(spec["prior"]),
        terms,
        gamma.values != 0,
        group["conditional"].values,
        group["log_bayes_factor"].values if "log_bayes_factor" in group else None,
        table,
        exact,
        marginal,
        spec["settings"],
        parameters,
        group["visits"].values if "visits" in group else None,
        block,
    )


def _by_draw(array: xr.DataArray) -> np.ndarray:
    values = array.transpose("chain", "draw", ...).values
    return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])


def _read_parameters(
    settings: dict[str, Any], group: xr.Dataset, posterior: xr.Dataset, design: DesignData
) -> Parameters:
    names = {k: v for k, v in settings["parameters"].items() if k not in ("intercept", "beta")}
    for grouping in design.spec.groupings:
        effect = posterior[names[grouping.term.effects[0]]].transpose("chain", "draw", ...)
        if not np.array_equal(effect[effect.dims[2]], as_labels(grouping.levels)):
            raise ValueError(f"the levels of {grouping.term.name} were selected or reordered")
    others = {name: _by_draw(posterior[saved]) for name, saved in names.items()}
    if design.family.is_ordered:
        shown = posterior[names["threshold"]].transpose("chain", "draw", ...)
        if not np.array_equal(shown[shown.dims[2]], threshold_labels(design)):
            raise ValueError("its thresholds were selected or reordered")
        # The first stands for the intercept, which is among the coefficients.
        others["threshold"] = others["threshold"] - others["threshold"][:, :1]
    return Parameters(_by_draw(group["coefficients"]), others, tuple(settings["notices"]))


def _prior_to_json(prior: Any) -> dict[str, Any]:
    values = {field.name: getattr(prior, field.name) for field in fields(prior)}
    # JSON keys must be text, so a mapping is a list of pairs.
    values |= {k: list(v.items()) for k, v in values.items() if isinstance(v, Mapping)}
    if isinstance(prior, MixturePrior):
        values["priors"] = [_prior_to_json(part) for part in prior.priors]
    return {"name": type(prior).__name__, **values}


def _prior_from_json(saved: dict[str, Any]) -> Any:
    if saved["name"] == MixturePrior.__name__:
        return MixturePrior(map(_prior_from_json, saved["priors"]), saved["weights"])
    values: Any = {k: dict(v) if isinstance(v, tuple) else v for k, v in _frozen(saved).items()}
    return PRIORS[values.pop("name")](**values)


def _frozen(value: Any) -> Any:
    """Turn JSON's lists back into tuples."""
    if isinstance(value, dict):
        return {key: _frozen(entry) for key, entry in value.items()}
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def _write_design(design: DesignData, arrays: dict[str, Any]) -> dict[str, Any]:
    spec, rows, reduction = design.spec, design.rows, design.reduction
    arrays["triangle"] = (("triangle_row", "triangle_column"), reduction.triangle)
    arrays["predictor_values"] = (("observation", "predictor"), rows.values)
    by_row = {"response": rows.y, "position": rows.positions, **rows.extras}
    if rows.working is not None:
        by_row |= {f"working_{name}": x for name, x in rows.working._asdict().items()}
    arrays |= {name: ("observation", values) for name, values in by_row.items()}
    for k, values in enumerate(rows.groups):
        arrays[f"group_values_{k}"] = (("observation", f"group_column_{k}"), values)
    return {
        "formula": spec.formula,
        "response": asdict(spec.response),
        "predictors": [asdict(predictor) for predictor in spec.encoding.predictors],
        "standardize": spec.encoding.standardize,
        "family": {"name": spec.family.name, **asdict(spec.family)},
        "mean_weight": spec.mean_weight,
        "variance": spec.variance and asdict(spec.variance),
        "block": spec.block,
        "only_block": spec.only_block,
        "mixture": spec.mixture,
        "prior_mean": spec.prior_mean,
        "exclude": spec.excluded,
        "extra_columns": spec.extra_columns,
        "formula_extras": {role: asdict(x) for role, x in spec.formula_extras.items()},
        "groupings": [asdict(grouping) for grouping in spec.groupings],
        "notices": design.notices,
        "n": reduction.n,
        "y_center": reduction.y_center,
        "y_scale": reduction.y_scale,
        "rounding": reduction.rounding,
    }


def _read_design(
    saved: dict[str, Any], group: xr.Dataset, space: Space, terms: np.ndarray
) -> DesignData:
    given = dict(saved["family"])
    family = replace(family_of(given.pop("name"), given["link"]), **given)
    spec = Spec(
        saved["formula"],
        Variable(**saved["response"]),
        family.censored() if "censoring" in saved.get("formula_extras", {}) else family,
        Encoding(
            space, terms, tuple(map(_read_predictor, saved["predictors"])), saved["standardize"]
        ),
        tuple(map(_read_grouping, saved["groupings"])),
        saved["extra_columns"],
        {role: Variable(**x) for role, x in saved.get("formula_extras", {}).items()},
        saved["exclude"],
        saved["mean_weight"],
        saved.get("variance") and _read_variance(**saved["variance"]),
        saved.get("block"),
        saved.get("only_block"),
        saved.get("mixture") and Mixture(*saved["mixture"]),
        saved.get("prior_mean", ()),
    )
    roles = [role for role in ROLES if role in group] + [*spec.formula_extras]
    extras = {role: group[role].values for role in roles}
    groups = tuple(group[f"group_values_{k}"].values for k in range(len(spec.groupings)))
    values, y, positions = (group[x].values for x in ("predictor_values", "response", "position"))
    working = [group[x].values for name in Working._fields if (x := f"working_{name}") in group]
    rows = Rows(values, extras, groups, y, positions, Working(*working) if working else None)
    units = saved["y_center"], saved["y_scale"], saved.get("rounding", 0.0)
    reduction = Reduction(group["triangle"].values, saved["n"], spec.encoding.term_of, *units)
    return DesignData(spec, rows, reduction, saved["notices"])


def _read_variance(trends: tuple[Any, ...], **rest: Any) -> VarianceFunction:
    return VarianceFunction(tuple(Trend(*trend) for trend in trends), **rest)


def _read_predictor(saved: dict[str, Any]) -> Predictor:
    curve = saved.get("curve") and Curve(**saved["curve"])
    return replace(Predictor(**saved), variable=Variable(**saved["variable"]), curve=curve)


def _read_grouping(saved: dict[str, Any]) -> Grouping:
    term = GroupTerm(*saved["term"])
    # In format 1 every slope was of a numeric column.
    plain = tuple(Predictor(Variable(name), None, (), ()) for name in term.slopes)
    sources = tuple(map(_read_predictor, saved.get("sources", ()))) or plain
    return Grouping(term, saved["levels"], saved["center"], saved["scale"], sources)
