"""Branch and bound for the least V at which a level fails. The lowest boxes are split first."""

import math
from concurrent.futures import Executor

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.errors import NotProved
from roa_cert.core.rules.lyapunov.cover import Cover, can_mirror, check_layout, touches_edge
from roa_cert.core.rules.lyapunov.frame import Frame
from roa_cert.core.rules.lyapunov.singular import Neighbourhood
from roa_cert.core.rules.tree import DECREASES, MAX_NODES, MIRRORED, NEAR_ORIGIN, OUTSIDE, Tree
from roa_cert.numerics import stopping
from roa_cert.numerics.box_tree import breadth_first
from roa_cert.search.level.bracket import Bracket
from roa_cert.search.level.floats import FloatConditions
from roa_cert.search.level.interval.floors import SCALES, lower_to_floor
from roa_cert.search.level.interval.growth import Growth
from roa_cert.search.level.interval.kernel import Kernel, Verdicts
from roa_cert.search.level.interval.perturbed_kernel import PerturbedKernel
from roa_cert.search.level.polish import offer, polish

_SETTLED = OUTSIDE, DECREASES, NEAR_ORIGIN
_CHUNKS_PER_BATCH = 8
_WORTH_SHARING = 2_000_000  # operations; fewer take less time than Python does round them
_MAX_ROUNDS = 4
_STAGES = np.array([1e-3, 0.1, 0.5, 1.0])
_NODE_BYTES = 250_000_000  # arrays are doubled as they grow, so the peak is three times this


class Search:
    """Proves the level `goal`, or as much of it as it can, for an ellipsoid."""

    def __init__(
        self,
        bracket: Bracket,
        in_floats: FloatConditions,
        frame: Frame,
        near: Neighbourhood | None,
        goal: float,
        pool: Executor,
    ) -> None:
        self.bracket, self.in_floats, self.frame = bracket, in_floats, frame
        self.goal, self.pool, system = goal, pool, frame.system
        self.kernel = kernel = Kernel(frame, near) if system.is_ideal else PerturbedKernel(frame)
        # Sizes depend on the problem alone, so that the result does not depend on the cores.
        self._cost = kernel.tests.cost + 20 * kernel.m**3
        self.chunk = int(np.clip(8_000_000 // self._cost, 16, 1024))
        self.max_nodes = min(_NODE_BYTES // (48 * kernel.m + 56), MAX_NODES // 2)
        self.growth = Growth(kernel.n_q, system.n, self._judge, can_mirror(system))
        self.open = np.zeros(1, dtype=np.intp)
        self.best = 0.0, 1  # a proved level, and the number of nodes that prove it
        self._rounds = 0

    @property
    def target(self) -> float:
        return min(self.goal, self.bracket.target)

    def _judge(self, centre: Array, half: Array) -> Verdicts:
        pieces = 2 * math.ceil(len(centre) / (2 * self.chunk))
        if len(centre) <= 16 or (pieces == 2 and len(centre) * self._cost < _WORTH_SHARING):
            verdicts = self.kernel(centre, half, self.target)
        else:
            jobs = np.array_split(centre, pieces), np.array_split(half, pieces)
            done = self.pool.map(self.kernel, *jobs, [self.target] * pieces)
            verdicts = Verdicts(*map(np.concatenate, zip(*(part.parts() for part in done))))
        if self.frame.system.P is None:  # the region must not leave the root box
            edge = touches_edge(centre, half, self.kernel.n_q)
            verdicts.safe[edge] = verdicts.low[edge]
            verdicts.need[edge] = half[edge]
            verdicts.need[edge, : self.kernel.n_q] = 0
        return verdicts

    def run(self, max_nodes: float) -> bool:
        """Split until the goal is proved or the budget is spent. Tell if there is no going on."""
        while len(nodes := self.next_nodes()) and not self.bracket.is_settled:
            if self.bracket.budget.left <= self.closing_seconds():
                self.bracket.budget.use_up()
                break
            if self.growth.size > self.max_nodes:
                self.bracket.obstacles.append(f"the limit of {self.max_nodes:,} boxes was reached")
                break
            if self.growth.size > max_nodes:
                return False
            self.split(nodes)
        return True

    def closing_seconds(self) -> float:
        return 0.0

    def next_nodes(self) -> Array:
        """Note the level proved so far, and return the leaves that hold it back most."""
        safe = self.growth.verdicts.safe
        self.open = self.open[safe[self.open] < self.target]
        self.best = max(self.best, (safe[self.open].min(initial=self.target), self.growth.size))
        self.bracket.report(self.best[0])
        level, size = self.best
        is_stalled = self.growth.size > 2 * size + 2000 and 0.99 * self.target < level < self.target
        has_ceiling = self.bracket.asked is None and self.bracket.ceiling < math.inf
        if is_stalled and has_ceiling and self.frame.system.is_sampled:
            # What is left is the error in the enclosure of a period, which no splitting removes.
            self.bracket.ceiling = min(self.bracket.ceiling, level * (1 + 0.9 * self.bracket.tol))
            return self.open[:0]
        return self.lowest(self.open)

    def lowest(self, nodes: Array) -> Array:
        safe = self.growth.verdicts.safe
        thin = nodes[~self.growth.splittable(nodes)] if self._rounds > 8 else nodes[:0]
        if len(thin):  # floats cannot tell these boxes from failing ones
            self.goal = min(self.goal, safe[thin].min() * (1 - 0.5 * self.bracket.tol))
            if not self.goal > 0:
                self.bracket.obstacles.append("rounding errors hide whether V decreases")
                return nodes[:0]
            nodes = nodes[safe[nodes] < self.target]
            if not len(nodes):
                return self.next_nodes()
        most = self.chunk * _CHUNKS_PER_BATCH // 2
        if self.frame.system.has_network:  # its chunks are small beside a look at all leaves
            most = max(most, min(self.growth.size // 16, 4096))
        if len(nodes) > most // 8:  # settle low levels first, in case the time runs out
            stages = self.target * _STAGES
            nodes = nodes[safe[nodes] < stages[np.argmax(stages > safe[nodes].min())]]
        return nodes if len(nodes) <= most else nodes[np.argpartition(safe[nodes], most)[:most]]

    def split(self, nodes: Array) -> None:
        # A small batch costs as much as a fair one, so its boxes are split several times at once.
        rounds = int(min(max(math.log2(max(self.chunk // 4, 2) / len(nodes)), 1), _MAX_ROUNDS))
        leaves = self.growth.refine(nodes, rounds)
        is_split = np.zeros(self.growth.size, dtype=bool)
        is_split[nodes] = True
        self.open = np.concatenate([self.open[~is_split[self.open]], leaves])
        self._rounds += 1
        self._look_for_witness(leaves[self.growth.verdicts.safe[leaves] < self.target])

    def points(self, boxes: Array) -> Array:
        """Turn rows (q, w) into rows (z, q)."""
        n_q = self.kernel.n_q
        return np.hstack([boxes[:, n_q:] @ self.frame.T.T, boxes[:, :n_q]])

    def failing(self, points: Array) -> tuple[Array, Array]:
        """Return V where a point is seen to fail and inf elsewhere, and the failure measures."""
        V, measures = self.in_floats.beyond_noise(points)
        return np.where(np.any(measures > 0, axis=1) & (V > 0), V, np.inf), measures

    def _look_for_witness(self, leaves: Array) -> None:
        if not len(leaves):
            return
        verdicts = self.growth.verdicts
        points = self.points(verdicts.suspect[leaves])
        if self.frame.system.is_sampled and self._rounds % 4 == 0 and self._rounds > 8:
            lowest = np.argsort(verdicts.safe[leaves], kind="stable")[:: 1 + len(leaves) // 4]
            lower_to_floor(self.bracket, self.in_floats, points[lowest], SCALES[14:40:2])
        V, measures = self.failing(points)
        k = int(V.argmin())
        # Few open leaves mean a deep dive at one point; otherwise the looks grow rarer.
        is_due = self._rounds % 8 == 0 and (len(self.open) < 500 or self._rounds.bit_count() == 1)
        if V[k] < self.bracket.ceiling * (1 - 0.05 * self.bracket.tol):
            kinds = np.flatnonzero(measures[k] > 0)[-1:]
        elif is_due and self.in_floats.V(points[k := int(verdicts.safe[leaves].argmin())]) > 0:
            kinds = np.arange(min(measures.shape[1], 6))  # perhaps one only touches zero
        else:
            return
        for kind in kinds:
            offer(self.bracket, self.in_floats, polish(self.in_floats, points[k], kind))
        offer(self.bracket, self.in_floats, points[k])

    def leaf_codes(self, tree: Tree, level: float) -> Array:
        verdicts, size = self.growth.verdicts, len(tree.code)
        codes = np.where(verdicts.low[:size] >= level, OUTSIDE, verdicts.code[:size])
        return np.where(tree.code == MIRRORED, MIRRORED, codes)

    @stopping.held()
    def finish(self) -> None:
        """Write out the best tree, have the core check its layout, and raise the bracket."""
        level, size = self.best
        level = min(level, self.bracket.target if self.bracket.asked else math.inf)
        if level <= max(self.bracket.proved, self.frame.system.inner):
            return
        tree, verdicts = self.growth.tree(size), self.growth.verdicts
        order, codes = breadth_first(tree, self.leaf_codes(tree, level))
        multipliers = verdicts.multipliers[order[codes == DECREASES]]
        cover = Cover(self.frame.T, codes, multipliers, self.kernel.near)
        # The core has judged each box already, so they must be those that the codes describe.
        rebuilt = cover.tree(self.frame.system)
        check_layout(self.frame, level, rebuilt)
        if not (
            np.array_equal(rebuilt.centre, tree.centre[order])
            and np.array_equal(rebuilt.half, tree.half[order])
            and np.all(verdicts.safe[order[np.isin(codes, _SETTLED)]] >= level)
        ):
            raise NotProved("the boxes that were proved are not those of the tree")
        self.bracket.raise_to(level, cover)
