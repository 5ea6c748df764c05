"""The closed loop as the integrator sees it: far from the equilibrium too."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.zeros import is_zero
from roa_cert.core.statement.edges import cannot_cross
from roa_cert.core.statement.statement import Statement
from roa_cert.core.statement.system import System
from roa_cert.core.statement.timing import Timing

_NOT_LIPSCHITZ = ("sqrt", "log", "asin", "sign", "unit")


@dataclass(frozen=True)
class Law:
    """Rates, or next values, of all variables. They apply where every `clear` is positive."""

    values: tuple[Expr, ...]
    clear: tuple[Expr, ...] = ()


@dataclass(frozen=True)
class Motion:
    """How the variables move: the states, any held inputs, and last the parameters in [-1, 1].

    A signal is any measurable function of time into [-1, 1]. No motion starts where a face is
    positive, and none may go there. With a `cycle`, each of its jumps is followed by the flow for
    the given time.
    """

    states: tuple[Expr, ...]
    law: Law
    discrete: bool = False
    parameters: tuple[Expr, ...] = ()
    signals: tuple[Expr, ...] = ()
    faces: tuple[Expr, ...] = ()
    watched: tuple[Expr, ...] = ()  # bounded along the way, after the states
    held: tuple[Expr, ...] = ()  # each starts at 0
    cycle: tuple[tuple[Law, Expr], ...] = ()
    remembers: bool = False  # whether a held input outlasts the cycle's first jump
    shear: tuple[tuple[int, int, float], ...] = ()  # (i, j, s): a start y means y_i + s y_j for x_i
    turning: tuple[int, ...] = ()  # the states in which a whole turn changes nothing

    @property
    def variables(self) -> tuple[Expr, ...]:
        return self.states + self.held + self.parameters


def wrap(angle: Expr) -> Expr:
    return ex.node("wrap", (angle,))


def with_hold(plant: Motion, inputs: Sequence[Expr], law: Law, timing: Timing) -> Motion:
    """Close a plant's loop through a hold. Its rates use `inputs`, whose samples `law` gives.

    The held variables are the inputs that act, then those in flight, the oldest first.
    """
    n, m, q = len(plant.states), len(inputs), plant.parameters
    queue = ex.variables("sent", m * timing.in_flight)
    jumps = [Law((*plant.states, *queue, *law.values, *q), law.clear)]
    jumps += [Law((*plant.states, *queue[:m], *queue, *q))]
    rates = (*plant.law.values[:n], *(ex.ZERO,) * (m + len(queue) + len(q)))
    return replace(
        plant,
        law=Law(rates, plant.law.clear),
        held=(*inputs, *queue),
        cycle=tuple(zip(jumps, timing.phases)),
        remembers=bool(queue),
    )


def with_wrapped(
    roots: list[Expr], angles: list[Expr], errors: dict[Expr, Expr] | None = None
) -> list[Expr]:
    """Wrap the angles, except under a sine or a cosine that a whole turn leaves as it is.

    With `errors`, it is the angle as it is measured that is within half a turn.
    """
    error = dict.fromkeys(angles, ex.ZERO) | (errors or {})
    mapping = {z: wrap(z + error[z]) - error[z] for z in angles}
    for e in ex.in_order(roots) if angles else ():
        if e.op in ("sin", "cos") and all(
            is_zero(substitute([e], {z: z + 2 * ex.PI})[0] - e) for z in angles
        ):
            mapping[e] = e
    return substitute(roots, mapping)


def start_faces(statement: Statement) -> list[Expr]:
    """The bounds on states, which every start has to be behind. Angles are left to `margins`."""
    system = statement.system
    sides = [z * s for i, z in enumerate(system.z) if i not in statement.turns for s in (-1, 1)]
    flat = [wall for wall in system.state_walls if wall - system.at_origin([wall])[0] in sides]
    return [*flat, *system.fences]


def fenced_angles(statement: Statement) -> list[Expr]:
    """A turn carries an angle round its fence, so flights keep these within half a turn."""
    fenced = frozenset().union(*(fence.variables for fence in statement.system.fences))
    return [z for i in statement.turns if (z := statement.system.z[i]).data in fenced]


def turning_angles(statement: Statement) -> tuple[int, ...]:
    return tuple(
        i for i in statement.turns if statement.system.z[i] not in fenced_angles(statement)
    )


def margins(statement: Statement, of_inputs: bool = True) -> list[Expr]:
    """The rest of [domain], as what must not be negative. The law itself wraps at a seam."""
    system, faces = statement.system, start_faces(statement)
    angles = [system.z[i] for i in statement.turns]
    walls = with_wrapped([-wall for wall in system.state_walls if wall not in faces], angles)
    return walls + (_as_seen(statement, [-wall for wall in statement.input_walls]) * of_inputs)


def _as_seen(statement: Statement, roots: Sequence[Expr]) -> list[Expr]:
    """Wrap the angles in which the law jumps."""
    errors = {ex.var("z", x.data[1]): error for x, error in statement.plant.scope.noise.items()}
    return with_wrapped(list(roots), [statement.system.z[i] for i in statement.seams], errors)


def motion_of(statement: Statement, has_domain: bool = True) -> Motion:
    system, z, sampling = statement.system, statement.system.z, statement.system.sampling
    q = tuple(v for v in system.q if v not in system.signals)
    guards = _as_seen(statement, [g.value for g in system.guards if g.kind != "switch"])
    clear = (*guards, *(margins(statement) if has_domain else ()))
    clear += tuple(ex.PI + a * s for a in fenced_angles(statement) if has_domain for s in (-1, 1))
    faces = [wall for wall in start_faces(statement) if has_domain and wall not in system.fences]
    turning = turning_angles(statement)
    if sampling:
        between = [g.value for g in sampling.guards] + margins(statement, False) * has_domain
        plant = Motion(z, Law(sampling.rates, tuple(between)), False, q, system.signals, (*faces,))
        law = Law(tuple(_as_seen(statement, sampling.inputs)), clear)
        return with_hold(replace(plant, turning=turning), sampling.held, law, sampling.timing)
    f = _as_seen(statement, system.f)
    for i in statement.seams:  # a map that turns with its angle gets the turns back
        f[i] += ex.ZERO if statement.turns[i] is ex.ZERO else z[i] - _as_seen(statement, [z[i]])[0]
    still = q if system.discrete else (ex.ZERO,) * len(q)
    crossable = tuple(e for e in faces if statement.seams or not _is_never_crossed(system, e))
    law = Law((*f, *still), clear)
    return Motion(z, law, system.discrete, q, system.signals, crossable, turning=turning)


def _is_never_crossed(system: System, face: Expr) -> bool:
    """Such as I >= 0 in an epidemic: motions run along it, so no enclosure keeps clear of it."""
    distance = system.at_origin([face])[0]
    sides = {z * side: (i, side) for i, z in enumerate(system.z) for side in (-1, 1)}
    is_lipschitz = not any(e.op in _NOT_LIPSCHITZ and e.variables for e in ex.in_order(system.f))
    if not is_lipschitz:
        return False
    i, side = sides[face - distance]
    return cannot_cross(system, (i, side, -distance * side), [(i, side, -distance * side)])
