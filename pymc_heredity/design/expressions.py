"""The arithmetic inside a formula, such as ``log(x + 1)``.

Formulas arrive from command lines and saved results, so nothing is ever executed: Python parses
the text, and only the nodes and functions listed here are interpreted.
"""

import ast
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_heredity.errors import HeredityError, listing
from pymc_heredity.space.labels import MAX_ORDER

FUNCTIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "I": np.positive,
    "abs": np.abs,
    "cos": np.cos,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "log1p": np.log1p,
    "log2": np.log2,
    "sin": np.sin,
    "sqrt": np.sqrt,
}
_OPERATORS: dict[type, Callable[..., np.ndarray]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.UAdd: np.positive,
    ast.USub: np.negative,
}
_MAX_PIECES = 200
_PIECE = re.compile(
    r"`(?P<quoted>[^`]+)`"
    r"|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)(?![\w.])"
    r"|(?P<word>[\w.]+)(?P<role>\s*[(=])?"
    r"|(?P<other>\S)"
)
_BARE_NAME = re.compile(r"[^\W\d][\w.]*")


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
        return self._expression.factor_column() if self.computed else None

    @property
    def columns(self) -> list[str]:
        """The columns that this reads."""
        return self._expression.columns if self.computed else [self.name]

    def evaluate(self, numbers: Callable[[str], np.ndarray]) -> np.ndarray:
        """Compute the values, given a way to read a numeric column."""
        return self._expression.evaluate(numbers) if self.computed else numbers(self.name)


class Expression:
    """A parsed call such as ``I(x^2)``, ``C(site)``, ``poly(x, 3)`` or ``log(a / b)``."""

    def __init__(self, text: str) -> None:
        self._text = text
        self.columns: list[str] = []
        pieces = [self._as_python(match) for match in _PIECE.finditer(text)]
        if len(pieces) > _MAX_PIECES:
            raise self._refusal(f"it is longer than the limit of {_MAX_PIECES} symbols")
        try:
            self._tree = ast.parse(" ".join(pieces).replace("* *", "**"), mode="eval").body
        except (SyntaxError, ValueError):
            raise self._refusal("it is not valid arithmetic") from None

    def factors(self) -> list[Variable]:
        """Read the call as a product of variables: ``I(x^2)`` gives ``[x, x]``."""
        tree = self._tree
        if self.factor_column() is not None:
            return [self._variable(tree)]
        if _calls(tree) == "poly":
            tree = self._poly_as_power(tree)
        self.evaluate(lambda _: np.ones(1), tree)
        if not self.columns:
            raise self._refusal("it uses no column")
        return self._product(tree) or [self._variable(tree)]

    def variable(self) -> Variable:
        """Read the call as one numeric variable."""
        self.evaluate(lambda _: np.ones(1))
        return self._variable(self._tree)

    def factor_column(self) -> str | None:
        """Give the column of ``C(column)``, or None for any other call."""
        match self._tree:
            case ast.Call(ast.Name("C"), [ast.Name() as name], []):
                return self._column(name)
        return None

    def evaluate(
        self, numbers: Callable[[str], np.ndarray], node: ast.expr | None = None
    ) -> np.ndarray:
        """Interpret the expression, refusing anything but listed functions and arithmetic."""
        node = node or self._tree
        with np.errstate(all="ignore"):
            match node:
                case ast.Name():
                    return numbers(self._column(node))
                case ast.Constant(int(value) | float(value)):
                    return np.asarray(float(str(value)))
                case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                    operands = self.evaluate(numbers, left), self.evaluate(numbers, right)
                    return _OPERATORS[type(op)](*operands)
                case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                    return _OPERATORS[type(op)](self.evaluate(numbers, operand))
                case ast.Call(ast.Name(name), [argument], []) if name in FUNCTIONS:
                    return FUNCTIONS[name](self.evaluate(numbers, argument))
        raise self._refusal(
            "a formula allows C(column), poly(column, degree), + - * / ^ and the one-argument "
            f"functions {listing(FUNCTIONS, 20)}. Compute anything else as a column first"
        )

    def _as_python(self, match: re.Match[str]) -> str:
        if match["role"]:
            return match["word"].removeprefix("np.") + match["role"]
        name = match["quoted"] or match["word"]
        if name is None:
            if match["other"] and match["other"] not in "+-*/^(),":
                raise self._refusal(f"{match['other']!r} is not allowed there")
            return match[0].replace("^", "**")
        if (
            match["word"] in ("True", "TRUE", "T")
            and match.string[: match.start()].rstrip()[-1:] == "="
        ):
            return "True"
        if name not in self.columns:
            self.columns.append(name)
        return f"_{self.columns.index(name)}"

    def _column(self, node: ast.Name) -> str:
        return self.columns[int(node.id[1:])]

    def _poly_as_power(self, call: ast.expr) -> ast.expr:
        """Read ``poly(x, k)`` as ``x^k``, whose ancestors are the lower powers."""
        assert isinstance(call, ast.Call)
        named = [keyword.value for keyword in call.keywords if keyword.arg != "raw"]
        match [*call.args, *named]:
            case [base, ast.Constant(int(degree)) as power] if 1 <= degree <= MAX_ORDER:
                return ast.BinOp(base, ast.Pow(), power)
        raise self._refusal(f"write poly(column, degree), with a degree from 1 to {MAX_ORDER}")

    def _product(self, node: ast.expr) -> list[Variable] | None:
        match node:
            case ast.Call(ast.Name("I"), [inner]):
                return self._product(inner)
            case ast.Name() | ast.Call():
                return [self._variable(node)]
            case ast.BinOp(left, ast.Mult(), right):
                first, second = self._product(left), self._product(right)
                return first + second if first and second else None
            case ast.BinOp(base, ast.Pow(), ast.Constant(int(k) | float(k))) if (
                k >= 1 and k % 1 == 0
            ):
                factors = self._product(base) or [self._variable(base)]
                if len(factors) * k > MAX_ORDER:
                    raise self._refusal(f"its order is above the limit of {MAX_ORDER}")
                return factors * int(k)
        return None

    def _variable(self, node: ast.expr) -> Variable:
        if isinstance(node, ast.Name):
            return Variable(self._column(node))

        def spelled(match: re.Match[str]) -> str:
            name = self.columns[int(match[1])]
            return name if _BARE_NAME.fullmatch(name) else f"`{name}`"

        text = ast.unparse(node).replace(" ** ", "^")
        text = re.sub(r"\b_(\d+)\b", spelled, text if _calls(node) else f"I({text})")
        return Variable(text, computed=True)

    def _refusal(self, reason: str) -> HeredityError:
        shown = self._text if len(self._text) <= 60 else self._text[:57] + "..."
        return HeredityError(f"Cannot use {shown!r} in the formula: {reason}.")


def _calls(node: ast.expr) -> str | None:
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None
