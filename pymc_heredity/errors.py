"""The package's error and warning, and the argument checks that raise the error."""

import difflib
import inspect
import math
import numbers
import os
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

_PACKAGE = os.path.dirname(__file__) + os.sep


class HeredityError(ValueError):
    """Input that cannot be analysed. The message names the cause and the remedy."""


class HeredityWarning(UserWarning):
    """The analysis ran, but the data were adjusted or the answer needs care."""


def warn(message: str) -> None:
    """Issue a `HeredityWarning` that points at the caller's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, HeredityWarning, stacklevel=level)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join items for a message, cutting a long list short."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def suggestion(name: str, known: Sequence[str]) -> str:
    """Offer the nearest known name, or else list the known ones."""
    folded = {option.casefold(): option for option in known}
    close = difflib.get_close_matches(name.casefold(), folded, n=1)
    close = close or [option for option in folded if name.casefold() in option.split("_")]
    return f"Did you mean {folded[close[0]]!r}?" if close else f"Choose from: {listing(known, 12)}."


def check_choice(name: str, value: object, options: Sequence[str]) -> str:
    """Return `value` if it is one of `options`."""
    if not isinstance(value, str) or value not in options:
        raise HeredityError(f"{name} must be one of {listing(map(repr, options))}, not {value!r}.")
    return value


def check_count(name: str, value: object, least: int = 1) -> int:
    """Return `value` as an int if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise HeredityError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_number(
    name: str, value: object, low: float = 0.0, high: float = math.inf, *, closed: bool = False
) -> float:
    """Return `value` as a float if it is finite and lies between the bounds."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (low <= number <= high if closed else low < number < high):
            return number
    if math.isinf(high):
        bounds = f"of at least {low:g}" if closed else f"above {low:g}"
    else:
        bounds = f"from {low:g} to {high:g}" if closed else f"between {low:g} and {high:g}"
    raise HeredityError(f"{name} must be a finite number {bounds}, not {value!r}.")


def check_flag(name: str, value: object) -> bool:
    """Return `value` as a bool if it is true or false, not merely truthy like ``"no"``."""
    if not (getattr(value, "ndim", 0) == 0 and value in (True, False)):
        raise HeredityError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_seed(seed: Any) -> np.random.Generator:
    """Give a generator of our own from anything that NumPy or PyMC takes as a seed."""
    if isinstance(seed, np.random.Generator | np.random.RandomState):
        # Its state decides the result, and spawning from it would not look at its state.
        seed = np.frombuffer(seed.bytes(16), dtype=np.uint32)
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise HeredityError(
            f"random_seed must be a whole number of at least 0 or a Generator, not {seed!r}."
        ) from None
