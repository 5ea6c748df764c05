"""The answer of `verify` and `basin` for a problem with requirements, time or phases."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from roa_cert.answers.boxes import box_widths
from roa_cert.answers.reached import Reached
from roa_cert.answers.windows import window_between
from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arrays import Array
from roa_cert.core.errors import ProblemError
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.exact import approximate, enclose, round_down, round_up
from roa_cert.core.model.specification import Specification
from roa_cert.core.model.statement import Statement
from roa_cert.core.rules.lemma import Lemma
from roa_cert.core.rules.lyapunov import membership
from roa_cert.core.rules.lyapunov.witness import Witness
from roa_cert.core.rules.reach.cells import Window
from roa_cert.core.rules.reach.flowpipes import FlowpipeBounds
from roa_cert.core.rules.reach.paving import PROVED
from roa_cert.core.rules.requirements.met import RequirementsMet
from roa_cert.core.rules.requirements.task import faces_of, is_box_inside, specification_of
from roa_cert.core.rules.requirements.violation import Violation, Violations
from roa_cert.numerics.phase_simulation import start_states
from roa_cert.reading.printing import V_text
from roa_cert.reading.problem import Problem


def start_cells(spec: Specification) -> Window:
    """Return a window round the y and the clocks of [start]."""
    assert spec.start is not None
    count = len(spec.loop.states)
    lows, highs = map(enclose, zip(*[*spec.start.box, (ex.ZERO, ex.ZERO)][:count]))
    ends = np.array([*map(round_down, lows)]), np.array([*map(round_up, highs)])
    return window_between(*ends, np.r_[[*map(approximate, spec.origin)], 0, 0][:count])


def domain_box(statement: Statement) -> tuple[Array, Array]:
    """Return a box of offsets that lies behind the faces of [domain]."""
    z = specification_of(statement).z
    ends = np.outer([-np.inf, np.inf], np.ones(len(z)))
    for face in faces_of(statement):
        at_origin = substitute([face], dict.fromkeys(z, ex.ZERO))[0]
        i = next(i for i, each in enumerate(z) if each.data in face.variables)
        is_upper = face - at_origin is z[i]
        ends[int(is_upper), i] = round_down(enclose([-at_origin])[0]) * (1 if is_upper else -1)
    return ends[0], ends[1]


def is_in_domain(statement: Statement, low: Array, high: Array | None = None) -> Array:
    """Test the plant's states, in columns of offsets or of boxes of them."""
    n = len(statement.plant.states) - len(statement.tables.get("memory", ()))
    (least, most), low, high = (
        (end[:n] for end in domain_box(statement)),
        low[:n],
        None if high is None else high[:n],
    )
    return np.all((least <= low.T) & (most >= (low if high is None else high).T), axis=1)


def witness_of(problem: Problem, found: Violation) -> tuple[Witness, dict[str, float] | None]:
    """Return the state that a violation starts from, and the values of the ranges and signals."""
    spec, state = specification_of(problem.statement), found.start[:-1]
    if spec.start and (not spec.start.is_box or "steady_state" in problem.spec["start"]):
        point = np.array([[*map(approximate, found.offsets(problem.statement)), *found.q]])
        state = tuple((start_states(spec, point)[0] + problem.equilibrium).tolist())
    places = dict(
        zip(spec.loop.parameters + spec.loop.signals, map(ex.const, found.q + found.signals))
    )
    values = {
        r.name: approximate(substitute([r.value], places)[0])
        for r in spec.loop.ranges
        if r.variable not in spec.plant.scope.roundings
    }
    return Witness(state[: len(problem.plant_states)], found.q), values or None


def violation_fields(problem: Problem, found: Sequence[Violation]) -> dict[str, Any]:
    """Return the fields of a result that its violations decide."""
    if not found:
        return {}
    witness, values = witness_of(problem, found[0])
    fields = {"violations": Violations(tuple(found)), "failing_point": witness}
    leaves_domain = any(each.requirement is None for each in found)
    return (
        fields | {"worst_parameters": values} | ({"limited_by": "domain"} if leaves_domain else {})
    )


@dataclass(frozen=True, eq=False, repr=False)
class RequirementsResult(Reached):
    """A `Result` whose region is the starts that are proved to meet all of the requirements."""

    met: RequirementsMet | None = field(default=None)
    violations: Violations | None = field(default=None)

    @property
    def _spec(self) -> Specification:
        return specification_of(self.problem.statement)

    @cached_property
    def _is_whole(self) -> bool:
        return bool(self.met and self.met.covers_start(self.problem.statement))

    @property
    def _of_all(self) -> RequirementsMet | None:
        """The cells that meet every requirement."""
        is_all = self.met and len(self.met.claimed) == len(self._spec.requirements)
        return self.met if is_all else None

    @property
    def requirements(self) -> list[dict[str, Any]]:
        """Each has a name, a status, a slack, a time, and a witness with its ranges and first time.

        For `basin`, "certified" is about the starts that are proved.
        """
        broken = {
            each.requirement: each for each in (self.violations.found if self.violations else ())
        }
        is_claimed = self._is_whole or (self.met and self.met.verb == "basin")
        claimed, rows = self.met.claimed if self.met and is_claimed else {}, []
        for k, each in enumerate(self._spec.requirements if self._spec.is_required else ()):
            row: dict[str, Any] = {"name": each.name, "status": "inconclusive"}
            row |= dict.fromkeys(("slack", "time", "witness", "worst_parameters", "start_time"))
            if found := broken.get(k):
                witness, values = witness_of(self.problem, found)
                row |= {"status": "refuted", "time": found.time, "witness": list(witness.state)}
                row |= {"worst_parameters": values, "start_time": found.start[-1]}
            elif k in claimed:
                row["status"] = "certified"
                if math.isfinite(claimed[k]):
                    row["slack" if each.kind == "always" else "time"] = claimed[k]
            rows.append(row)
        return rows

    @cached_property
    def V(self) -> Any:
        statement = self.problem.statement
        return V_text(statement) if statement.has_equilibrium else None

    @property
    def equilibrium(self) -> Any:
        return self.problem.equilibrium if self.problem.statement.has_equilibrium else None

    @property
    def equilibrium_input(self) -> Any:
        return self.problem.equilibrium_input if self.problem.statement.has_equilibrium else None

    @property
    def _flowpipe_bounds(self) -> FlowpipeBounds | None:
        if not (self.met and (bounds := self.met.bounds)):
            return None
        n = len(self._spec.z)
        return replace(bounds, time=float(bounds.high[n]), low=bounds.low[:n], high=bounds.high[:n])

    @property
    def _is_in_states(self) -> bool:
        """Whether the cells are of states, and not of what is added to a start that varies."""
        return self._spec.start is None or self._spec.start.is_box

    @cached_property
    def window(self) -> Any:
        if not (self.met and self._is_in_states):
            return None
        return np.column_stack(
            self._box(np.zeros((1, len(self._spec.loop.states))), np.ones((1, 1)))
        )

    def _box(self, centre: Array, half: Array) -> tuple[Array, Array]:
        assert self.met is not None
        z, widths = self.met.paving.window.boxes(centre, half + 0 * centre)
        x = (z + z.around(0.0, widths))[: len(self._spec.z)] + self._origin
        x = x[: len(self.problem.plant_states)]
        return x.lower().min(axis=1), x.upper().max(axis=1)

    @cached_property
    def _origin(self) -> Balls:
        return Balls.column(enclose(self._spec.origin))

    @cached_property
    def window_share(self) -> float | None:
        """A cell says nothing of its states beyond a face of [domain], or off the constraints."""
        if not (met := self._of_all):
            return None
        if self._is_whole:
            return 1.0
        window, tree, n = met.paving.window, met.paving.tree, len(self.problem.plant_states)
        centre, half = (part[tree.code == PROVED] for part in (tree.centre, tree.half))
        low, high = centre - half, centre + half
        if self._is_in_states and not (
            self._is_about_start and is_box_inside(self.problem.statement)
        ):
            ends = [
                (end[:n] - window.mid[:n]) / window.half[:n]
                for end in domain_box(self.problem.statement)
            ]
            low[:, :n], high[:, :n] = (
                np.maximum(low[:, :n], ends[0]),
                np.minimum(high[:, :n], ends[1]),
            )
        share = float(np.maximum((high - low) / 2, 0).prod(axis=1).sum())
        return (
            None
            if self._spec.constraints
            else min(share, 1.0 if met.paving.is_whole else 1 - 2.0**-53)
        )

    @cached_property
    def _is_about_start(self) -> bool:
        if not (self.met and self._spec.has_start):
            return False
        start, window = start_cells(self._spec), self.met.paving.window
        return bool(
            np.all(
                np.abs(start.mid - window.mid) + np.abs(start.half - window.half)
                <= 1e-12 * start.half
            )
        )

    @property
    def start_share(self) -> float | None:
        if self._of_all is None:
            return 0.0 if self._spec.has_start and self.status == "inconclusive" else None
        return self.window_share if self._is_about_start or self._is_whole else None

    @cached_property
    def _volume(self) -> tuple[float | None, float | None]:
        """Of the cells, if they start at one time."""
        if (
            not ((met := self._of_all) and self._is_in_states and self.window_share)
            or self._spec.constraints
        ):
            return None, None
        window, n = met.paving.window, len(self.problem.plant_states)
        is_wide = (
            window.half
            > 1e-13 * (np.abs(window.mid) + np.abs(np.resize(self._origin.mid, len(window.mid))))
            + 1e-90
        )
        if (
            is_wide[n:].any()
            or not is_wide[:n].all()
            or not (self._is_about_start or not self._spec.has_start)
        ):
            return None, None
        return self.window_share * float(np.prod(2 * window.half[:n])), 0.0

    def contains(self, x: ArrayLike, t: ArrayLike = 0.0) -> Any:
        """Tell whether each motion from a state, at the time t, is proved to meet all requirements.

        Angles are not wrapped, as a requirement sees them as they run.
        """
        n, states = len(self.problem.plant_states), self.problem.as_starts(x)
        if states.shape[-1] != n:
            raise ProblemError(f"a start has {n} entries, as the memory is at its own start")
        try:
            times = np.broadcast_to(np.asarray(t, dtype=float), states.shape[:-1]).ravel()
        except (TypeError, ValueError):
            raise ProblemError("t must be a number, or one for each state") from None
        rows = states.reshape(-1, n)
        with np.errstate(all="ignore"):
            z, is_on = (
                Balls.around(rows.T) - self._origin[:n],
                np.full(len(rows), not self._spec.constraints),
            )
            if (
                self._spec.constraints
                and self.problem.statement.has_equilibrium
                and self.met
                and not self.problem.memory
            ):
                is_on, z = membership.near_constraints(
                    self.problem.system, rows, z, self.met.paving.window.half[:n] > 1e-12
                )
            inside = is_on & self._in_cells_at(z, times)
        return bool(inside[0]) if states.ndim == 1 else inside.reshape(states.shape[:-1])

    def _in_cells_at(self, z: Balls, times: Array) -> Array:
        if not ((met := self._of_all) and self._is_in_states):
            return np.zeros(len(times), dtype=bool)
        z = Balls.stack([z, z.around(np.zeros((len(self.problem.memory), len(times))))])
        clocks = z.around(np.vstack([times, 0 * times])[: len(self._spec.loop.clocks)])
        is_inside = met.paving.holds(Balls.stack([z, clocks])) & (
            not self.problem.discrete or times == np.round(times)
        )
        if self._is_about_start and is_box_inside(self.problem.statement) and self._spec.start:
            # A start on a face is in [domain], though no enclosure of its offset shows that.
            x = z + self._origin
            lows, highs = (
                [*map(approximate, ends)][:-1] for ends in zip(*self._spec.start.entries)
            )
            is_start = np.all((lows <= x.mid.T) & (highs >= x.mid.T), axis=1) & (
                "steady_state" not in self.problem.spec["start"]
            )
            return np.asarray(
                is_inside & (is_start | is_in_domain(self.problem.statement, z.lower(), z.upper()))
            )
        return np.asarray(is_inside & is_in_domain(self.problem.statement, z.lower(), z.upper()))

    def contains_box(self, half_widths: ArrayLike) -> bool:
        """Tell whether the box about the equilibrium lies wholly in the cells, at the time 0."""
        widths = box_widths(self.problem, half_widths)[:, None] * (1 + 2.0**-50)
        z = Balls.around(0 * widths, widths)
        is_in = self._in_cells_at(z, np.zeros(1)) & is_in_domain(
            self.problem.statement, -widths, widths
        )
        return bool(is_in[0]) and not self._spec.constraints

    def bounds(self) -> tuple[Array, Array]:
        if not ((met := self._of_all) and self._is_in_states and len(met.paving.ranks)):
            raise ProblemError("no box of states was proved to meet all of the requirements")
        tree = met.paving.tree
        return self._box(tree.centre[tree.code == PROVED], tree.half[tree.code == PROVED])

    def _lemmas(self) -> list[Lemma | None]:
        return [*super()._lemmas(), self.met, self.violations]
