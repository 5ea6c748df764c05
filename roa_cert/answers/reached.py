"""The answer of `verify` and `basin`: a level of V, and cells of starts that flow into it."""

import math
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from flint import arb
from numpy.typing import ArrayLike

from roa_cert.answers.boxes import box_widths
from roa_cert.answers.region import Ellipsoid, Region, region_of
from roa_cert.answers.result import Result, parameters_at
from roa_cert.answers.starts import is_wide, sample_starts
from roa_cert.answers.windows import cut_at_faces, start_window
from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arrays import Array
from roa_cert.core.expressions.exact import round_down
from roa_cert.core.expressions.expr import ZERO, Expr
from roa_cert.core.rules.lemma import Lemma
from roa_cert.core.rules.lyapunov import membership
from roa_cert.core.rules.reach.cells import Window
from roa_cert.core.rules.reach.counterexample import Counterexample
from roa_cert.core.rules.reach.escape import Escape
from roa_cert.core.rules.reach.flowpipes import FlowpipeBounds
from roa_cert.core.rules.reach.paving import PROVED
from roa_cert.core.rules.reach.reach_avoid import start_faces
from roa_cert.core.rules.reach.shape import Shape
from roa_cert.core.rules.reach.starts import Reach, is_inside_domain
from roa_cert.numerics.lattice import lattice
from roa_cert.reading.problem import Problem

_SAMPLES = 2**16
_MOST_ENTRIES = 2**20  # of all samples together, which keeps the summing up short in many states
_NEARLY_ONE = 1 - 2.0**-53  # a thin open cell must not be rounded away


@dataclass(frozen=True, eq=False, repr=False)
class Reached(Result):
    """A `Result` whose region is a level of V together with the starts that are proved to reach it.

    Attributes
    ----------
    arrival_time : float or None
        Every state of [start] is in the level's region by then; for a map, in steps.
    state_bounds : ndarray or None
        A row (low, high) for each state, over all of [start] and all time.
    start_share : float or None
        The proved share of [start]; with constraints, of its states that satisfy them.
    simulated_share, simulated_share_error : float or None
        The share of the window that converges in simulation, and the error of that estimate. Both
        are None if simulation does not tell how many of the starts end.
    shape_level : float or None
        With a shape N, every x with (x - x_eq)' N (x - x_eq) <= `shape_level` is in the region.
    requirements : list of dict
        For each of [[require]], its `name`, `status`, `slack`, `time` and `witness`.
    window : ndarray or None
        A row (low, high) for each state: [start], or the box that `basin` chose.
    """

    reach: Reach | None = field(default=None)
    simulated_share: float | None = None
    shape: Shape | None = field(default=None)
    simulated_share_error: float | None = None
    counterexample: Counterexample | None = field(default=None)

    @classmethod
    def of(cls, level: Result, reach: Reach | None, **changes: Any) -> Self:
        """Extend the proof of a level. Its upper bound says nothing about the larger region."""
        kept: dict[str, Any] = {f.name: getattr(level, f.name) for f in fields(Result)}
        kept |= dict.fromkeys(("upper_bound", "failing_point", "worst_parameters", "limited_by"))
        kept |= {"method": "flowpipes" if reach else level.method, "reach": reach}
        return cls(**kept | changes)

    @cached_property
    def _region(self) -> Region | None:
        if self.evidence is None:
            return None
        return region_of(self.problem.statement, self.proved_level or math.inf, self.evidence)

    @cached_property
    def _in_floats(self) -> "Reached":
        """A copy for estimates. Proving V <= level at each sample could take minutes."""
        rough = replace(self)
        vars(rough)["_region"] = self._region and self._region.in_floats()
        return rough

    def _sample_count(self, wanted: int = _SAMPLES) -> int:
        return min(wanted, _MOST_ENTRIES // len(self.problem.states))

    @cached_property
    def level_alone(self) -> Result:
        """The level's region, without the cells."""
        if self.evidence is None:
            return Result(self.problem, "inconclusive")
        kept: dict[str, Any] = {f.name: getattr(self, f.name) for f in fields(Result)}
        kept["status"] = "certified" if self.proved_level else "global"
        return Result(**kept)

    @property
    def shape_level(self) -> float | None:
        return self.shape.level if self.shape else None

    @property
    def requirements(self) -> list[dict[str, Any]]:
        return []

    @property
    def _flowpipe_bounds(self) -> FlowpipeBounds | None:
        return self.reach.bounds if self.reach else None

    @property
    def arrival_time(self) -> float | None:
        if not self._flowpipe_bounds:
            return None
        time = self._flowpipe_bounds.time
        return float(math.floor(time)) if self.problem.discrete else time  # steps are whole

    @cached_property
    def state_bounds(self) -> Array | None:
        if not (self._flowpipe_bounds and self._region):
            return None
        system, bounds, region = self.problem.system, self._flowpipe_bounds, self._region
        if system.P is not None:  # a lower level of the same V is invariant too
            region = Ellipsoid(system, min(region.level, bounds.top))
        visited, level = np.array([bounds.low, bounds.high]), max(region.level, self.inner)
        low, high = region.bounds() if system.is_ideal else self._excursion(level)
        if np.isfinite(visited).all():
            visited = np.array(
                membership.as_states(system, *([*map(arb, end)] for end in visited.tolist()))
            )
        starts = visited if self.window is None else self.window.T
        starts = visited if self.problem.memory else starts
        ends = np.minimum(visited[0], starts[0]), np.maximum(visited[1], starts[1])
        # A flowpipe may end whole turns away. 6.284 and 6.283 lie on either side of one.
        least, most = self.problem.turns(ends[0] - 1e-6), self.problem.turns(ends[1] + 1e-6)
        for i, turn in self.problem.statement.turns.items():
            if system.discrete and turn is ZERO:  # such a map takes the turns off again
                least[i], most[i] = min(least[i], 0), max(most[i], 0)
        low, high = (
            low + np.minimum(least * 6.283, least * 6.284),
            high + np.maximum(most * 6.283, most * 6.284),
        )
        return np.column_stack(
            cut_at_faces(self.problem, np.minimum(low, ends[0]), np.maximum(high, ends[1]))
        )[: len(self.problem.plant_states)]

    @cached_property
    def window(self) -> Any:
        if self.reach is None:
            return None
        return np.column_stack(self._box(np.zeros((1, len(self.problem.states))), np.ones((1, 1))))

    def _box(self, centre: Array, half: Array) -> tuple[Array, Array]:
        """Return the corners, in states, of a box round some cells."""
        assert self.reach is not None
        z, widths = self.reach.paving.window.boxes(centre, half + 0 * centre)
        z = z + z.around(0.0, widths)
        ends = z.lower().min(axis=1), z.upper().max(axis=1)
        return membership.as_states(self.problem.system, *([*map(arb, e.tolist())] for e in ends))

    @cached_property
    def _cell_share(self) -> float:
        """Of the window. A cell says nothing of its states beyond a face of [domain]."""
        assert self.reach is not None
        window, tree = self.reach.paving.window, self.reach.paving.tree
        centre, half = (part[tree.code == PROVED] for part in (tree.centre, tree.half))
        low, high = centre - half, centre + half
        if not (self._is_about_start and is_inside_domain(self.problem.statement)):
            for i, side, offset, _ in membership.faces(self.problem.system, self._faces):
                end = (side * round_down(offset) - window.mid[i]) / window.half[i]
                cut, ends = (np.minimum, high) if side > 0 else (np.maximum, low)
                ends[:, i] = cut(ends[:, i], end)
        share = float(np.maximum((high - low) / 2, 0).prod(axis=1).sum())
        return min(share, 1.0 if self.reach.paving.is_whole else _NEARLY_ONE)

    @cached_property
    def _is_about_start(self) -> bool:
        start = start_window(self.problem)
        if start is None or self.reach is None:
            return False
        window = self.reach.paving.window
        apart = np.abs(start.mid - window.mid) + np.abs(start.half - window.half)
        return bool(np.all(apart <= 1e-12 * start.half))

    def _in_cells(self, z: Balls) -> Array:
        assert self.reach is not None
        is_behind = membership.behind_faces(self.problem.system, z, state_constraints=self._faces)
        return np.asarray(is_behind & self.reach.paving.holds(z))

    @cached_property
    def _level_beyond_cells(self) -> tuple[float, float]:
        """Estimate the share of the window that only the level covers, and four standard errors."""
        assert self.reach is not None and self._region is not None
        paving = self.reach.paving
        if paving.is_whole:
            return 0.0, 0.0
        # More are drawn if the error would hide much of a small share.
        for size in sorted({self._sample_count(), self._sample_count(4 * _SAMPLES)}):
            z = paving.window.mid + paving.window.half * lattice(size, len(paving.window.mid))
            states = (z + self.equilibrium)[~paving.holds(Balls.around(z.T))]
            count = int(self._region.in_floats().holds(states, self.problem.turns(states)).sum())
            error = 4 * math.sqrt(count * (1 - count / size) + 1) / size
            if error < 0.015 * (self.reach.share + count / size):
                break
        return count / size, error

    @cached_property
    def window_share(self) -> float | None:
        """The cells' share is exact. What the level adds is sampled, less four standard errors."""
        if self.reach is None or self._region is None:
            return None
        if self.problem.system.constraints:
            is_inside = self._is_about_start and is_inside_domain(self.problem.statement)
            is_all = self.reach.paving.is_whole and (is_inside or not self._faces)
            return 1.0 if is_all else self._sampled_share(self.reach.paving.window)
        share, error = self._level_beyond_cells
        most = 1.0 if self.reach.paving.is_whole else _NEARLY_ONE
        return min(self._cell_share + max(share - error, 0.0), most)

    @property
    def start_share(self) -> float | None:
        if self._is_about_start:
            return self.window_share
        start = start_window(self.problem)
        if start is None or self._region is None or (self.reach and self.shape is None):
            return None
        # There are no cells yet, or they went to the shape, so all of this share is sampled.
        return self._sampled_share(start)

    def _sampled_share(self, window: Window) -> float:
        """Of the starts in the window, less four standard errors."""
        if not (count := len(z := sample_starts(self.problem, window, self._sample_count()))):
            return 0.0
        share = float(self._in_floats.contains(z + self.equilibrium).mean())
        return max(share - 4 * math.sqrt((share * (1 - share) + 1 / count) / count), 0.0)

    @cached_property
    def _volume(self) -> tuple[float | None, float | None]:
        if (
            self._region is None
            or self._region.level == math.inf
            or self.problem.system.constraints
        ):
            return None, None
        volume, error = self._region.volume()
        if self.reach is None or not len(self.reach.paving.ranks):
            return volume, error
        if not is_wide(self.problem, self.reach.paving.window).all():  # flat cells add no volume
            return volume, error
        paving, size = self.reach.paving, self._sample_count()
        z = paving.window.mid + paving.window.half * lattice(size, len(paving.window.mid))
        states = (z + self.equilibrium)[self._in_cells(Balls.around(z.T))]
        count = int(self._region.in_floats().holds(states, np.zeros(states.shape)).sum())
        whole, spread = (
            float(np.prod(2 * paving.window.half)),
            math.sqrt(count * (1 - count / size)),
        )
        cells = max(self._cell_share - count / size, 0.0)
        return volume + whole * cells, error + whole * 4 * spread / size

    @property
    def _faces(self) -> list[Expr]:
        return start_faces(self.problem.statement)

    def _holds(self, states: Array, turns: Array) -> Array:
        inside = np.zeros(len(states), dtype=bool)
        if self.reach is not None:
            problem, paving = self.problem, self.reach.paving
            own, movable = (
                problem.turns(states - paving.window.mid),
                is_wide(problem, paving.window),
            )
            for each in (own, 0 * own) if own.any() else (own,):
                z = membership.offsets(problem.system, states, each)
                is_behind = membership.behind_faces(problem.system, z, states, each, self._faces)
                is_near, z = membership.near_constraints(problem.system, states, z, movable)
                inside |= is_behind & is_near & paving.holds(z)
        inside[~inside] = super()._holds(states[~inside], turns[~inside])
        return inside

    def contains_box(self, half_widths: ArrayLike) -> bool:
        """Tell whether the box lies wholly in the level's region, or wholly in the cells."""
        if (is_in_level := self.level_alone.contains_box(half_widths)) or self.reach is None:
            return is_in_level
        widths = box_widths(self.problem, half_widths)[:, None] * (1 + 2.0**-50)
        return bool(self._in_cells(Balls.around(0 * widths, widths))[0])

    def bounds(self) -> tuple[Array, Array]:
        low, high = super().bounds()
        if self.reach is None or not len(self.reach.paving.ranks):
            return low, high
        tree = self.reach.paving.tree
        least, most = self._box(tree.centre[tree.code == PROVED], tree.half[tree.code == PROVED])
        return np.minimum(low, least), np.maximum(high, most)

    def to_dict(self) -> dict[str, Any]:
        """Return what `roa-cert verify --json` or `roa-cert basin --json` prints."""
        keys = "arrival_time", "state_bounds", "start_share", "simulated_share", "window"
        values = {
            key: getattr(self, key)
            for key in (*keys, "shape_level", "simulated_share_error", "requirements")
        }
        return super().to_dict() | {
            k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in values.items()
        }

    def _lemmas(self) -> list[Lemma | None]:
        return [*super()._lemmas(), self.reach, self.shape, self.counterexample]


def refuted_by(problem: Problem, found: Counterexample) -> dict[str, Any]:
    """Return the fields of a result that a counterexample decides."""
    return {
        "counterexample": found,
        "failing_point": found.witness,
        "worst_parameters": parameters_at(problem, found.witness.q),
        "limited_by": "domain" if isinstance(found, Escape) else None,
    }
