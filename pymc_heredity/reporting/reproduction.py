"""How to get a result again: the call to `fit`, rebuilt from what the result holds."""

import inspect
import os
from typing import Any

from pymc_heredity.design.partitions import File
from pymc_heredity.fitting import fit
from pymc_heredity.priors.model import MixturePrior, ModelPrior
from pymc_heredity.reporting.analysis import Analysis, is_cut_short
from pymc_heredity.reporting.markup import Html, tag
from pymc_heredity.results import store
from pymc_heredity.results.container import get_group
from pymc_heredity.results.run import Run

_ONLY_FOR_SAMPLING = ("precision", "tune", "thin", "jumps", "posterior_weight")


class _Code(str):
    """An expression to be written as it is."""

    def __repr__(self) -> str:
        return str(self)


def reproduction(analysis: Analysis, source: File | None) -> list[Html]:
    """Give the call, and say what it needs and what it cannot repeat."""
    run, group = analysis.run, get_group(analysis.idata, store.GROUP)
    assert group is not None
    made = f"This result was made with pymc_heredity {group.attrs.get('package_version', '')}"
    if run.marginal is None or run.settings.get("method") == "pymc":
        text = (
            f"{made}, from a PyMC model of your own, which it does not hold. To reproduce it, run "
            "that model's script again with the same random_seed in pm.sample."
        )
        return [tag("p", text)]
    needs = "" if source else " Here data is the table that was fitted."
    code = tag("pre", tag("code", _snippet(run, source)), id="call")
    return [tag("p", f"{made}.{needs}"), code, *(tag("p", text) for text in _caveats(run))]


def _snippet(run: Run, source: File | None) -> str:
    """Write Python that fits again. Every value goes through ``repr``, so names stay text."""
    lines = ["import pymc_heredity as ph", ""]
    if source is not None:
        options = "".join(f", {key}={value!r}" for key, value in source.options.items())
        lines.append(f"data = ph.read_table({os.path.basename(source.path)!r}{options})")
    arguments = [repr(run.collapsed().design.spec.formula), "data"]
    arguments += [f"{key}={value!r}" for key, value in _arguments(run).items()]
    return "\n".join([*lines, "idata = ph.fit(", *(f"    {text}," for text in arguments), ")"])


def _arguments(run: Run) -> dict[str, Any]:
    """Give defaults too, so that the call does not depend on a later version's."""
    design, coef_prior, space = run.collapsed().design, run.collapsed().coef_prior, run.space
    arguments = {
        "degree": space.spec.degree,
        "heredity": space.heredity,
        "base": list(space.base),
        "exclude": list(design.spec.excluded),
        "max_size": space.spec.max_size,
        "standardize": design.encoding.standardize,
        "prior": _Code(_prior_code(run.prior)),
        "coef_prior": _Code(f"ph.{coef_prior!r}"),
    }
    arguments |= design.family.arguments() | design.spec.extra_columns
    arguments |= {role: _Code(role) for role in _given_as_arrays(run)}
    unused = _ONLY_FOR_SAMPLING if run.exact is not None else ()
    for key in inspect.signature(fit).parameters:
        if key in run.settings and key not in unused:
            arguments[key] = run.settings[key]
    given: dict[str, Any] = {
        key: value for key, value in arguments.items() if value not in (None, [])
    }
    if run.exact is None and run.settings.get("precision") is None:
        given["precision"] = None
    return given


def _prior_code(prior: ModelPrior) -> str:
    if isinstance(prior, MixturePrior):
        parts = ", ".join(map(_prior_code, prior.priors))
        return f"ph.MixturePrior([{parts}], {list(prior.weights)})"
    return f"ph.{prior!r}"


def _given_as_arrays(run: Run) -> list[str]:
    design = run.collapsed().design
    return [
        role
        for role in design.rows.extras
        if role not in design.spec.extra_columns | design.spec.formula_extras
    ]


def _caveats(run: Run) -> list[str]:
    caveats = [
        f"The argument {role} was an array, not a column's name: define {role} as that array first."
        for role in _given_as_arrays(run)
    ]
    if run.settings.get("random_seed") is None:
        outcome = (
            "the probabilities are exact and will repeat, but the draws will not"
            if run.exact is not None
            else "a new run will agree only to within its Monte Carlo error"
        )
        caveats.append(f"No seed was set, or it was not a whole number: {outcome}.")
    if is_cut_short(run):
        chains, draws = run.gamma.shape[:2]
        caveats.append(
            f"This result holds only {chains} x {draws:,} of the draws, so the call will not give "
            "quite the same numbers."
        )
    return caveats
