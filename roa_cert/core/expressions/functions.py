"""The functions that users may write, in terms of the graph's few primitives.

Each one also records its guards: what has to hold for the text to be defined.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise

from roa_cert.core.errors import ProblemError
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import rebuild
from roa_cert.core.expressions.conditions import ABOVE, AT_LEAST
from roa_cert.core.expressions.expr import ONE, PI, Expr
from roa_cert.core.expressions.zeros import sign_of

MAX_EXPONENT = 100

FUNCTIONS = (
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
    *("exp", "log", "sqrt", "abs", "min", "max", "clip"),
)
# These are functions only before a parenthesis, so they are free as names too.
UNRESERVED = ("sign", "sinc_rad", "if", "interp")
SWITCH = "switch"  # the label of a sign that the user wrote
SWITCHES = SWITCH, ABOVE, AT_LEAST  # with those of comparisons


@dataclass(frozen=True)
class Guard:
    """`value` must not be zero (kinds "pole" and "switch"), or must be positive.

    A root or a positive power is still defined at zero, so a zero does not show that it fails.
    """

    kind: str
    value: Expr


Guards = dict[Guard, None]  # an ordered set

FAILURES = {
    "pole": "a denominator (or the cosine under a tan) is zero",
    "log": "the argument of log, or the base of a fractional power, is not positive",
    "switch": "the argument of sign is zero, so V jumps",
    "weight": "a factor of V' changes its sign",
    "base": "the base of a power that varies is not positive",
    "root": "the argument of sqrt, asin, acos or a power is at or beyond the edge of its domain",
    "edge": "the base of a fractional power is 0, and may be negative next to it",
}


def _require(kind: str, value: Expr, guards: Guards) -> None:
    if not value.variables:
        sign = sign_of(value)
        if sign not in {"pole": (-1, 1), "log": (1,), "root": (0, 1)}[kind]:
            raise ProblemError(FAILURES[kind])
        return
    offset, parts = ex.terms(value)
    if kind == "pole" and offset == 0 and len(parts) == 1:
        # Guard each factor: a square never changes sign, but its base does.
        value = parts[0][1]
        if value.op == "mul":
            for factor in value.args:
                _require(kind, factor, guards)
            return
        if value.op == "exp" and (found := ex.as_power(value)):
            _require("log", found[0], guards)
        if value.op in ("exp", "recip"):
            return
        if value.op == "max" and value.args[0] is -value.args[1]:
            value = value.args[0]
    guards[Guard(kind, ex.monic(value) if kind == "pole" else value)] = None


def divide(a: Expr, b: Expr, guards: Guards) -> Expr:
    if b is ex.ZERO:
        raise ProblemError("division by zero")
    _require("pole", b, guards)
    return a / b


def power(base: Expr, exponent: Expr, guards: Guards) -> Expr:
    if exponent.op == "const":
        value: Fraction = exponent.data
        if abs(value) > MAX_EXPONENT:
            raise ProblemError(f"an exponent is above the limit of {MAX_EXPONENT}")
        if value.denominator <= 2:
            root = base if value.denominator == 1 else call("sqrt", [base], guards)
            return (root if value >= 0 else divide(ONE, root, guards)) ** abs(value.numerator)
    if not base.variables or (not exponent.variables and sign_of(exponent) != 1):
        _require("log", base, guards)
    else:
        _require("root" if exponent.op == "const" else "base", base, guards)
    return ex.apply("exp", exponent * ex.apply("log", base))


def clip(value: Expr, low: Expr, high: Expr) -> Expr:
    if not (high - low).variables and sign_of(high - low) == -1:
        raise ProblemError("the lower limit is above the upper limit")
    return ex.minimum(ex.maximum(value, low), high)


def table(x: Expr, knots: Sequence[Expr], values: Sequence[Expr]) -> Expr:
    """Interpolate linearly between the points, and hold the values beyond the ends."""
    if not 0 < len(knots) == len(values):
        raise ProblemError(f"interp has {len(knots)} points and {len(values)} values")
    parts = [values[0]]
    for (a, b), (low, high) in zip(pairwise(knots), pairwise(values)):
        if a.variables or b.variables or sign_of(b - a) != 1:
            raise ProblemError("the points of interp must be constants that increase")
        parts.append((clip(x, a, b) - a) * (high - low) / (b - a))
    return ex.linear((1, part) for part in parts)


def call(name: str, args: list[Expr], guards: Guards) -> Expr:
    """Apply one of `FUNCTIONS`."""
    if name in ("min", "max"):
        if len(args) < 2:
            raise ProblemError(f"{name} takes two or more arguments")
        value = args[0]
        for other in args[1:]:
            value = (ex.minimum if name == "min" else ex.maximum)(value, other)
        return value
    if len(args) != (3 if name == "clip" else 1):
        wanted = "three arguments: value, low, high" if name == "clip" else "one argument"
        raise ProblemError(f"{name} takes {wanted}")
    a = args[0]
    match name:
        case "clip":
            return clip(*args)
        case "abs":
            return ex.maximum(a, -a)
        case "sinc_rad":
            return ex.apply("sin/0", a)
        case "sign" if a.variables:
            return ex.sign(ex.monic(a), SWITCH) * (1 if ex.terms(a)[1][0][0] > 0 else -1)
        case "sign":
            if (side := sign_of(a)) is None:
                raise ProblemError("the sign of a constant cannot be told")
            return ex.const(side)
        case "tan":
            return divide(ex.apply("sin", a), ex.apply("cos", a), guards)
        case "sinh":
            return (ex.apply("exp", a) - ex.apply("exp", -a)) / 2
        case "cosh":
            return (ex.apply("exp", a) + ex.apply("exp", -a)) / 2
        case "acos":
            return PI / 2 - call("asin", args, guards)
        case "asin":
            _require("root", 1 - a, guards)
            _require("root", 1 + a, guards)
        case "log":
            _require("log", a, guards)
        case "sqrt" if (root := root_of_square(a)) is not None:
            return call("abs", [root], guards)
        case "sqrt":
            _require("root", a, guards)
    return ex.apply(name, a)


def root_of_square(a: Expr) -> Expr | None:
    offset, parts = ex.terms(a)
    if offset or len(parts) != 1:
        return None
    scale, square = parts[0]
    if scale < 0 or square.op != "mul" or any(p % 2 for p in square.data):
        return None
    root = ex.product((base, p // 2) for base, p in zip(square.args, square.data))
    return ex.apply("sqrt", ex.const(scale)) * root


def without_needless_signs(root: Expr) -> Expr:
    """Write a sign(a) as |a|, and |a| sign(a) as a: neither jumps."""
    new: dict[Expr, Expr] = {}
    for e in ex.in_order([root]):
        args = [new[arg] for arg in e.args]
        new[e] = rebuild(e, args)
        powers = dict(zip(args, e.data)) if e.op == "mul" and len({*args}) == len(args) else {}
        for switch in [s for s, power in powers.items() if s.op == "sign" and power == 1]:
            gap = switch.args[0]
            for factor in [f for f, power in powers.items() if power and f.variables]:
                is_size = factor.op == "max" and factor.args[0] is -factor.args[1]
                inner = factor.args[0] if is_size else factor
                if ex.monic(inner) is gap:
                    scale = ex.terms(inner)[1][0][0]
                    merged = gap * abs(scale) if is_size else ex.maximum(gap, -gap) * scale
                    powers[switch], powers[factor] = 0, powers[factor] - 1
                    powers[merged] = powers.get(merged, 0) + 1
                    new[e] = ex.product(powers.items())
                    break
    return new[root]
