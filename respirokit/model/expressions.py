"""Text to SymEngine, through a whitelist. Nothing that a user wrote is ever evaluated."""

import ast
import inspect
import math
import re
from collections.abc import Callable, Collection, Mapping
from fractions import Fraction
from functools import reduce

import symengine as se
from symengine import Expr

from respirokit.errors import InputError, unknown_name
from respirokit.model.rate_laws import RATE_LAWS, Guard, absolute, choose

MAX_LENGTH = 20_000
MAX_DEPTH = 60
# Of one expression with its definitions and rate laws written out.
MAX_EXPANDED_NAMES = 200_000
# Past this many bits an exact power is no longer worth its time and memory.
_MAX_EXACT_BITS = 2048

TIME = se.Symbol("t")
CONSTANTS = {"t": TIME, "pi": se.pi}

_TOKEN = re.compile(r"(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)|(?P<name>[^\W\d]\w*)(?P<call>\s*\()?")
_OPERATORS = frozenset("+-*/^(), \t\r\n")

_UNARY: dict[str, Callable[[Expr], Expr]] = {
    **{
        name: getattr(se, name) for name in ("exp", "log", "erf", "sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
    **{name: getattr(se, name) for name in ("asin", "acos", "atan")},
    **{f"arc{name}": getattr(se, f"a{name}") for name in ("sin", "cos", "tan")},
    "ln": se.log,
    "log10": lambda x: se.log(x) / se.log(10),
    "log2": lambda x: se.log(x) / se.log(2),
}
FUNCTIONS = (*_UNARY, "sqrt", "abs", "pow", "min", "max", "piecewise", *RATE_LAWS)


def names_in(text: str) -> list[str]:
    """The quantities that `text` mentions, once per mention."""
    return [match["name"] for match in _TOKEN.finditer(text) if match["name"] and not match["call"]]


def substituted(text: str, replacements: Mapping[str, str]) -> str:
    """With each of these quantities replaced by its text, in brackets."""

    def written(match: re.Match[str]) -> str:
        return (
            f"({replacements[match['name']]})"
            if match["name"] in replacements and not match["call"]
            else match[0]
        )

    return _TOKEN.sub(written, text)


def expanded_size(text: str, sizes: Mapping[str, int]) -> int:
    """A bound on the names in `text` once it is written out, given that of each definition."""
    totals, repeats = [0], []
    for match in re.finditer(rf"{_TOKEN.pattern}|(?P<open>\()|(?P<close>\))(?P<power>\s*(?:\^|\*\*))?", text):
        if match["call"] or match["open"]:
            # A branch repeats its argument in the condition and on both sides.
            totals.append(0)
            repeats.append(1 if match["open"] or match["name"] in (*_UNARY, "piecewise") else 4)
        elif match["close"] and repeats:
            inner = totals.pop() * repeats.pop() * (3 if match["power"] else 1)
            totals[-1] += inner
        elif match["name"]:
            totals[-1] += sizes.get(match["name"], 1)
    return max(sum(totals), 1)


def substitute(text: str, replacements: Mapping[str, str]) -> str:
    """`text` with quantities replaced by other names or by bracketed expressions."""

    def replace(match: re.Match[str]) -> str:
        if match["call"] or match["name"] not in replacements:
            return match[0]
        new = replacements[match["name"]]
        return new if new.isidentifier() else f"({new})"

    return _TOKEN.sub(replace, text)


def parse(
    text: str, scope: Mapping[str, Expr], place: str, guarded_states: Collection[Expr] | None = None
) -> Expr:
    """The expression that `text` stands for, with its names looked up in `scope`.

    With `guarded_states`, rate laws and fractional powers stay finite when those go slightly below zero.
    """
    return _Parser(text, scope, place, guarded_states).run()


class _Parser:
    def __init__(
        self, text: str, scope: Mapping[str, Expr], place: str, guarded_states: Collection[Expr] | None
    ) -> None:
        self.text, self.scope, self.place, self.guarded_states = text, scope, place, guarded_states
        self.tokens: list[str] = []

    def error(self, cause: str) -> InputError:
        shown = self.text if len(self.text) <= 80 else self.text[:77] + "..."
        return InputError(f"{self.place}: in {shown!r}, {cause}")

    def run(self) -> Expr:
        if len(self.text) > MAX_LENGTH:
            raise self.error(f"there are over {MAX_LENGTH} characters. Split it into [definitions].")
        if expanded_size(self.text, {}) > MAX_EXPANDED_NAMES:
            raise self.error(f"the nesting expands to over {MAX_EXPANDED_NAMES} names. Simplify it.")
        stray = [character for character in _TOKEN.sub("", self.text) if character not in _OPERATORS]
        if stray:
            raise self.error(f"{stray[0]!r} is not allowed. Use numbers, names, + - * / ^ and functions.")
        source = " ".join(_TOKEN.sub(self._placeholder, self.text).replace("^", "**").split())
        try:
            result = self.build(ast.parse(source, mode="eval").body, 0)
        except (RecursionError, MemoryError):
            raise self._too_deep() from None
        except SyntaxError as error:
            if "too many nested" in error.msg:
                raise self._too_deep() from None
            raise self.error(
                "the arithmetic is incomplete. Check the brackets, and write 2*x for 2x."
            ) from None
        except RuntimeError:  # SymEngine refuses to compare complex or undefined numbers.
            result = se.nan
        if not all(number.is_real and math.isfinite(float(number)) for number in result.atoms(se.Number)):
            raise self.error(
                "a part is infinite or not a real number. Check divisions, roots and logarithms."
            )
        return result

    def _too_deep(self) -> InputError:
        return self.error(f"the nesting passes the limit of {MAX_DEPTH}. Split it into [definitions].")

    def _placeholder(self, match: re.Match[str]) -> str:
        # Python's parser sees placeholders only, so `lambda` is an ordinary name and 0x1f is no number.
        self.tokens.append(match["number"] or match["name"])
        return f" n{len(self.tokens) - 1} {'(' if match['call'] else ''}"

    def build(self, node: ast.expr, depth: int) -> Expr:
        if depth > MAX_DEPTH:
            raise self._too_deep()
        match node:
            case ast.Name(id=placeholder):
                return self._atom(self.tokens[int(placeholder[1:])])
            case ast.UnaryOp(op=op, operand=operand):
                value = self.build(operand, depth + 1)
                return -value if isinstance(op, ast.USub) else value
            case ast.BinOp(op=ast.Pow(), left=left, right=right):
                return self._power(self.build(left, depth + 1), self.build(right, depth + 1))
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return se.Add(*self._chain(node, ast.Add, ast.Sub, lambda x: -x, depth))
            case ast.BinOp(op=ast.Mult() | ast.Div()):
                return se.Mul(*self._chain(node, ast.Mult, ast.Div, lambda x: 1 / x, depth))
            case ast.Call(func=ast.Name(id=placeholder), args=args, keywords=[]):
                name = self.tokens[int(placeholder[1:])]
                if name not in FUNCTIONS:
                    if name in self.scope or not name.isidentifier():
                        raise self.error(f"{name} is followed by a bracket. Write {name}*(...) to multiply.")
                    raise unknown_name("function", name, FUNCTIONS, self.place)
                return self._call(name, [self.build(arg, depth + 1) for arg in args])
        raise self.error("this is not plain arithmetic. Use + - * / ^, functions and a decimal point.")

    def _chain(
        self, node: ast.expr, direct: type, inverse: type, invert: Callable[[Expr], Expr], depth: int
    ) -> list[Expr]:
        """The operands of a sum or product, without recursion: a long sum is not a deep one."""
        operands = []
        while isinstance(node, ast.BinOp) and isinstance(node.op, direct | inverse):
            operand = self.build(node.right, depth + 1)
            operands.append(invert(operand) if isinstance(node.op, inverse) else operand)
            node = node.left
        return [self.build(node, depth + 1), *operands]

    def _atom(self, token: str) -> Expr:
        if token[0].isdigit() or token[0] == ".":
            if not math.isfinite(float(token)):
                raise self.error(f"{token} is too large for a number.")
            # Exact, so that balances close symbolically.
            exact = Fraction(repr(float(token)))
            return se.Rational(exact.numerator, exact.denominator)
        if token in self.scope:
            return self.scope[token]
        if token in CONSTANTS:
            return CONSTANTS[token]
        raise unknown_name("name", token, [*self.scope, *CONSTANTS], self.place)

    def _power(self, base: Expr, exponent: Expr) -> Expr:
        if exponent.is_Number and exponent.is_real:
            bits = max((_bits(number) for number in base.atoms(se.Rational)), default=1)
            if bits * abs(float(exponent)) > _MAX_EXACT_BITS:
                return base ** se.RealDouble(float(exponent))
        if self.guarded_states is None or exponent.is_Integer or not base.free_symbols:
            return base**exponent
        # The zero branch also keeps the derivative in the exponent, x^n log x, finite at x = 0.
        on_states = any(symbol in self.guarded_states for symbol in base.free_symbols)
        vanishes = se.Le(base, 0) if on_states else se.Eq(base, 0)
        return choose(se.And(vanishes, se.Lt(0, exponent)), se.Integer(0), base**exponent)

    def _call(self, name: str, args: list[Expr]) -> Expr:
        if name in ("min", "max"):
            if len(args) < 2:
                raise self.error(f"{name} needs at least two arguments.")
            order = se.Le if name == "min" else se.Ge
            if len(args) > 8:
                raise self.error(f"{name} takes at most 8 arguments. Split it into [definitions].")
            return reduce(lambda a, b: choose(order(a, b), a, b), args)
        if name == "piecewise":
            return self._piecewise(args)
        law = RATE_LAWS.get(name)
        expected = list(inspect.signature(law).parameters)[1:] if law else ["x", "y"][: 1 + (name == "pow")]
        if len(args) != len(expected):
            raise self.error(f"{name} got {len(args)} arguments. Write {name}({', '.join(expected)}).")
        if law:
            return law(Guard(self.guarded_states is not None, self._power), *args)
        if name in ("sqrt", "pow"):
            return self._power(args[0], args[1] if name == "pow" else se.Rational(1, 2))
        return absolute(*args) if name == "abs" else _UNARY[name](*args)

    def _piecewise(self, args: list[Expr]) -> Expr:
        """The first value whose test is positive, else the last argument."""
        if len(args) < 3 or len(args) % 2 == 0:
            raise self.error(
                f"piecewise got {len(args)} arguments. Write piecewise(value, test, ..., otherwise)."
            )
        result = args[-1]
        for value, test in reversed(list(zip(args[:-1:2], args[1::2], strict=True))):
            result = choose(se.Lt(0, test), value, result)
        return result


def _bits(number: Expr) -> int:
    return max(int(part).bit_length() for part in number.get_num_den())
