"""Proves as many as it can of the starts that meet all of the requirements."""

import numpy as np

from roa_cert.answers.requirements import RequirementsResult
from roa_cert.answers.start_cells import is_in_domain
from roa_cert.answers.windows import window_between
from roa_cert.core.errors import printable
from roa_cert.numerics.simulation import ARRIVED
from roa_cert.search.flowpipes.sampling import Sample
from roa_cert.search.outcome import converges
from roa_cert.search.requirements.run import RequirementsRun

_SAMPLES, _WIDENINGS, _NEARLY_ALL = 2000, 8, 2e-4


class RequirementsGrowth(RequirementsRun):
    verb = "basin"
    _simulated: tuple[float | None, float | None] = None, None  # a share, and its error

    def search(self) -> None:
        if self.endless() or not self.spec.has_start:
            self.find_level()
        if not self.spec.has_start:
            if self.level.evidence is None:
                self.reasons[0] = "no level was proved to choose a box round; add a [start]"
                return
            self._choose_window()
        self.survey()
        self.choose_ending({})
        if self.reasons:
            return
        points = self.samples(_SAMPLES, with_corners=False)
        findings = self.simulate(points)
        counts = is_in_domain(self.problem.statement, points[:, : len(self.spec.z)].T)
        self._simulated = Sample(points, findings.fates).share(counts)
        paver = self.start_paving(self.goals, findings)
        while self.pave(self.budget) and paver.chance >= _NEARLY_ALL * max(paver.share, 0.01):
            pass

    def _choose_window(self) -> None:
        """Start from the level's box, and push out each side next to which motions do well."""
        n, centre = len(self.spec.z), self.problem.equilibrium
        ends = np.nan_to_num(
            1.15 * (np.array(self.level.bounds_with_memory()) - centre), posinf=1, neginf=-1
        )
        ends[:, n - len(self.problem.memory) :] = 0
        half_turn = np.where(np.isin(range(n), self.spec.angles), np.pi, np.inf)
        for k in range(_WIDENINGS):
            ends = np.clip(ends, -half_turn, half_turn)
            self.window = window_between(*np.pad(ends, [(0, 0), (0, len(self.spec.loop.clocks))]))
            if k == 0:
                self.survey()
            points = self.samples(400, with_corners=False)
            good = points[self.simulate(points).fates.kind == ARRIVED, :n]
            u = (good - self.window.mid[:n]) / self.window.half[:n]
            is_tight = np.array([u.min(0, initial=0) < -0.88, u.max(0, initial=0) > 0.88])
            is_tight[:, n - len(self.problem.memory) :] = False
            if len(good) < 4:
                ends = ends / 3
            elif not is_tight.any() or self.budget.spent > self.budget.left:
                return
            ends = ends + is_tight * np.array([[-0.5], [0.5]]) * self.window.half[:n]

    def outcome(self) -> RequirementsResult:
        met, names = self.lemma(), [printable(each.name) for each in self.spec.requirements]
        why, limited_by = self.short_of()
        what = "meets the requirements" if self.spec.is_required else converges(self.level)
        if self.reasons:
            k = min(self.reasons)
            clauses, limited_by = [f'no start is proved for "{names[k]}": {self.reasons[k]}'], None
        elif met and met.paving.is_whole:
            clauses, limited_by = [f"all of the box that is in any [domain] {what}"], None
        elif met and not why:
            clauses = ["the rest of the box fails in simulation, but for a thin edge"]
        else:
            clauses = [
                f"every state of the proved cells {what}" if met else "no start is proved",
                *why,
            ]
        share, error = self._simulated
        return self.result(
            met,
            *clauses,
            status="certified" if met else "inconclusive",
            limited_by=limited_by,
            simulated_share=share,
            simulated_share_error=error,
        )
