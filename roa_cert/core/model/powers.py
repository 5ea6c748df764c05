"""Fractional powers above 1 of what vanishes at the equilibrium, as in x^2.5 or v |v|^0.5.

For p > 1, max(a, 0)^p has a continuous slope at a = 0, and it is a^p wherever that is defined. An
odd power, such as a |a|^0.5, is max(a, 0)^p - max(-a, 0)^p. Unless a is never negative, its guard
becomes an "edge": a >= 0, which `edges` has to show of all states behind the invariant faces.
"""

from collections.abc import Collection, Mapping
from fractions import Fraction

from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import rebuild
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.functions import Guard, Guards


def with_powers(
    roots: list[Expr], guards: Guards, bases: Collection[Expr]
) -> tuple[list[Expr], Guards]:
    """Rewrite the powers of `bases`. If a root of one is left, change nothing."""
    every, new = [*roots, *(guard.value for guard in guards)], dict[Expr, Expr]()
    has_root: set[Expr] = set()
    for e in ex.in_order(every):
        factors = dict(zip(e.args, e.data)) if e.op == "mul" else {e: 1}
        exponents: dict[Expr, Fraction] = {}
        for factor in list(factors):
            if (found := ex.as_power(factor)) and found[0] in bases:
                exponents[found[0]] = exponents.get(found[0], 0) + found[1] * factors.pop(factor)
        parts = [_merged(base, p, factors, new) for base, p in exponents.items()]
        if has_root.intersection([*factors, *exponents] if parts else e.args) or None in parts:
            has_root.add(e)
        if parts and e not in has_root:
            rest = ((new[factor], power) for factor, power in factors.items())
            new[e] = ex.product([*rest, *((part, 1) for part in parts if part)])
        else:
            new[e] = rebuild(e, [new[arg] for arg in e.args])
    if has_root.intersection(every):
        return roots, guards
    kept: Guards = {}
    for guard in guards:
        if guard.kind != "root" or guard.value not in bases:
            kept[Guard(guard.kind, new[guard.value])] = None
        elif not ex.is_never_negative(guard.value):
            kept[Guard("edge", new[guard.value])] = None
    return [new[root] for root in roots], kept


def _merged(
    base: Expr, p: Fraction, factors: dict[Expr, int], new: Mapping[Expr, Expr]
) -> Expr | None:
    """Return base^p, times those `factors` that a root needs, which are taken out of them."""
    inner, scale, is_odd = _within_size(base), Fraction(1), False
    for factor in [f for f in factors if p < 1 and f.variables]:
        own = _within_size(factor)
        if ex.monic(own) is ex.monic(inner):
            ratio, power = ex.terms(own)[1][0][0] / ex.terms(inner)[1][0][0], factors.pop(factor)
            scale *= (ratio if own is factor else abs(ratio)) ** power
            is_odd ^= inner is not base and own is factor and power % 2 == 1
            p += power
    if p < 1:
        return None
    if is_odd:
        return (_power(new[inner], p) - _power(-new[inner], p)) * scale
    return _power(new[base], p) * scale


def _within_size(e: Expr) -> Expr:
    """Return a if `e` is |a|, and otherwise `e`."""
    return e.args[0] if e.op == "max" and e.args[0] is -e.args[1] else e


def _power(a: Expr, p: Fraction) -> Expr:
    size = a if a.op == "max" and ex.is_never_negative(a) else ex.maximum(a, ex.ZERO)
    return size**p.numerator if p.denominator == 1 else ex.real_power(size, p)
