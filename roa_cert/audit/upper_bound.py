"""That no level above u holds.

**Theorem.** Let V <= u on a path from x* to a state, within [domain] if x* lies on a face. Then the
state lies in K for every level above u. So none of them holds if a condition of `conditions.py`
fails at that state, or if a denominator changes its sign on the way.
"""

from collections.abc import Callable
from contextlib import suppress

from flint import arb

from .balls import KINKS, Undefined
from .conditions import Conditions
from .equilibrium import enclose_zero
from .exact import sign_of
from .expressions import ZERO, Expr, Program, derivative, dot, edges, nodes, substitute, symbol
from .expressions import number as exactly
from .forms import Space
from .hold import Hold
from .loop import Loop
from .reading import Lemma, listed, number, numbers, table, used_level
from .subdivision import exclude
from .verdict import Clock, Fails, NotCovered


def check(loop: Loop, lemma: Lemma, clock: Clock) -> str:
    bound = number(table(lemma.claim, "the claim", ["upper_bound"])["upper_bound"])
    evidence = table(lemma.evidence, "the evidence", ("state", "q", "path"))
    conditions, size = Conditions(loop, used_level(lemma)), len(loop.z)
    centre = loop.centre + loop.rest_input * loop.lag
    state = [x - a for x, a in zip(numbers(evidence["state"], size), centre)]
    path = [[*map(exactly, numbers(p, size))] for p in listed(evidence["path"], "`path`")]
    if any(sign_of(g) != 0 for g in substitute(loop.constraints, dict(zip(loop.z, state)))):
        # The bound may be tight to rounding, so this starts a little further in.
        state = _on_constraints(loop, [a * (1 - 2.0**-44) for a in state])
    first, second = _ranges(loop, numbers(evidence["q"]))
    why = _failure(conditions, state, first, clock) or _failure(conditions, state, second, clock)
    if not why:  # Over a period, the enclosure may be at fault.
        raise (NotCovered if loop.period else Fails)("no condition is shown to fail at the witness")
    points, t = [[ZERO] * size, *([] if loop.convex else path), state], symbol("share")
    for start, end in zip(points, points[1:]):
        V, *inside = substitute([loop.V, *conditions.inside], dict(zip(loop.z, end)))
        if any(sign_of(e) not in (0, 1) for e in [bound - V, *inside]):
            raise Fails("the witness or its path lies above the bound, or outside [domain]")
        if not loop.convex:
            line = {z: a + t * (b - a) for z, a, b in zip(loop.z, start, end)}
            above = substitute([loop.V - bound], line)
            exclude("V reaches the bound on the path", [], above, {t: (0, 1)}, clock)
    return f"{why} at the witness, where V <= {bound!r}"


def _ranges(loop: Loop, given: list[float]) -> list[dict[Expr, Expr]]:
    """Two readings of q: as it stands, and with one entry for all noise that shares a gain."""
    if not all(abs(a) <= 1 for a in given):
        raise Fails("a range lies outside [-1, 1]")
    q = [*given, *[0.0] * len(loop.q)][: len(loop.q)]
    k, law = sum(r.kind != "noise" for r in loop.ranges), sum(loop.commanded, ZERO)
    slopes = loop.nominal(loop.at_origin([derivative(law, a) for a in loop.q[k:]]))
    merged = q[:k] + [q[k] if sign_of(a * slopes[0]) == 1 else -q[k] for a in slopes]
    return [dict(zip(loop.q, map(exactly, values))) for values in (q, merged)]


def _on_constraints(loop: Loop, state: list[Expr]) -> list[Expr]:
    """Offsets at which the constraints hold, reached along their gradients."""
    equations = loop.constraints
    at, t = dict(zip(loop.z, state)), [symbol(f"t{j}") for j in range(len(equations))]
    slopes = [substitute([derivative(g, z) for g in equations], at) for z in loop.z]
    moved = [a + dot([float(s.ball()) for s in row], t) for a, row in zip(state, slopes)]
    equations = substitute(equations, dict(zip(loop.z, moved)))
    zero = enclose_zero(equations, t, [ZERO] * len(t), None)
    return substitute(moved, {a: Expr("ball", (), b) for a, b in zip(t, zero)})


def _failure(conditions: Conditions, state: list[Expr], q: dict, clock: Clock) -> str:
    """Which condition fails at the state, if one is shown to."""
    loop, at = conditions.loop, q | dict(zip(conditions.loop.z, state))

    def sign(e: Expr, point: dict = at) -> int | None:
        with suppress(Undefined):
            return sign_of(substitute([e], point)[0])
        return None

    poles, signed = edges([*loop.closed, loop.V])
    for e in poles:
        clock.tick()
        if e.op in ("mul", "abs") or (e.op == "pow" and e.value > 0):
            poles += e.args  # A factor may change its sign when the whole does not.
        there, here = sign(e), sign(e, q | dict.fromkeys(loop.z, ZERO))
        continuous = not any(a.op == "sign" for a in nodes([e]))
        if here and continuous and there in (0, -here) and not loop.constraints:
            return "a pole has been passed"
    walls = conditions.state_walls | conditions.walls
    walls |= {f"function {k} leaves its domain": -e for k, e in enumerate(signed)}
    for name, e in walls.items():
        if sign(e) == 1 or (sign(e) == 0 and _is_crossed(conditions, e, sign)):
            return name
    for i, side, bound in conditions.faces if not loop.period else ():
        on_face = loop.discrete or sign(loop.z[i] - bound) == 0
        if on_face and sign(conditions.outward(i, side, bound)) == 1:
            return f"{loop.states[i]} crosses its bound"
    if not (conditions.b or any(sign(z) for z in loop.z)):
        return ""
    if loop.period:
        return _over_a_period(conditions, state, [a.ball() for a in q.values()], clock)
    D = conditions.closed_D()
    on_edge = [e for e in nodes([D]) if e.op == "sign" and sign(e.args[0]) == 0]
    for side in (1, -1):
        change = substitute([D], dict.fromkeys(on_edge, exactly(side)))[0]
        H = loop.V if conditions.flows else loop.V + change
        if sign(change) in (0, 1) and (not conditions.b or sign(H - conditions.b) in (0, 1)):
            return "V does not fall"
    return ""


def _is_crossed(conditions: Conditions, wall: Expr, sign: Callable) -> bool:
    """Whether a wall that the state touches grows along an axis that keeps within [domain]."""
    loop = conditions.loop
    if loop.constraints or any(e.op in KINKS and not sign(e.args[0]) for e in nodes([wall])):
        return False
    blocked = [(i, side) for i, side, bound in conditions.faces if not sign(loop.z[i] - bound)]
    slopes = [sign(derivative(wall, z)) for z in loop.z]
    return any(side and (i, side) not in blocked for i, side in enumerate(slopes))


def _over_a_period(conditions: Conditions, z: list[Expr], q: list[arb], clock: Clock) -> str:
    loop, space = conditions.loop, Space(1)
    change = Program([conditions.D, loop.V - conditions.b], loop.z + conditions.steps)
    walls = Program([*conditions.state_walls.values()], loop.z[: loop.n])
    start = [space.constant(a.ball()) for a in z]
    hold = Hold(loop, 32)
    for tolerance in (1e-5, 1e-8, 1e-11):
        clock.tick()
        hold.TOLERANCE = tolerance
        with suppress(Undefined):
            steps, tube = hold.advance(start, q, False)
            if any(a.range > 0 for states in tube for a in walls(states)):
                return "the motion leaves [domain] between two samples"
            D, above = (space.form(a).range for a in change(start + steps))
            if D >= 0 and above + D >= 0:
                return "V does not fall"
            if D < 0 and not conditions.state_walls:
                return ""
    return ""
