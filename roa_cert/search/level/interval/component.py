"""The search for a V that is not quadratic, whose sublevel set may have other parts as well."""

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.errors import NotProved
from roa_cert.core.rules.lyapunov.cover import touches_edge
from roa_cert.core.rules.tree import UNREACHED, Tree
from roa_cert.search.level.interval.reach import Contacts
from roa_cert.search.level.interval.search import Search
from roa_cert.search.level.polish import highest_on, offer, polish

_MAX_WAYS = 24
_SMALL_TREE = 8000  # pruning so many nodes costs little
_RIDGE = 1.1  # of V, as a multiple of the level
_PRUNING_SECONDS = 1e-5  # about, for each node


class Escaped(NotProved):
    """The region reaches the edge of the root box."""


class ComponentSearch(Search):
    """Leaves that truly fail, or lie at the edge, are cut off from x* rather than split."""

    _pruned_at = 0  # the number of nodes at the last pruning
    _noted_at = 1000
    _cleared_at = _SMALL_TREE  # the size from which ridges are cleared again
    _seconds_per_node = 0.0
    _is_whole = False  # the tree is large, and the last pruning cut off no open leaf
    _reached: Array  # the leaves that the region meets, in the best tree so far
    _retreat = 0.5  # in units of the tolerance: how far to back off when no witness is accepted

    def next_nodes(self) -> Array:
        size = self.growth.size
        while True:
            self.open = self.open[self.growth.verdicts.safe[self.open] < self.target]
            is_bad = self._is_bad(self.open)
            if not (self._is_whole and self._accept_in_view(self.open[is_bad])):
                break
        if self._is_whole:
            is_calm = not is_bad.any() and self.growth.splittable(self.open).all()
            if is_calm or self.bracket.budget.left < _PRUNING_SECONDS * size:
                level = self.growth.verdicts.safe[self.open].min(initial=self.target)
                if level > self.best[0]:  # every leaf is settled, so which are reached is moot
                    self.best, self._reached = (level, size), np.ones(size, dtype=bool)
                self.bracket.report(self.best[0])
                return self.lowest(self.open)
            return self._prune()
        is_due = size > 1.5 * self._pruned_at + 500 and is_bad.any() or size > 2 * self._noted_at
        if is_due or is_bad.all():
            return self._prune()
        return self.lowest(self.open[~is_bad])

    def _accept_in_view(self, bad: Array) -> bool:
        """Come down below the lowest failing centre, if a straight line in the region meets it."""
        if not (len(bad) and self.bracket.budget.left):
            return False
        points = self.points(self.growth.boxes(bad)[0])
        V = self.failing(points)[0]
        point = points[V.argmin()]
        path = [point[: self.in_floats.n]]
        if V.min() >= self.target or (highest := highest_on(self.in_floats, path)) >= self.target:
            return False
        self._accept(point, path, max(highest, V.min()))
        return True

    def _is_bad(self, nodes: Array) -> Array:
        """Whether no splitting would settle each leaf, were it part of the region."""
        centre, half = self.growth.boxes(nodes)
        at_edge = touches_edge(centre, half, self.kernel.n_q)
        is_inside = self.growth.verdicts.high[nodes] < self.target
        points = self.points(centre)
        is_off = self._is_unbounded(nodes) & ~(self.in_floats.V(points) < self.target)
        return (self.failing(points)[0] < self.target) | is_off | (at_edge & is_inside)

    def _is_unbounded(self, nodes: Array) -> Array:
        """Whether V has no enclosure on each leaf, as where a logarithm's domain ends."""
        return self.growth.verdicts.low[nodes] < -1e300

    def _prune(self) -> Array:
        """Drop the leaves that are cut off from x*, and narrow the ways to bad ones."""
        while True:
            tree, verdicts, target = self.growth.tree(), self.growth.verdicts, self.target
            contacts = self._note_level()
            is_open = (tree.count == 0) & (verdicts.safe < target)
            self.open = np.flatnonzero(contacts.reached(target) & is_open)
            is_bad = self._is_bad(self.open)
            is_calm = not is_bad.any() and len(self.open) == is_open.sum()
            self._is_whole = is_calm and self.growth.size > _SMALL_TREE
            if not is_bad.any():
                return self.lowest(self.open)
            if self.growth.size > self._cleared_at and self.bracket.budget.left:
                self._clear_ridges(np.flatnonzero(contacts.reached(target) & (tree.count == 0)))
                continue
            bad = self.open[is_bad]
            cuts = contacts.larger_at_border(bad[self._is_unbounded(bad)], tree)
            if len(bad := bad[~self._is_unbounded(bad)]):
                cuts = np.union1d(cuts, self._ways_to(bad, tree, contacts))
            if not self.bracket.budget.left or not self.target > 0:
                return cuts[:0]
            if self.target == target:
                break
        # Most of the other open leaves may be cut off too, so only the large ones go on.
        volumes = np.log2(tree.half).sum(axis=1)
        others = self.open[~is_bad & (volumes[self.open] >= volumes[cuts].min(initial=0))]
        self._pruned_at = -1000
        verdicts.need[cuts] = tree.half[cuts] * (np.arange(self.kernel.m) >= tree.n_q)
        for k in range(tree.n_q, self.kernel.m) if self.in_floats.logarithms else ():
            moved = self.points(tree.centre[cuts] + tree.half[cuts] * np.eye(self.kernel.m)[k])
            verdicts.need[cuts, k] += self.in_floats.change_of_logarithms(
                self.points(tree.centre[cuts]), moved
            )
        return self.lowest(np.union1d(cuts, others))

    def _clear_ridges(self, leaves: Array) -> None:
        """Split the leaves whose centres lie well outside, until none may meet the region.

        In a large tree there are many ways to a bad leaf, and pruning for each costs too much.
        """
        most, n_q = 3 * self.growth.size, self.kernel.n_q
        while self.bracket.budget.left and self.growth.size < min(most, self.max_nodes):
            leaves = leaves[self.growth.verdicts.low[leaves] < self.target]
            centre, half = self.growth.boxes(leaves)
            is_high = self.in_floats.V(self.points(centre)) > _RIDGE * self.target
            is_high &= ~self._is_unbounded(leaves) & (half[:, n_q:].max(axis=1) > 1e-3)
            if not len(leaves := leaves[is_high]):
                break
            self.growth.verdicts.need[leaves] = half[is_high] * (np.arange(self.kernel.m) >= n_q)
            leaves = self.growth.refine(leaves, 1)
        self._cleared_at = 2 * self.growth.size

    def _note_level(self) -> Contacts:
        before, verdicts, size = self.bracket.budget.spent, self.growth.verdicts, self.growth.size
        contacts = Contacts(self.growth.tree(), verdicts.low, self.target)
        self._pruned_at, self._noted_at = size, max(size, self._noted_at)
        level = contacts.best_level(verdicts.safe, self.target)
        if level > self.best[0]:
            self.best, self._reached = (level, size), contacts.reached(level)
        self._seconds_per_node = (self.bracket.budget.spent - before) / max(size, 10_000)
        self.bracket.report(self.best[0])
        return contacts

    def run(self, max_nodes: float) -> bool:
        is_over = super().run(max_nodes)
        is_noted = self._is_whole or self.growth.size <= self._noted_at
        if not (is_noted or self.bracket.is_settled):
            self._note_level()
        return is_over

    def closing_seconds(self) -> float:
        return 0.0 if self._is_whole else 1.5 * self._seconds_per_node * self.growth.size

    def _ways_to(self, bad: Array, tree: Tree, contacts: Contacts) -> Array:
        """Follow the lowest ways to bad leaves. Return the leaves on them that V may cut."""
        target = self.target
        points = self.points(tree.centre)
        V = np.nan_to_num(self.in_floats.V(points) / target, nan=2.0)
        lengths = tree.half[:, tree.n_q :].max(axis=1)
        distances, before = contacts.ways(target, lengths * (1 + 30 * np.clip(V, 0, 1.2) ** 16))
        bad = bad[np.argsort(distances[bad], kind="stable")]
        on_ways: list[int] = []
        for rank, leaf in enumerate(bad[:: 1 + len(bad) // _MAX_WAYS]):
            way = [leaf]
            while before[way[-1]] >= 0:
                way.append(before[way[-1]])
            on_ways += way
            if rank == 0 or self.growth.verdicts.high[way[1:]].max(initial=0) < target:
                path = self._through(np.array(way[::-1]), tree)
                if (highest := highest_on(self.in_floats, path)) < target:
                    self._accept(points[leaf], path, max(highest, 0))
                    return bad[:0]
        near = contacts.around(np.array(on_ways))
        return near[self.growth.verdicts.high[near] >= target]

    def _through(self, way: Array, tree: Tree) -> list[Array]:
        """Return a broken line that stays in the leaves of a way, and ends at the last centre."""
        low, high = tree.centre[way] - tree.half[way], tree.centre[way] + tree.half[way]
        contacts = (np.maximum(low[1:], low[:-1]) + np.minimum(high[1:], high[:-1])) / 2
        corners = np.vstack([contacts, tree.centre[way[-1:]]])
        return list(self.points(corners)[:, : self.in_floats.n])

    def _accept(self, point: Array, path: list[Array], highest: float) -> None:
        """Come down below a bad point that the region does reach."""
        before = self.target
        V, measures = self.failing(point[None])
        if V[0] == np.inf:
            raise Escaped("the region is not bounded")
        kind = int(np.flatnonzero(measures[0] > 0)[-1])
        for candidate in (polish(self.in_floats, point, kind), point):
            offer(self.bracket, self.in_floats, candidate, path)
        if self.target == before:
            self.goal = highest * (1 - self._retreat * self.bracket.tol)
            self._retreat = min(2 * self._retreat, 0.5 / self.bracket.tol)

    def leaf_codes(self, tree: Tree, level: float) -> Array:
        low = self.growth.verdicts.low[: len(tree.code)]
        return np.where(~self._reached & (low < level), UNREACHED, super().leaf_codes(tree, level))
