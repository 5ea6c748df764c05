"""The rule `ultimate_bounds`: a box that each motion from K is in, from some time on.

The vector v has the states, the queue of inputs, the ranges of parameters and 1. A *stage* is a
map, a sample, or a flow for some time. Ranges that hold at a stage from some time on make it
v -> A v + G e, or v' = A v + G e, with e in the unit cube. The image of the old ranges after N
rounds of all the stages is then a zonotope that holds v from a later time on, and gives new ranges.
"""

from dataclasses import dataclass
from functools import reduce

from flint import arb, arb_mat

from .balls import UNIT, Undefined, between
from .expressions import ONE, ZERO, Expr, substitute, symbol
from .hold import Dynamics
from .linearised import Line, Linearised, common
from .loop import Loop
from .reading import Lemma, level_claim, number, numbers, table, whole
from .verdict import Clock, Fails, NotCovered

MORE_ROUNDS, MOST_ENTRIES = 4, 1 << 22

Zonotope = tuple[arb_mat, arb_mat]  # A and G.


@dataclass
class Stage:
    values: list[Expr]
    time: arb | None  # Of one of its `pieces`, if it flows.
    pieces: int
    known: dict[Expr, arb]


def check(loop: Loop, lemma: Lemma, clock: Clock) -> str:
    claim = table(lemma.claim, "the claim", ("low", "high"))
    advice = table(lemma.evidence, "the evidence", ("rounds", "doublings", "step", "substeps"))
    if [used.rule == "final_bounds" for used in lemma.uses] != [False, True]:
        raise Fails("it has to use a level and its final bounds")
    level, final = lemma.uses
    if not number(advice["step"]) > 0:
        raise Fails("the step is not positive")
    centre = [a.ball() for a in loop.centre]
    low, high = (numbers(claim[key], loop.n) for key in ("low", "high"))
    given = list(zip(numbers(final.claim["low"]), numbers(final.claim["high"])))
    if any(a > b for a, b in zip(low, high)):
        raise Fails("the box is empty")
    box = [between(*ends) - c for ends, c in zip(given, centre)]
    try:
        v, stages = _stages(loop, box, level_claim(level)[1], advice)
        for rounds in range(1, whole(advice["rounds"], 1, 64) + MORE_ROUNDS + 1):
            _narrow(v, stages, whole(advice["doublings"], 0, 16), clock)
            moving = [stage for stage in stages if stage.time is not None] or stages
            states = [
                reduce(arb.union, (stage.known[z] for stage in moving)) + c
                for z, c in zip(loop.z, centre)
            ]
            if all(
                (a <= old[0] or x >= a) and (b >= old[1] or x <= b)
                for a, b, old, x in zip(low, high, given, states)
            ):
                return f"the motions end within these bounds ({rounds} rounds)"
    except Undefined as error:
        raise NotCovered(f"on the box of the final bounds, {error}") from None
    raise NotCovered("its sums of the impulse response do not come within these bounds")


def _stages(loop: Loop, box: list[arb], b: float, advice: dict) -> tuple[list[Expr], list[Stage]]:
    x, m = loop.z[: loop.n], len(loop.u)
    fixed = [q for q, r in zip(loop.q, loop.ranges) if r.kind == "parameter"] + [ONE]
    known = dict(zip(x, box)) | dict.fromkeys(fixed, UNIT) | {ONE: arb(1)}
    shape = loop.quadratic.inv() * b if loop.quadratic is not None and loop.convex else None

    def on_level(line: Line) -> arb | None:
        if shape is None:
            return None
        normal = arb_mat([[line.get(z, 0)] for z in loop.z])
        size = (normal.transpose() * shape * normal)[0, 0].abs_upper().sqrt()
        size += sum(abs(c) for key, c in line.items() if key is not ONE and key not in x)
        return line.get(ONE, 0) + size * UNIT

    first = Linearised([*x, *(loop.applied if loop.period else loop.closed)], known, on_level).range
    if loop.discrete:
        return x + fixed, [Stage(loop.closed + fixed, None, 1, known | first)]
    if not loop.period:
        step = arb(number(advice["step"]))
        return x + fixed, [Stage(loop.closed + [ZERO] * len(fixed), step, 1, known | first)]
    # Each input in the queue is, after some time, one that the law has given on the inner level.
    queue = [symbol(f"queued {i}") for i in range(m * (loop.lag + 1))]
    known |= {u: first[value] for u, value in zip(queue, loop.applied * (loop.lag + 1))}
    stages = [Stage(x + queue[m:] + loop.applied + fixed, None, 1, known | first)]
    pieces = whole(advice["substeps"], 1, 64)
    for k, leg in enumerate(Dynamics(loop).legs):
        rates = substitute(loop.plant, dict(zip(loop.u, queue[k * m :])))
        stages.append(Stage(rates + [ZERO] * len(queue + fixed), leg / pieces, pieces, {**known}))
    return x + queue + fixed, stages


def _narrow(v: list[Expr], stages: list[Stage], doublings: int, clock: Clock) -> None:
    now, outputs = (arb_mat(len(v), len(v), 1), arb_mat(len(v), 1)), []
    for stage in stages:
        found = Linearised(stage.values + v, stage.known, lambda _: None)
        asked = list(dict.fromkeys(v[:-1] + found.needed))
        own, seen = (_matrices([found.line[e] for e in each], v) for each in (stage.values, asked))
        instants, strays = [now], [arb(0)] * len(asked)
        piece = own if stage.time is None else _step(own, stage.time)
        for _ in range(stage.pieces):
            instants.append(now := _after(now, piece))
        if stage.time is not None and len(stages) > 1:
            strays = _off_chord(own, seen[0], [stage.known[e] for e in v], stage.time)
        else:  # A flow with no samples may be taken up at any time.
            instants.pop()
        outputs.append((stage, asked, [_after(each, seen) for each in instants], strays))
    if len(v) * now[1].ncols() << doublings > MOST_ENTRIES:
        raise NotCovered("the impulse response is too long")
    for _ in range(doublings):
        clock.tick()
        now = _after(now, now)
    start = now[0] * arb_mat([[stages[0].known[e]] for e in v])
    for stage, asked, instants, strays in outputs:
        ranges = []
        for A, G in instants:
            clock.tick()
            parts = zip((A * start).entries(), _sizes(A * now[1]), _sizes(G), strays)
            ranges.append([middle + sum(sizes) * UNIT for middle, *sizes in parts])
        for e, each in zip(asked, zip(*ranges)):
            stage.known[e] = common(reduce(arb.union, each), stage.known.get(e))


def _matrices(lines: list[Line], v: list[Expr]) -> Zonotope:
    """Errors that act on a single row add up."""
    errors = dict.fromkeys(key for line in lines for key in line if key not in v)
    shared = [key for key in errors if sum(key in line for line in lines) > 1]
    alone = [sum(abs(c) for key, c in line.items() if key not in v + shared) for line in lines]
    A, G = (arb_mat([[line.get(key, 0) for key in keys] for line in lines]) for keys in (v, shared))
    return A, _joined(G, _box(alone))


def _box(sides: list[arb]) -> arb_mat:
    used = [i for i, side in enumerate(sides) if not arb(side).is_zero()] or [0]
    return arb_mat([[side * (i == j) for j in used] for i, side in enumerate(sides)])


def _joined(*blocks: arb_mat) -> arb_mat:
    return arb_mat([sum(rows, []) for rows in zip(*(block.tolist() for block in blocks))])


def _sizes(matrix: arb_mat) -> list[arb]:
    return [sum(map(abs, row), arb(0)).upper() for row in matrix.tolist()]


def _after(first: Zonotope, second: Zonotope) -> Zonotope:
    return second[0] * first[0], _joined(second[0] * first[1], second[1])


def _step(flow: Zonotope, h: arb) -> Zonotope:
    """For |s| <= h/2, exp(A s) is I + A s, but for at most s^2 exp(|A| h/2) |A^2 .| / 2."""
    A, G = flow
    growth = (arb_mat([[abs(a).upper() for a in row] for row in A.tolist()]) * (h / 2)).exp()
    rest = _sizes(growth * arb_mat([[size * h**3 / 24] for size in _sizes(A * A * G)]))
    return (A * h).exp(), (A * (h / 2)).exp() * _joined(G * h, A * G * (h * h / 4), _box(rest))


def _off_chord(flow: Zonotope, rows: arb_mat, ranges: list[arb], h: arb) -> list[arb]:
    """A v' bends a path, and G e may push it out for half of the time and back for the rest."""
    A, G = flow
    speeds = A * arb_mat([[a] for a in ranges]) + arb_mat([[size * UNIT] for size in _sizes(G)])
    return [a * h * h / 8 + b * h / 2 for a, b in zip(_sizes(rows * A * speeds), _sizes(rows * G))]
