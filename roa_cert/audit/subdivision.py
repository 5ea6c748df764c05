"""Shows that sets are empty, by splitting a box until the S-procedure does on each part.

A set is a list of forms, and consists of the points at which none of them is negative.
"""

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress

from flint import arb

from .balls import UNIT, Undefined
from .expressions import Expr, Program
from .forms import Form, Space
from .positivity import is_empty
from .reading import Point, split
from .verdict import Clock, Fails

Sets = dict[str, list[Form]]  # By what it would mean if the set had a point.
THINNEST = 2.0**-44


class Counterexample(Fails):
    pass


def unknown(inside: list[Form], space: Space) -> list[Form]:
    """The set where nothing could be evaluated: it has to be empty, and no point is sure."""
    return [*inside, space.constant(UNIT)]


def settle(
    sets_on: Callable[[Point, Point], Sets],
    box: tuple[Point, Point],
    clock: Clock,
    centred: Collection[int] = (),
    where: Callable[[Point], str] = lambda mid: "",
) -> int:
    """Proves each set empty on the box, and counts the parts; or raises `Fails`."""
    waiting: list[tuple] = [(*box, None)]
    count = 0
    while waiting:
        clock.tick()
        # Large boxes soonest show a plain counterexample, and small ones keep the list short.
        mid, half, asked = waiting.pop(0 if len(waiting) < 32 else -1)
        sets = {name: s for name, s in sets_on(mid, half).items() if not asked or name in asked}
        left = [name for name, s in sets.items() if not is_empty(s, s[-1].space.anchored)]
        if not left:
            count += 1
            continue
        for name in left:
            if not sets[name][-1].space.anchored and all(form.c >= 0 for form in sets[name]):
                raise Counterexample(name + where(mid))
        axis = _best_axis(sets_on, mid, half, left[0], sets[left[0]])
        if half[axis] < THINNEST:
            raise Fails(f"subdividing does not rule out that {left[0]}{where(mid)}")
        waiting += [(*part, left) for part in split(mid, half, axis, centred)]
    return count


def _best_axis(sets_on: Callable, mid: Point, half: Point, name: str, forms: list[Form]) -> int:
    """The axis whose halving leaves the least error. Any choice would be sound."""

    def error(axis: int) -> tuple[float, float]:
        sets = sets_on(mid, (*half[:axis], half[axis] / 2, *half[axis + 1 :]))
        parts = [_error(form) / size for form, size in zip(sets.get(name, []), sizes) if size]
        return sum(parts), -half[axis]

    sizes = [float(form.range.abs_upper()) for form in forms]
    # No axis gets far thinner than the widest, so that each that matters is split in the end.
    widest = max(range(len(half)), key=lambda axis: half[axis])
    axes = [axis for axis, h in enumerate(half) if h > half[widest] * 2.0**-14]
    return widest if forms[-1].g is forms[-1].space.no_g else min(axes or [widest], key=error)


def _error(form: Form) -> float:
    """The radii, with a little weight on the slope and on any curvature but a concave one."""
    g, H = form.g.entries(), form.H.entries()
    curvature = sum(abs(float(a)) for a in H) + sum(min(0.0, float(a)) for a in H[:: len(g) + 1])
    radii = sum(float(a.rad()) for a in (form.c, *g, *H))
    return radii + curvature / 50 + sum(abs(float(a)) for a in g) / 1000


def coordinates(space: Space, mid: Sequence, half: Sequence) -> list[Form]:
    """The forms mid_i + half_i d_i."""
    axes = range(space.m)
    return [space.affine(mid[i], [half[i] if i == j else 0 for j in axes]) for i in axes]


def exclude(
    what: str, inside: list[Expr], bad: list[Expr], box: dict[Expr, tuple], clock: Clock
) -> None:
    """Proves that wherever in the box no `inside` is negative, `bad` are defined and one is."""
    space, first, second = Space(len(box)), Program(inside, [*box]), Program(bad, [*box])
    spans = [((arb(low) + high) / 2, (arb(high) - low) / 2) for low, high in box.values()]

    def sets_on(mid: Point, half: Point) -> Sets:
        middles = [a + b * m for (a, b), m in zip(spans, mid)]
        values = coordinates(space, middles, [b * h for (_, b), h in zip(spans, half)])
        forms: list[Form] = []
        with suppress(Undefined):
            forms = [space.form(a) for a in first(values)]
            return {what: forms + [space.form(a) for a in second(values)]}
        return {what: unknown(forms, space)}

    settle(sets_on, ((0.0,) * len(box), tuple(float(not b.is_zero()) for _, b in spans)), clock)
