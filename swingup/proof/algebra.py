"""Exact tests on rational functions of sin(theta), cos(theta) and symbols."""

from collections.abc import Iterable, Sequence

import sympy as sp

from swingup.plant.equations import c, s

_SIN, _COS = sp.symbols("sin cos", real=True)
_CIRCLE = _SIN**2 + _COS**2 - 1


def _algebraic(expression: sp.Expr) -> sp.Expr:
    return sp.sympify(expression).xreplace({s: _SIN, c: _COS})


def vanishes(*expressions: sp.Expr) -> bool:
    """Whether each is identically zero: its numerator is a multiple of sin^2 + cos^2 - 1."""
    for expression in expressions:
        numerator = sp.fraction(sp.together(_algebraic(expression)))[0]
        ring = sp.ring([_SIN, _COS, *numerator.free_symbols - {_SIN, _COS}], sp.QQ)[0]
        if ring(numerator) % ring(_CIRCLE):
            return False
    return True


def vanishes_wherever(polynomial: sp.Expr, conditions: Iterable[sp.Expr]) -> bool:
    """Whether `polynomial` is zero at every common zero of `conditions`.

    By Rabinowitsch's trick, that is so if giving it an inverse makes the equations contradictory.
    """
    inverse = sp.Dummy()
    system = [*map(_algebraic, [*conditions, 1 - inverse * polynomial]), _CIRCLE]
    return sp.groebner(system, order="grevlex").exprs == [1]


def hurwitz_determinant(coefficients: Sequence[sp.Expr]) -> sp.Expr:
    """That of order n - 1. It is negative only if some root has a positive real part."""
    a, order = dict(enumerate(coefficients)), len(coefficients) - 2
    return sp.Matrix(order, order, lambda i, j: a.get(2 * j - i + 1, 0)).det()
