"""The rules `escape` and `other_equilibrium`: one start that does not converge to x*.

The flowpipe starts from a small box that meets [start], so it holds a motion from a true start. If
it is strictly beyond a bound of [domain] at some time, that motion has left [domain]. If it ends in
a proved level of another equilibrium, that motion converges there.
"""

from collections.abc import Callable
from typing import Any

from flint import arb

from .balls import UNIT, Undefined
from .domain import Domain
from .exact import is_zero, sign_of
from .expressions import Program
from .flowpipes import Flowpipe, Step
from .hold import Dynamics
from .loop import Loop
from .parser import normal
from .reading import LEVEL_RULES, Lemma, level_claim, number, numbers, read_lemmas, table
from .statement import Statement
from .targets import Target
from .verdict import Clock, Fails, NotCovered, OutOfTime

ADVICE = ("step", "rescaled", "resolution")
SECOND = ("equilibrium", "equilibrium_radius", "lyapunov", "lemmas")


def parameters(loop: Loop, lemma: Lemma) -> list[float]:
    q = numbers(table(lemma.claim, "the claim", ("state", "q"))["q"])
    count = sum(r.kind == "parameter" for r in loop.ranges)
    if len(q) not in (count, len(loop.ranges)) or any(abs(a) > 1 for a in q):
        raise Fails("`q` does not give a value within its range for each parameter")
    return q[:count]


def follow(
    dynamics: Dynamics, lemma: Lemma, clock: Clock, has_ended: Callable[[Step], bool]
) -> None:
    """Raises unless a flowpipe from the claim's start has a step at which it has ended."""
    loop, box = dynamics.loop, []
    q = [(arb(a), arb(a)) for a in parameters(loop, lemma)]
    if loop.start is None:
        raise Fails("there is no [start]")
    if loop.constraints:
        raise NotCovered("the start is not shown to satisfy the constraints")
    state = numbers(lemma.claim["state"], loop.n)
    for x, centre, (low, high) in zip(state, loop.centre, loop.start):
        gaps = [side * (end + centre - x) for side, end in ((-1, low), (1, high)) if end]
        inside = all(sign_of(gap) in (0, 1) for gap in gaps)
        offset, rounding = (x - centre).ball(), arb(0 if inside else abs(x) * 2.0**-50)
        if not inside and not all(gap.ball() + rounding >= 0 for gap in gaps):
            raise Fails("the state is not in [start]")
        box.append(((offset - rounding).lower(), (offset + rounding).upper()))
    scales = [abs(s) or 1.0 for s in numbers(lemma.evidence["scales"])[: loop.n]]
    duration, why = number(lemma.evidence["duration"]), "it does not get there"
    for tolerance in (1e-3, 1e-4, 1e-5):
        pipe = Flowpipe(dynamics, box + q, scales, tolerance)
        try:
            if has_ended(pipe.instant()):
                return
            while not pipe.is_overdue(duration):
                clock.tick()
                # One step ends at the advised time, since the motion may only just get there.
                left = duration - float(pipe.time)
                step = pipe.next_step(left) if left > 1e-9 * duration else pipe.next_step()
                if has_ended(step):
                    return
                pipe.take(step)
            break
        except Undefined as error:
            why = str(error)
    raise Fails(f"no flowpipe from that start ends as claimed: {why}")


def escape(loop: Loop, lemma: Lemma, clock: Clock) -> str:
    table(lemma.evidence, "the evidence", ("duration", "scales"), ADVICE)
    domain = Domain(Dynamics(loop))
    follow(domain.dynamics, lemma, clock, lambda step: domain.is_left(step))
    return "every motion from that start leaves [domain]"


def second_statement(loop: Loop, lemma: Lemma) -> dict[str, Any]:
    """The same loop with its ranges fixed, about the other equilibrium."""
    first, evidence = loop.problem, lemma.evidence
    dropped = ("domain", "start", "angles", "require", "phases")
    problem = {k: v for k, v in first.items() if k not in dropped}
    problem |= {"equilibrium": evidence["equilibrium"], "lyapunov": evidence["lyapunov"]}
    if "gain" in first.get("controller", {}):
        problem["controller"] = {"about": first.get("equilibrium", {}), **first["controller"]}
    ranges = {k: v for k, v in first.get("parameters", {}).items() if isinstance(v, dict)}
    q = dict(zip((r.name for r in loop.ranges), parameters(loop, lemma)))
    for name, given in ranges.items():
        low, high = (f"({given[key]})" for key in ("min", "max"))
        top, bottom = q.get(normal(name), 0.0).as_integer_ratio()
        value = f"({low} + {high} + ({high} - {low})*({top})/{bottom})/2"
        problem["parameters"] = {**problem["parameters"], name: value}
    about = problem.get("controller", {}).get("about", {})
    points = (Statement(p).point(about, "the gain's point") for p in (first, problem))
    if not all(is_zero(a - b) for a, b in zip(*points)):
        raise NotCovered("the gain's point depends on the nominal value of a range")
    return problem


def other_equilibrium(loop: Loop, lemma: Lemma, clock: Clock, confirm: Callable) -> str:
    """`confirm` is the checker's own, for the lemmas about the other equilibrium."""
    table(lemma.evidence, "the evidence", ("duration", "scales", *SECOND), ADVICE)
    target = other_level(loop, lemma, clock, confirm)
    follow(Dynamics(loop), lemma, clock, lambda step: target.holds(step.end))
    return "the motion from that start converges to another equilibrium"


def other_level(loop: Loop, lemma: Lemma, clock: Clock, confirm: Callable) -> Target:
    """The level of the second statement, once it is confirmed."""
    evidence = lemma.evidence
    other = Loop(second_statement(loop, lemma), evidence["equilibrium_radius"])
    lemmas = read_lemmas(evidence["lemmas"])
    if lemmas[-1].rule not in LEVEL_RULES or level_claim(lemmas[-1])[1] or other.quadratic is None:
        raise Fails("the last lemma is not a level of a quadratic V with no inner level")
    level, turn = level_claim(lemmas[-1])[0], 2 * arb.pi()
    there, here = (a.centre + a.rest_input * a.lag for a in (other, loop))
    origin = [(a - b).ball() for a, b in zip(there, here)]
    if all(
        (a / turn).contains_integer() if i in loop.angles else a.contains(0)
        for i, a in enumerate(origin[: loop.n])
    ):
        raise Fails("the other equilibrium may be x* itself")
    for i in loop.seams:
        extent = (level * other.quadratic.inv()[i, i]).sqrt()
        noise = Program([loop.noise[i]], loop.q)([UNIT] * len(loop.q))[0]
        if not abs(origin[i] + noise) + extent < arb.pi():
            raise Fails("the other level reaches beyond half a turn, where the law differs")
    finding = confirm(other, lemmas, clock)[-1]
    for kind in (Fails, NotCovered, OutOfTime):
        if finding.status == kind.status:
            raise kind(f"about the other equilibrium: {finding.why}")
    return Target(other, level, level, loop.angles, origin)
