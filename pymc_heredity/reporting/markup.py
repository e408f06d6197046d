"""Building HTML in which anything not marked as HTML is escaped."""

import html
import re
from collections.abc import Iterable, Sequence

# Controls, lone surrogates, non-characters, and marks that would reverse the text after them.
_UNPRINTABLE = re.compile(
    r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)


class Html(str):
    """Text that is already markup."""


def printable(text: str) -> str:
    """Spell out the characters that a terminal would obey, or that XML forbids."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def joined(parts: Iterable[str], between: str = "") -> Html:
    """Join text and markup."""
    return Html(between.join(x if isinstance(x, Html) else _escaped(x) for x in parts))


def tag(element: str, /, *content: str, **attributes: str) -> Html:
    """Write an element. A trailing underscore, as in ``class_``, is dropped from an attribute."""
    pairs = "".join(f' {key.rstrip("_")}="{_escaped(text)}"' for key, text in attributes.items())
    closing = "" if element in ("img", "meta") else f"{joined(content)}</{element}>"
    return Html(f"<{element}{pairs}>{closing}")


def filled(template: str, *values: str) -> Html:
    """Put values in the ``{}`` of a template of our own."""
    return Html(template.format(*(joined([value]) for value in values)))


def name(text: str) -> Html:
    """Set one of the user's names apart from the prose."""
    return tag("bdi", text)


def model(terms: Sequence[str]) -> Html:
    """Write a model's terms."""
    return joined(map(name, terms), ", ") if terms else Html("(no terms)")


def series(items: Sequence[str], most: int = 12) -> Html:
    """Write "a, b and c", cutting a long list short."""
    if len(items) > most + 1:
        items = [*items[:most], f"{len(items) - most:,} more"]
    return joined([joined(items[:-1], ", "), items[-1]] if len(items) > 1 else items, " and ")


def _escaped(text: str) -> str:
    return html.escape(printable(text))
