"""Coordinates that an input gives as arithmetic, such as `1/3` or `0.5-0.118`."""

import ast
import math
import operator
import re
from collections.abc import Callable
from typing import Any

from storage.readers.text import to_float, unfused

_LONGEST = 100  # characters
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[-+]?\d)")
_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


def evaluated(row: str, first: int = 0) -> str:
    """The row with its three numbers worked out, which start at the word `first`.

    Only where that leaves too few is a minus sign taken to part numbers of one fixed width.
    """
    words = row.split()
    values = [_value_of(word) for word in words[first : first + 3]]
    if len(values) == 3 and None not in values:
        return " ".join([*words[:first], *map(repr, values), *words[first + 3 :]])
    parted = unfused(row).split()[first : first + 3]
    return unfused(row) if len({len(word.partition(".")[2]) for word in parted}) == 1 else row


def _value_of(word: str) -> float | None:
    if (number := to_float(word)) is not None or len(word) > _LONGEST or "_" in word:
        return number
    try:
        text = _FORTRAN_EXPONENT.sub("e", word).replace("^", "**").lower()
        return _evaluate(ast.parse(text, mode="eval").body)
    except (SyntaxError, ValueError, ArithmeticError, KeyError):
        return None


def _evaluate(node: Any) -> float:
    match node:
        case ast.Constant(int() | float() as number):
            return float(number)
        case ast.BinOp(left, op, right):
            return _OPERATORS[type(op)](_evaluate(left), _evaluate(right))
        case ast.UnaryOp(op, operand):
            return _OPERATORS[type(op)](_evaluate(operand))
        case ast.Call(ast.Name("sqrt"), [argument]):
            return math.sqrt(_evaluate(argument))
    raise ValueError
