"""The statement: a closed loop, its equilibrium and V, with nothing left to compute or to choose.

It is built from text alone, and prints that same text. So what is proved, what is printed and
what is reported cannot differ.
"""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any

from roa_cert.core.decimals import shortest
from roa_cert.core.errors import ProblemError, shown
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.effort import limited_effort
from roa_cert.core.expressions.exact import approximate
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.functions import Guards
from roa_cert.core.expressions.zeros import sign_of
from roa_cert.core.model.angles import implied_constraints
from roa_cert.core.model.constraints import along, vanishes_on
from roa_cert.core.model.edges import cannot_cross, without_edges
from roa_cert.core.model.equilibrium import proved_equilibrium
from roa_cert.core.model.feedback import Feedback, Plant, oriented, require_small, substituted
from roa_cert.core.model.loop import Equations, Loop
from roa_cert.core.model.norms import require_centred_norms, with_norms
from roa_cert.core.model.perturbed import in_both_views, with_hold
from roa_cert.core.model.regular import with_switches
from roa_cert.core.model.specification import Specification
from roa_cert.core.model.start import ends_of, is_plain
from roa_cert.core.model.system import System
from roa_cert.core.model.tables import ARRAYS, Spec, validated
from roa_cert.core.model.text import sampling_lines, table_lines


class Statement:
    """The tables of a problem file, in the core's grammar, with K and V written out.

    With a `radius`, [equilibrium] holds the digits of x*, which is enclosed that closely.

    Attributes
    ----------
    system : System
        The loop in the states as named. With a delay, its V is for a delay buffer at rest.
    full : System
        What the rules of proof see: `system` itself if that is ideal. Otherwise its z goes on with
        the delay buffer, and its signs are signals.
    buffer_names : list of str
        The names of the buffer's inputs in V, the oldest first.
    turns : dict
        For the index of each angle, what a whole turn of it adds to its own entry of f.
    seams : tuple of int
        The angles in which the law is not periodic. It sees them wrapped, and so it jumps half a
        turn from x*. The region has to stay short of that, where it is the law as written.
    start : list or None
        The lowest and the highest offset of each state in [start].
    specification : Specification or None
        With requirements, phases, time, or a start that is no box. All else here is about the
        file's own loop, after the last time that it names. That may have no equilibrium.
    V_follows_centre : bool
        Whether V was written about the digits of x*, and is meant about x* itself.
    """

    def __init__(self, tables: Spec, radius: float | None = None) -> None:
        self._tables = tables = copy.deepcopy(validated(tables))
        self.radius, self.V_follows_centre = radius, False
        self._systems: tuple[System, System] | None = None
        self.start: list[tuple[Expr, Expr]] | None = None
        with limited_effort("network" in tables.get("controller", {})):
            has_equilibrium = "lyapunov" in tables or "require" not in tables
            self.plant = plant = Plant(tables, keeps_time=not has_equilibrium)
            point = plant.point(tables.get("equilibrium", {}), "[equilibrium]")
            self.feedback = Feedback(plant, tables.get("controller", {}), point)
            self.turns = {
                i: self._turn(i) for i in map(plant.states.index, tables.get("angles", ()))
            }
            self.seams = tuple(i for i in self.turns if not self.feedback.law_is_periodic(i))
            self.buffer_names = self._name_the_buffer()
            is_box = is_plain(tables, plant.scope)
            if has_equilibrium:
                self._centre_on([point[x] for x in plant.scope.x])
                self.start = self._start() if "start" in tables and is_box else None
            is_timed = (
                tables.keys() & {*ARRAYS, "memory"}
                or not is_box
                or plant.autonomous_from > -math.inf
            )
            self.specification = self.specified() if is_timed else None

    def _centre_on(self, written: list[Expr]) -> None:
        self._require_preserved()
        system = in_offsets(self.feedback, proved_equilibrium(self.feedback, written, self.radius))
        system = self._with_V(without_edges(with_hold(self.feedback, self._with_domain(system))))
        self._systems = in_both_views(system)
        self._require_supported()
        if self.system.constraints and self.plant.discrete and self.system.P is None:
            raise ProblemError("[lyapunov]: a map with constraints needs a quadratic V")
        require_centred_norms(self.system)

    def specified(self, signals: Mapping[Expr, Expr] | None = None) -> Specification:
        return Specification(self._tables, self.system.centre if self._systems else None, signals)

    @property
    def has_equilibrium(self) -> bool:
        return self._systems is not None

    @property
    def system(self) -> System:
        return self._both()[0]

    @property
    def full(self) -> System:
        return self._both()[1]

    def _both(self) -> tuple[System, System]:
        if self._systems is None:
            raise ProblemError(
                "this needs an equilibrium and a V, and the problem has none; "
                "verify and basin prove its requirements"
            )
        return self._systems

    def __reduce__(self) -> tuple[Any, ...]:
        return Statement, (self._tables, self.radius)

    @property
    def tables(self) -> Spec:
        return copy.deepcopy(self._tables)

    def _name_the_buffer(self) -> list[str]:
        plant, count = (
            self.plant,
            self.feedback.timing.delayed_samples if self.feedback.timing else 0,
        )
        names = [f"{u}_sent{age}" for age in range(count, 0, -1) for u in plant.inputs]
        places = enumerate(names, len(plant.states))
        return [plant.scope.add_state(name, ex.var("x", i)) for i, name in places]

    def _require_supported(self) -> None:
        full = self.full
        is_tied = full.has_signs or full.constraints
        if full.P is None and (self.buffer_names or (is_tied and full.has_steps)):
            raise ProblemError(
                "[lyapunov]: with a delay, or with a sign or constraints in a map or a sampled "
                "loop, V must be a quadratic form about the equilibrium"
            )

    def _turn(self, i: int) -> Expr:
        if (shift := self.plant.turn(i)) is None:
            name = shown(self.plant.states[i])
            raise ProblemError(f"angles: the plant is not proved periodic in {name}")
        return shift

    def _require_preserved(self) -> None:
        plant = self.plant
        f = plant.f if self.feedback.timing else self.feedback.f  # a held input may be any
        for g, text in zip(plant.constraints, self._tables.get("constraints", ())):
            if not vanishes_on(along(g, plant.scope.x, f, plant.discrete), plant.constraints):
                raise ProblemError(
                    f"constraints: the dynamics are not proved to preserve {shown(text)}"
                )

    def _with_domain(self, system: System) -> System:
        scope, names = self.plant.scope, self.plant.states + self.plant.inputs
        shift = {x: c + z for x, c, z in zip(scope.x, system.centre, system.z)}
        laws = with_norms(
            self.feedback.laws, self.feedback.guards, dict(zip(scope.x, system.centre))
        )[0]
        values = substitute([*scope.x, *laws], shift)
        state_constraints, of_inputs, faces, edges = [], [], {}, dict[Expr, str]()
        half_turns: list[Expr] = []
        for name, pair in self._tables.get("domain", {}).items():
            i, bounds = names.index(name), scope.bounds(pair, f"[domain] {name}", {}, "")
            if i in self.turns:
                half_turns += implied_constraints(bounds, system.centre[i], system.z[i])
            for side, bound in zip((-1, 1), bounds):
                if bound is None:
                    continue
                state_constraints.append(inequality := (values[i] - bound) * side)
                place = sign_of(substitute(system.at_origin([inequality]), scope.nominal)[0])
                if place not in ((-1, 0) if i < system.n else (-1,)):
                    raise ProblemError(f"[domain] {name}: the equilibrium is not inside it")
                if i < system.n:
                    faces[inequality] = i, side, bound - system.centre[i] if place else ex.ZERO
                else:
                    of_inputs.append(inequality)
                edges |= {} if place else {inequality: name}
        self.input_constraints = of_inputs
        # With x* on its edge, the claim is about the states in the domain, so none may leave it.
        may_be_invariant = edges and not (system.has_signs or self.feedback.timing)
        invariant_faces = [
            w
            for w in faces
            if may_be_invariant and cannot_cross(system, faces[w], [*faces.values()])
        ]
        if crossed := [
            name for inequality, name in edges.items() if inequality not in invariant_faces
        ]:
            raise ProblemError(
                f"[domain] {crossed[0]}: the equilibrium is not inside it, but on a face that the "
                "flow is not proved to stay behind; move that bound outwards"
            )
        seams = dict.fromkeys([*self.seam_constraints(), *half_turns])
        return replace(
            in_offsets(self.feedback, list(system.centre), is_lipschitz=True)
            if invariant_faces
            else system,
            state_constraints=(
                *(
                    inequality
                    for inequality in state_constraints
                    if inequality not in invariant_faces
                ),
                *seams,
            ),
            domain_faces=(
                *(inequality for inequality in faces if inequality not in invariant_faces),
                *half_turns,
            ),
            invariant_faces=tuple(
                (system.z[faces[w][0]] - faces[w][2]) * faces[w][1] for w in invariant_faces
            ),
            constraints=tuple(substitute(self.plant.constraints, shift)),
        )

    def seam_constraints(self) -> list[Expr]:
        """The angle as the law sees it, with any error, has to stay short of half a turn."""
        scope = self.plant.scope
        sizes = {r.value: r.high for r in scope.ranges}
        return [
            ex.var("z", i) * side - ex.PI + sizes.get(scope.noise.get(scope.x[i], ex.ZERO), ex.ZERO)
            for i in self.seams
            for side in (-1, 1)
        ]

    def _start(self) -> list[tuple[Expr, Expr]]:
        table, box = self._tables["start"], []
        for name, centre in zip(self.plant.states, self.system.centre):
            ends = (
                ends_of(table[name], f"[start] {name}", self.plant.scope)
                if name in table
                else [centre] * 2
            )
            box.append((ends[0] - centre, ends[1] - centre))
        return box

    def _with_V(self, system: System) -> System:
        table, scope = self._tables.get("lyapunov", {}), self.plant.scope
        if "P" in table:
            P = scope.matrix(table["P"], (system.n, system.n), "[lyapunov] P")
            return replace(system, V=ex.dot(system.z, [ex.dot(row, system.z) for row in P]))
        if "V" not in table:
            raise ProblemError("[lyapunov] needs V or P")
        guards: Guards = {}
        V = scope.expression(table["V"], "[lyapunov] V", guards, "x")
        require_small([V], "[lyapunov] V")
        guards, x = with_switches([V], guards), ex.variables("x", system.n)
        if guards and system.is_sampled:
            raise ProblemError(
                "[lyapunov] V: with a period, V must be defined everywhere, so it cannot have a "
                "denominator, a root, a logarithm or a sign"
            )

        def about(centre: tuple[Expr, ...]) -> System:
            shift = {v: c + z for v, c, z in zip(x, centre, system.z)}
            own = substituted(oriented(guards, dict(zip(x, centre)), "[lyapunov] V"), shift)
            # For a map, V is also evaluated at the next state.
            later = substituted(own, dict(zip(system.z, system.f))) if system.discrete else {}
            return replace(system, V=substitute([V], shift)[0], own_guards=(*own, *later))

        as_written = about(system.centre)
        if (self.radius is not None or self.buffer_names) and not as_written.V_is_centred:
            # No text can spell an enclosed equilibrium, so its 17 reported digits stand for it.
            digits = tuple(scope.constant(repr(approximate(c)), "V") for c in system.centre)
            if (moved := about(digits)).V_is_centred or moved.V_vanishes > as_written.V_vanishes:
                self.V_follows_centre = True
                return moved
        return as_written

    def text(self) -> str:
        """Spell the statement as a problem file."""
        lines = table_lines(self._tables)
        return "\n".join([*lines, "", *(f"# {line}" for line in self._meaning())])

    def _meaning(self) -> list[str]:
        if not self.has_equilibrium:
            line = "A gain, a wrapped angle and a state that [start] omits are about [equilibrium]."
            return [line, *sampling_lines(self.feedback, [], self.feedback.has_signs)]
        point = [approximate(value) for value in self.system.centre]
        is_exact = all(ex.const(Fraction(repr(v))) is c for v, c in zip(point, self.system.centre))
        lines = [f"The equilibrium is at {point}{'' if is_exact else ', rounded'}."]
        if self.radius is not None:
            error = shortest(2 * Fraction(self.radius), 3 * Fraction(self.radius))
            lines += [f"Those digits stand for the true one, enclosed to within {error}."]
        if (after := self.plant.autonomous_from) > -math.inf:
            lines += [f"That, and any level, is about the loop after t = {after!r}."]
        elif "phases" in self._tables:
            lines += ["That, and any level, is about the loop after its phases."]
        if self.V_follows_centre:
            lines += ["They stand for it in V too."]
        if self.feedback.gain is not None:
            where = "about" if "about" in self._tables["controller"] else "[equilibrium]"
            lines += [
                f"The inputs are u0 - gain (x - x0), with x0 and u0 from {where}, then clipped."
            ]
        lines += sampling_lines(self.feedback, self.buffer_names, self.system.has_signs)
        if "network" in self._tables.get("controller", {}):
            lines += ["Each layer gives activation(scale * (weights @ values) + bias), unrounded."]
        if angles := ", ".join(self._tables.get("angles", ())):
            lines += [
                f"The plant is periodic in {angles}. The controller, V and [domain] see each",
                "such angle's offset from the equilibrium wrapped into [-pi, pi].",
            ]
        if any(e.op.endswith("/0") for e in ex.in_order(self.system.f)):
            lines += ["A quotient such as sin(a)/a that is 0/0 at the equilibrium means its limit."]
        start = self._tables.get("start")
        if (
            start
            and "steady_state" not in start
            and (
                left := [
                    name
                    for name in self.plant.states
                    if name not in start | self._tables.get("memory", {})
                ]
            )
        ):
            lines += [f"[start] holds {', '.join(left)} at the equilibrium, and nowhere else."]
        V = self._tables["lyapunov"].get("V", "(x - equilibrium)' P (x - equilibrium)")
        return lines + [f"V = {V}"] * (len(V) < 90)


def in_offsets(feedback: Feedback, centre: list[Expr], is_lipschitz: bool = False) -> System:
    """Return the closed loop in z = x - centre, as yet with no V and no state constraints."""
    scope, discrete = feedback.plant.scope, feedback.plant.discrete
    point = dict(zip(scope.x, centre))
    f, guards = with_norms(feedback.f, feedback.guards, point)
    guards = oriented(guards, point | scope.nominal, "the closed loop")
    # A root of what is never negative is continuous, which is all that Lyapunov's theorem needs.
    if not is_lipschitz:
        guards = {
            g: None for g in guards if not (g.kind == "root" and ex.is_never_negative(g.value))
        }
    shift = {x: c + z for x, c, z in zip(scope.x, centre, ex.variables("z", len(centre)))}
    f = [value - c if discrete else value for value, c in zip(substitute(f, shift), centre)]
    equations = Equations(tuple(f), tuple(substituted(guards, shift)))
    loop = Loop.of(ex.variables("z", len(centre)), equations, discrete, scope.ranges)
    system = System(loop, tuple(centre), has_network=feedback.has_network)
    return replace(system, has_signs=feedback.has_signs)
