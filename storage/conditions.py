"""`data.where` as a tree. Python's parser reads the text, and nothing in it is ever run."""

import ast
import re
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

Value = str | int | float | bool
EXAMPLE = "label == 'cat' and day >= '2026-01-01'"

_ORDERS = {ast.Lt: "less", ast.LtE: "less_equal", ast.Gt: "greater", ast.GtE: "greater_equal"}
_MIRRORED = {ast.Lt: ast.Gt, ast.LtE: ast.GtE, ast.Gt: ast.Lt, ast.GtE: ast.LtE}
_WORDS = {"true": True, "false": False, "null": None}
_TEXT_OR_NAME = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`([^`]+)`""")


class Test(NamedTuple):
    """Of one column. It fails where a value is missing, unless `relation` is "is_null"."""

    column: str
    relation: str  # "in", "is_null", or the name of an order in `pyarrow.compute`
    values: tuple[Value, ...] = ()
    other: str | None = None  # a column that takes the place of the values


class Not(NamedTuple):
    part: "Condition"


class Joined(NamedTuple):
    needs_all: bool  # and, or else or
    parts: tuple["Condition", ...]


Condition = Test | Not | Joined


@lru_cache(maxsize=16)
def parse(text: str) -> Condition:
    """Raises `ValueError`, with advice."""
    names: dict[str, str] = {}

    def replaced(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        names[stand_in := f"_backticks_{len(names)}"] = match[1]
        return stand_in

    source = _TEXT_OR_NAME.sub(replaced, text).replace("\n", " ").strip()
    try:
        return _Reader(names).condition(ast.parse(source, mode="eval").body)
    except (SyntaxError, RecursionError, MemoryError):
        raise ValueError(
            f"it cannot be read. Write it as in {EXAMPLE}: with == for equality, and, or and not "
            "in lower case, quotes around texts and dates, and `backticks` around an odd name"
        ) from None


def columns_in(condition: Condition) -> list[str]:
    if isinstance(condition, Test):
        return [condition.column, *filter(None, [condition.other])]
    parts = condition.parts if isinstance(condition, Joined) else [condition.part]
    return [column for part in parts for column in columns_in(part)]


class _Reader(NamedTuple):
    names: dict[str, str]  # of the columns in backticks, by what stands in for them

    def condition(self, node: ast.expr) -> Condition:
        if isinstance(node, ast.BoolOp):
            return Joined(isinstance(node.op, ast.And), tuple(map(self.condition, node.values)))
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            return Not(self.condition(node.operand))
        if isinstance(node, ast.Compare):
            pairs = zip(node.ops, pairwise([node.left, *node.comparators]), strict=True)
            return Joined(True, tuple(self._test(type(op), *sides) for op, sides in pairs))
        if column := self._column(node):
            return Test(column, "in", (True,))
        raise _refusal(node)

    def _test(self, op: type[ast.cmpop], left: ast.expr, right: ast.expr) -> Condition:
        opposite = {ast.NotEq: ast.Eq, ast.NotIn: ast.In, ast.IsNot: ast.Is}.get(op)
        if opposite:
            return Not(self._test(opposite, left, right))
        if op is not ast.In and not self._column(left) and self._column(right):
            op, left, right = _MIRRORED.get(op, op), right, left
        if not (column := self._column(left)):
            self._value(left)
            raise ValueError("each comparison needs a column, whose name has no quotes")
        relation = _ORDERS.get(op, "in")
        if op is not ast.In and (other := self._column(right)):
            return Test(column, relation, other=other)
        if (op is ast.In) != isinstance(right, ast.List | ast.Tuple | ast.Set):
            raise ValueError("`in` takes a list, and nothing else does: label in ['cat', 'dog']")
        given = [self._value(each) for each in getattr(right, "elts", [right])]
        values = tuple(each for each in given if each is not None)
        if len({isinstance(each, str) for each in values}) > 1:
            raise ValueError(f"the list for {column} has both texts and numbers. Give one kind")
        if len(values) == len(given):
            return Test(column, relation, values)
        if relation != "in":
            raise ValueError(f"None has no order. Write {column} is None, or is not None")
        return Joined(
            False, (Test(column, "is_null"), *[Test(column, "in", values)] * bool(values))
        )

    def _column(self, node: ast.expr) -> str | None:
        if isinstance(node, ast.Attribute) and (owner := self._column(node.value)):
            return f"{owner}.{node.attr}"
        if isinstance(node, ast.Name) and node.id not in _WORDS:
            return self.names.get(node.id, node.id)
        return None

    def _value(self, node: ast.expr) -> Value | None:
        if isinstance(node, ast.Name) and node.id in _WORDS:
            return _WORDS[node.id]
        if isinstance(node, ast.Constant) and isinstance(node.value, Value | None):
            if isinstance(node.value, int) and node.value >= 10**38:
                raise ValueError("a whole number may have 38 digits. Write a larger one as 1e40")
            return node.value
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
            number = self._value(node.operand)
            if isinstance(number, int | float):
                return -number if isinstance(node.op, ast.USub) else number
        raise _refusal(node)


def _refusal(node: ast.expr) -> ValueError:
    return ValueError(
        f"{ast.unparse(node):.60} is neither a column nor a plain value. Compare columns with "
        f"numbers, or with texts and dates in quotes, and join those by and, or and not: {EXAMPLE}"
    )
