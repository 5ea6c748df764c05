"""Looks for starts that fail in simulation, and refutes or gives up what they fail."""

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.expressions.exact import approximate
from roa_cert.core.rules.requirements.violation import Violation
from roa_cert.numerics.observer import Findings
from roa_cert.numerics.phase_simulation import PhaseSimulator, start_states
from roa_cert.numerics.simulation import AT_REST, LOST
from roa_cert.search.requirements.run import RequirementsRun
from roa_cert.search.requirements.violations import refute

_REFUTATION, _LONG_RUN = 0.25, 0.1  # shares of the time that is left
_LONG_RUN_STEPS = 1000


class Falsification(RequirementsRun):
    """The part of `verify` that leaves only the goals that no sampled start fails."""

    violations: tuple[Violation, ...] = ()

    @property
    def refuted(self) -> set[int | None]:
        """None stands for [domain]."""
        return {each.requirement for each in self.violations}

    def falsify(self, points: Array) -> Findings:
        """Return the findings for the goals, if any are left."""
        while True:
            findings = self.simulate(points, indices=(indices := [*self.goals]))
            if not self._refute_failures(indices, points, findings):
                self._give_up_unfinished(points, findings)
            if [*self.goals] == indices or not self.goals:
                return findings

    def falsify_in_the_long_run(self, points: Array) -> None:
        """Follow what has no ending to be proved with, as it may fail beyond the level too."""
        indices = [k for k in self.reasons if self.spec.requirements[k].kind != "converges"]
        budget = self.budget.share(_LONG_RUN)
        while indices and budget.left:
            scales, step = self.advice.scales, self.advice.step
            simulator = PhaseSimulator(self.spec, indices, None, scales, step)
            findings = simulator.follow(points, _LONG_RUN_STEPS, lambda: budget.left > 0)
            failed = self._refute_failures(indices, points, findings)
            if not failed or None in failed:
                return
            indices = [k for k in indices if k not in failed]

    def _refute_failures(
        self, indices: list[int], points: Array, findings: Findings
    ) -> list[int | None]:
        """Try to refute each of these requirements, and [domain], that fails. Return those."""
        failed = []
        for row, k in enumerate([*indices, None]):
            fails = findings.fails_at[row] < np.inf
            if k is not None and self.spec.requirements[k].kind == "converges":
                fails = findings.fates.kind == AT_REST
            if not fails.any():
                continue
            failed.append(k)
            budget, place = self.budget.share(_REFUTATION), self._place(points[fails.argmax()])
            found = refute(self.problem, k, row, points, findings, self.advice, budget)
            self.violations += (found,) if found else ()
            if k is not None:
                self.goals.pop(k, None)
                self.reasons[k] = f"it fails in simulation from {place}, but that is not proved"
                continue
            for goal in [*self.goals]:
                self.give_up(goal, f"in simulation the motion from {place} leaves [domain]")
        return failed

    def _give_up_unfinished(self, points: Array, findings: Findings) -> None:
        """Give up what a motion has not met when it runs away or comes to rest."""
        fates = findings.fates
        if not fates.has_failed.any():
            return
        column = fates.has_failed.argmax()
        end, is_lost = fates.end[column, len(self.spec.z)], fates.kind[column] == LOST
        unmet, endless = [], [*self.endless()]
        for row, k in enumerate(self.goals):
            each = self.spec.requirements[k]
            is_cut_short = each.kind == "always" and end < each.deadline < np.inf
            if is_cut_short or findings.time[row, column] == np.inf:
                unmet.append(k)
        # A motion may rest in the ending, while it waits for a `reaches` that never comes.
        how = "runs away" if is_lost else "comes to rest elsewhere"
        for k in unmet + endless if is_lost else unmet or endless:
            self.give_up(k, f"in simulation the motion from {self._place(points[column])} {how}")

    def _place(self, point: Array) -> str:
        """Name the start of a row (y, clocks, q)."""
        spec, count = self.spec, len(self.problem.plant_states)
        x = start_states(spec, point[None])[0] + [*map(approximate, spec.origin)]
        x, t = np.where(np.abs(x) > 1e-14 * self.advice.scales[: len(x)], x, 0), point[len(x)]
        pairs = dict(zip(self.problem.states[:count], x)) | ({"t": t} if abs(t) > 1e-14 else {})
        for (name, (low, high)), q in zip(
            self.problem.ranges.items(), point[len(spec.loop.states) :]
        ):
            pairs[name] = ((1 - q) * low + (1 + q) * high) / 2
        return ", ".join(f"{name} = {value:.12g}" for name, value in pairs.items())
