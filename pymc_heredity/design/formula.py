"""Formulas: formulaic parses the text, and its tree is read here as monomials.

Formulaic's own reading has no powers (``x^2`` is ``x``) and runs the formula as Python.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from itertools import accumulate, product
from typing import Any, NamedTuple

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultOperatorResolver
from formulaic.parser.algos import tokenize, tokens_to_ast
from formulaic.parser.types import Token

from pymc_heredity.design.calls import Call, Response, offset_of, response_of
from pymc_heredity.design.expressions import QUOTED, Variable
from pymc_heredity.design.groups import split_groups
from pymc_heredity.errors import HeredityError
from pymc_heredity.space.labels import MAX_ORDER, Monomial, split_at

MAX_DEPTH = 50
_MAX_LENGTH = 100_000
_MAX_OPERATORS = 5000
_MAX_PRODUCTS = 50_000


class _Factor(NamedTuple):
    """A monomial. From ``poly`` it stands for the lower powers too, without crossing them."""

    monomial: Monomial
    is_poly: bool = False


# As in R, a term is a set of factors, so that a:a is a. A dict is the ordered set of terms.
_Term = frozenset[_Factor]
_Terms = dict[_Term, None]


class Terms(NamedTuple):
    """The right-hand side, as monomials in `variables`."""

    variables: list[Variable]
    kept: list[Monomial]
    removed: list[Monomial]


class Formula:
    """A parsed formula, whose ``.`` waits for a table.

    Attributes
    ----------
    extras : dict
        The offset, the trials and the censoring, if the formula has them.
    left : Response
    references : dict
        The reference level of each factor that was given one.
    rescaled : set
        The variables that are shifted or scaled somewhere, and so must be numbers.
    smooth : list
        The variables that are written as curves.
    notices : list of str
    """

    def __init__(self, text: str, columns: Sequence[str] = ()) -> None:
        _check_size(text)
        if "pi" not in columns:
            text = re.sub(
                rf"{QUOTED}|(?<![\w.])(pi)(?![\w.(])", lambda m: "np.pi" if m[1] else m[0], text
            )
        # brms writes the trials, or the censoring, after a bar.
        text = re.sub(r"^([^~|]+)\|\s*trials\(([^~]+)\)\s*~", r"p(\1, \2) ~", text)
        text = re.sub(r"^([^~|]+)\|\s*cens\(([^~]+)\)\s*~", r"censored(\1, \2) ~", text)
        fixed, self.groups = split_groups(text)
        tree = _parse(fixed)
        if _symbol(tree) != "~" or len(tree.args) != 2:
            raise HeredityError(f"A formula has the form 'response ~ predictors'; got {text!r}.")
        left, self._right = tree.args
        self.left = _response(left, text.partition("~")[0].strip())
        self.response, self.extras = self.left.variable, dict(self.left.extras)
        tokens = list(_tokens(self._right, True))
        if offsets := [token.token for token in tokens if _is_offset(token)]:
            if len(offsets) > sum(map(_is_offset, _summands(self._right))):
                raise HeredityError("An offset can only be added: write + offset(...) by itself.")
            self.extras["offset"] = offset_of(offsets)
        calls = [call for token in tokens if (call := _call(token))]
        self.references = {x.factors[0]: x.reference for x in calls if x.reference is not None}
        self._origins = _shared_origins(self._right, calls)
        self.rescaled = {variable for call in calls for variable in call.rescaled}
        self.smooth = [self._origins.get(x.factors[0], x.factors[0]) for x in calls if x.is_spline]
        self.notices = _curve_notices(self._right, tokens) if self.smooth else []

    def merge_factors(self, is_factor: Callable[[str], bool]) -> None:
        """Read ``C(h)`` as ``h``, if the formula has both and `h` is a factor by itself."""
        variables = set(self.variables(with_subtracted=False))
        for variable in variables:
            if (name := variable.factor_column) and Variable(name) in variables and is_factor(name):
                self._origins[variable] = Variable(name)
                if variable in self.references:
                    self.references[Variable(name)] = self.references[variable]

    def variables(self, *, with_subtracted: bool = True) -> list[Variable]:
        """List the variables that the right-hand side names itself."""
        tokens = _tokens(self._right, with_subtracted)
        return [self._origins.get(v, v) for token in tokens for v in _factors(token)]

    def terms(self, dot: Callable[[], Iterable[Variable]]) -> Terms:
        """Expand the right-hand side, with `dot` giving the variables that ``.`` stands for."""
        reader = _Reader(dot, self._origins)
        kept = dict.fromkeys(map(_monomial, reader.read(self._right)))
        removed = [term for term in map(_monomial, reader.subtracted) if term not in kept]
        return Terms(list(reader.position), [*filter(None, kept)], [*filter(None, removed)])

    def respelled(self, text: str, variables: list[Variable]) -> list[Monomial]:
        """Read terms that are spelt as in a formula, if they are in `variables`."""
        try:
            other = Formula(f"y ~ {text}", [x for variable in variables for x in variable.columns])
            other._origins |= self._origins
            terms = other.terms(list)
            position = [variables.index(variable) for variable in terms.variables]
        except ValueError:
            return []
        return [tuple(sorted(position[i] for i in term)) for term in terms.kept]


def _response(left: Any, text: str) -> Response:
    if isinstance(left, Token) and left.kind is Token.Kind.NAME:
        return Response(Variable(left.token), {})
    if isinstance(left, Token) and left.kind is Token.Kind.PYTHON:
        return response_of(left.token)
    counts = f" or, for successes and failures, cbind({', '.join(split_at('+', text))})" * (
        _symbol(left) == "+"
    )
    raise HeredityError(
        f"The left of '~' must be one column or one call. For arithmetic write I({text}){counts}. "
        "Put a name with spaces or symbols in backticks."
    )


def _shared_origins(right: Any, calls: list[Call]) -> dict[Variable, Variable]:
    """Map each variable to its plain form, if the formula has that in more than one set of units.

    A variable that is written in one way alone keeps its units, for the coefficients' sake.
    """
    origins = {variable: origin for call in calls for variable, origin in call.origins.items()}
    added, every = (
        {v for token in _tokens(right, x) for v in _factors(token)} for x in (False, True)
    )
    has_dot = any(token.token == "." for token in _tokens(right, False))
    if has_dot:
        added |= {origin for origin in origins.values() if not origin.computed} - every
    n_forms = Counter(origins.get(variable, variable) for variable in added)
    # What is subtracted follows what was added, except beside a dot, whose column it takes out.
    kept = {origins.get(v, v): v for v in added if n_forms[origins.get(v, v)] == 1}
    forms = {v: origins.get(v, v) for v in every if not has_dot or n_forms[origins.get(v, v)] > 1}
    return {variable: kept.get(origin, origin) for variable, origin in forms.items()}


def _curve_notices(right: Any, tokens: list[Token]) -> list[str]:
    """Say where a curve is not read as other packages would read it."""
    curves = [(token, call) for token in tokens if (call := _call(token)) and call.is_spline]
    added, alone = ({id(x) for x in found} for found in (_tokens(right, False), _summands(right)))
    notices = []
    for token, call in curves:
        name = call.factors[0].name
        if id(token) not in added:
            raise HeredityError(
                f"A curve cannot be subtracted. To keep {name} from bending, add "
                f"exclude={[f's({name})']}."
            )
        if call.has_options:
            notices.append(f"{token.token} is read as s({name}): the data choose how it bends.")
        if id(token) not in alone:
            notices.append(f"{name} may bend as a main effect, but its products are of {name}.")
    return list(dict.fromkeys(notices))


def _check_size(text: str) -> None:
    unquoted = re.sub(r"`[^`]*`", "", text)
    depths = accumulate((char in "([{") - (char in ")]}") for char in unquoted)
    if any(depth > MAX_DEPTH for depth in depths):
        raise HeredityError(f"The formula is nested deeper than the limit of {MAX_DEPTH}.")
    if len(text) > _MAX_LENGTH:
        raise HeredityError(f"The formula is longer than the limit of {_MAX_LENGTH:,} characters.")
    if len(re.findall(r"[-+*/:^]", unquoted)) > _MAX_OPERATORS:
        raise HeredityError(f"The formula has more than the limit of {_MAX_OPERATORS:,} operators.")


def _parse(text: str) -> Any:
    resolver = DefaultOperatorResolver()
    # In R, %in% binds more tightly than *.
    resolver.operator_table["in"][0].precedence = 250
    try:
        tokens = list(tokenize(text))
        for token in tokens:
            # Formulaic would collapse the signs, and drop the operator beside them.
            if token.kind is Token.Kind.OPERATOR and re.search(
                r"[^+-][+-]{2}|[+-]{2}[^+-]", token.token
            ):
                raise HeredityError(f"Cannot read {token.token!r} in the formula: remove a sign.")
        return tokens_to_ast(tokens, operator_resolver=resolver)
    except FormulaicError as error:
        raise HeredityError(
            f"Cannot read the formula {text[:200]!r}: {str(error).splitlines()[0]} Put a name "
            "with spaces or symbols in backticks."
        ) from None
    except AttributeError:  # How formulaic fails on "[a)".
        raise HeredityError(f"The brackets of the formula {text[:200]!r} do not match.") from None


def _symbol(node: Any) -> str | None:
    return node.operator.symbol if hasattr(node, "operator") else None


def _tokens(node: Any, with_subtracted: bool) -> Iterator[Token]:
    stack = [node]
    while stack:
        node = stack.pop()
        if isinstance(node, Token):
            yield node
        else:
            skip_last = _symbol(node) == "-" and not with_subtracted
            stack.extend(reversed(node.args[:-1] if skip_last else node.args))


def _summands(node: Any) -> Iterator[Any]:
    stack = [node]
    while stack:
        node = stack.pop()
        if _symbol(node) in ("+", "-"):
            stack.extend(node.args[: -1 if _symbol(node) == "-" else None])
        else:
            yield node


def _is_offset(node: Any) -> bool:
    return (
        isinstance(node, Token) and node.kind is Token.Kind.PYTHON and node.token[:7] == "offset("
    )


def _call(token: Token) -> Call | None:
    return Call(token.token) if token.kind is Token.Kind.PYTHON and not _is_offset(token) else None


def _factors(token: Token) -> list[Variable]:
    if call := _call(token):
        return call.factors
    return [Variable(token.token)] if token.kind is Token.Kind.NAME else []


def _monomial(term: _Term) -> Monomial:
    monomial = tuple(sorted(i for factor in term for i in factor.monomial))
    if len(monomial) > MAX_ORDER:
        raise HeredityError(f"The formula has a term of order above the limit of {MAX_ORDER}.")
    return monomial


def _spelled_out(terms: _Terms) -> _Terms:
    """Replace each ``poly`` by its powers, so that they can be subtracted one by one."""
    return {
        frozenset(choice): None
        for term in terms
        for choice in product(
            *(
                [_Factor(f.monomial[: k + 1]) for k in range(len(f.monomial))] if f.is_poly else [f]
                for f in term
            )
        )
    }


def _cross(left: _Terms, right: _Terms) -> _Terms:
    if len(left) * len(right) > _MAX_PRODUCTS:
        raise HeredityError(
            f"The formula crosses more than the limit of {_MAX_PRODUCTS:,} pairs of terms. Use "
            "fewer predictors or a lower power."
        )
    return dict.fromkeys(a | b for a in left for b in right)


def _is_number(node: Any, text: str) -> bool:
    return isinstance(node, Token) and node.kind is Token.Kind.VALUE and node.token == text


class _Reader:
    def __init__(
        self, dot: Callable[[], Iterable[Variable]], origins: dict[Variable, Variable]
    ) -> None:
        self._dot, self._origins = dot, origins
        self.position: dict[Variable, int] = {}
        self.subtracted: _Terms = {}

    def read(self, node: Any) -> _Terms:
        # A long sum leans left, so walk down that side in a loop and recurse only to the right.
        pending = []
        while _symbol(node) and len(node.args) == 2 and not _is_power(node):
            pending.append((_symbol(node), node.args[1]))
            node = node.args[0]
        terms = self._operand(node)
        for symbol, right in reversed(pending):
            terms = self._apply(symbol, terms, right)
        return terms

    def _operand(self, node: Any) -> _Terms:
        if _is_power(node):
            return self._term(_factors(node.args[0]) * _exponent(node.args[1]))
        if _symbol(node):
            return self._apply(_symbol(node), {}, node.args[0])
        if factors := _factors(node):
            return self._term(factors, node.kind is Token.Kind.PYTHON and node.token[:5] == "poly(")
        if node.token == ".":
            return {term: None for variable in self._dot() for term in self._term([variable])}
        if node.token == "1" or _is_offset(node):
            return {frozenset(): None}
        if node.token == "0":
            raise _no_intercept()
        raise HeredityError(
            f"{node.token} is not a term. If it names a column, put it in backticks."
        )

    def _term(self, factors: list[Variable], is_poly: bool = False) -> _Terms:
        factors = [self._origins.get(variable, variable) for variable in factors]
        positions = [self.position.setdefault(v, len(self.position)) for v in factors]
        return {frozenset([_Factor(tuple(sorted(positions)), is_poly)]): None}

    def _apply(self, symbol: str | None, left: _Terms, node: Any) -> _Terms:
        if symbol in ("^", "**"):
            return (
                reduce(_cross, [left] * min(_exponent(node), len(left)), {frozenset(): None})
                if left
                else {}
            )
        if symbol == "-" and _is_number(node, "1"):
            raise _no_intercept()
        right = self.read(node)
        match symbol:
            case "+":
                left.update(right)
                return left
            case "-":
                self.subtracted |= (right := _spelled_out(right))
                gone = set(map(_monomial, right))
                return {term: None for term in _spelled_out(left) if _monomial(term) not in gone}
            case ":" | "in":
                return _cross(left, right)
            case "*":
                return left | right | _cross(left, right)
            case "/":
                return left | _cross({frozenset().union(*left): None}, right)
        raise HeredityError(f"The operator {symbol!r} is not supported there in a formula.")


def _is_power(node: Any) -> bool:
    """Tell ``x^2``, a power, from ``(a + b)^2`` and ``.^2``, which are crossings."""
    base = node.args[0] if _symbol(node) in ("^", "**") else None
    return isinstance(base, Token) and base.kind is not Token.Kind.VALUE


def _exponent(node: Any) -> int:
    if not any(_is_number(node, str(k)) for k in range(1, MAX_ORDER + 1)):
        raise HeredityError(
            f"A power in a formula must be a whole number from 1 to the limit of {MAX_ORDER}. "
            "For a fractional power, write I(x^0.5)."
        )
    return int(node.token)


def _no_intercept() -> HeredityError:
    return HeredityError(
        "The intercept is in every model: remove '- 1' or '+ 0' from the formula. Without it, the "
        "probabilities would depend on where each variable's zero is. For a mixture, "
        "experiment=True gives Scheffé's form."
    )
