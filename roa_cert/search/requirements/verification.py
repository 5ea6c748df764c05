"""Gives each requirement its verdict: refutes what fails in simulation, and proves the rest."""

import math

import numpy as np

from roa_cert.answers.requirements import RequirementsResult
from roa_cert.answers.violations import violation_fields
from roa_cert.core.errors import printable
from roa_cert.core.rules.reach.paving import pieces
from roa_cert.core.rules.requirements.met import RequirementsMet
from roa_cert.numerics.budget import Budget
from roa_cert.numerics.observer import Findings
from roa_cert.numerics.simulation import ARRIVED
from roa_cert.search.advice import Advice
from roa_cert.search.outcome import converges
from roa_cert.search.requirements.falsification import Falsification
from roa_cert.search.requirements.solver import RequirementSolver

_SAMPLES, _PROBES = 200, 48
_TINY_BOXES, _TINY = 8, 2.0**-10  # of the size of a cell
# Flowpipes first aim at these multiples of the worst slack and time in simulation.
_SLACK_AIM, _TIME_AIM = 0.5, 1.2
# The shares of the time for both aims, for the times alone, and for the requirements themselves.
_SHARES = 0.08, 0.6, 0.6
_MOST_ROUNDS = 8, 40
_EDGE = 1000  # so many open cells are an edge that misses the aim, and small enough to come near it


class RequirementsVerification(Falsification):
    verb = "verify"
    _partial: RequirementsMet | None = None  # of all the requirements

    def search(self) -> None:
        if self.endless():
            self.find_level()
        pilots = self.survey()
        self.choose_ending(self._aims(pilots, [*self.goals], 0.8, math.inf))
        points = self.samples(_SAMPLES, with_corners=True)
        self.falsify_in_the_long_run(points)
        if self.goals:
            findings = self.falsify(points)
        if self.goals and self.budget.left:
            self._prove(findings)

    def _prove(self, findings: Findings) -> None:
        """Aim at good slacks and times first, then at any, and last at fewer requirements."""
        both, times = (self._aims(findings, [*self.goals], s, _TIME_AIM) for s in (_SLACK_AIM, 0))
        paver = self.start_paving(self._within(both), findings)
        if both != times:
            self._pave_for(both, self.budget.share(_SHARES[0]), _MOST_ROUNDS[0])
        if len(self.goals) > 1 and not paver.share:
            self._drop_the_hopeless(self._within(times))
        if self._within(times) != self.goals:
            self._pave_for(times, self.budget.share(_SHARES[1]), _MOST_ROUNDS[1])
        self._pave_for({}, self.budget.share(_SHARES[2] if len(self.goals) > 1 else 1), math.inf)
        if paver.share > 0.5:  # it is nearly there
            self._pave_for({}, self.budget.share(_SHARES[2]), math.inf)
        if len(self.goals) == len(self.spec.requirements):
            self._partial = self.lemma()
        while len(paver.open) and self.budget.left and len(self.goals) > 1:
            self._drop_the_hardest()
            self._pave_for({}, self.budget.share(0.5 if len(self.goals) > 1 else 1), math.inf)

    def _within(self, aims: dict[int, float]) -> dict[int, float]:
        return {k: aims.get(k, bound) for k, bound in self.goals.items()}

    def _aims(
        self, findings: Findings, indices: list[int], of_slack: float, of_time: float
    ) -> dict[int, float]:
        is_good, first, aims = findings.fates.kind == ARRIVED, self.window.mid[len(self.spec.z)], {}
        for row, k in enumerate(indices if is_good.any() else ()):
            each = self.spec.requirements[k]
            if each.kind == "always" and 0 < (slack := findings.slack[row, is_good].min()) < 1e20:
                aims[k] = float(min(of_slack * slack, self._lasting_slacks.get(k, math.inf)))
            elif each.kind in ("reaches", "settles") and of_time < math.inf and not self.is_late(k):
                worst = findings.time[row, is_good].max()
                aim = worst + (of_time - 1) * max(abs(worst - first), 0.01 * self.advice.step)
                aims[k] = min(float(aim), each.deadline)
        return aims

    def _aim_at(self, goals: dict[int, float]) -> None:
        """What is proved holds for weaker goals too, and the open cells get a new chance."""
        assert self.paver is not None
        solver = self.paver.workers.solver
        if not isinstance(solver, RequirementSolver) or goals != solver.goals:
            self.paver.workers.solver, self.paver.obstacle = self.solver(goals), ""
            self.paver.open.is_tried[:], self.paver.open.chance[:] = False, 1.0

    def _pave_for(self, aims: dict[int, float], budget: Budget, rounds: float) -> None:
        """A round that has begun is finished, as its work would else be lost."""
        assert self.paver is not None
        suspicions = 0
        while self.goals and len(self.paver.open) and budget.left and (rounds := rounds - 1) >= 0:
            self._aim_at(self._within(aims))
            goes_on = self.pave(self.budget.at_most(1.5 * budget.left + 0.25 * self.budget.left))
            points, fates = self.paver.last_seen
            if fates.has_failed.any() and (suspicions := suspicions + 1).bit_count() == 1:
                self.falsify(points[fates.has_failed][:_SAMPLES])
            elif not goes_on or aims and self.paver.share > 0.9 and len(self.paver.open) > _EDGE:
                return

    def _arrivals(self, goals: dict[int, float], count: int, size: float, budget: Budget) -> int:
        """Count how many of some open cells, shrunk to this share of their size, meet the goals."""
        assert self.paver is not None
        if not (budget.left and len(cells := self.paver.open)):
            return count
        workers, solver = self.paver.workers, self.paver.workers.solver
        self._aim_at(goals)
        centre, half, _ = pieces(cells.centre, cells.half, cells.depths)
        rows = np.linspace(0, len(centre) - 1, count).astype(int)
        boxes = self.window.boxes(centre[rows], size * half[rows])
        limit = np.full(count, 4 * self.paver.patience)
        has_arrived = workers.enclose(*boxes, limit, None, budget).has_arrived
        workers.solver = solver
        return int(has_arrived.sum()) if budget.left else count

    def _drop_the_hopeless(self, aims: dict[int, float]) -> None:
        """Give up what is proved from no tiny box, so that it does not hold the others up."""
        budget = self.budget.share(0.3)
        if self._arrivals(aims, _TINY_BOXES, _TINY, budget):
            return
        hopeless = [
            k
            for k, bound in self.goals.items()
            if not self._arrivals({k: bound}, _TINY_BOXES, _TINY, budget)
        ]
        for k in hopeless if len(hopeless) < len(self.goals) else ():
            self.give_up(k, "not even the flowpipe from a tiny box meets it; it may have no slack")

    def _drop_the_hardest(self) -> None:
        """Give up the requirement without which most of some open cells are proved."""
        budget, scores = self.budget.share(0.3), {}
        for k in self.goals:
            others = {j: bound for j, bound in self.goals.items() if j != k}
            arrivals = self._arrivals(others, _PROBES, 1.0, budget)
            scores[k] = arrivals * bool(budget.left), self.spec.requirements[k].is_endless, k
        self.give_up(max(scores, key=scores.__getitem__), "")
        self._aim_at(dict(self.goals))

    def _claim(self) -> RequirementsMet | None:
        """Some of [start] is worth a claim only for all of the requirements, with none refuted."""
        if not (met := self.lemma()) or self.refuted & {*met.claimed, None}:
            return None
        if met.covers_start(self.problem.statement):
            return met
        if self.refuted:
            return None
        return met if len(met.claimed) == len(self.spec.requirements) else self._partial

    def outcome(self) -> RequirementsResult:
        met, refuted, limited_by = self._claim(), self.refuted, None
        is_whole = bool(met and met.covers_start(self.problem.statement))
        decided = refuted | {*(met.claimed if met and is_whole else ())}
        left = [k for k in range(len(self.spec.requirements)) if k not in decided]
        clauses = self._failures([] if None in refuted else left)
        if self.paver and not len(self.paver.open) and not is_whole and not refuted:
            clauses.append("some of [start] is not proved to lie in [domain]")
        elif any(not self.reasons.get(k) for k in left):
            why, limited_by = self.short_of()
            clauses += why or ["its share of the time ran out", Advice.MORE_TIME]
        if not (left or refuted):
            text = "meets every requirement" if self.spec.is_required else converges(self.level)
            text = "every start" + " on the constraints" * bool(self.spec.constraints) + f" {text}"
            clauses = [text + ", staying in [domain]" * ("domain" in self.problem.spec)]
        status = "refuted" if refuted else "inconclusive" if left else "certified"
        changes = {"limited_by": limited_by} | violation_fields(self.problem, self.violations)
        return self.result(met, *clauses, status=status, **changes)

    def _failures(self, unproved: list[int]) -> list[str]:
        """Return a clause for each refutation, and for each reason why others are not proved."""
        names, clauses = [f'"{printable(each.name)}"' for each in self.spec.requirements], []
        for each in self.violations:
            if each.requirement is None:
                clauses.append("the motion from the witness is proved to leave [domain]")
            else:
                clauses.append(f"the requirement {names[each.requirement]} is refuted")
        for reason in dict.fromkeys(self.reasons.get(k, "") for k in unproved):
            own = [names[k] for k in unproved if self.reasons.get(k, "") == reason]
            verb = "is" if len(own) == 1 else "are"
            clauses.append(f"{' and '.join(own)} {verb} not proved" + f": {reason}" * bool(reason))
        return clauses
