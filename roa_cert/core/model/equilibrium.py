"""Proves that a statement's equilibrium is one: exactly, or by enclosing it next to its digits."""

from collections.abc import Sequence
from fractions import Fraction

from flint import arb, arb_mat

from roa_cert.core.errors import ProblemError
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import jacobian, substitute
from roa_cert.core.expressions.exact import dyadic, enclose, precision
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.zeros import is_zero
from roa_cert.core.model.constraints import determine, pivots
from roa_cert.core.model.feedback import Feedback


def proved_equilibrium(feedback: Feedback, written: list[Expr], radius: float | None) -> list[Expr]:
    """Return the nominal loop's x*: `written` if there is no `radius`, or else balls round it."""
    scope, centre = feedback.plant.scope, written
    if not all(ball.rad() <= 2.0**-70 * (1 + abs(ball.mid())) for ball in enclose(written)):
        raise ProblemError("[equilibrium]: its terms cancel too far for its digits to be known")
    if radius is None:
        there = feedback.residual_at(written)
        if not all(
            map(is_zero, substitute(feedback.plant.constraints, dict(zip(scope.x, written))))
        ):
            raise ProblemError("[equilibrium] is not proved to satisfy the constraints")
        if not all(map(is_zero, there)):
            raise ProblemError("[equilibrium] is not proved to be an equilibrium")
    else:
        centre = enclose_zero(square_system(feedback, written), scope.x, written, radius)
        _require_the_rest(feedback, written, centre)
        for error, size in zip(enclose(c - w for c, w in zip(centre, written)), enclose(written)):
            if not abs(error) <= abs(size) * 2.0**-50 + 8 * radius:
                raise ProblemError("[equilibrium] does not have the digits of an equilibrium")
        point = dict(zip(scope.x, centre)) | scope.nominal | feedback.idle
        if any(
            gap > 0 or gap < 0
            for gap in enclose(substitute((e.args[0] for e in feedback.idle), point))
        ):
            raise ProblemError("a sign switches at [equilibrium], and not at the one next to it")
    return centre


def square_system(feedback: Feedback, near: Sequence[Expr]) -> list[Expr]:
    """Return the nominal residual, with each constraint in place of an equation it implies."""
    plant = feedback.plant
    replaced = dict(zip(pivots(plant.constraints, plant.scope.x, near), plant.constraints))
    residual = substitute(feedback.residual, plant.scope.nominal)
    return [replaced.get(i, e) for i, e in enumerate(residual)]


def _require_the_rest(feedback: Feedback, near: list[Expr], centre: list[Expr]) -> None:
    # The loop keeps g = 0 and moves only the chosen states, which g determines. So it is at rest.
    x, constraints = feedback.plant.scope.x, feedback.plant.constraints
    if constraints:
        chosen, box = pivots(constraints, x, near), enclose(centre)
        steps = enclose(
            substitute(feedback.residual, feedback.plant.scope.nominal), dict(zip(x, box))
        )
        with precision():
            box = [ball.union(ball + step) for ball, step in zip(box, steps)]
        if len({*chosen}) < len(chosen) or not determine(constraints, x, chosen, box):
            raise ProblemError("constraints: they are not independent at the equilibrium")


def enclose_zero(
    residual: Sequence[Expr],
    x: Sequence[Expr],
    near: Sequence[Expr],
    radius: float,
    label: str = "",
) -> list[Expr]:
    """Return balls that hold exactly one zero of `residual`, found by Newton's method."""
    n, refusal = len(x), ProblemError("no isolated equilibrium was found next to [equilibrium]")
    slopes = [entry for row in jacobian(residual, x) for entry in row]
    with precision():
        point, reach = arb_mat(n, 1, enclose(near)).mid(), arb(radius)
        for _ in range(30):
            values = enclose([*residual, *slopes], dict(zip(x, point.entries())))
            try:
                inverse = arb_mat(n, n, values[n:]).mid().inv().mid()
            except ZeroDivisionError:
                raise refusal from None
            step = inverse * arb_mat(n, 1, values[:n])
            point = (point - step).mid()
            if all(abs(entry) < reach * 2.0**-60 for entry in step.entries()):
                break
        if not holds_one_zero(residual, slopes, x, point, inverse, [reach] * n):
            raise refusal
        # Rounding the centres for storage moves them by less than the doubled radius covers.
        unit = Fraction(radius) / 2**20
        centres = [arb(0) if abs(v) < reach / 2**20 else v for v in point.entries()]
        return [
            ex.node(
                "ball", data=(f"{label}{i}", round(dyadic(v) / unit) * unit, 2 * Fraction(radius))
            )
            for i, v in enumerate(centres)
        ]


def holds_one_zero(
    residual: Sequence[Expr],
    slopes: Sequence[Expr],
    x: Sequence[Expr],
    point: arb_mat,
    inverse: arb_mat,
    radii: Sequence[arb],
) -> bool:
    # Krawczyk (1969): if m - C f(m) + (I - C f'(X)) (X - m) lies inside the box X round m,
    # then X holds exactly one zero of f.
    n = len(x)
    spread = arb_mat(n, 1, [radius * arb(0, 1) for radius in radii])
    at_point = arb_mat(n, 1, enclose(residual, dict(zip(x, point.entries()))))
    over_box = arb_mat(n, n, enclose(slopes, dict(zip(x, (point + spread).entries()))))
    identity = arb_mat(n, n, [int(i == j) for i in range(n) for j in range(n)])
    image = (identity - inverse * over_box) * spread - inverse * at_point
    return all(abs(entry) < radius for entry, radius in zip(image.entries(), radii))
