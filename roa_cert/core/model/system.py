"""The closed loop and V in offsets from the equilibrium: what the proofs are about."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

from flint import arb

from roa_cert.core.errors import NotProved
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import (
    jacobian,
    parities,
    rates_along,
    substitute,
    with_free_signs,
)
from roa_cert.core.expressions.exact import enclose, to_fraction
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.functions import Guard
from roa_cert.core.expressions.polynomial import as_polynomial, coefficients
from roa_cert.core.expressions.zeros import is_zero
from roa_cert.core.model.loop import Equations, Loop
from roa_cert.core.model.scope import DISTURBANCE, Range


@dataclass(frozen=True)
class Switch:
    """A signal that is the sign of `gap`, and anything in [-1, 1] where that is 0 (Filippov)."""

    variable: Expr
    gap: Expr
    at_rest: int  # its value at x* for every q; 0 if it may switch there


@dataclass(frozen=True)
class System:
    """A loop in the offsets z = x - x*, with a V: what the rules for a level are about.

    `Statement` builds it, and has proved that f(0, q) = 0 and that each guard is positive at 0
    for the nominal q. A rule that is pointwise in q holds for signals as it does for parameters.
    Only the box rule applies to a system that is not ideal.
    """

    loop: Loop
    centre: tuple[Expr, ...]  # x*; and the inputs at rest, if z goes on with the loop's memory
    V: Expr = ex.ZERO
    own_guards: tuple[Guard, ...] = ()  # beside the loop's: V's, and those that a proof needs
    state_constraints: tuple[Expr, ...] = ()  # the region has to stay where none is positive
    domain_faces: tuple[Expr, ...] = ()  # those that bound a state, and so hold between samples too
    # The claim is only about states on which each constraint is 0, and no invariant face is
    # positive. No motion leaves them. Each face is +-z_i + constant.
    constraints: tuple[Expr, ...] = ()
    invariant_faces: tuple[Expr, ...] = ()
    has_network: bool = False  # its boxes are enclosed in the way that suits one
    rests: bool = True  # whether f(0, q) = 0 for every q
    has_signs: bool = False
    # Once the signs are signals. With a period, the first are the law's and the others the plant's.
    switches: tuple[Switch, ...] = ()
    flow_switches: tuple[Switch, ...] = ()
    # Set by `reduction`. Each of the squares is 0 at x*.
    squares: tuple[Expr, ...] = ()
    is_semidefinite: bool = False
    # For a perturbed loop: the level below which V need not decrease, and the pieces of a period.
    inner: float = 0.0
    substeps: int = 1

    def with_dynamics(self, f: Equations, is_map: bool | None = None) -> "System":
        """Return the system with another flow or map. Its guards replace all the others."""
        loop = Loop.of(self.z, f, self.discrete if is_map is None else is_map, self.ranges)
        return replace(self, loop=loop, own_guards=())

    @cached_property
    def f(self) -> tuple[Expr, ...]:
        """z', or the next z. With a period it is only a guide: the rate at a sampling instant."""
        values = self.loop.at_samples.values
        return values + (ex.ZERO,) * (self.n - len(values))

    @cached_property
    def guards(self) -> tuple[Guard, ...]:
        """f and V are defined and continuous where all are positive."""
        return self.loop.at_samples.guards + self.own_guards

    @property
    def ranges(self) -> tuple[Range, ...]:
        return self.loop.ranges

    @property
    def discrete(self) -> bool:
        return self.loop.is_map

    @property
    def is_sampled(self) -> bool:
        return self.loop.is_sampled

    @property
    def is_ideal(self) -> bool:
        return self.rests and not self.has_signs and not self.is_sampled

    @property
    def has_steps(self) -> bool:
        """Whether V is compared from one step, or one sample, to the next."""
        return bool(self.loop.jumps)

    @property
    def signals(self) -> tuple[Expr, ...]:
        return self.loop.signals

    @cached_property
    def varying(self) -> tuple[Expr, ...]:
        """The signals that may change between two samples."""
        signs = [switch.variable for switch in self.flow_switches]
        return (*(r.variable for r in self.ranges if r.kind == DISTURBANCE), *signs)

    @property
    def n(self) -> int:
        return len(self.centre)

    @cached_property
    def z(self) -> tuple[Expr, ...]:
        return ex.variables("z", self.n)

    @cached_property
    def q(self) -> tuple[Expr, ...]:
        return tuple(r.variable for r in self.ranges)

    @cached_property
    def slopes(self) -> list[list[Expr]]:
        """The Jacobian of f."""
        return jacobian(self.f, self.z)

    @cached_property
    def gradient(self) -> list[Expr]:
        return jacobian([self.V], self.z)[0]

    @cached_property
    def decrease(self) -> Expr:
        """What a level needs to be negative, but at x*. Unless it was reduced, that is `change`."""
        parts = [(-1, e**2) for e in self.squares]
        return ex.linear(parts if self.is_semidefinite else [*parts, (1, self.change)])

    @cached_property
    def change(self) -> Expr:
        """V', or V(f(z)) - V(z) in discrete time."""
        if self.is_sampled:
            raise NotProved("no formula gives the change of V over a period")
        if self.discrete:
            return substitute([self.V], dict(zip(self.z, self.f)))[0] - self.V
        if self.V_has_pieces:  # each kink's sign then appears once, and its range costs nothing
            return rates_along([self.V], dict(zip(self.z, self.f)))[0]
        return ex.dot(self.gradient, self.f)

    @cached_property
    def V_has_pieces(self) -> bool:
        """Whether V holds a maximum of two functions, other than a size or a clipped value."""
        sides = (e.args for e in ex.in_order([self.V]) if e.op == "max")
        return any(a.variables and b.variables and a is not -b for a, b in sides)

    @cached_property
    def P(self) -> list[list[Fraction]] | None:
        """The matrix with V = z'Pz, if there is a rational one."""
        expanded = as_polynomial(self.V, self.z)
        if expanded is None or expanded.total_degree() > 2:
            return None
        P = [[Fraction(0)] * self.n for _ in range(self.n)]
        for monomial, value in coefficients(expanded).items():
            if sum(monomial) != 2:
                return None
            i, j = (k for k, power in enumerate(monomial) for _ in range(power))
            P[i][j] = P[j][i] = to_fraction(value) / (1 if i == j else 2)
        return P

    def at_origin(self, roots: Sequence[Expr]) -> list[Expr]:
        return substitute(roots, dict.fromkeys(self.z, ex.ZERO))

    def enclose_at_origin(self, e: Expr) -> arb:
        """Enclose `e` at the equilibrium, for every value in the ranges."""
        return enclose(self.at_origin([e]), dict.fromkeys(self.q, arb(0, 1)))[0]

    @cached_property
    def V_vanishes(self) -> bool:
        return self.P is not None or is_zero(self.at_origin([self.V])[0])

    @cached_property
    def half_spaces(self) -> dict[Expr, list[Expr]]:
        """The state constraints that are planes, whatever q is, with their normals."""
        normals = dict(zip(self.state_constraints, jacobian(self.state_constraints, self.z)))
        return {
            inequality: normal
            for inequality, normal in normals.items()
            if not any(e.variables for e in (*normal, *self.at_origin([inequality])))
            and all(e.op in ("var", "sum", "mul") for e in ex.in_order([inequality]) if e.variables)
        }

    @cached_property
    def constraints_for_boxes(self) -> tuple[Expr, ...]:
        """For an ellipsoid a half-space is settled in closed form, and the rest box by box."""
        return tuple(
            w for w in self.state_constraints if self.P is None or w not in self.half_spaces
        )

    @cached_property
    def V_is_centred(self) -> bool:
        """Whether V and its gradient are proved to vanish at the equilibrium."""
        if self.P is not None:
            return True
        return all(map(is_zero, self.at_origin(with_free_signs([self.V, *self.gradient]))))

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether z -> -z is proved to preserve V, its decrease and every guard."""
        if not self.is_ideal:
            return False
        roots = [self.V, self.decrease, *(guard.value for guard in self.guards)]
        is_lopsided = self.invariant_faces or len(self.half_spaces) < len(self.state_constraints)
        return not is_lopsided and all(parity == 1 for parity in parities(roots, "z"))
