"""Gives each requirement its verdict: refutes what fails in simulation, and proves the rest."""

import math
from typing import Any

import numpy as np

from roa_cert.answers.requirements import RequirementsResult, violation_fields
from roa_cert.core.arrays import Array
from roa_cert.core.errors import printable
from roa_cert.core.rules.reach.paving import pieces
from roa_cert.core.rules.requirements.met import RequirementsMet
from roa_cert.core.rules.requirements.violation import Violation
from roa_cert.numerics.budget import Budget
from roa_cert.numerics.phase_simulation import Findings
from roa_cert.numerics.simulation import ARRIVED, AT_REST, LOST
from roa_cert.search.outcome import converges
from roa_cert.search.requirements.run import RequirementsRun
from roa_cert.search.requirements.solver import RequirementSolver
from roa_cert.search.requirements.violations import entries_of, refute

_SAMPLES, _PROBES = 200, 48
# Flowpipes first aim at these multiples of the worst slack and time in simulation.
_SLACK_AIM, _TIME_AIM = 0.5, 1.2
# The shares of the time for both aims, for the times alone, and for the requirements themselves.
_SHARES = 0.08, 0.6, 0.6
_MOST_ROUNDS = 8, 40, math.inf
_REFUTATION = 0.25


class RequirementsVerification(RequirementsRun):
    verb = "verify"
    _violations: tuple[Violation, ...] = ()
    _partial: RequirementsMet | None = None  # of all the requirements

    def search(self) -> None:
        if self.endless():
            self.find_level()
        pilots = self.survey()
        self.choose_ending(self._aims(pilots, [*self.goals], 0.8, math.inf))
        findings = self._falsify(self.samples(_SAMPLES, with_corners=True))
        if not (self.goals and self.budget.left):
            return
        aims = [self._aims(findings, self._followed, slack, _TIME_AIM) for slack in (_SLACK_AIM, 0)]
        paver = self.start_paving(self._within(aims[0]), findings)
        for aim, share, rounds in zip([*aims, {}], _SHARES, _MOST_ROUNDS):
            if aim and self._within(aim) == self._within({}) or aim is aims[0] and aim == aims[1]:
                continue
            is_last = not aim and len(self.goals) == 1
            self._pave_for(aim, self.budget if is_last else self.budget.share(share), rounds)
        if self.goals and paver.share > 0.5:  # it is nearly there
            self._pave_for({}, self.budget.share(0.6), math.inf)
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
                aims[k] = float(of_slack * slack)
            elif each.kind in ("reaches", "settles") and of_time < math.inf:
                worst = findings.time[row, is_good].max()
                aim = worst + (of_time - 1) * max(abs(worst - first), 0.01 * self.advice.step)
                aims[k] = min(float(aim), each.deadline)
        return aims

    def _falsify(self, points: Array) -> Findings:
        """Refute, or give up, each requirement that fails from one of these starts."""
        refuted = {each.requirement for each in self._violations}
        self._followed = [k for k in range(len(self.spec.requirements)) if k not in refuted]
        while True:
            findings = self.simulate(points, indices=self._followed)
            fails = np.asarray((findings.fails_at < np.inf).any(axis=1))
            kinds = [self.spec.requirements[k].kind for k in self._followed]
            fails[:-1] |= (
                np.equal(kinds, "converges") & (findings.fates.kind == AT_REST).any()
                if kinds
                else False
            )
            for row in np.flatnonzero(fails).tolist():
                self._refute([*self._followed, None][row], row, points, findings)
            self._followed = [k for k, has_failed in zip(self._followed, fails) if not has_failed]
            if fails[-1] or not (fails.any() and self._followed and self.budget.left):
                break
        if not fails.any() and len(rows := np.flatnonzero(findings.fates.has_failed)):
            how = "runs away" if findings.fates.kind[rows[0]] == LOST else "comes to rest elsewhere"
            is_met = findings.time[:, rows[0]] < np.inf
            for row, k in enumerate(self._followed):
                each, end = self.spec.requirements[k], findings.fates.end[rows[0], len(self.spec.z)]
                if (
                    each.is_endless
                    or not is_met[row]
                    or (each.kind == "always" and each.deadline > end)
                ):
                    self.give_up(
                        k, f"in simulation the motion from {self._place(points[rows[0]])} {how}"
                    )
            if self.goals and len(self.goals) < len(self._followed):
                self._followed = [*self.goals]
                return self.simulate(points)
        if self.goals and self._followed != [*self.goals]:
            self._followed = [*self.goals]
            return self.simulate(points)
        return findings

    def _refute(self, index: int | None, row: int, points: Array, findings: Findings) -> None:
        budget = self.budget.share(_REFUTATION)
        found = refute(self.problem, index, row, points, findings, self.advice, budget)
        self._violations += (found,) if found else ()
        is_failing = findings.fails_at[row] < np.inf
        k = np.argmax(is_failing if is_failing.any() else findings.fates.kind == AT_REST)
        if index is None:
            how = "in simulation " * (found is None) + f"the motion from {self._place(points[k])}"
            for each in [*self.goals]:
                self.give_up(
                    each,
                    f"{how} leaves [domain]",
                )
        else:
            self.give_up(
                index,
                f"it fails in simulation from {self._place(points[k])}, but that is not proved",
            )

    def _place(self, point: Array) -> str:
        names, values = [*self.problem.states, "t"], entries_of(self.spec, point)
        q = point[len(self.spec.loop.states) :][: len(self.spec.loop.parameters)]
        pairs = dict(zip(names[: len(names) - (values[-1] == 0)], values))
        for (name, (low, high)), place in zip(self.problem.ranges.items(), q):
            pairs[name] = ((1 - place) * low + (1 + place) * high) / 2
        return ", ".join(f"{name} = {value:.7g}" for name, value in pairs.items())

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
            goes_on = self.pave(self.budget.at_most(1.5 * budget.left + 0.05 * self.budget.left))
            points, fates = self.paver.last_seen
            if fates.has_failed.any() and (suspicions := suspicions + 1).bit_count() == 1:
                self._falsify(points[fates.has_failed][:_SAMPLES])
            elif not goes_on:
                return

    def _drop_the_hardest(self) -> None:
        """Give up the requirement without which most of some open cells are proved."""
        assert self.paver is not None
        paver, cells, scores = self.paver, self.paver.open, {}
        centre, half, _ = pieces(cells.centre, cells.half, cells.depths)
        rows = np.unique(np.linspace(0, len(centre) - 1, _PROBES).astype(int))
        boxes, limit = (
            self.window.boxes(centre[rows], half[rows]),
            np.full(len(rows), 4 * paver.patience),
        )
        budget = self.budget.share(0.3)
        for k in self.goals:
            self._aim_at({j: bound for j, bound in self.goals.items() if j != k})
            arrived: Any = (
                paver.workers.enclose(*boxes, limit, None, budget).has_arrived
                if budget.left
                else []
            )
            scores[k] = int(np.sum(arrived)), self.spec.requirements[k].is_endless, k
        self.give_up(max(scores, key=scores.__getitem__), "")
        self._aim_at(dict(self.goals))

    def outcome(self) -> RequirementsResult:
        statement, requirements = self.problem.statement, self.spec.requirements
        met = self.lemma()
        refuted = {each.requirement for each in self._violations}
        if met and (refuted & {*met.claimed, None} or not met.covers_start(statement)):
            is_all = len(met.claimed) == len(requirements)
            met = None if refuted else met if is_all else self._partial
        is_whole = bool(met and met.covers_start(statement))
        proved = [*met.claimed] if met and is_whole else []
        left = [k for k in range(len(requirements)) if k not in proved and k not in refuted]
        names = [printable(each.name) for each in requirements]
        clauses = [
            "the motion from the witness is proved to leave [domain]"
            if k is None
            else f"{names[k]} is refuted"
            for k in (each.requirement for each in self._violations)
        ]
        for reason in dict.fromkeys(self.reasons.get(k, "") for k in left if None not in refuted):
            own = [names[k] for k in left if self.reasons.get(k, "") == reason]
            verb = "is" if len(own) == 1 else "are"
            clauses.append(f"{' and '.join(own)} {verb} not proved" + f": {reason}" * bool(reason))
        limited_by = None
        if self.paver and not len(self.paver.open) and not is_whole and not refuted:
            clauses.append("some of [start] is not proved to lie in [domain]")
        elif any(not self.reasons.get(k) for k in left):
            why, limited_by = self.short_of()
            clauses += why
        if not (left or refuted):
            text = "meets every requirement" if self.spec.is_required else converges(self.level)
            text = "every start" + " on the constraints" * bool(self.spec.constraints) + f" {text}"
            clauses = [text + ", staying in [domain]" * ("domain" in self.problem.spec)]
        status = "refuted" if refuted else "inconclusive" if left else "certified"
        changes = {"limited_by": limited_by} | violation_fields(self.problem, self._violations)
        return self.result(met, *clauses, status=status, **changes)
