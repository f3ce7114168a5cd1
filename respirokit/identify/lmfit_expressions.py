"""A tie as lmfit writes it, in Python with bounds beside it, and as a model file does."""

import ast
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from respirokit.model.expressions import substitute

_SYNONYMS = {"minimum": "min", "fmin": "min", "maximum": "max", "fmax": "max", "fabs": "abs", "power": "pow"}


class Tie(NamedTuple):
    """lmfit holds the value of `text` between `min` and `max`."""

    text: str
    min: float = -math.inf
    max: float = math.inf

    def clipped(self) -> str:
        text = f"min({self.text}, {float(self.max)!r})" if math.isfinite(self.max) else self.text
        return f"max({text}, {float(self.min)!r})" if math.isfinite(self.min) else text


class _FromPython(ast.NodeTransformer):
    def __init__(self, meaning: Callable[[str], str]) -> None:
        self.meaning = meaning

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return ast.Name(self.meaning(node.id))

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = ast.unparse(node.func)
        return ast.Call(ast.Name(_SYNONYMS.get(name, name)), list(map(self.visit, node.args)), node.keywords)

    def visit_IfExp(self, node: ast.IfExp) -> ast.expr:
        self.generic_visit(node)
        match node.test:
            case ast.Compare(left, [ast.Gt() | ast.Lt() | ast.GtE() | ast.LtE() as order], [right]):
                # piecewise tests for "above zero", so a >= b is written as not b > a.
                above, below = (left, right) if isinstance(order, ast.Gt | ast.LtE) else (right, left)
                strict = isinstance(order, ast.Gt | ast.Lt)
                then, otherwise = (node.body, node.orelse) if strict else (node.orelse, node.body)
                return ast.Call(
                    ast.Name("piecewise"), [then, ast.BinOp(above, ast.Sub(), below), otherwise], []
                )
        return node


class _ToPython(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        if ast.unparse(node.func) != "piecewise":
            return node
        result = node.args[-1]
        for value, test in reversed(list(zip(node.args[:-1:2], node.args[1::2], strict=True))):
            result = ast.IfExp(ast.Compare(test, [ast.Gt()], [ast.Constant(0)]), value, result)
        return result


def from_python(expr: str, meaning: Callable[[str], str]) -> str:
    """lmfit's `expr` for a model file, with each quantity replaced by its `meaning`. Nothing is evaluated."""
    return ast.unparse(_FromPython(meaning).visit(ast.parse(expr.strip(), mode="eval")))


def to_python(text: str, keys: Mapping[str, str]) -> Tie:
    """A model's expression for lmfit, with the quantities under their `keys`. The reverse of `clipped`."""
    source = " ".join(substitute(text, keys).replace("^", "**").split())
    node, low = _without_bound(_ToPython().visit(ast.parse(source, mode="eval").body), "max", -math.inf)
    inner, high = _without_bound(node, "min", math.inf)
    return Tie(ast.unparse(inner), low, high) if low < high else Tie(ast.unparse(node), low)


def _without_bound(node: ast.expr, function: str, default: float) -> tuple[ast.expr, float]:
    match node:
        case ast.Call(ast.Name(name), [inner, ast.Constant() | ast.UnaryOp(_, ast.Constant()) as bound]):
            if name == function:
                return inner, float(ast.literal_eval(bound))
    return node, default
