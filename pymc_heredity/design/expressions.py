"""The arithmetic inside a formula, such as ``log(x + 1)``.

Formulas arrive from command lines and saved results, so nothing is ever executed: Python parses
the text, and only the nodes and functions listed here are interpreted.
"""

import ast
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import special

from pymc_heredity.errors import HeredityError, listing

_FROM_NUMPY = "abs ceil cos exp floor log log10 log1p log2 maximum minimum sin sqrt tan tanh"
FUNCTIONS: dict[str, Any] = {"I": np.positive, special.logit.__name__: special.logit}
FUNCTIONS |= {name: getattr(np, name) for name in _FROM_NUMPY.split()}
# How R, NumPy and patsy spell the same functions.
_SYNONYMS = {
    **dict.fromkeys(["factor", "as.factor", "as_factor", "relevel"], "C"),
    **dict.fromkeys(["scale", "standardize"], "center"),
    **{"ceiling": "ceil", "pmax": "maximum", "pmin": "minimum", "qlogis": "logit", "pow": "power"},
}
_OPERATORS: dict[type, Callable[..., np.ndarray]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.UAdd: np.positive,
    ast.USub: np.negative,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
}
_INVERSES: dict[str, Any] = {"I": np.positive, "exp": np.log, "log": np.exp, "log1p": np.expm1}
_INVERSES |= {"log2": np.exp2, "log10": lambda y: 10**y, "sqrt": np.square}
_INVERSES[special.logit.__name__] = special.expit
# Given the result y and the other operand c: the left operand, and the right one.
_SOLVED: dict[type, tuple[Any, Any]] = {
    ast.Add: (np.subtract, np.subtract),
    ast.Sub: (np.add, lambda y, c: c - y),
    ast.Mult: (np.divide, np.divide),
    ast.Div: (np.multiply, lambda y, c: c / y),
    ast.Pow: (lambda y, c: np.sign(y) * abs(y) ** (1 / c), lambda y, c: np.log(y) / np.log(c)),
}
_SYMBOLS = {"^": "**", "&": "and", "|": "or", "np.pi": "pi"}
_TRUTHS = {x: word for word in ("True", "False") for x in (word, word.upper(), word[0])}
_MAX_PIECES = 200
QUOTED = r"""`[^`]*`|"[^"]*"|'[^']*'"""
_PIECE = re.compile(
    r"""`(?P<quoted>[^`]+)`|\bQ\(\s*(?P<q>["'])(?P<patsy>.+?)(?P=q)\s*\)"""
    r"""|(?P<text>"[^"]*"|'[^']*')"""
    r"|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)(?![\w.])"
    r"|(?P<symbol>np\.pi\b|\*\s*\*|[<>=!]=|[-+*/^(),<>&|])"
    r"|(?P<word>[\w.]+)(?P<role>\s*(?:\(|=(?!=)))?"
    r"|(?P<other>\S)"
)
_BARE_NAME = re.compile(r"[^\W\d][\w.]*")

Reader = Callable[..., np.ndarray]
"""Gives a column's numbers by its name or, with a level too, marks the rows that have that."""


@dataclass(frozen=True)
class Variable:
    """A column, or if `computed` the expression of columns that `name` spells."""

    name: str
    computed: bool = False

    @cached_property
    def _expression(self) -> "Expression":
        return Expression(self.name)

    @property
    def factor_column(self) -> str | None:
        """The column inside ``C(...)``, if that is what this is."""
        return self.columns[0] if self.computed and self.name.startswith("C(") else None

    @property
    def columns(self) -> list[str]:
        """The columns that this reads."""
        return self._expression.columns if self.computed else [self.name]

    def evaluate(self, read: Reader) -> np.ndarray:
        """Compute the values."""
        return self._expression.evaluate(read) if self.computed else read(self.name)

    def undone(self, values: np.ndarray) -> np.ndarray:
        """Give the values of the one column that lead to these, or NaN if there is no telling."""
        with np.errstate(all="ignore"):
            return self._expression.undone(values) if self.computed else values


class Expression:
    """A parsed call such as ``I(x^2)``, ``C(site)`` or ``log(a / b)``. Column k is named ``_k``."""

    def __init__(self, text: str) -> None:
        self._text = text
        self.columns: list[str] = []
        pieces = [self._as_python(match) for match in _PIECE.finditer(text)]
        if len(pieces) > _MAX_PIECES:
            raise self.refusal(f"it is longer than the limit of {_MAX_PIECES} symbols")
        try:
            self.tree = _InOneSpelling().visit(ast.parse(" ".join(pieces), mode="eval").body)
        except (SyntaxError, ValueError):
            raise self.refusal("it is not valid arithmetic") from None

    def variable(self, node: ast.expr | None = None) -> Variable:
        """Read the call, or a part of it, as one numeric variable."""
        self.evaluate(lambda *_: np.ones(1), node)
        return self.spelled(node or self.tree)

    def spelled(self, node: ast.expr) -> Variable:
        """Name a part of the call in a way that can be parsed again."""
        if isinstance(node, ast.Name) and node.id != "pi":
            return Variable(self._column(node))

        def restored(match: re.Match[str]) -> str:
            if match["column"] is None:
                return {"**": "^", "pi": "np.pi", "and": " & ", "or": " | "}.get(
                    match[0].strip(), match[0]
                )
            name = self.columns[int(match["column"])]
            return name if _BARE_NAME.fullmatch(name) else f"`{name}`"

        text = ast.unparse(node) if isinstance(node, ast.Call) else f"I({ast.unparse(node)})"
        pattern = rf"{QUOTED}|\b_(?P<column>\d+)\b| \*\* |\bpi\b| and | or "
        return Variable(re.sub(pattern, restored, text), computed=True)

    def evaluate(self, read: Reader, node: ast.expr | None = None) -> np.ndarray:
        """Interpret the expression, refusing anything but listed functions and arithmetic."""

        def apply(function: Callable[..., Any], *operands: ast.expr) -> np.ndarray:
            with np.errstate(all="ignore"):
                return np.asarray(function(*(self.evaluate(read, x) for x in operands)), float)

        match node := node or self.tree:
            case ast.Name("pi"):
                return np.asarray(np.pi)
            case ast.Name(name) if name.startswith("_"):
                return read(self._column(node))
            case ast.Constant(int(value) | float(value)) if not isinstance(value, bool):
                return np.asarray(float(str(value)))
            case ast.Compare(
                ast.Name() as name,
                [ast.Eq() | ast.NotEq() as op],
                [ast.Constant(str(level) | bool(level))],
            ):
                return abs(read(self._column(name), str(level)) - isinstance(op, ast.NotEq))
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if (
                type(op) in _OPERATORS
            ):
                return apply(_OPERATORS[type(op)], left, right)
            case ast.BoolOp(op, operands):
                return apply(lambda *x: reduce(_OPERATORS[type(op)], x), *operands)
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return apply(_OPERATORS[type(op)], operand)
            case ast.Call(ast.Name(name), arguments, []) if (
                name in FUNCTIONS and len(arguments) == FUNCTIONS[name].nin
            ):
                return apply(FUNCTIONS[name], *arguments)
        raise self.refusal(
            "a formula allows C(column), s(column) for a curve, poly(column, degree), + - * / ^, "
            f"comparisons and the functions {listing(FUNCTIONS, 20)}. Compute anything else as a "
            "column first"
        )

    def undone(self, values: np.ndarray, node: ast.expr | None = None) -> np.ndarray:
        """Solve for a column that occurs once, within functions that are one to one."""
        node = node or self.tree
        if sum(map(_is_column, ast.walk(node))) != 1:
            return np.nan * values
        match node:
            case ast.Name():
                return values
            case ast.Call(ast.Name(name), [inner]) if name in _INVERSES:
                return self.undone(_INVERSES[name](values), inner)
            case ast.UnaryOp(op, inner):
                return self.undone(_OPERATORS[type(op)](values), inner)
            case ast.BinOp(left, op, right) if type(op) in _SOLVED:
                side = int(any(map(_is_column, ast.walk(right))))
                other = self.evaluate(lambda *_: np.ones(1), (right, left)[side])
                if not (isinstance(op, ast.Pow) and side == 0 and other % 2 == 0):
                    return self.undone(_SOLVED[type(op)][side](values, other), (left, right)[side])
        return np.nan * values

    def refusal(self, reason: str) -> HeredityError:
        """Explain why the call cannot be used."""
        shown = self._text if len(self._text) <= 60 else self._text[:57] + "..."
        return HeredityError(f"Cannot use {shown!r} in the formula: {reason}.")

    def _as_python(self, match: re.Match[str]) -> str:
        if match["other"]:
            raise self.refusal(f"{match['other']!r} is not allowed there")
        if match["text"]:
            return repr(match["text"][1:-1])
        if match["role"]:
            name = re.sub(r"^(np|numpy|math)\.", "", match["word"])
            return _SYNONYMS.get(name, name) + match["role"]
        name = match["quoted"] or match["patsy"] or match["word"]
        if name is None:
            return _SYMBOLS.get(match[0], "".join(match[0].split()))
        # T and F are columns too, except as an option's value.
        is_value = re.search(
            r"=\s*$" if len(name) > 1 else r"[^<>=!]=\s*$", match.string[: match.start()]
        )
        if is_value and match["word"] in _TRUTHS:
            return _TRUTHS[name]
        if name not in self.columns:
            self.columns.append(name)
        return f"_{self.columns.index(name)}"

    def _column(self, node: Any) -> str:
        return self.columns[int(node.id[1:])]


def _is_column(node: ast.AST) -> bool:
    return isinstance(node, ast.Name) and node.id.startswith("_")


class _InOneSpelling(ast.NodeTransformer):
    """Rewrites the functions that stand for operators."""

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        named = [keyword.value for keyword in node.keywords if keyword.arg == "base"]
        match getattr(node.func, "id", None), [*node.args, *named]:
            case "power", [base, exponent]:
                return ast.BinOp(base, ast.Pow(), exponent)
            case "square", [base]:
                return ast.BinOp(base, ast.Pow(), ast.Constant(2))
            case "log", [value, base]:
                above, below = (ast.Call(ast.Name("log"), [x], []) for x in (value, base))
                return ast.BinOp(above, ast.Div(), below)
        return node
