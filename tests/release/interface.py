"""The public signatures and command-line flags of the package that is imported, as JSON values."""

import argparse
import inspect

import pymc_heredity as ph
from pymc_heredity.cli.parser import build_parser


def _parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def _is_ours(owner):
    return owner.__module__.startswith("pymc_heredity")


def signatures():
    """Give each public callable's parameters, and None for each other attribute."""
    found = {f"datasets.{x}": _parameters(getattr(ph.datasets, x)) for x in ph.datasets.__all__}
    for name in set(ph.__all__) - {"datasets"}:
        public = getattr(ph, name)
        is_error = inspect.isclass(public) and issubclass(public, Exception)
        found[name] = None if is_error else _parameters(public)
        for owner in filter(_is_ours, getattr(public, "__mro__", ())):
            for member in (x for x in vars(owner) if not x.startswith("_")):
                value = getattr(public, member)
                found[f"{name}.{member}"] = _parameters(value) if callable(value) else None
    return dict(sorted(found.items()))


def flags():
    """Give each command's arguments, with how they are read."""
    [commands] = [x for x in build_parser()._actions if isinstance(x, argparse._SubParsersAction)]
    return {
        command: {
            flag: [action.dest, type(action).__name__]
            for action in parser._actions
            for flag in action.option_strings or [action.dest]
        }
        for command, parser in commands.choices.items()
    }
