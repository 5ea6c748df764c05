"""Simulates a few motions through the phases, and evaluates typed expressions along them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.model.requirements import MAX_REQUIREMENTS
from roa_cert.core.model.specification import Specification
from roa_cert.core.rules.reach.flowpipes import StepAdvice
from roa_cert.numerics.budget import Budget
from roa_cert.numerics.evaluate import Evaluator
from roa_cert.numerics.observer import Findings
from roa_cert.numerics.phase_simulation import PhaseSimulator, slack_of

_SECONDS, _SURVEY_STEPS, _MOST_STEPS = 15.0, 1500, 40_000
_POINTS = 400  # the least on a curve
_AT_REST = 0.02  # of a state's range
_UNDEFINED = -1e20  # a slack below this says that a guard fails


@dataclass(frozen=True)
class Motion:
    """`rows` has the loop's variables, parameters and signals at each of the times `t`."""

    t: Array
    stages: Array
    rows: Array


class Motions:
    """A start is a row (y, clocks, q, signals), and each signal is held at its value."""

    def __init__(self, spec: Specification, tables: dict[str, Any], advice: StepAdvice) -> None:
        self._spec, self._tables, self._advice = spec, tables, advice

    def survey(self, starts: Array, until: float) -> tuple[Findings, list[Motion]]:
        """Follow the motions until each has met the requirements, has failed, or is at rest."""
        return self._follow(starts, range(len(self._spec.requirements)), until, False)

    def until(self, starts: Array, end: float) -> list[Motion]:
        return self._follow(starts, (), end, True)[1] if len(starts) else []

    def _follow(
        self, starts: Array, indices: Sequence[int], until: float, is_drawn: bool
    ) -> tuple[Findings, list[Motion]]:
        spec, advice, budget = self._spec, self._advice, Budget(_SECONDS)
        simulator = PhaseSimulator(spec, indices, None, advice.scales, advice.step)
        n, seen = len(spec.z), list[Array]()
        if is_drawn:
            simulator.times = np.linspace(starts[:, n].min(), until, _POINTS)

        def goes_on() -> bool:
            is_early = not seen or seen[-1][:, 2 + n].min() < until
            return budget.left > 0 and (is_early or (not is_drawn and len(seen) < _SURVEY_STEPS))

        findings = simulator.follow(
            starts,
            _MOST_STEPS,
            goes_on,
            lambda rows, stages, x: seen.append(np.column_stack([rows, stages, x.T])),
            grace=math.inf if is_drawn else 0,
            until=until,
        )
        table, motions = np.vstack(seen), []
        table = table[np.isfinite(table).all(axis=1)]
        for k, start in enumerate(starts):
            own, signals = table[table[:, 0] == k], start[len(start) - len(spec.loop.signals) :]
            rows = np.hstack([own[:, 2:], np.tile(signals, (len(own), 1))])
            motions.append(Motion(rows[:, n], own[:, 1].astype(int), rows))
        return findings, motions

    def time_of_rest(self, motions: list[Motion]) -> float:
        """Return the last time at which some state is visibly away from where it ends."""
        paths = [(m.t, m.rows[:, : len(self._spec.z)]) for m in motions if len(m.t)]
        if not paths:
            return -math.inf
        room = _AT_REST * np.ptp(np.vstack([z for _, z in paths]), axis=0)
        moving = (t[(np.abs(z - z[-1]) > room).any(axis=1)] for t, z in paths)
        return max(float(t.max(initial=-np.inf)) for t in moving)

    def values(self, texts: Sequence[str], motions: list[Motion]) -> dict[str, list[Array]]:
        """Each text is the slack of `text >= 0`, so it means just what it does in a requirement."""
        loop, found, texts = self._spec.loop, dict[str, list[Array]](), [*dict.fromkeys(texts)]
        names = loop.variables + loop.parameters + loop.signals
        clocks, nudge = slice(len(self._spec.z), len(loop.states)), 1e-11 * (not loop.is_map)
        for k in range(0, len(texts), MAX_REQUIREMENTS):
            some = texts[k : k + MAX_REQUIREMENTS]
            asked = {"require": [{"always": f"({text}) >= 0"} for text in some]}
            stages = Specification(self._tables | asked, self._spec.origin).stages
            slacks = [Evaluator([slack_of(c) for c in s.conditions if c], names) for s in stages]
            for motion in motions:
                values, rows = np.empty((len(motion.t), len(some))), motion.rows.copy()
                # At the very end of a phase both of its sides count, so look just after it.
                rows[:, clocks] += nudge * (np.abs(rows[:, clocks]) + self._advice.step)
                for stage in np.unique(motion.stages):
                    is_own = motion.stages == stage
                    values[is_own] = slacks[stage](rows[is_own])
                values[~(np.isfinite(values) & (values > _UNDEFINED))] = np.nan
                for text, column in zip(some, values.T):
                    found.setdefault(text, []).append(column)
        return {text: found.get(text, []) for text in texts}

    def phase_ends(self, motion: Motion) -> Array:
        """Return the time at which each phase ends, or NaN if it is not seen to."""
        spec, ends = self._spec, [motion.t[0] if len(motion.t) else math.nan]
        afters = iter(dict.fromkeys(stage.after for stage in spec.stages))
        q = motion.rows[:1, len(spec.loop.variables) :][:, : len(spec.loop.parameters)]
        for phase in self._tables.get("phases", ()):
            if "until" in phase:
                later = np.flatnonzero(motion.stages >= next(afters))
                # A flow is recorded at the switch in its old stage, and a map in its new one.
                last = [max(k - (not spec.loop.is_map), 0) for k in later[:1]]
                ends.append(motion.t[last[0]] if last else math.nan)
            else:
                duration = spec.plant.scope.expression(phase["duration"], "duration", {})
                ends.append(ends[-1] + Evaluator([duration], spec.loop.parameters)(q).sum())
        return np.array(ends[1:])
