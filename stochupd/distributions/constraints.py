"""Inequalities between parameters, such as ``"fu > 1.1 * fy"``. They are parsed, and never run."""

import ast
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from stochupd.core.arrays import Array, Mask
from stochupd.core.errors import InputError

_LONGEST = 500
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
_OPERATIONS = {ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide}
_SIGNS = {ast.UAdd: 1.0, ast.USub: -1.0}


@dataclass(frozen=True)
class Inequality:
    """One comparison."""

    text: str
    #: The greater side less the smaller, in postfix order: names, numbers and NumPy's operations.
    terms: tuple[Any, ...]
    or_equal: bool

    @property
    def names(self) -> list[str]:
        return [term for term in self.terms if isinstance(term, str)]

    def given(self, constants: Mapping[str, float]) -> Self:
        return replace(self, terms=tuple(constants.get(term, term) for term in self.terms))

    def slack(self, columns: Mapping[str, Array]) -> Array:
        """By how much it holds, for each parameter's values ``(n,)``."""
        stack: list[Any] = []
        with np.errstate(all="ignore"):
            for term in self.terms:
                if callable(term):
                    stack[-2:] = [term(*stack[-2:])]
                else:
                    stack.append(columns.get(term, term))
        return np.asarray(stack[0])

    def holds(self, columns: Mapping[str, Array]) -> Mask:
        return self.slack(columns) >= 0 if self.or_equal else self.slack(columns) > 0


def all_hold(constraints: Iterable[Inequality], columns: Mapping[str, Array]) -> Mask:
    """``(n,)``, for each parameter's values ``(n,)``."""
    held = np.ones(len(next(iter(columns.values()))), bool)
    for one in constraints:
        held &= one.holds(columns)
    return held


def parse_constraint(text: str) -> list[Inequality]:
    """The comparisons in ``text``: one, or several for a chain such as ``"a < b < c"``."""
    if len(text) > _LONGEST:
        raise InputError(f"a constraint has at most {_LONGEST} characters. Split it.")
    parts = [" ".join(part.split()) for part in re.split("([<>]=?)", text)]
    found = []
    with suppress(SyntaxError, LookupError, ValueError, OverflowError, RecursionError, MemoryError):
        for left, sign, right in zip(parts[::2], parts[1::2], parts[2::2], strict=False):
            greater, smaller = (left, right) if ">" in sign else (right, left)
            terms = (*_postfix(greater), *_postfix(smaller), np.subtract)
            found.append(Inequality(f"{left} {sign} {right}", terms, or_equal="=" in sign))
        if any(one.names for one in found):
            return found
    raise InputError(
        f"'{text}' is not a constraint. Compare parameters and numbers with <, <=, > or >=, and "
        'join them with +, -, *, / and brackets, as in "fu > 1.1 * fy".'
    )


def _postfix(expression: str) -> list[Any]:
    names = _NAME.findall(expression)
    # Names are numbered for Python's parser, since a parameter may be called lambda.
    numbered = _NAME.sub(lambda name: f"_{names.index(name[0])}", expression)
    if not re.fullmatch(r"[\d_eE.+\-*/() ]+", numbered):
        raise ValueError(expression)

    def terms(node: ast.expr) -> list[Any]:
        match node:
            case ast.Name(id=place):
                return [names[int(place[1:])]]
            case ast.Constant(value=int() | float() as number):
                return [float(number)]
            case ast.UnaryOp(op=sign, operand=operand):
                return [_SIGNS[type(sign)], *terms(operand), np.multiply]
            case ast.BinOp(left=left, op=operation, right=right):
                return [*terms(left), *terms(right), _OPERATIONS[type(operation)]]
        raise ValueError(expression)

    return terms(ast.parse(numbered, mode="eval").body)
