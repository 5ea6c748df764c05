"""V and the ways in which a level can fail, in floating point. Points are rows (z, q)."""

import itertools
from functools import cached_property

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import derivative, jacobian, substitute
from roa_cert.core.expressions.exact import approximate
from roa_cert.core.expressions.polynomial import as_polynomial
from roa_cert.core.model.system import System
from roa_cert.core.rules.lyapunov.units import states_in
from roa_cert.numerics.evaluate import (
    Evaluator,
    at_nominal,
    evaluator,
    invariant_box,
    nominal_q,
    slopes_at_origin,
    to_float,
)

_NOISE_FACTOR = 4


class FloatConditions:
    def __init__(self, system: System, tested: System | None = None) -> None:
        """`tested` is the system whose conditions count, if it is another one."""
        self.system, self.n, own = system, system.n, tested or system
        self.equilibrium = np.array([approximate(value) for value in system.centre])
        self._box = [end * (1 - 1e-15) for end in invariant_box(system)]
        # A point fails if any of these is not negative.
        failures = [own.decrease, *(-guard.value for guard in own.guards), *own.state_constraints]
        self._all, self._V = evaluator(own, [own.V, *failures]), evaluator(system, [system.V])

    def V(self, points: Array) -> Array:
        return self._V(points)[..., 0]

    def V_of_offsets(self, z: Array) -> Array:
        """Return V for rows z, and inf where it is not defined."""
        V = self.V(at_nominal(self.system, z))
        return np.where(np.isnan(V), np.inf, V)

    def directions(self, count: int, rng: np.random.Generator | None = None) -> Array:
        """Return about `count` offsets, spread over a small level set of V, and scaled up."""
        return unit_directions(self.n, count, rng or np.random.default_rng(0)) @ self.whitening.T

    def radius(self, point: Array) -> float:
        """Return the length of a point's offset, once whitened."""
        return float(np.linalg.norm(self.unwhitening @ point[: self.n]))

    def clipped(self, points: Array) -> Array:
        """Move points onto the invariant faces that they are beyond: nothing is claimed there."""
        if not self.system.invariant_faces:
            return points
        z, q = np.split(points, [self.n], axis=-1)
        return np.concatenate([np.clip(z, self._box[0], self._box[1]), q], axis=-1)

    def values(self, points: Array) -> tuple[Array, Array]:
        """Return V, and the failure measures along a last axis; the decrease is the first."""
        both = self._all(self.clipped(points))
        return both[..., 0], both[..., 1:]

    def beyond_noise(self, points: Array, side: int = 1) -> tuple[Array, Array]:
        """Like `values`, with the rounding noise taken off each measure (or added, for -1)."""
        both, noise = self._all.with_noise(self.clipped(points))
        return both[..., 0], both[..., 1:] - side * _NOISE_FACTOR * noise[..., 1:]

    @cached_property
    def pieces(self) -> list[ex.Expr]:
        """The functions of which V is the maximum; none if it is not one."""
        found = [] if self.system.squares else pieces_of(self.system.V)
        return found if len(found) > 1 else []

    @property
    def states_of_pieces(self) -> list[list[int]]:
        return [sorted(states_in([piece])) for piece in self.pieces]

    def by_piece(self, points: Array) -> tuple[Array, Array]:
        """Return each piece along a last axis, and what the decrease is where that piece is V."""
        both = self._by_piece(self.clipped(points))
        return both[..., : len(self.pieces)], both[..., len(self.pieces) :]

    @cached_property
    def _by_piece(self) -> Evaluator:
        system = self.system
        if system.discrete:
            after = substitute([system.V], dict(zip(system.z, system.f)))[0]
            changes = [after - piece for piece in self.pieces]
        else:
            changes = [
                ex.linear((1, derivative([piece], system.z[i])[0] * system.f[i]) for i in own)
                for piece, own in zip(self.pieces, self.states_of_pieces)
            ]
        return evaluator(system, [*self.pieces, *changes])

    @cached_property
    def may_have_ridges(self) -> bool:
        """Whether V may fall again along a ray. Quadratic forms and their maxima do not."""
        return self.system.P is None and not (
            self.pieces and all(_is_quadratic_form(piece, self.system) for piece in self.pieces)
        )

    @cached_property
    def logarithms(self) -> list[ex.Expr]:
        """The arguments of V's logarithms. The region hugs the surfaces on which they are 0."""
        return [e.args[0] for e in ex.in_order([self.system.V]) if e.op == "log" and e.variables]

    def change_of_logarithms(self, points: Array, moved: Array) -> Array:
        """Return the sum of those arguments' relative changes, each of which is at most 1."""
        here = self._logarithms(points)
        change = np.abs(self._logarithms(moved) - here)
        return np.nan_to_num(change / (np.abs(here) + change)).sum(axis=-1)

    @cached_property
    def _logarithms(self) -> Evaluator:
        return evaluator(self.system, self.logarithms)

    @cached_property
    def noise_of_V(self) -> float:
        return float(self._V.with_noise(at_nominal(self.system, np.zeros(self.n)))[1][0])

    @cached_property
    def hessian_of_V(self) -> Array:
        if self.system.P is not None:
            return 2 * np.array([[to_float(entry) for entry in row] for row in self.system.P])
        if not self.pieces:
            return slopes_at_origin(self.system, self.system.gradient)
        # Any mean of the pieces that meet there would do. V's own slopes halve at each `max`.
        system = self.system
        heights = self.by_piece(at_nominal(system, np.zeros(self.n)))[0]
        meeting = [e for e, height in zip(self.pieces, heights) if not height < heights.max()]
        total = ex.linear((1, piece) for piece in meeting)
        return slopes_at_origin(system, jacobian([total], system.z)[0]) / len(meeting)

    @cached_property
    def whitening(self) -> Array:
        """A matrix W, of determinant 1, with V(W u) close to a multiple of |u|^2 near 0."""
        root = inverse_root(self.hessian_of_V)
        if root is None:
            return np.eye(self.n)
        return root / np.exp(np.log(np.abs(np.diag(root))).mean())

    @cached_property
    def unwhitening(self) -> Array:
        return np.linalg.inv(self.whitening)

    @cached_property
    def extreme_directions(self) -> Array:
        """The directions in which each state, or a function's argument, is largest for its V.

        With many states, the points that fail first tend to lie there, and random rays miss them.
        """
        nodes = [e for e in ex.in_order(self.system.f) if e.variables]
        inner = [e.args[0] for e in nodes if len(e.args) == 1 and e.op not in ("sum", "mul")]
        inner += [e.args[0] - e.args[1] for e in nodes if e.op == "max"]
        inner = [e for e in dict.fromkeys(inner) if e.op != "var"][:100]
        slopes = np.nan_to_num(slopes_at_origin(self.system, inner))
        u = np.vstack([self.whitening, slopes @ self.whitening])
        sizes = np.linalg.norm(u, axis=1, keepdims=True)
        u = (u / sizes)[sizes[:, 0] > 0]
        return np.vstack([u, -u]) @ self.whitening.T

    @cached_property
    def has_kink_at_origin(self) -> bool:
        return self._is_kinked(self.system.decrease)

    @cached_property
    def V_is_kinked(self) -> bool:
        """Whether the argument at the equilibrium has to allow for a kink in V."""
        return not self.system.V_is_centred or self._is_kinked(self.system.V)

    def _is_kinked(self, root: ex.Expr) -> bool:
        system, nodes = self.system, ex.in_order([root])
        gaps = [e.args[0] - e.args[1] for e in nodes if e.op == "max"]
        gaps += [e.args[0] for e in nodes if e.op == "sign"]
        gaps += [e.args[1] for e in nodes if e.op == "unit"]
        values = evaluator(system, gaps)(at_nominal(system, np.zeros(self.n)))
        return bool(np.any(np.abs(values) < 1e-30))

    def parameter_samples(self, count: int, rng: np.random.Generator) -> Array:
        """Draw values of q, mostly at the corners, where the worst case tends to be."""
        q = rng.uniform(-1, 1, (count, len(self.system.q)))
        return np.where(rng.random((count, 1)) < 0.75, np.sign(q), q)

    def corners(self, limit: int = 64) -> Array:
        """Return the nominal q, then corners of the ranges."""
        size = len(self.system.q)
        if 2**size > limit:
            rest = self.parameter_samples(limit, np.random.default_rng(0))
        else:
            rest = np.array([*itertools.product((-1.0, 1.0), repeat=size)])
        return np.vstack([np.clip(nominal_q(self.system), -1, 1), rest])[: None if size else 1]

    def exit_radii(self, directions: Array, level: float) -> Array:
        """Return about where V first exceeds `level` along each direction; inf if it never does."""
        if not self.may_have_ridges:
            return np.sqrt(level / self.V(at_nominal(self.system, directions)))

        def along(radii: Array) -> Array:
            return np.nan_to_num(self.V_of_offsets(radii[..., None] * directions[:, None]))

        def first(radii: Array, hits: Array) -> Array:
            found = radii[np.arange(len(hits)), hits.argmax(axis=1)]
            return np.where(hits.any(axis=1), found, np.inf)

        radii = np.tile(2.0 ** np.arange(-50, 51), (len(directions), 1))
        V = along(radii)
        coarse = first(radii, level < V)
        # A ridge of V can lie between two powers of 2. One that comes close to the level is taken
        # for the edge, since a scan may have stepped over its crest.
        has_fallen = np.diff(V, prepend=0.0) < -1e-3 * level
        reach = np.minimum(np.minimum(coarse, first(radii, has_fallen)), radii[:, -1])
        radii = reach[:, None] * 2.0 ** np.linspace(-4, 0, 161)
        V = along(radii)
        is_crest = (0.9 * level < V) & (np.diff(V, append=np.inf) < 0)
        return np.minimum(coarse, first(radii, (level < V) | is_crest))


def pieces_of(e: ex.Expr) -> list[ex.Expr]:
    """Return functions whose maximum is `e`: as many as its outermost maxima give."""
    pieces, pending = [], [e]
    while pending:
        e = pending.pop()
        if e.op == "max":
            pending += e.args
        elif e.op == "sum" and len(e.args) == 1 and e.args[0].op == "max" and e.data[1][0] > 0:
            pending += [ex.linear([(e.data[1][0], arg)], e.data[0]) for arg in e.args[0].args]
        else:
            pieces.append(e)
    return list(dict.fromkeys(pieces))


def _is_quadratic_form(e: ex.Expr, system: System) -> bool:
    own = [system.z[i] for i in sorted(states_in([e]))]
    expanded = as_polynomial(e, own) if own else None
    return expanded is not None and all(sum(powers) == 2 for powers in expanded.monoms())


def inverse_root(matrix: Array) -> Array | None:
    """Return an upper triangular W with W' matrix W = I, or None if that is not definite."""
    diagonal = np.diag(matrix)
    if not np.all(np.isfinite(matrix)) or diagonal.min() <= 0:
        return None
    scale = diagonal**-0.5
    try:
        factor = np.linalg.cholesky(matrix * np.outer(scale, scale))
    except np.linalg.LinAlgError:
        return None
    return scale[:, None] * np.triu(np.linalg.inv(factor).T)


def unit_directions(n: int, count: int, rng: np.random.Generator) -> Array:
    """Return the axes both ways, then about `count` directions spread over the sphere."""
    axes = np.vstack([np.eye(n), -np.eye(n)])
    if n == 1:
        return axes
    if n == 2:
        angles = 2 * np.pi * (np.arange(count) + rng.random()) / count
        return np.vstack([axes, np.column_stack([np.cos(angles), np.sin(angles)])])
    drawn = rng.standard_normal((count, n))
    return np.vstack([axes, drawn / np.linalg.norm(drawn, axis=1, keepdims=True)])
