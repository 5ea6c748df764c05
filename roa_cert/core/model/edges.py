"""Proves that the flow cannot cross a face of the domain, which is a box.

By Nagumo's theorem, a Lipschitz flow does not leave a box through a face on which it nowhere points
outwards. For a map, the whole box has to be mapped to the inner side of the face.
"""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction

from flint import arb

from roa_cert.core.errors import ProblemError
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import over_common_denominator, substitute
from roa_cert.core.expressions.exact import ball_function, enclose, round_down, round_up, to_arb
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.functions import FAILURES
from roa_cert.core.expressions.polynomial import as_expression, in_atoms
from roa_cert.core.model.loop import Equations
from roa_cert.core.model.regular import with_factors
from roa_cert.core.model.system import System

End = Fraction | float  # a float is infinite
Range = tuple[End, End]
Face = tuple[int, int, Expr]  # (i, side, offset) stands for side (z_i - offset) <= 0

_ALL: Range = (-math.inf, math.inf)
_RANGES: dict[str, Range] = {
    **dict.fromkeys(("sin", "cos", "tanh", "sign", "unit", "sin/0"), (Fraction(-1), Fraction(1))),
    **dict.fromkeys(("exp", "sqrt", "exp/0", "log/0", "atan/0"), (Fraction(0), math.inf)),
}


def without_edges(system: System) -> System:
    """Drop the guards a >= 0 of `powers`, which have to hold behind the invariant faces."""
    between = system.loop.plant.guards if system.is_sampled else ()
    if not (edges := [g for g in (*system.guards, *between) if g.kind == "edge"]):
        return system
    faces = [
        (i, side, -distance * side)
        for face, distance in zip(system.invariant_faces, system.at_origin(system.invariant_faces))
        for i, z in enumerate(system.z)
        for side in (-1, 1)
        if face - distance is z * side
    ]
    box = _box(system, faces)
    if system.is_sampled or not all(value_range(g.value, box)[0] >= 0 for g in edges):
        advice = "" if system.is_sampled else ", or bound it in [domain], as in x = [0, inf]"
        raise ProblemError(
            f"the closed loop: at the equilibrium, {FAILURES['edge']}; write it as abs(x) or "
            f"max(x, 0){'' if system.has_signs else advice}"
        )
    return system.with_dynamics(
        Equations(system.f, tuple(g for g in system.guards if g not in edges))
    )


def _box(system: System, faces: Sequence[Face]) -> dict[Expr, Range]:
    box: dict[Expr, Range] = dict.fromkeys(system.z, _ALL)
    box |= dict.fromkeys(system.q, (Fraction(-1), Fraction(1)))
    for j, sense, end in faces:
        (low, high), (least, most) = box[system.z[j]], value_range(end, {})
        box[system.z[j]] = (low, most) if sense > 0 else (least, high)
    return box


def cannot_cross(system: System, face: Face, faces: Sequence[Face]) -> bool:
    (i, side, offset), box = face, _box(system, faces)
    try:
        outwards = (system.f[i] - offset) * side
        if not system.discrete:
            outwards = substitute([system.f[i] * side], {system.z[i]: offset})[0]
        origin = dict.fromkeys(system.z, ex.ZERO)
        forms = outwards, _factored(outwards), _factored(with_factors(outwards, origin))
    except ProblemError:  # f has a pole on the face
        return False
    return any(value_range(e, box)[1] <= 0 for e in forms)


def _factored(e: Expr) -> Expr:
    (top,), below = over_common_denominator([e])
    if (found := in_atoms([top])) is None:
        return e
    scale, factors = found[0][0].factor()
    above = ex.product((as_expression(p, found[1]), int(power)) for p, power in factors)
    return above * Fraction(int(scale.p), int(scale.q)) / ex.product(below.items())


def _times(a: Range, b: Range) -> Range:
    ends = [_product(x, y) if x and y else Fraction(0) for x in a for y in b]
    return min(ends), max(ends)


def _product(x: End, y: End) -> End:
    """Python would round a Fraction that meets a float, perhaps to 0, and 0 * inf is NaN."""
    if isinstance(x, float) or isinstance(y, float):
        return math.inf if (x > 0) == (y > 0) else -math.inf
    return x * y


def _total(ends: Sequence[End]) -> End:
    return next((end for end in ends if isinstance(end, float)), None) or sum(ends, Fraction(0))


def _ends(ball: arb) -> Range:
    low, high = (Fraction(v) if math.isfinite(v) else v for v in (round_down(ball), round_up(ball)))
    return low, high


def value_range(root: Expr, box: Mapping[Expr, Range]) -> Range:
    """Bound the values where `root` is defined. Rational ends are exact, so a zero stays one."""
    known = dict(box)
    for e in ex.in_order([root]):
        args = [known[arg] for arg in e.args]
        low, high = args[0] if args else _ALL
        if e.op in ("const", "sum"):
            offset, parts = ex.terms(e)
            scaled = [_times((c, c), a) for (c, _), a in zip(parts, args)]
            lows, highs = zip((offset, offset), *scaled)
            known[e] = _total(lows), _total(highs)
        elif not e.variables:
            known[e] = _ends(enclose([e])[0])
        elif e.op == "mul":
            known[e] = Fraction(1), Fraction(1)
            for (low, high), power in zip(args, e.data):
                ends = [low**power, high**power, *[Fraction(0)] * (low < 0 < high)]
                known[e] = _times(known[e], (min(ends), max(ends)))
        elif e.op == "max":
            low, high = max(low, args[1][0]), max(high, args[1][1])
            known[e] = max(low, Fraction(0)) if ex.is_never_negative(e) else low, high
        elif e.op == "recip" and (low >= 0 or high <= 0):
            least = 1 / high if high and high != math.inf else Fraction(0) if high else -math.inf
            most = 1 / low if low and low != -math.inf else Fraction(0) if low else math.inf
            known[e] = least, most
        elif e.op != "var":
            least, most = _RANGES.get(e.op, _ALL)
            if len(args) == 1 and e.op != "recip" and -math.inf < low and high < math.inf:
                ends = list(_ends(ball_function(e.op, to_arb(low).union(to_arb(high)))))
                least, most = max(least, ends[0]), min(most, ends[1])
            known[e] = least, most
    return known[root]
