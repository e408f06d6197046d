"""The saved format: a `Run` to and from the group ``heredity`` of a result.

docs/format.md specifies it. Any change to what is written needs a new `FORMAT_VERSION`, and a
migration that keeps the old one readable.
"""

import json
from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any

import numpy as np
import xarray as xr

from pymc_heredity._version import __version__
from pymc_heredity.design.design import Design
from pymc_heredity.design.encoding import Encoding, Predictor
from pymc_heredity.design.expressions import Variable
from pymc_heredity.design.groups import Grouping
from pymc_heredity.design.reduction import Reduction
from pymc_heredity.design.response import Family
from pymc_heredity.errors import HeredityError
from pymc_heredity.families.choice import regression_of
from pymc_heredity.families.regression import Drawn
from pymc_heredity.priors.coefficient import (
    GPrior,
    HyperG,
    HyperGN,
    Intrinsic,
    Robust,
    ZellnerSiow,
)
from pymc_heredity.priors.model import EPP, HIP, HLP, HOP, HTP, HUP
from pymc_heredity.results.container import get_group
from pymc_heredity.results.run import Exact, ModelTable, Run
from pymc_heredity.space.graph import ragged_rows
from pymc_heredity.space.model_space import ModelSpace, SpaceSpec, space_of

FORMAT_VERSION = 1
GROUP = "heredity"

_PRIORS = {
    prior.__name__: prior
    for prior in (
        EPP,
        HIP,
        HLP,
        HOP,
        HTP,
        HUP,
        GPrior,
        HyperG,
        HyperGN,
        Intrinsic,
        Robust,
        ZellnerSiow,
    )
}


def as_group(run: Run, var_name: str, coords: Mapping[str, Any]) -> xr.Dataset:
    """Write all of a run but its indicators, which are `var_name` in the posterior."""
    spec: dict[str, Any] = {
        "var_name": var_name,
        "space": run.space._whole._spec.to_json(),
        "prior": _prior_to_json(run.prior),
        "settings": run.settings,
    }
    arrays: dict[str, Any] = {"conditional": (("chain", "draw", "term"), run.conditional)}
    if run.space._kept is not None:
        arrays["term_position"] = ("term", run.space._kept)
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
    if run.regression is not None:
        spec["coef_prior"] = _prior_to_json(run.regression.coef_prior)
        spec["design"] = _write_design(run.regression.design, arrays)
    if run.drawn is not None:
        coefficients = run.drawn.coefficients.reshape(*run.gamma.shape[:2], -1)
        arrays["coefficients"] = (("chain", "draw", "coefficient"), coefficients)
    attrs = {
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "spec": json.dumps(spec),
    }
    labels = {"chain": coords["chain"], "draw": coords["draw"], "term": as_labels(run.space.terms)}
    return xr.Dataset(arrays, labels, attrs)


def as_labels(labels: Any) -> np.ndarray:
    """Give text as a coordinate that saves as text even when empty."""
    return np.array(labels, dtype=str)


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
    space = space_of(SpaceSpec.from_json(spec["space"]))
    if "term_position" in group:
        space = space._part(group["term_position"].values)
    gamma = posterior[spec["var_name"]].transpose("chain", "draw", ...)
    group = group.sel(chain=gamma["chain"].values, draw=gamma["draw"].values)
    if (
        tuple(group["term"].values.tolist()) != space.terms
        or gamma.shape != group["conditional"].shape
    ):
        raise ValueError("its terms are not those of its space")
    labels = tuple(gamma[gamma.dims[2]].values.tolist())
    if labels != space.terms and set(labels) == set(space.terms):
        raise ValueError("its terms were reordered")
    if gamma.shape[0] * gamma.shape[1] == 0:
        raise ValueError("it has no draws")

    table = exact = regression = drawn = None
    if "model_size" in group:
        starts = np.append(0, np.cumsum(group["model_size"].values, dtype=np.int64))
        models = ragged_rows(group["model_terms"].values, starts, len(space._whole._graph))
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
        design = _read_design(spec["design"], group, space)
        regression = regression_of(design, _prior_from_json(spec["coef_prior"]))
        drawn = _read_drawn(spec["settings"], group, posterior, design)
    return Run(
        space,
        _prior_from_json(spec["prior"]),
        gamma.values != 0,
        group["conditional"].values,
        group["log_bayes_factor"].values if "log_bayes_factor" in group else None,
        table,
        exact,
        regression,
        spec["settings"],
        drawn,
    )


def _read_drawn(
    settings: dict[str, Any], group: xr.Dataset, posterior: xr.Dataset, design: Design
) -> Drawn:
    def flat(array: xr.DataArray) -> np.ndarray:
        values = array.transpose("chain", "draw", ...).values
        return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])

    names = {k: v for k, v in settings["parameters"].items() if k not in ("intercept", "beta")}
    for grouping in design._groupings:
        effect = posterior[names[grouping.term.effects[0]]].transpose("chain", "draw", ...)
        if not np.array_equal(effect[effect.dims[2]], as_labels(grouping.levels)):
            raise ValueError(f"the levels of {grouping.term.name} were selected or reordered")
    others = {name: flat(posterior[saved]) for name, saved in names.items()}
    return Drawn(flat(group["coefficients"]), others, tuple(settings["notices"]))


def _prior_to_json(prior: Any) -> dict[str, Any]:
    values = {field.name: getattr(prior, field.name) for field in fields(prior)}
    # JSON keys must be text, so a mapping is a list of pairs.
    values |= {k: list(v.items()) for k, v in values.items() if isinstance(v, Mapping)}
    return {"name": type(prior).__name__, **values}


def _prior_from_json(saved: dict[str, Any]) -> Any:
    def restored(value: Any) -> Any:
        if not isinstance(value, list):
            return value
        return {tuple(key) if isinstance(key, list) else key: entry for key, entry in value}

    return _PRIORS[saved["name"]](**{k: restored(v) for k, v in saved.items() if k != "name"})


def _write_design(design: Design, arrays: dict[str, Any]) -> dict[str, Any]:
    reduction = design._reduction
    arrays["triangle"] = (("triangle_row", "triangle_column"), reduction.triangle)
    arrays["predictor_values"] = (("observation", "predictor"), design._values)
    by_row = {"response": design.y, "position": design.rows, **design._extras}
    arrays |= {name: ("observation", values) for name, values in by_row.items()}
    for k, values in enumerate(design._group_values):
        arrays[f"group_values_{k}"] = (("observation", f"group_column_{k}"), values)
    return {
        "formula": design._formula,
        "response": asdict(design._response),
        "predictors": [asdict(predictor) for predictor in design._encoding.predictors],
        "standardize": design._encoding.standardize,
        "family": asdict(design._family),
        "mean_weight": design._mean_weight,
        "exclude": design._excluded,
        "extra_columns": design._extra_columns,
        "groupings": [asdict(grouping) for grouping in design._groupings],
        "notices": design.notices,
        "n": reduction.n,
        "y_center": reduction.y_center,
        "y_scale": reduction.y_scale,
    }


def _read_design(spec: dict[str, Any], group: xr.Dataset, space: ModelSpace) -> Design:
    predictors = tuple(map(Predictor.from_json, spec["predictors"]))
    encoding = Encoding(space, predictors, spec["standardize"])
    design = Design.__new__(Design)
    design.space, design.notices = space, tuple(spec["notices"])
    design.y, design.rows = group["response"].values, group["position"].values
    design._formula, design._response = spec["formula"], Variable(**spec["response"])
    design._encoding, design._values = encoding, group["predictor_values"].values
    family = spec["family"]
    design._family = Family(family["name"], family["link"], tuple(family["levels"]))
    design._extras = {x: group[x].values for x in ("weights", "offset", "trials") if x in group}
    design._extra_columns, design._excluded = spec["extra_columns"], tuple(spec["exclude"])
    design._mean_weight = spec["mean_weight"]
    design._groupings = tuple(map(Grouping.from_json, spec["groupings"]))
    design._group_values = tuple(
        group[f"group_values_{k}"].values for k in range(len(design._groupings))
    )
    design._reduction = Reduction(
        group["triangle"].values,
        spec["n"],
        encoding.term_of,
        spec["y_center"],
        spec["y_scale"],
    )
    return design
