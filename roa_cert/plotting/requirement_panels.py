"""Draws required quantities, inputs and states over time, with what is asked and what is proved."""

import math
from itertools import compress
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from roa_cert.core.arrays import Array
from roa_cert.core.expressions.exact import approximate
from roa_cert.numerics.observer import Findings
from roa_cert.numerics.simulation import LOST
from roa_cert.plotting.layers import draw_line, draw_span
from roa_cert.plotting.motions import Motion
from roa_cert.plotting.pictures import VERBATIM, label
from roa_cert.plotting.quantities import Limit, Quantity, quantities_of
from roa_cert.plotting.request import Request
from roa_cert.plotting.requirement_scene import RequirementsScene
from roa_cert.plotting.section import framed
from roa_cert.plotting.titles import verdict_text

_MARGIN, _AFTER = 0.08, 1.15
_MAX_QUANTITIES = 60
_FAR = 3.0  # in ranges of a quantity: the limit of an input or a state beyond this is not shown


def timed_quantities(
    scene: RequirementsScene, states: list[int], with_states: bool
) -> list[Quantity]:
    """Return those of the requirements, then the inputs, then any states."""
    spec, tables = scene.spec, scene.problem.statement.tables
    found = [
        quantity
        for k, each in enumerate(spec.requirements)
        if each.kind != "converges"
        for quantity in quantities_of(each.text, k, spec.plant.scope, tables.get("definitions", {}))
    ][:_MAX_QUANTITIES]
    limits = tables.get("controller", {}).get("limits", {})
    others = [_bounded(name, limits, "input-limit") for name in scene.problem.plant_inputs]
    others += [state_over_time(scene, i) for i in states if with_states or not (found or others)]
    shown = {each.text for each in found}
    return found + [each for each in others if each.limits or each.text not in shown]


def state_over_time(scene: RequirementsScene, i: int) -> Quantity:
    """[domain] sees an angle wrapped, so its bounds on one are left out."""
    domain = {} if i in scene.spec.angles else scene.problem.statement.tables.get("domain", {})
    return _bounded(scene.spec.plant.states[i], domain, "domain")


def _bounded(name: str, bounds: dict[str, list[str]], layer: str) -> Quantity:
    ends = [end for end in bounds.get(name, ()) if end not in ("inf", "-inf")]
    return Quantity(name, [Limit(end, layer=layer) for end in ends])


class RequirementPanels:
    """The motions are the witnesses', the user's, each requirement's worst, and some others."""

    def __init__(self, scene: RequirementsScene, request: Request, timed: list[Quantity]) -> None:
        self._scene, self._request, self._timed = scene, request, timed
        self._requirements, self._verdicts = scene.spec.requirements, scene.result.requirements
        own = np.vstack([scene.witness_starts, scene.starts_at(request.starts)])
        starts = np.vstack([own, scene.samples])
        self._begin = float(starts[:, scene.n].min())
        found, surveyed = scene.motions.survey(starts, self._last_named())
        self._last = self._last_of_interest(found, surveyed, len(own))
        chosen = self._chosen(found, len(own))
        self._fails_at = found.fails_at[:, chosen]
        self._end = self._begin + _AFTER * (self._last - self._begin)
        self._motions = scene.motions.until(starts[chosen], self._end)
        self.is_cut_short = any(m.t.max(initial=-np.inf) < self._last for m in self._motions)
        texts = [text for each in timed for text in (each.text, *(x.text for x in each.limits))]
        self._values = scene.motions.values(texts, self._motions)
        ends = [scene.motions.phase_ends(motion) for motion in surveyed + self._motions]
        self._phase_ends = [t[np.isfinite(t)] for t in np.transpose(ends) if np.isfinite(t).any()]

    def _last_named(self) -> float:
        """Return the last time that a requirement or the result names."""
        times = [self._begin, self._scene.result.arrival_time]
        times += [row["time"] for row in self._verdicts] + [v.time for v in self._scene.violations]
        times += [approximate(e) for r in self._requirements for e in (r.first, r.last) if e]
        return max(time for time in times if time is not None)

    def _last_of_interest(self, found: Findings, motions: list[Motion], own: int) -> float:
        """For a requirement about all time, that is when the motions have come to rest."""
        named, fails_at = self._last_named(), found.fails_at.min(axis=0)
        is_good = (fails_at == np.inf) & (found.fates.kind != LOST)
        times = [named, *_finite([*found.time[:, is_good]])]
        if any(each.is_endless for each in self._requirements):
            rest = self._scene.motions.time_of_rest([*compress(motions, is_good)])
            # Where a proved time sets the scale, motions that never come to rest must not.
            has_scale = any(row["time"] for row in self._verdicts if row["status"] == "certified")
            times.append(min(rest, 2 * named - self._begin) if has_scale else rest)
            times += [*_finite([2 * fails_at[:own] - self._begin])]
        if max(times) <= self._begin:
            times += [motion.t[-1] for motion in motions if len(motion.t)]
        return float(max(times)) if max(times) > self._begin else self._begin + 1

    def _chosen(self, found: Findings, own: int) -> list[int]:
        """Return the indices of the starts to draw. The first `own` always are."""
        worst, count = list[int](), self._request.count
        for k, each in enumerate(self._requirements):
            scores = -found.slack[k, own:] if each.kind == "always" else found.time[k, own:]
            worst += [own + int(scores.argmax())] * (each.kind != "converges")
        others = np.linspace(own, len(found.fates.kind) - 1, count).astype(int).tolist()
        return [*range(own), *[*dict.fromkeys(worst + others)][:count]]

    def draw(self, panels: list[Axes]) -> None:
        for ax, quantity in zip(panels, self._timed):
            self._curves(ax, quantity)
            for ends in self._phase_ends:
                draw_span(ax, "phase-end", ends.min(), ends.max())
            if quantity.requirement is not None:
                self._requirement(ax, quantity.requirement)
            elif self._scene.result.arrival_time:
                _vertical(ax, "arrival", self._scene.result.arrival_time)
            ax.set_xlim(self._begin - 0.02 * (self._end - self._begin), self._end)
            ax.set_ylim(*self._frame(quantity))
            if self._scene.problem.discrete:
                ax.xaxis.set_major_locator(MaxNLocator(integer=True))
            ax.set_xlabel("step" if self._scene.problem.discrete else "time")
            ax.set_ylabel(label(quantity.text, 28), **VERBATIM)

    def _curves(self, ax: Axes, quantity: Quantity) -> None:
        violations, k = self._scene.violations, quantity.requirement
        dots: dict[str, Any] = {"marker": ".", "ms": 3} if self._scene.problem.discrete else {}
        for i, (motion, values) in enumerate(zip(self._motions, self._values[quantity.text])):
            is_witness = i < len(violations) and (
                k is None or violations[i].requirement in (k, None)
            )
            draw_line(ax, "witness-motion" if is_witness else "motion", [motion.t, values], **dots)
            if is_witness and violations[i].requirement == k and len(values):
                time = violations[i].time
                if time is None:  # a `reaches` fails at its deadline
                    time = self._requirements[violations[i].requirement or 0].deadline
                draw_line(ax, "witness", [[time], [np.interp(time, motion.t, values)]])
        slack = None if k is None else self._verdicts[k]["slack"]
        for limit in quantity.limits:
            for t, values in self._limit_curves(limit):
                draw_line(ax, limit.layer, [t, values])
                if k is not None and slack and limit.side:
                    first, last = self._window(k)
                    t_in = np.unique(np.clip(t, first, last))
                    bound = np.interp(t_in, t, values) - limit.side * slack
                    draw_line(ax, "proved-bound", [t_in, bound], marker="_" * (first == last))

    def _limit_curves(self, limit: Limit) -> list[tuple[Array, Array]]:
        """A limit that is the same along every motion is drawn once."""
        curves = [(m.t, x) for m, x in zip(self._motions, self._values[limit.text]) if len(x)]
        if len(values := np.unique(np.hstack([[], *(x for _, x in curves)]))) == 1:
            return [(np.array([self._begin, self._end]), values.repeat(2))]
        return curves

    def _window(self, k: int) -> tuple[float, float]:
        """Return the times in view at which an `always` or a `settles` has to hold."""
        each = self._requirements[k]
        first, last = (each.last, None) if each.kind == "settles" else (each.first, each.last)
        return (
            max(approximate(first), self._begin) if first else self._begin,
            approximate(last) if last else self._end,
        )

    def _requirement(self, ax: Axes, k: int) -> None:
        each, verdict = self._requirements[k], self._verdicts[k]
        if each.kind == "always" or (each.kind == "settles" and each.last):
            first, last = self._window(k)
            draw_span(ax, "during", first, last)
            if first == last:
                _vertical(ax, "deadline", last)
        if each.kind != "always" and each.last:
            _vertical(ax, "deadline", each.deadline)
        if verdict["status"] == "certified" and verdict["time"] is not None:
            _vertical(ax, "proved-time", verdict["time"])
        asked = f"{each.kind} {each.text}"
        asked = asked if each.name == asked else f"{label(each.name, 16)}: {asked}"
        ax.set_title(f"{label(asked, 64)}\n{verdict_text(verdict)}", fontsize="small", **VERBATIM)

    def _frame(self, quantity: Quantity) -> Array:
        """What runs away after the last time of interest, or after it has failed, is cut off."""
        k, violations = quantity.requirement, self._scene.violations
        early, late = [np.zeros(0)], [np.zeros(0)]
        for i, (motion, values) in enumerate(zip(self._motions, self._values[quantity.text])):
            last = self._last if k is None else min(self._last, self._fails_at[k, i])
            if i < len(violations) and violations[i].requirement == k:
                last = max(last, violations[i].time or last)
            early.append(values[motion.t <= last])
            late.append(values[motion.t <= self._end])
        core, limits = (
            _finite(early),
            _finite([x for each in quantity.limits for _, x in self._limit_curves(each)]),
        )
        if k is None and len(core) and np.ptp(core):
            limits = limits[np.abs(limits - core.mean()) <= _FAR * np.ptp(core)]
        if not len(core := np.r_[core, limits]):
            return np.array([-1.0, 1.0])
        shown = np.clip(_finite(late), core.min() - np.ptp(core), core.max() + np.ptp(core))
        given, names = np.full((2, 1), np.nan), self._scene.state_names
        if quantity.text in names:
            i = names.index(quantity.text)
            given = self._request.limits[:, [i]] + self._scene.problem.equilibrium[i]
        return framed([np.r_[core, shown][:, None]], _MARGIN, given)[:, 0]


def _finite(parts: list[Array]) -> Array:
    values = np.hstack([[], *parts])
    return np.asarray(values[np.abs(values) < 1e100])


def _vertical(ax: Axes, layer: str, time: float) -> None:
    if math.isfinite(time):
        draw_line(ax, layer, [[time, time], [0, 1]], transform=ax.get_xaxis_transform())
