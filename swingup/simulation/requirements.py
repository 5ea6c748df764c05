"""States what a simulated run suggests as the requirements of a problem, and proves them."""

from dataclasses import replace
from decimal import ROUND_CEILING, Context
from typing import Any

import numpy as np

import roa_cert as rc
from roa_cert.numerics.budget import Budget
from roa_cert.numerics.observer import Findings
from roa_cert.reading.numbers import exact_text
from roa_cert.search.flowpipes.arrival import OUT_OF_TIME
from roa_cert.search.flowpipes.paver import Paver
from roa_cert.search.requirements.verification import RequirementsVerification
from swingup.controller.design import Controller
from swingup.controller.starts import StartProof, prove_starts
from swingup.plant.cart_pole import Array
from swingup.proof.phases import in_box, switched_problem
from swingup.simulation.run import Run

_DELAY = 0.2  # times sqrt(l/g), by which the proved switch may come after the simulated one
_MARGIN, _LEAST = 1.25, 1e-3  # a limit is this multiple of the peak, plus this much


def _rounded_up(value: float, digits: int) -> float:
    return float(Context(digits, ROUND_CEILING).create_decimal(value))


def _limits(run: Run) -> tuple[float, float, float]:
    """Return a time just after the switch, and limits on |x| and |F| until then."""
    switch = float(run.times[run.switch_index])
    time = _rounded_up(switch + _DELAY * run.controller.plant.time_scale, 4)
    rows = slice(int(np.searchsorted(run.times, time)) + 1)
    travel, force = (
        _rounded_up(_MARGIN * np.abs(values[rows]).max() + _LEAST, 2)
        for values in (run.states[:, 0], run.forces)
    )
    return time, travel, force


def problem_for(
    controller: Controller, starts: Array, limits: tuple[float, float, float] | None = None
) -> rc.Problem:
    """The starts reach the box, converge and stay on any track, within any `_limits`."""
    if not (box := controller.handoff.switch.box):
        name = controller.handoff.name
        raise rc.ProblemError(f"only the box handoff has a problem file, and this one is {name}")
    require: list[dict[str, Any]] = [{"name": "switch", "reaches": in_box(box)}]
    if limits:
        require[0]["by"] = time = limits[0]
        require += [
            {"name": name, "always": f"abs({quantity}) <= {limit!r}", "during": [0, time]}
            for name, quantity, limit in zip(("travel", "force"), ("x", "F"), limits[1:])
        ]
    if end := controller.track_limit:
        require.append({"name": "track", "always": f"abs(x) <= {exact_text(end)}"})
    require.append({"converges": True})
    return switched_problem(controller.result.problem, controller.pump, box, starts, require)


def _start_of(run: Run) -> Array:
    return run.states[0].repeat(2).reshape(4, 2)


def problem_of(run: Run) -> rc.Problem:
    """The problem for the run's own start."""
    if run.phases[0] == "nudge":
        raise rc.ProblemError("a problem file does not cover a nudge")
    limits = None if run.switch_index is None else _limits(run)
    return problem_for(run.controller, _start_of(run), limits)


def prove_run(run: Run, time_limit: float) -> StartProof:
    """Prove that the start of a run which switched does so, by when, and that it converges.

    `prove_starts` covers the other handoffs, and gives the switch alone where the rest fails.
    """
    controller, start, budget = run.controller, _start_of(run), Budget(time_limit)
    if run.phases[0] == "nudge":
        return StartProof(start, None, "the proof does not cover a nudge")
    # With a period, a visit to the box between two samples is no switch.
    if controller.handoff.switch.box and run.switch_index and not controller.period:
        result = _verified(problem_of(run), controller.result, time_limit)
        if result.status == "certified":
            return StartProof(start, result, "", 1.0, *_bounds(run, result.requirements))
        if result.interrupted:
            return StartProof(start, None, "the proof was interrupted")
    if not (seconds := budget.left):
        return StartProof(start, None, OUT_OF_TIME)
    return prove_starts(controller, start, seconds)


class _SwingVerification(RequirementsVerification):
    """A pole is known to swing, so the trials that would find these settings are left out."""

    def start_paving(self, goals: dict[int, float], findings: Findings) -> Paver:
        paver = super().start_paving(goals, findings)
        *_, paver.workers.solver = paver.workers.solver.rescalings()
        paver.resolutions = paver.resolutions[1:]
        return paver

    def pave(self, budget: Budget) -> bool:
        """One start takes one round, so that may use all of the time."""
        return super().pave(self.budget)


def _verified(problem: rc.Problem, level: rc.Result, time_limit: float) -> Any:
    """Run `verify` with the level that is proved already, and keep its upper bound for `save`."""
    search = _SwingVerification(problem, None, None)
    if problem.system == level.problem.system:
        search.adopt(replace(level, problem=problem))
    result = search(time_limit, None)
    if result.evidence is not level.evidence:
        return result
    return replace(result, upper_bound=level.upper_bound, failing_point=level.failing_point)


def _bounds(run: Run, rows: list[dict[str, Any]]) -> tuple[float, float, float]:
    """A limit is a decimal, so the next double above it is a bound; and so for the difference."""
    limits, slacks = np.nextafter(_limits(run)[1:], np.inf), [row["slack"] for row in rows[1:3]]
    travel, force = np.nextafter(limits - slacks, np.inf).tolist()
    return rows[0]["time"], travel, min(force, run.controller.force_limit or np.inf)
