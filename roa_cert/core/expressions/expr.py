"""Expressions as a graph in which equal subexpressions are one node.

The constructors apply only identities that hold wherever both sides are defined. Where the
user's text is defined is recorded apart, as guards (see `functions`), so `x/x` loses nothing.
"""

from __future__ import annotations

import hashlib
import math
import weakref
from collections.abc import Iterable
from fractions import Fraction
from typing import Any

from roa_cert.core.errors import ExpressionError
from roa_cert.core.expressions.effort import spend
from roa_cert.core.expressions.quotients import at_zero

MAX_BITS = 40_000
MAX_POWER = 200

Rational = int | Fraction
_NAUGHT, _UNIT = Fraction(0), Fraction(1)


class Expr:
    """One node. Build nodes with this module's functions, and compare them with `is`.

    ======== ================================= ==========================================
    op       data                              value
    ======== ================================= ==========================================
    const    a Fraction                        that number
    pi       None                              pi
    ball     (label, centre, radius)           one fixed number, known to lie in the ball
    var      (family, index)                   a variable
    sum      (constant, coefficients)          constant + sum of coefficient * argument
    mul      positive integer powers           product of argument ^ power
    max      None                              the larger of two arguments
    sign     a label for the kink              the sign; at 0, any number in [-1, 1]
    unit     a label                           a / sqrt(S), which is in [-1, 1]; see `norms`
    g/k      None                              a derivative of (g(a) - g(0))/a; `quotients`
    other    None                              recip sin cos exp log sqrt atan asin tanh
    ======== ================================= ==========================================
    """

    __slots__ = ("__weakref__", "args", "data", "has_sign", "key", "op", "variables")
    op: str
    args: tuple[Expr, ...]
    data: Any
    key: bytes  # a digest of the structure, which orders nodes the same way in every process
    has_sign: bool
    variables: frozenset[tuple[str, int]]

    def __add__(self, other: Expr | Rational) -> Expr:
        return linear([(1, self), (1, lift(other))])

    def __sub__(self, other: Expr | Rational) -> Expr:
        return linear([(1, self), (-1, lift(other))])

    def __rsub__(self, other: Rational) -> Expr:
        return linear([(-1, self)], other)

    def __neg__(self) -> Expr:
        return linear([(-1, self)])

    def __mul__(self, other: Expr | Rational) -> Expr:
        return product([(self, 1), (lift(other), 1)])

    def __truediv__(self, other: Expr | Rational) -> Expr:
        return self * apply("recip", lift(other))

    def __pow__(self, power: int) -> Expr:
        return product([(self if power >= 0 else apply("recip", self), abs(power))])

    __radd__ = __add__
    __rmul__ = __mul__


_NODES: weakref.WeakValueDictionary[Any, Expr] = weakref.WeakValueDictionary()


def _encode(data: Any) -> str:
    if isinstance(data, tuple):
        return "(" + ",".join(map(_encode, data)) + ")"
    if type(data) is Fraction:
        above, below = data.as_integer_ratio()
        if above.bit_length() > MAX_BITS or below.bit_length() > MAX_BITS:
            raise ExpressionError(f"a constant is larger than the limit of {MAX_BITS:,} bits")
        return f"{above:x}/{below:x}"
    return str(data)


def node(op: str, args: tuple[Expr, ...] = (), data: Any = None) -> Expr:
    """Return the one node with this structure, without simplifying."""
    text = op + _encode(data)
    spend(4 + len(text) // 32)
    found = _NODES.get((text, args))
    if found is None:
        found = Expr()
        found.op, found.args, found.data = op, args, data
        digest = hashlib.blake2b(text.encode() + b"".join(a.key for a in args), digest_size=12)
        found.key = digest.digest()
        own = frozenset([data] if op == "var" else [])
        found.variables = own.union(*(a.variables for a in args))
        found.has_sign = op == "sign" or any(a.has_sign for a in args)
        _NODES[text, args] = found
    return found


def const(value: Rational | float) -> Expr:
    """Return a constant; a float stands for its exact binary value."""
    return node("const", data=Fraction(value))


def lift(value: Expr | Rational) -> Expr:
    return value if isinstance(value, Expr) else const(value)


def var(family: str, index: int) -> Expr:
    return node("var", data=(family, index))


def variables(family: str, count: int) -> tuple[Expr, ...]:
    return tuple(var(family, index) for index in range(count))


ZERO, ONE, PI = const(0), const(1), node("pi")


def terms(e: Expr) -> tuple[Fraction, list[tuple[Fraction, Expr]]]:
    """Split any expression into its rational constant and its (coefficient, node) terms."""
    if e.op == "const":
        return e.data, []
    if e.op == "sum":
        return e.data[0], list(zip(e.data[1], e.args))
    return _NAUGHT, [(_UNIT, e)]


def linear(parts: Iterable[tuple[Rational, Expr]], constant: Rational = 0) -> Expr:
    """Return constant + sum of coefficient * expression, with like terms collected."""
    total = Fraction(constant) if constant else _NAUGHT
    collected: dict[Expr, Fraction] = {}
    for scale, part in parts:
        offset, inner = terms(part)
        if offset:  # arithmetic on fractions is slow, so the trivial cases are skipped
            total += scale * offset
        spend(4 + 4 * len(inner) + total.denominator.bit_length() // 64)
        is_scaled = scale != 1
        for coefficient, arg in inner:
            term = coefficient * scale if is_scaled else coefficient
            collected[arg] = collected[arg] + term if arg in collected else term
    args = tuple(sorted((a for a, c in collected.items() if c), key=lambda a: a.key))
    if not args:
        return const(total)
    if len(args) == 1 and total == 0 and collected[args[0]] == 1:
        return args[0]
    return node("sum", args, (total, tuple(collected[a] for a in args)))


def dot(left: Iterable[Expr], right: Iterable[Expr]) -> Expr:
    return linear((1, a * b) for a, b in zip(left, right))


def product(factors: Iterable[tuple[Expr, int]]) -> Expr:
    """Return the product of expression ^ power, for powers that are not negative."""
    scale = _UNIT
    powers: dict[Expr, int] = {}
    for factor, power in factors:
        spend(2 + len(factor.args))
        is_constant = factor.op == "const"
        if is_constant or (factor.op == "sum" and len(factor.args) == 1 and not factor.data[0]):
            number = factor.data if is_constant else factor.data[1][0]
            number = number if power == 1 else number**power
            scale = number if scale is _UNIT else scale * number
            if is_constant:
                continue
            factor = factor.args[0]
        for base, own in zip(factor.args, factor.data) if factor.op == "mul" else [(factor, 1)]:
            powers[base] = powers.get(base, 0) + own * power
    for base, power in powers.items():
        if power > MAX_POWER:
            raise ExpressionError(f"a power of {power} is above the limit of {MAX_POWER}")
        if base.op == "sqrt" and base.args[0].op == "const":
            scale *= base.args[0].data ** (power // 2)
            powers[base] = power % 2
    args = tuple(sorted((b for b, p in powers.items() if p), key=lambda b: b.key))
    if not args:
        return const(scale)
    is_plain = len(args) == 1 and powers[args[0]] == 1
    core = args[0] if is_plain else node("mul", args, tuple(powers[a] for a in args))
    return core if scale is _UNIT else linear([(scale, core)])


def maximum(a: Expr, b: Expr) -> Expr:
    difference = a - b
    if difference.op == "const":
        return a if difference.data >= 0 else b
    return node("max", tuple(sorted((a, b), key=lambda e: e.key)))


def minimum(a: Expr, b: Expr) -> Expr:
    return -maximum(-a, -b)


def sign(a: Expr, label: str | None = None) -> Expr:
    """Return the sign of a kink's gap. Pass the node's label on when substituting into it.

    Two kinks can meet at a point and still take different signs, so their nodes must not merge.
    """
    if a.op == "const" and a is not ZERO:
        return const(1 if a.data > 0 else -1)
    return node("sign", (a,), label or a.key.hex())


_AT_ZERO = {"sin": ZERO, "cos": ONE, "exp": ONE, "atan": ZERO, "asin": ZERO, "tanh": ZERO}


def apply(op: str, a: Expr) -> Expr:
    """Return op(a) for one of the functions of one argument."""
    if a is ZERO and op in _AT_ZERO:
        return _AT_ZERO[op]
    if a is ZERO and "/" in op:
        return const(at_zero(op))
    if op in ("sin", "cos"):
        return _sine_or_cosine(op, a)
    if op == "recip":
        return _reciprocal(a)
    if op == "log" and a is ONE:
        return ZERO
    if op == "exp" and (found := as_power(node(op, (a,)))) and found[0] is ZERO:
        return ZERO
    if a.op == "const" and op == "sqrt" and a.data >= 0:
        root = Fraction(math.isqrt(a.data.numerator), math.isqrt(a.data.denominator))
        if root * root == a.data:
            return const(root)
    return node(op, (a,))


def _sine_or_cosine(op: str, a: Expr) -> Expr:
    # Quarter turns are taken out, so that sin(pi + z) is exactly odd in z.
    quarters = math.floor(2 * sum(c for c, arg in terms(a)[1] if arg is PI))
    rest = a - PI * Fraction(quarters, 2)
    phase = (quarters + (op == "cos")) % 4
    name = "cos" if phase % 2 else "sin"
    value = _AT_ZERO[name] if rest is ZERO else node(name, (rest,))
    return -value if phase >= 2 else value


def monic(a: Expr) -> Expr:
    """Scale a non-constant so that its first term has coefficient 1; multiples then coincide."""
    return a * (1 / terms(a)[1][0][0])


def _reciprocal(a: Expr) -> Expr:
    offset, inner = terms(a)
    if not inner:
        if offset == 0:
            raise ExpressionError("division by zero")
        return const(1 / offset)
    if inner[0][0] != 1:
        return _reciprocal(monic(a)) * (1 / inner[0][0])
    if a.op == "mul":
        return product((_reciprocal(base), power) for base, power in zip(a.args, a.data))
    if a.op == "recip":
        return a.args[0]
    if a.op == "sqrt" and a.args[0].op == "const":
        return a * (1 / a.args[0].data)
    return node("recip", (a,))


def is_never_negative(e: Expr) -> bool:
    """Tell from its form alone that `e` >= 0 wherever it is defined."""
    known: dict[Expr, bool] = {}
    for n in in_order([e]):
        args = [known[arg] for arg in n.args]
        if n.op in ("const", "sum"):
            offset, parts = terms(n)
            known[n] = offset >= 0 and all(args) and all(c > 0 for c, _ in parts)
        elif n.op == "mul":
            known[n] = all(is_so or power % 2 == 0 for is_so, power in zip(args, n.data))
        elif n.op == "max":
            known[n] = any(args) or n.args[0] is -n.args[1]
        else:
            known[n] = n.op in ("pi", "exp", "sqrt") or (n.op in ("recip", "tanh") and args[0])
    return known[e]


def as_power(e: Expr) -> tuple[Expr, Fraction] | None:
    """Return (a, p) if `e` is a^p with p > 0, written as a root or as exp(p log a)."""
    if e.op == "sqrt":
        return e.args[0], Fraction(1, 2)
    offset, parts = terms(e.args[0]) if e.op == "exp" else (1, [])
    if not offset and len(parts) == 1 and parts[0][0] > 0 and parts[0][1].op == "log":
        return parts[0][1].args[0], parts[0][0]
    return None


def as_smooth_power(e: Expr) -> tuple[Expr, Fraction] | None:
    """The same for |a|^p or max(a, 0)^p with p > 1, whose slope is continuous even at a = 0."""
    found = as_power(e)
    is_smooth = found and found[1] > 1 and found[0].op == "max" and is_never_negative(found[0])
    return found if is_smooth else None


def real_power(a: Expr, p: Fraction) -> Expr:
    return apply("exp", apply("log", a) * p)


def in_order(roots: Iterable[Expr], leaves: Iterable[Expr] = ()) -> list[Expr]:
    """List the nodes under `roots`, arguments first, without descending into `leaves`."""
    stop = set(leaves)
    seen: set[Expr] = set()
    order: list[Expr] = []
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        e, expanded = stack.pop()
        if expanded:
            order.append(e)
        elif e not in seen:
            seen.add(e)
            stack.append((e, True))
            if e not in stop:
                stack.extend((arg, False) for arg in reversed(e.args))
    spend(len(order))
    return order
