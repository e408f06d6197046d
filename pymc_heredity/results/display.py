"""Reports that read well in a terminal and in Jupyter, from one list of sections."""

import html
import textwrap
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

_WIDTH = 88


class Section(NamedTuple):
    """A heading, paragraphs, and perhaps a table of text."""

    title: str
    paragraphs: Sequence[str]
    table: pd.DataFrame | None = None

    def as_text(self) -> str:
        """Write the section for a terminal."""
        parts = [
            textwrap.fill(text, _WIDTH, break_long_words=False, break_on_hyphens=False)
            for text in self.paragraphs
        ]
        if self.table is not None and len(self.table):
            parts.append(_text_table(self.table))
        return "\n".join([self.title, "-" * len(self.title), *parts])

    def as_html(self) -> str:
        """Write the section as HTML, in which the user's names stay text."""
        parts = [f"<h4>{html.escape(self.title)}</h4>"]
        parts += [f"<p>{html.escape(text)}</p>" for text in self.paragraphs]
        if self.table is not None and len(self.table):
            with pd.option_context("display.max_colwidth", None):
                parts.append(self.table.reset_index().to_html(index=False, border=0))
        # The classes stop a notebook from reading $...$ as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


class Displayed:
    """A result that prints as its sections."""

    def _sections(self) -> list[Section]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n\n".join(section.as_text() for section in self._sections())

    def _repr_html_(self) -> str:
        return "".join(section.as_html() for section in self._sections())


def rounded(table: pd.DataFrame, decimals: Mapping[str, int] | None = None) -> pd.DataFrame:
    """Turn a table into text: floats to three decimals by default, and models as lists."""

    def text(cell: object, places: int) -> str:
        if isinstance(cell, tuple):
            return model_text(cell)
        if isinstance(cell, float):
            return "-" if cell != cell else f"{cell:.{places}f}"
        return str(cell)

    columns = {
        name: [text(cell, (decimals or {}).get(name, 3)) for cell in table[name]] for name in table
    }
    return pd.DataFrame(columns, table.index, dtype=object)


def model_text(terms: Sequence[str]) -> str:
    """Write a model's terms."""
    return ", ".join(terms) or "(no terms)"


def _text_table(table: pd.DataFrame) -> str:
    """Align numbers to the right and words to the left."""
    table = table.reset_index()
    columns = []
    for name in table:
        cells = [str(name), *map(str, table[name])]
        numeric = pd.to_numeric(table[name].replace("-", "0"), errors="coerce").notna().all()
        width = max(map(len, cells))
        columns.append([cell.rjust(width) if numeric else cell.ljust(width) for cell in cells])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))
