"""Finds out what limits a level, or why there is none, as clauses of the outcome."""

import math

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.model.scope import DISTURBANCE, NOISE, PARAMETER
from roa_cert.numerics.evaluate import evaluator, floats
from roa_cert.numerics.linear import growth
from roa_cert.reading.problem import Problem
from roa_cert.search.advice import Advice, Clauses
from roa_cert.search.level.bracket import Bracket
from roa_cert.search.level.perturbed.ultimate_bounds import RaySample

_MOVERS = {DISTURBANCE: "the disturbances", NOISE: "the noise", PARAMETER: "the ranges"}


def why_not_ideal(problem: Problem) -> str:
    system = problem.system
    if system.is_sampled or system.has_signs:
        return "a period" if system.is_sampled else "a sign"
    return f"an equilibrium that is moved by {_movers(problem)}"


def _movers(problem: Problem) -> str:
    kinds = {r.kind for r in problem.system.ranges}
    names = [text for kind, text in _MOVERS.items() if kind in kinds]
    return " and ".join(names + ["the sign"] * problem.system.has_signs)


def at_the_witness(problem: Problem, bracket: Bracket) -> tuple[str, Clauses]:
    """Say what fails at the witness, and what may get beyond it."""
    assert bracket.witness is not None
    if bracket.failure == "decrease":
        is_flat = bracket.system.is_semidefinite
        what = "V rises, or the motion rests," if is_flat else "V stops decreasing"
        return f"{what} at the witness", (Advice.LARGER_V,)
    if bracket.failure == "singularity":
        if _is_at_a_switch(bracket):
            found = "the region meets the surface on which a sign in V switches, at the witness"
            return found, ("to go beyond it, smooth it, as in tanh(100*v)",)
        found = "the dynamics have a pole, or leave a function's domain, at the witness"
        return found, (Advice.LARGER_V,)
    offset = np.abs(bracket.witness.state[: len(problem.states)] - problem.equilibrium)
    i = max(problem.statement.seams, key=lambda i: offset[i], default=None)
    if i is not None and (offset[i] >= math.pi or "domain" not in problem.spec):
        return (
            f"the angle {problem.states[i]} reaches half a turn at the witness, where the law jumps"
        ), ("leave it out of angles if the controller does not wrap it",)
    found = "the region meets the edge of [domain] at the witness"
    return found, (Advice.WIDER_DOMAIN, Advice.LARGER_V)


def _is_at_a_switch(bracket: Bracket) -> bool:
    """Tell whether the guard that has lost most of its value at the witness is a sign's."""
    system, witness = bracket.system, bracket.witness
    if not any(guard.kind == "switch" for guard in system.guards):
        return False
    assert witness is not None
    z = np.array(witness.state) - floats([system.centre])[0]
    points = np.array([[*z, *witness.q], [*0 * z, *witness.q]])
    there, at_rest = evaluator(system, [guard.value for guard in system.guards])(points)
    return system.guards[np.nan_to_num(there / at_rest, nan=np.inf).argmin()].kind == "switch"


def edge_touched(bracket: Bracket) -> str | None:
    """Tell whether it is a state constraint or a guard that is about 0 at the search's ceiling."""
    system, point = bracket.system, bracket.suspect
    guards = [guard.value for guard in system.guards]
    for failure, roots in (("domain", system.state_constraints), ("singularity", guards)):
        if point is not None and roots:
            at_rest = np.concatenate([0 * point[: system.n], point[system.n :]])
            there, inside = np.abs(evaluator(system, roots)(np.array([point, at_rest])))
            if np.any(there < 1e-6 * inside):
                return failure
    return None


def within_a_period(problem: Problem, point: Array, sample: RaySample) -> tuple[str | None, str]:
    """Name what a sampled loop's proof stopped at, if that was at this row (z, q)."""
    in_floats = sample.in_floats
    point = point * np.where(np.arange(len(point)) < in_floats.n, 1.01, 1)
    failing = np.flatnonzero(in_floats.values(point)[1] > 0)
    if not len(failing):
        return None, "this level holds, and above it the enclosure of a period is too wide"
    if not failing[-1]:
        return "decrease", "V seems to stop decreasing just above the proved level"
    above = "just above the proved level,"
    if failing[-1] < in_floats.first_state_constraint:
        return "singularity", f"{above} a motion seems to meet a pole between two samples"
    if "domain" not in problem.spec:
        return "domain", f"{above} an angle seems to reach half a turn"
    return "domain", f"{above} a motion seems to leave [domain] between two samples"


def why_no_level(
    problem: Problem, bracket: Bracket, sample: RaySample
) -> tuple[str | None, Clauses]:
    system = bracket.system
    rate = growth(np.linalg.eigvals(sample.in_floats.slopes), system.has_steps).max()
    if rate > 1e-6 and not system.has_signs:
        if system.is_sampled:
            what = "the period" + " or the delay" * bool(system.loop.memory)
            return "decrease", (
                f"the sampled loop is unstable, as its linearisation grows {1 + rate:.3g} times in "
                "each period",
                f"shorten {what}, or change the controller",
            )
        return "decrease", ("the equilibrium of the nominal loop is unstable",)
    if system.inner or bracket.ceiling < math.inf:
        return None, ("V seems to decrease between two levels, but no inner level could be proved",)
    where, end = "on every level", sample.blocked_at
    where += f" up to {end:.3g}, where the region ends" * (end < math.inf)
    if system.rests:
        return "decrease", (f"this V rises somewhere {where}", Advice.OTHER_V)
    return "decrease", (
        f"under {_movers(problem)}, V rises somewhere {where}, so there is no inner level",
        *["lower those bounds"] * any(r.kind in _MOVERS for r in problem.system.ranges),
        Advice.OTHER_V,
    )
