"""The answer of `verify` and `basin` for a problem with requirements, time or phases."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from roa_cert.answers.boxes import box_widths
from roa_cert.answers.reached import Reached
from roa_cert.answers.start_cells import domain_box, is_in_domain, start_cells
from roa_cert.answers.violations import witness_of
from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arrays import Array
from roa_cert.core.errors import ProblemError
from roa_cert.core.expressions.exact import approximate, enclose
from roa_cert.core.model.specification import Specification
from roa_cert.core.rules.lemma import Lemma
from roa_cert.core.rules.lyapunov import membership
from roa_cert.core.rules.reach.flowpipes import FlowpipeBounds
from roa_cert.core.rules.reach.paving import PROVED
from roa_cert.core.rules.requirements.invariant_set import InvariantSet
from roa_cert.core.rules.requirements.met import RequirementsMet
from roa_cert.core.rules.requirements.task import is_box_inside, specification_of
from roa_cert.core.rules.requirements.violation import Violations
from roa_cert.reading.printing import V_text


@dataclass(frozen=True, eq=False, repr=False)
class RequirementsResult(Reached):
    """A `Result` whose region is the starts that are proved to meet all of the requirements."""

    met: RequirementsMet | None = field(default=None)
    invariant_set: InvariantSet | None = field(default=None)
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
        if self._spec.constraints:
            return None
        window, tree, n = met.paving.window, met.paving.tree, len(self.problem.plant_states)
        centre, half = (part[tree.code == PROVED] for part in (tree.centre, tree.half))
        low, high = centre - half, centre + half
        if self._is_in_states and not self._is_start_inside:
            ends = (end[:n] for end in domain_box(self.problem.statement))
            least, most = ((end - window.mid[:n]) / window.half[:n] for end in ends)
            low[:, :n], high[:, :n] = np.maximum(low[:, :n], least), np.minimum(high[:, :n], most)
        share = float(np.maximum((high - low) / 2, 0).prod(axis=1).sum())
        return min(share, 1.0 if met.paving.is_whole else 1 - 2.0**-53)

    @cached_property
    def _is_about_start(self) -> bool:
        if not (self.met and self._spec.has_start):
            return False
        start, window = start_cells(self._spec), self.met.paving.window
        apart = np.abs(start.mid - window.mid) + np.abs(start.half - window.half)
        return bool(np.all(apart <= 1e-12 * start.half))

    @cached_property
    def _is_start_inside(self) -> bool:
        """Whether the window is [start], and that lies in [domain]."""
        return self._is_about_start and is_box_inside(self.problem.statement)

    @property
    def start_share(self) -> float | None:
        if self._of_all is None:
            return 0.0 if self._spec.has_start and self.status == "inconclusive" else None
        return self.window_share if self._is_about_start or self._is_whole else None

    @cached_property
    def _volume(self) -> tuple[float | None, float | None]:
        """Of the cells, if they start at one time."""
        if not ((met := self._of_all) and self._is_in_states and self.window_share):
            return None, None
        if self._spec.constraints or (self._spec.has_start and not self._is_about_start):
            return None, None
        window, n = met.paving.window, len(self.problem.plant_states)
        sizes = np.abs(window.mid) + np.abs(np.resize(self._origin.mid, len(window.mid)))
        is_wide = window.half > 1e-13 * sizes + 1e-90
        if is_wide[n:].any() or not is_wide[:n].all():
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
            is_on, z = self._on_constraints(rows, Balls.around(rows.T) - self._origin[:n])
            inside = is_on & self._in_cells_at(z, times)
        return bool(inside[0]) if states.ndim == 1 else inside.reshape(states.shape[:-1])

    def _on_constraints(self, rows: Array, z: Balls) -> tuple[Array, Balls]:
        """Tell which states are next to the constraints, and enclose a state that is on them."""
        problem, constraints = self.problem, self._spec.constraints
        if not (constraints and self.met and problem.statement.has_equilibrium) or problem.memory:
            return np.full(len(rows), not constraints), z
        is_wide = self.met.paving.window.half[: rows.shape[1]] > 1e-12
        return membership.near_constraints(problem.system, rows, z, is_wide)

    def _in_cells_at(self, z: Balls, times: Array) -> Array:
        if not ((met := self._of_all) and self._is_in_states):
            return np.zeros(len(times), dtype=bool)
        z = Balls.stack([z, z.around(np.zeros((len(self.problem.memory), len(times))))])
        clocks = z.around(np.vstack([times, 0 * times])[: len(self._spec.loop.clocks)])
        is_inside = met.paving.holds(Balls.stack([z, clocks]))
        if self.problem.discrete:
            is_inside &= times == np.round(times)
        is_allowed = is_in_domain(self.problem.statement, z.lower(), z.upper())
        start = self._spec.start
        if start and self._is_start_inside and "steady_state" not in self.problem.spec["start"]:
            # A start on a face is in [domain], though no enclosure of its offset shows that.
            x = (z + self._origin).mid.T
            lows, highs = ([*map(approximate, ends)] for ends in zip(*start.entries[:-1]))
            is_allowed |= np.all((lows <= x) & (x <= highs), axis=1)
        return np.asarray(is_inside & is_allowed)

    def contains_box(self, half_widths: ArrayLike) -> bool:
        """Tell whether the box about the equilibrium lies wholly in the cells, at the time 0."""
        widths = box_widths(self.problem, half_widths)[:, None] * (1 + 2.0**-50)
        z = Balls.around(0 * widths, widths)
        is_in = is_in_domain(self.problem.statement, -widths, widths)
        is_in &= self._in_cells_at(z, np.zeros(1))
        return bool(is_in[0]) and not self._spec.constraints

    def bounds(self) -> tuple[Array, Array]:
        if not ((met := self._of_all) and self._is_in_states and len(met.paving.ranks)):
            raise ProblemError("no box of states was proved to meet all of the requirements")
        tree = met.paving.tree
        return self._box(tree.centre[tree.code == PROVED], tree.half[tree.code == PROVED])

    def _lemmas(self) -> list[Lemma | None]:
        return [*super()._lemmas(), self.invariant_set, self.met, self.violations]
