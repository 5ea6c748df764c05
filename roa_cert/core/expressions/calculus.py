"""Exact operations on expressions: substitution, derivatives, fractions and parity."""

from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction

from flint import arb

from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions import quotients
from roa_cert.core.expressions.effort import spend
from roa_cert.core.expressions.exact import enclose
from roa_cert.core.expressions.expr import ONE, ZERO, Expr

_WIDE = 24  # terms


def rebuild(e: Expr, args: Sequence[Expr]) -> Expr:
    """Return the operation of `e` applied to other arguments."""
    if all(new is old for new, old in zip(args, e.args)):
        return e
    if e.op == "sum":
        return ex.linear(zip(e.data[1], args), e.data[0])
    if e.op == "mul":
        return ex.product(zip(args, e.data))
    if e.op == "max":
        return ex.maximum(*args)
    if e.op == "sign":
        return ex.sign(args[0], e.data)
    if e.op == "unit":
        return ex.node("unit", tuple(args), e.data)
    return ex.apply(e.op, args[0])


def substitute(roots: Iterable[Expr], mapping: Mapping[Expr, Expr]) -> list[Expr]:
    """Replace nodes, all at once."""
    roots = list(roots)
    new = dict(mapping)
    for e in ex.in_order(roots, leaves=mapping):
        if e not in new:
            new[e] = rebuild(e, [new[arg] for arg in e.args])
    return [new[root] for root in roots]


def without_idle_kinks(roots: Sequence[Expr], ranges: Iterable[Expr]) -> list[Expr]:
    """Replace each maximum by the side that wins throughout, as its variables run over [-1, 1]."""
    order = ex.in_order(roots)
    ball = dict(zip(order, enclose(order, dict.fromkeys(ranges, arb(0, 1)))))
    new: dict[Expr, Expr] = {}
    for e in order:
        sides = [e.args, e.args[::-1]] if e.op == "max" else []
        winners = [new[a] for a, b in sides if ball[a] >= ball[b]]
        new[e] = winners[0] if winners else rebuild(e, [new[arg] for arg in e.args])
    return [new[root] for root in roots]


def with_free_signs(roots: Sequence[Expr]) -> list[Expr]:
    """Replace each sign by a variable.

    An enclosure's constant term holds every value that a sign takes on the box. So it may be
    dropped as an exact zero only if that zero does not depend on the signs.
    """
    signs = [e for e in ex.in_order(roots) if e.op == "sign"]
    return substitute(roots, dict(zip(signs, ex.variables("sign", len(signs)))))


def _slope(e: Expr) -> Expr:
    a = e.args[0]
    match e.op:
        case "recip":
            return -(e**2)
        case "sin":
            return ex.apply("cos", a)
        case "cos":
            return -ex.apply("sin", a)
        case "exp":
            return e
        case "log":
            return a**-1
        case "sqrt":
            return e**-1 / 2
        case "atan":
            return (1 + a**2) ** -1
        case "asin":
            return ex.apply("sqrt", 1 - a**2) ** -1
        case "tanh":
            return 1 - e**2
        case _ if "/" in e.op:
            name, k = quotients.parts(e.op)
            return ex.apply(f"{name}/{k + 1}", a)
    return ZERO  # sign, away from its jump; and unit, whose slopes cancel in a norm


def derivative(roots: Iterable[Expr], variable: Expr) -> list[Expr]:
    """Differentiate. At a kink of `max` the result covers Clarke's generalised derivative."""
    return rates_along(roots, {variable: ONE})


def rates_along(roots: Iterable[Expr], speeds: Mapping[Expr, Expr]) -> list[Expr]:
    """Differentiate along a motion in which these variables have these speeds."""
    roots = list(roots)
    rate = _rates(ex.in_order(roots), speeds)
    return [rate[root] for root in roots]


def _rates(nodes: Iterable[Expr], speeds: Mapping[Expr, Expr]) -> dict[Expr, Expr]:
    """`nodes` lists arguments before their uses, and may leave out any node that does not move."""
    rate: dict[Expr, Expr] = {}
    for e in nodes:
        rates = [rate.get(arg, ZERO) for arg in e.args]
        if e in speeds:
            rate[e] = speeds[e]
        elif all(r is ZERO for r in rates):
            rate[e] = ZERO
        elif e.op == "sum":
            rate[e] = ex.linear(part for part in zip(e.data[1], rates) if part[1] is not ZERO)
        elif e.op == "mul":
            parts = []
            for i, r in enumerate(rates):
                if r is not ZERO:
                    lowered = [(a, p - (i == j)) for j, (a, p) in enumerate(zip(e.args, e.data))]
                    parts.append((e.data[i], ex.product([*lowered, (r, 1)])))
            rate[e] = ex.linear(parts)
        elif e.op == "max":
            rate[e] = _rate_of_maximum(ex.sign(e.args[0] - e.args[1]), *rates)
        elif found := ex.as_smooth_power(e):
            base, p = found
            rate[e] = ex.real_power(base, p - 1) * rate[base] * p
        else:
            rate[e] = _slope(e) * rates[0]
    return rate


def _rate_of_maximum(side: Expr, first: Expr, second: Expr) -> Expr:
    # For a network's unit it is a product, so that its long sum is not copied into the next layer.
    for wide, other, way in ((first, second, side), (second, first, -side)):
        if wide.op == "sum" and len(wide.args) > _WIDE:
            ratio = next((c for c, _ in ex.terms(other)[1]), 0) / wide.data[1][0]
            if other is wide * ratio:
                return wide * ((way * (1 - ratio) + 1 + ratio) / 2)
    return (first + second + side * (first - second)) * Fraction(1, 2)


def jacobian(roots: Sequence[Expr], variables: Sequence[Expr]) -> list[list[Expr]]:
    nodes, columns = ex.in_order(roots), []
    for variable in variables:
        moving = [e for e in nodes if variable.variables <= e.variables]
        spend(len(moving))
        rate = _rates(moving, {variable: ONE})
        columns.append([rate.get(root, ZERO) for root in roots])
    return [[column[i] for column in columns] for i in range(len(roots))]


Denominator = dict[Expr, int]


def over_common_denominator(roots: Sequence[Expr]) -> tuple[list[Expr], Denominator]:
    """Write the roots as numerators over one product of powers of non-constant factors."""
    split: dict[Expr, tuple[Expr, Denominator]] = {}

    def common(parts: Sequence[Expr]) -> tuple[list[Expr], Denominator]:
        below: Denominator = {}
        for part in parts:
            for base, power in split[part][1].items():
                below[base] = max(below.get(base, 0), power)
        return [
            split[part][0] * ex.product((b, p - split[part][1].get(b, 0)) for b, p in below.items())
            for part in parts
        ], below

    for e in ex.in_order(roots):
        if e.op == "sum":
            tops, below = common(e.args)
            top = ex.linear([*zip(e.data[1], tops), (e.data[0], ex.product(below.items()))])
            split[e] = top, below
        elif e.op == "mul":
            below = {}
            for arg, power in zip(e.args, e.data):
                for base, own in split[arg][1].items():
                    below[base] = below.get(base, 0) + own * power
            split[e] = ex.product((split[a][0], p) for a, p in zip(e.args, e.data)), below
        elif e.op == "recip" and e.variables:
            top, below = split[e.args[0]]
            split[e] = ex.product(below.items()), {top: 1}
        else:
            split[e] = e, {}
    return common(roots)


def parities(roots: Sequence[Expr], family: str) -> list[int]:
    """Give 1 (even), -1 (odd) or 0 (unknown) for each root, under negation of one family."""
    parity: dict[Expr, int] = {}
    for e in ex.in_order(roots):
        kinds = [parity[arg] for arg in e.args]
        if e.op == "var":
            parity[e] = -1 if e.data[0] == family else 1
        elif all(kind == 1 for kind in kinds):
            parity[e] = 1
        elif e.op == "sum":
            parity[e] = -1 if e.data[0] == 0 and all(kind == -1 for kind in kinds) else 0
        elif e.op == "mul":
            odd = sum(power for kind, power in zip(kinds, e.data) if kind == -1)
            parity[e] = 0 if 0 in kinds else (-1) ** odd
        elif e.op == "max":
            parity[e] = _parity_of_maximum(e, parity)
        elif e.op == "unit":
            parity[e] = kinds[0] if kinds[1] == 1 else 0
        elif e.op in ("cos", "sin/0", "atan/0"):
            parity[e] = abs(kinds[0])
        else:
            is_odd = e.op in ("recip", "sin", "atan", "asin", "tanh", "sign")
            parity[e] = kinds[0] if is_odd else 0
    return [parity[root] for root in roots]


def _parity_of_maximum(e: Expr, parity: Mapping[Expr, int]) -> int:
    a, b = e.args
    if parity[a] == -1 and a is -b:
        return 1  # abs
    for bound, other in ((a, b), (b, a)):
        inner = -other
        if bound.op == "const" and bound.data <= 0 and inner.op == "max" and bound in inner.args:
            clipped = inner.args[1] if inner.args[0] is bound else inner.args[0]
            if parity[clipped] == -1:
                return -1  # max(-L, -max(-L, u)) is -clip(u, -L, L)
    return 0
