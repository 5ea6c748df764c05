"""Proves levels on slices, for a loop that is nonlinear in few of its many states."""

import math
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass, field

import numpy as np

from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arrays import Array
from roa_cert.core.errors import NotProved
from roa_cert.core.expressions.exact import precision
from roa_cert.core.rules.lyapunov.frame import Frame
from roa_cert.core.rules.lyapunov.slices import MAX_SIZE, Slices, SliceTests, room
from roa_cert.core.rules.tree import DECREASES, OUTSIDE, children
from roa_cert.numerics.evaluate import slopes_at_origin
from roa_cert.search.level.bracket import Bracket
from roa_cert.search.level.floats import FloatConditions, inverse_root
from roa_cert.search.level.slices.multipliers import solve
from roa_cert.search.level.structure import Structure

_LEAST_STATES, _MAX_CUT = 6, 6
_CHUNK = 32
_FEW_SLICES, _MAX_SLICES = 300, 20_000
_THINNEST = 2.0**-9
_PROBES = 4
_KEPT_BITS = np.uint64(0xFFFFFFFFFF000000)  # short multipliers make a small certificate


def suits(bracket: Bracket, structure: Structure) -> bool:
    """Tell whether slices may serve where boxes, which are cut along every axis, fall far short."""
    system = bracket.system
    return (
        system.P is not None
        and not (system.discrete or system.squares)
        and structure.nonlinear <= min(_MAX_CUT, system.n // 2)
        and _LEAST_STATES <= system.n < MAX_SIZE
        and 2 * bracket.proved < bracket.target < math.inf
    )


def prove(bracket: Bracket, in_floats: FloatConditions, structure: Structure) -> None:
    """Raise the bracket's lower end. Each level needs its own slices, and a higher one more."""
    top, failed = bracket.target, math.inf
    with ThreadPoolExecutor(bracket.threads) as pool, precision(64):
        search = _SliceSearch(bracket, in_floats, structure, pool)
        level = bracket.asked or max(top / 4, 1.5 * bracket.proved)
        while bracket.budget.left and not bracket.is_settled:
            if evidence := search.attempt(level):
                bracket.raise_to(level, evidence)
            else:
                failed = level
            if bracket.asked or failed < max(1.05 * bracket.proved, top / 100):
                return
            is_cheap = evidence and len(evidence.multipliers) < _FEW_SLICES and failed == math.inf
            high = min(top, failed)
            level = high - (high - bracket.proved) / (4 if is_cheap else 2)
            level = top if top - level < top * bracket.tol else level


@dataclass
class _SliceSearch:
    bracket: Bracket
    in_floats: FloatConditions
    structure: Structure
    pool: Executor
    cuts: dict[bytes, int] = field(default_factory=dict)  # as the last proof made them

    def __post_init__(self) -> None:
        order, P = list(self.structure.order), self.in_floats.hessian_of_V / 2
        root = inverse_root(P[np.ix_(order[::-1], order[::-1])])
        if root is None:
            raise NotProved("V is too badly conditioned for floating point")
        # Triangular, so that the nonlinear states depend on the first w alone.
        T = root[::-1, ::-1][np.argsort(order)]
        self.T = np.where(np.abs(T) < 1e-13 * np.abs(T).max(axis=1, keepdims=True), 0.0, T)
        fall = -T.T @ P @ slopes_at_origin(self.in_floats.system, self.in_floats.system.f) @ T
        if not (np.isfinite(fall).all() and (rate := np.linalg.eigvalsh(fall + fall.T)[0]) > 0):
            raise NotProved("slices need a V' that is definite at the equilibrium")
        self.rate = float(rate)

    def attempt(self, level: float) -> Slices | None:
        """Grow the tree a layer at a time. The core has accepted each leaf of what is returned."""
        cut, T = max(self.structure.nonlinear, 1), self.T * math.sqrt(level * (1 + 1e-6))
        tests = SliceTests(Frame(self.in_floats.system, T), level, cut, Balls)
        centre, half = np.zeros((1, cut)), np.ones((1, cut))
        codes: list[Array] = []
        multipliers: list[Array] = []
        cuts: dict[bytes, int] = {}
        spent = 0
        while len(centre):
            names = [row.tobytes() for row in np.c_[centre, half]]
            layer = np.array([self.cuts.get(name, OUTSIDE) for name in names], dtype=np.uint8)
            inside = np.flatnonzero((layer == OUTSIDE) & ~(room(centre, half, Balls) < 0))
            spent += len(inside)
            if spent > _MAX_SLICES or half.min() < _THINNEST:
                return None
            parts = [inside[k : k + _CHUNK] for k in range(0, len(inside), _CHUNK)]
            patience = 4 if len(parts) > 2 else 7
            jobs = [(tests, centre[part], half[part], patience) for part in parts]
            for part, verdict in zip(parts, list(self.pool.map(self._judge, jobs))):
                if verdict is None:
                    return None
                layer[part] = verdict[0]
                multipliers.append(verdict[1])
            codes.append(layer)
            split = np.flatnonzero(layer < cut)
            cuts |= {names[k]: int(layer[k]) for k in split}
            if self._is_hopeless(tests, centre[np.intersect1d(split, inside)]):
                return None
            centre, half, _ = children(centre[split], half[split], layer[split].astype(np.intp), 0)
        self.cuts = cuts
        return Slices(T, cut, np.concatenate(codes), np.vstack(multipliers))

    def _is_hopeless(self, tests: SliceTests, centre: Array) -> bool:
        """Try the thinnest slices at a few centres that failed: no cutting does better."""
        centre = centre[(centre**2).sum(axis=1) < 1]
        centre = centre[:: 1 + len(centre) // _PROBES]
        if not len(centre):
            return False
        verdict = self._judge((tests, centre, np.full(centre.shape, _THINNEST), 12))
        return verdict is None or bool(np.any(verdict[0] != DECREASES))

    def _judge(self, job: tuple[SliceTests, Array, Array, int]) -> tuple[Array, Array] | None:
        """Return the codes of some slices, and the multipliers of those that are proved."""
        if not self.bracket.budget.left:
            return None
        tests, centre, half, patience = job
        with np.errstate(all="ignore"):
            multipliers, works, need = solve(tests, centre, half, self.rate, patience)
            multipliers = (multipliers.view(np.uint64) & _KEPT_BITS).view(np.float64)
            if len(k := np.flatnonzero(works)):
                works[k] = tests.decreases(centre[k], half[k], multipliers[k])
        return np.where(works, DECREASES, need.argmax(axis=1)), multipliers[works]
