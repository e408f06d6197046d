"""What a call in a formula stands for: a factor, a product of variables, or a response."""

import ast
import re
from typing import Any, NamedTuple

import numpy as np

from pymc_heredity.design.expressions import Expression, Variable
from pymc_heredity.space.labels import MAX_ORDER

# These give one number for a whole column, so they only shift or scale another.
_SUMMARIES = "mean", "median", "sd", "std", "min", "max"
SPLINES = "s", "bs", "ns", "cr", "rcs"


class Call:
    """A call on the right of a formula.

    Attributes
    ----------
    factors : list of Variable
        The call as a product: ``I(x^2 / 10)`` gives ``[x, x]``.
    origins : dict
        For each factor that only shifts or scales another variable, that variable.
    rescaled : list of Variable
        The variables whose units it changes.
    reference : str or None
        The level that a factor's dummies are to be against.
    is_spline, has_options : bool
        Whether it lets its one variable bend, and whether it says how, which is for the data.
    """

    def __init__(self, text: str) -> None:
        self._expression = expression = Expression(text)
        self.origins: dict[Variable, Variable] = {}
        self.rescaled: list[Variable] = []
        self.reference: str | None = None
        if not expression.columns:
            raise expression.refusal("it uses no column")
        tree, name = expression.tree, _name(expression.tree)
        self.is_spline = name in SPLINES
        self.has_options = self.is_spline and len(_arguments(tree)) > 1
        if self.is_spline:
            self.factors = self._bent(tree)
        elif name == "C" and [type(x) for x in _arguments(tree)] in ([ast.Compare], [ast.BoolOp]):
            self.factors = [expression.variable(_arguments(tree)[0])]
        elif name == "C":
            self.factors = [expression.spelled(ast.Call(ast.Name("C"), [self._factor(tree)], []))]
        else:
            self._check_constants(tree)
            self.factors = self._product(self._poly_as_power(tree) if name == "poly" else tree)

    def _check_constants(self, node: Any) -> None:
        """Refuse faults in what only sets the units, which is otherwise never evaluated."""
        if _is_summary(node):
            if ast.dump(self._expression.tree).count(ast.dump(node.args[0])) < 2:
                raise self._expression.refusal(f"{_name(node)} must be of what it shifts or scales")
        elif isinstance(node, ast.BinOp):
            for part in (node.left, node.right):
                if _is_constant(part) and not any(map(_is_summary, ast.walk(part))):
                    value = self._expression.evaluate(lambda *_: np.ones(1), part)
                    if not np.isfinite(value) or (
                        value == 0 and isinstance(node.op, ast.Mult | ast.Div)
                    ):
                        raise self._expression.refusal(f"it is scaled or shifted by {value}")
                else:
                    self._check_constants(part)
        else:
            for child in ast.iter_child_nodes(node):
                self._check_constants(child)

    def _factor(self, node: ast.expr) -> ast.expr:
        """Give the column inside ``C(...)``, and note any reference level."""
        match node, _arguments(node):
            case ast.Name(), _:
                return node
            case ast.Call(ast.Name("C")), [column]:
                return self._factor(column)
            case ast.Call(ast.Name("C")), [column, level]:
                level = (
                    _arguments(level)[0]
                    if _name(level) == "Treatment" and _arguments(level)
                    else level
                )
                if isinstance(level, ast.Constant) and not isinstance(level.value, bool):
                    self.reference = str(level.value)
                    return self._factor(column)
        column = self._expression.columns[0]
        raise self._expression.refusal(
            f"write C({column}), or C({column}, Treatment('level')) to choose the reference. No "
            "probability depends on the contrasts"
        )

    def _bent(self, call: Any) -> list[Variable]:
        """Give the variable inside ``s(...)``."""
        others = [x for x in _arguments(call)[1:] if not _is_constant(x)]
        if call.args and not others and _name(call.args[0]) not in ("C", *SPLINES):
            self._check_constants(call.args[0])
            if len(factors := self._product(call.args[0])) == 1:
                return factors
        first, last = self._expression.columns[0], self._expression.columns[-1]
        both = f" + s({last}) + {first}:{last}, leaving out the s() of a factor" * (last != first)
        raise self._expression.refusal(
            f"a curve is in one numeric predictor. Write s({first}){both}"
        )

    def _poly_as_power(self, call: ast.expr) -> ast.expr:
        """Read ``poly(x, k)`` as ``x^k``, whose ancestors are the lower powers."""
        match _arguments(call, but="raw"):
            case [base, ast.Constant(int(degree)) as power] if 1 <= degree <= MAX_ORDER:
                return ast.BinOp(base, ast.Pow(), power)
        raise self._expression.refusal(
            f"write poly(column, degree), with a degree from 1 to {MAX_ORDER}. For a surface in "
            "several columns, add them up and set degree="
        )

    def _product(self, node: ast.expr) -> list[Variable]:
        while _name(node) == "I" and len(_arguments(node)) == 1:
            [node] = _arguments(node)
        factors = self._factors_of(node, inner := _without_units(node))
        if inner is not node:
            self.rescaled += [self.origins.get(variable, variable) for variable in factors]
        return factors

    def _factors_of(self, node: ast.expr, inner: ast.expr) -> list[Variable]:
        match inner:
            case ast.BinOp(left, ast.Mult(), right) if _is_factor(left) and _is_factor(right):
                return self._product(left) + self._product(right)
            case ast.BinOp(base, ast.Pow(), ast.Constant(int(k) | float(k))) if (
                k >= 1 and k % 1 == 0
            ):
                factors = self._product(base)
                if len(factors) * k > MAX_ORDER:
                    raise self._expression.refusal(f"its order is above the limit of {MAX_ORDER}")
                return factors * int(k)
        return [self._variable(node, inner)]

    def _variable(self, node: ast.expr, inner: ast.expr) -> Variable:
        origin = self._expression.variable(inner)
        # What is centred or scaled by the data has no fixed units of its own.
        if any(_name(part) == "center" or _is_summary(part) for part in ast.walk(node)):
            return origin
        self.origins[variable := self._expression.variable(node)] = origin
        return variable


class Response(NamedTuple):
    """The left of a formula.

    `extras` has any trials, or the status under "censoring", which with `as_times` marks the
    events and otherwise the censored rows. `order` has the arguments of any ``ordered``.
    """

    variable: Variable
    extras: dict[str, Variable]
    as_times: bool = False
    order: tuple[Any, ...] | None = None


def response_of(text: str) -> Response:
    """Read a call on the left of a formula."""
    expression = Expression(re.sub(r"""^(.+)\[["']?(.+?)["']?\]$""", r'I(\1 == "\2")', text))
    match _name(expression.tree), _arguments(expression.tree):
        case "cbind", [events, ast.BinOp(trials, ast.Sub(), other)] if ast.dump(other) == ast.dump(
            events
        ):
            pass
        case "cbind", [events, failures]:
            trials = ast.BinOp(events, ast.Add(), failures)
        case "p" | "prop" | "proportion", [events, trials]:
            pass
        case "Surv" | "censored", _:
            return _censored(expression, expression.tree)
        case "ordered", [column, *levels]:
            if {x.arg for x in getattr(expression.tree, "keywords", ())} - {"levels"}:
                raise expression.refusal("ordered takes only the column and its levels")
            return Response(expression.variable(column), {}, order=_order(expression, levels))
        case "C", [ast.Name() as column]:
            return Response(expression.variable(column), {})
        case "center", [column]:
            name = expression.spelled(column).name
            raise expression.refusal(f"write {name} alone. No probability depends on its units")
        case _:
            return Response(expression.variable(), {})
    return Response(expression.variable(events), {"trials": expression.variable(trials)})


def _censored(expression: Expression, call: Any) -> Response:
    as_times = _name(call) == "Surv"
    roles = ("time", "event") if as_times else ("y", "status")
    given = dict(zip(roles, call.args, strict=False)) | {x.arg: x.value for x in call.keywords}
    if len(given) != len(_arguments(call)) or set(given) not in ({*roles}, {"time"}):
        raise expression.refusal(
            "write Surv(time, event) for times that may be right-censored, or censored(y, status) "
            "for either side. Intervals and late entry are not supported"
        )
    value, *status = (expression.variable(given[role]) for role in roles if role in given)
    return Response(value, {"censoring": status[0]} if status else {}, as_times)


def _order(expression: Expression, nodes: list[Any]) -> tuple[Any, ...]:
    if len(nodes) == 1 and _name(nodes[0]) == "c":
        nodes = _arguments(nodes[0])
    try:
        return tuple(map(ast.literal_eval, nodes))
    except ValueError:
        raise expression.refusal("write ordered(y, 'low', 'middle', 'high')") from None


def offset_of(texts: list[str]) -> Variable:
    """Read the ``offset(...)`` calls of a formula as their sum."""
    expression = Expression(" + ".join(text.removeprefix("offset") for text in texts))
    return expression.variable()


def _name(node: Any) -> str | None:
    return getattr(node.func, "id", None) if isinstance(node, ast.Call) else None


def _arguments(node: ast.expr, but: str = "") -> list[Any]:
    if not isinstance(node, ast.Call):
        return []
    return [*node.args, *(keyword.value for keyword in node.keywords if keyword.arg != but)]


def _is_summary(node: Any) -> bool:
    return _name(node) in _SUMMARIES and len(node.args) == 1


def _is_constant(node: ast.AST) -> bool:
    if isinstance(node, ast.Name):
        return not node.id.startswith("_")
    return _is_summary(node) or all(map(_is_constant, ast.iter_child_nodes(node)))


def _without_units(node: ast.expr) -> ast.expr:
    """Take off whatever only shifts or scales a value."""
    match node:
        case ast.Call(ast.Name("I"), [inner], []) | ast.Call(ast.Name("center"), [inner, *_]):
            return _without_units(inner)
        case ast.UnaryOp(ast.UAdd() | ast.USub(), inner):
            return _without_units(inner)
        case ast.BinOp(inner, ast.Add() | ast.Sub() | ast.Mult() | ast.Div(), other) if (
            _is_constant(other)
        ):
            return _without_units(inner)
        case ast.BinOp(other, ast.Add() | ast.Sub() | ast.Mult(), inner) if _is_constant(other):
            return _without_units(inner)
    return node


def _is_factor(node: ast.expr) -> bool:
    """Tell a variable or a monomial from a sum, a ratio, a fractional power or a comparison."""
    match _without_units(node):
        case ast.BinOp(left, ast.Mult(), right):
            return _is_factor(left) and _is_factor(right)
        case ast.BinOp(_, ast.Pow(), ast.Constant(int(k) | float(k))):
            return k >= 1 and k % 1 == 0
        case ast.BinOp() | ast.Compare() | ast.BoolOp():
            return False
    return True
