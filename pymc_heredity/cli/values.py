"""Reading priors, terms, goals and bounds from text, without running any of it."""

import ast
import inspect
import warnings
from collections.abc import Container, Iterable
from dataclasses import fields
from typing import Any

from pymc_heredity.errors import HeredityError, suggestion
from pymc_heredity.priors.model import MixturePrior
from pymc_heredity.results import store
from pymc_heredity.space.labels import split_at

_MAX_LENGTH = 2000
_WORDS = {"true": True, "false": False, "none": None}
_MIXTURE = "[HOP(1,ch), HOP(1,1)], [0.9, 0.1]"


def read_terms(texts: Iterable[str]) -> list[str]:
    """Cut at each comma that is outside backticks and parentheses."""
    return [term for text in texts for term in split_at(",", text) if term]


def read_goal(text: str) -> Any:
    """Read a word, a number, or limits such as ``2..5`` and ``80..``."""
    low, dots, high = text.partition("..")
    return (_cell(low), _cell(high)) if dots else _cell(text)


def read_bounds(texts: Iterable[str], factors: Container[str]) -> dict[str, Any]:
    """Read ``temp=150..180``, ``time=30`` or, for one of the `factors`, ``tool=A,B``."""
    bounds: dict[str, Any] = {}
    for text in texts:
        name, _, values = (part.strip() for part in text.rpartition("="))
        if not (name and values):
            raise HeredityError(
                f"Cannot read --bounds {text!r}. Write it like temp=150..180, time=30 or tool=A,B."
            )
        if name in bounds:
            raise HeredityError(f"--bounds has {name} twice.")
        levels = [level.strip("`") for level in split_at(",", values)]
        bounds[name] = levels if name in factors else read_goal(values)
    return bounds


def _cell(text: str) -> float | str | None:
    try:
        return float(text)
    except ValueError:
        return text.strip() or None


def read_prior(flag: str, text: str, kind: type) -> Any:
    """Read a prior as Python spells it, or as a summary prints it: ``HOP``, ``HOP(1,ch)``."""
    known = {name: prior for name, prior in store.PRIORS.items() if issubclass(prior, kind)}
    name = text.strip().removeprefix("ph.").partition("(")[0].strip()
    prior = next((p for key, p in known.items() if key.casefold() == name.casefold()), None)
    if prior is None:
        raise HeredityError(f"{flag} has no prior {name[:40]!r}. {suggestion(name, list(known))}")
    try:
        positional, named = _arguments("(".join(["prior", *text.split("(", 1)[1:]]).strip())
        nodes = inspect.signature(prior).bind(*positional, **named).arguments
        values: Any = {k: _texts(x) if k == "priors" else _value(x) for k, x in nodes.items()}
    except (SyntaxError, TypeError, ValueError, RecursionError, MemoryError):
        defaults = ", ".join(f"{field.name}={field.default}" for field in fields(prior))
        example = _MIXTURE if prior is MixturePrior else defaults
        raise HeredityError(
            f"Cannot read {flag} {text[:80]!r}. Write it like '{prior.__name__}({example})'."
        ) from None
    if prior is MixturePrior:
        values["priors"] = [read_prior(flag, part, kind) for part in values["priors"]]
    try:
        return prior(**values)
    except HeredityError as error:
        raise HeredityError(f"{flag} {text[:80]!r}: {error}") from None


def _arguments(call: str) -> tuple[list[ast.expr], dict[str, ast.expr]]:
    if len(call) > _MAX_LENGTH:
        raise ValueError
    with warnings.catch_warnings(action="ignore"):
        tree = ast.parse(call, mode="eval").body
    match tree:
        case ast.Name():
            return [], {}
        case ast.Call(ast.Name(), positional, keywords):
            named = {str(keyword.arg): keyword.value for keyword in keywords}
            if positional and _is_penalty(positional[-1]):
                return positional[:-1], named | {"parent_penalty": ast.Constant(True)}
            return positional, named
    raise ValueError


def _is_penalty(node: ast.expr) -> bool:
    return isinstance(node, ast.Name | ast.Constant) and _value(node) == "parent_penalty"


def _texts(node: ast.expr) -> list[str]:
    """Give the text of each of a mixture's parts."""
    if not isinstance(node, ast.List | ast.Tuple):
        raise ValueError
    return [ast.unparse(item) for item in node.elts]


def _value(node: ast.expr | None) -> Any:
    match node:
        case ast.Constant(value):
            return value
        case ast.Name(word):
            return _WORDS.get(word.lower(), word)
        case ast.UnaryOp(ast.USub(), ast.Constant(int(number) | float(number))):
            return -number
        case ast.Tuple(items) | ast.List(items):
            return tuple(map(_value, items))
        case ast.Dict(keys, values):
            return dict(zip(map(_value, keys), map(_value, values), strict=True))
    raise ValueError
