"""A statement as the integrator sees it: far from the equilibrium too, where angles wrap."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arrays import Array
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.model.angles import with_wrapped
from roa_cert.core.model.edges import cannot_cross
from roa_cert.core.model.loop import Equations, Loop
from roa_cert.core.model.statement import Statement
from roa_cert.core.model.system import System
from roa_cert.core.ode.integrator import Domain, Shear
from roa_cert.core.ode.monitor import Monitor
from roa_cert.core.rules.lyapunov.cover import Cover

_NOT_LIPSCHITZ = ("sqrt", "log", "asin", "sign", "unit")


@dataclass(frozen=True)
class Target:
    """The states at which each of the heights is at most `level`."""

    heights: tuple[Expr, ...]
    level: float = 0.0
    # If given, only the part of this level that is connected to the statement's equilibrium counts.
    part: tuple[Statement, Cover, float] | None = None
    # The claim is about motions that keep each of these at 0. A set that misses one holds none.
    constraints: tuple[Expr, ...] = ()
    # If given, some coordinates, and a test that boxes of them have to pass too.
    cells: tuple[tuple[Expr, ...], Callable[[Balls], Array]] | None = None


@dataclass(frozen=True)
class ReachAvoid:
    """A loop whose motions have to keep to a domain until they are in a target."""

    loop: Loop
    domain: Domain = Domain()
    target: Target = Target((ex.ONE,))  # by default there is none to reach
    watched: tuple[Expr, ...] = ()  # bounded along the way, after the states
    shear: Shear = ()  # of the boxes of starts
    turning: tuple[int, ...] = ()  # the states in which a whole turn changes nothing
    monitor: Monitor | None = None


def start_faces(statement: Statement) -> list[Expr]:
    """The bounds on states, which every start has to be behind. Angles are left to `margins`."""
    system = statement.system
    sides = [z * s for i, z in enumerate(system.z) if i not in statement.turns for s in (-1, 1)]
    flat = [
        inequality
        for inequality in system.domain_faces
        if inequality - system.at_origin([inequality])[0] in sides
    ]
    return [*flat, *system.invariant_faces]


def bounded_angles(statement: Statement) -> list[Expr]:
    """A turn carries an angle round its invariant face, so these stay within half a turn."""
    bounded = frozenset().union(*(face.variables for face in statement.system.invariant_faces))
    return [z for i in statement.turns if (z := statement.system.z[i]).data in bounded]


def turning_angles(statement: Statement) -> tuple[int, ...]:
    return tuple(
        i for i in statement.turns if statement.system.z[i] not in bounded_angles(statement)
    )


def margins(statement: Statement) -> tuple[list[Expr], list[Expr]]:
    """The rest of [domain], as what must not be negative: on the angles, and on the inputs."""
    system, faces = statement.system, start_faces(statement)
    angles = [system.z[i] for i in statement.turns]
    of_angles = with_wrapped(
        [-inequality for inequality in system.domain_faces if inequality not in faces], angles
    )
    return of_angles, _as_seen(
        statement, [-inequality for inequality in statement.input_constraints]
    )


def _as_seen(statement: Statement, roots: Sequence[Expr]) -> list[Expr]:
    """Wrap the angles in which the law jumps."""
    errors = {ex.var("z", x.data[1]): error for x, error in statement.plant.scope.noise.items()}
    return with_wrapped(list(roots), [statement.system.z[i] for i in statement.seams], errors)


def wrapped_loop(statement: Statement) -> Loop:
    """Return the loop in offsets, with a law that sees its angles wrapped."""
    system = statement.system
    if system.is_sampled:
        return system.loop.with_law(partial(_as_seen, statement))
    seen = Equations(system.f, system.guards).rewritten(partial(_as_seen, statement))
    f, z = list(seen.values), system.z
    for i in statement.seams:  # a map that turns with its angle gets the turns back
        f[i] += ex.ZERO if statement.turns[i] is ex.ZERO else z[i] - _as_seen(statement, [z[i]])[0]
    return system.with_dynamics(Equations(tuple(f), seen.guards)).loop


def reach_avoid(statement: Statement) -> ReachAvoid:
    """Return the loop in [domain], as yet with no target."""
    system, (of_angles, of_inputs) = statement.system, margins(statement)
    of_angles += [ex.PI + a * side for a in bounded_angles(statement) for side in (-1, 1)]
    faces = [
        inequality
        for inequality in start_faces(statement)
        if inequality not in system.invariant_faces
    ]
    if not (system.is_sampled or statement.seams):
        faces = [face for face in faces if not _is_never_crossed(system, face)]
    domain = Domain(tuple(of_angles), tuple(of_inputs), tuple(faces))
    return ReachAvoid(wrapped_loop(statement), domain, turning=turning_angles(statement))


def _is_never_crossed(system: System, face: Expr) -> bool:
    """Such as I >= 0 in an epidemic: motions run along it, so no enclosure keeps clear of it."""
    distance = system.at_origin([face])[0]
    sides = {z * side: (i, side) for i, z in enumerate(system.z) for side in (-1, 1)}
    is_lipschitz = not any(e.op in _NOT_LIPSCHITZ and e.variables for e in ex.in_order(system.f))
    if not is_lipschitz:
        return False
    i, side = sides[face - distance]
    return cannot_cross(system, (i, side, -distance * side), [(i, side, -distance * side)])
