"""The closed loop as the integrator sees it: far from the equilibrium too."""

from dataclasses import dataclass

from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.zeros import is_zero
from roa_cert.core.statement.edges import cannot_cross
from roa_cert.core.statement.statement import Statement
from roa_cert.core.statement.system import System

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

    @property
    def variables(self) -> tuple[Expr, ...]:
        return self.states + self.held + self.parameters


def wrap(angle: Expr) -> Expr:
    return ex.node("wrap", (angle,))


def with_wrapped(roots: list[Expr], angles: list[Expr]) -> list[Expr]:
    """Wrap the angles, except under a sine or a cosine that a whole turn leaves as it is."""
    mapping = {z: wrap(z) for z in angles}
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
    flat = [wall for wall in system.flat_walls if wall - system.at_origin([wall])[0] in sides]
    return [*flat, *system.fences]


def margins(statement: Statement) -> list[Expr]:
    """The rest of [domain], as what must not be negative. The law itself wraps at a seam."""
    system = statement.system
    seams = [system.z[i] * side - ex.PI for i in statement.seams for side in (-1, 1)]
    walls = [-wall for wall in system.walls if wall not in (*start_faces(statement), *seams)]
    return with_wrapped(walls, [system.z[i] for i in statement.turns])


def motion_of(statement: Statement, has_domain: bool = True) -> Motion:
    system, z = statement.system, statement.system.z
    jumping = [z[i] for i in statement.seams]
    f = with_wrapped(list(system.f), jumping)
    for i in statement.seams:  # a map that turns with its angle gets the turns back
        f[i] += ex.ZERO if statement.turns[i] is ex.ZERO else z[i] - wrap(z[i])
    # Filippov's solutions cross a switch.
    guards = with_wrapped([g.value for g in system.guards if g.kind != "switch"], jumping)
    faces = [wall for wall in start_faces(statement) if has_domain and wall not in system.fences]
    clear = (*guards, *(margins(statement) if has_domain else ()))
    still = system.q if system.discrete else (ex.ZERO,) * len(system.q)
    crossable = tuple(face for face in faces if jumping or not _is_never_crossed(system, face))
    return Motion(z, Law((*f, *still), clear), system.discrete, system.q, faces=crossable)


def _is_never_crossed(system: System, face: Expr) -> bool:
    """Such as I >= 0 in an epidemic: motions run along it, so no enclosure keeps clear of it."""
    distance = system.at_origin([face])[0]
    sides = {z * side: (i, side) for i, z in enumerate(system.z) for side in (-1, 1)}
    is_lipschitz = not any(e.op in _NOT_LIPSCHITZ and e.variables for e in ex.in_order(system.f))
    if not is_lipschitz:
        return False
    i, side = sides[face - distance]
    return cannot_cross(system, (i, side, -distance * side), [(i, side, -distance * side)])
