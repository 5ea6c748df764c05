"""Step-size control for the core's integrator: step lengths, tubes, and when to give up.

Nothing here is trusted. A poor choice costs time, or a flowpipe that does not arrive.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from roa_cert.core.arithmetic.tube_models import Tube, TubeModel, mix, number, root
from roa_cert.core.arrays import Array, Layout
from roa_cert.core.expressions.exact import approximate
from roa_cert.core.ode.integrator import Integrator, TrialStep
from roa_cert.core.ode.sets import Sets, hull_of
from roa_cert.core.ode.step import DEGREE, ProposedTube, StepResult, shifted
from roa_cert.core.rules.reach.flowpipes import Flowpipes, StepAdvice
from roa_cert.core.rules.reach.reach_avoid import ReachAvoid
from roa_cert.numerics.breakpoints import Breakpoints
from roa_cert.numerics.evaluate import Evaluator
from roa_cert.numerics.passages import Passages
from roa_cert.numerics.splitting import Scores, SplittingHeuristic, relative

MAX_STEPS = 100_000
# Flowpipes multiply with the n-th power of their errors, for n axes. The work is least when the
# step's length causes about these shares, over n, of the error: by truncation, and by widening.
_TRUNCATION, _WIDENING = 0.5, 0.4
_TOLERANCE = 1e-4  # of the set's size, for a step in which that size itself causes no error
_MOST_CARE = 100.0  # times less than that, in a set that is mostly error
FLOOR = 1e-6  # a set counts as at least this share of the target's size
_FLATTEST = 2e-3  # and at its first step, as at least this share of its own largest width
_THINNEST = 2e-2  # of that least size, for a tube, whose prediction would else be mostly rounding
_JUMP = 100.0  # across a breakpoint, a set counts as so many times the error of the step
_MAX_REFUSALS = 6  # in a row
_CAUTION = 4.0  # errors count so many times in a careful run
_LEAST_STEPS = 16  # of a careful run, for each attempt before it
_MOST_DELAY = 24.0  # times the duration that the search needed
_SCORE_EVERY = 8  # steps
# Rescaled time slows a state that is ahead on its orbit, with this gain on the orbit's curvature.
# The gain falls where the rates are uncertain, and the speed changes by at most the last number.
_GAIN, _UNCERTAINTY, _MOST_RESCALING = 2.0, 25.0, 0.2


@dataclass(frozen=True)
class _Notes:
    rates: Array  # the path's Taylor coefficients in time
    slopes: Array  # the entries of the Jacobian
    growth: Array  # of the tube's box, in a unit of time
    h: Array
    refusals: Array  # in a row
    largest: Array  # size so far of the image of the start's box
    has_started: Array
    has_moved: Array
    is_blocked: Array  # by the domain
    gives_up: Array
    is_impatient: Array
    caution: Array
    resolution: Array
    longest: Array
    cap: Array  # if positive, on the next step alone, so that it ends at a breakpoint
    is_crossing: Array  # whether that step may pass one

    @property
    def limit(self) -> Array:
        return np.where(self.cap > 0.0, self.cap, 1e300)


class StepControl:
    """Each step's tube is predicted from the step before, as in a predictor-corrector method."""

    def __init__(self, integrator: Integrator, problem: ReachAvoid, advice: StepAdvice) -> None:
        self._integrator, self._loop, self._advice = integrator, problem.loop, advice
        self._scales, self._target = advice.scales[:, None], problem.target
        size, entries = len(integrator.variables), len(integrator.sparsity.entries)
        self._layout = Layout([(DEGREE, size), (entries,), (size,), *[()] * 13])
        self._heuristic = SplittingHeuristic(integrator, problem.target)
        self._heights = Evaluator(problem.target.heights, integrator.variables, compiled=True)
        roots = [*problem.loop.dynamics.values, *problem.loop.inputs]
        # A signal, or a branch that a sample may take either way, widens even the smallest set.
        has_branches = bool(problem.loop.jumps) and any(e.has_sign for e in roots)
        self._is_uncertain = bool(problem.loop.signals) or has_branches
        self._breakpoints = Breakpoints(problem.loop, roots, integrator.monitor)
        self._passages = Passages(problem.loop, integrator.variables, integrator.monitor)

    def _read(self, notes: Array) -> _Notes:
        return _Notes(*self._layout.read(notes))

    def length(self, notes: Array) -> Array:
        own = self._read(notes)
        return np.minimum(own.h, own.limit)

    def share(self, notes: Array, left: Array, dwell: Array) -> Array:
        """Cut what is left into equal steps."""
        own = self._read(notes)
        steps = np.maximum(left * dwell / own.h + 0.45, 1.0)
        return np.minimum(left / ((steps + 2.0**52) - 2.0**52), own.limit / dwell)

    def _after_jump(self, rates: Array, slopes: Array, shift: Array) -> Array:
        """Correct the path, to first order, for a jump of the centre."""
        if not self._loop.is_sampled:
            return rates
        changes = [number(shift[:, None])]
        for k in range(DEGREE):
            changes.append(self._integrator.sparsity.times((number(slopes / (k + 1)), changes[-1])))
        return rates + np.stack([change.mid[:, 0] for change in changes[1:]])

    def candidate(self, notes: Array, start: Sets, shift: Array, h: Array) -> ProposedTube:
        own = self._read(notes)
        path = self._after_jump(own.rates, own.slopes, shift) * _powers(h)
        change = self._integrator.sparsity.times((number(own.slopes), number(start.generators)))
        halfway = start.generators + 0.5 * h * change.mid
        least = 2.0**-9 * hull_of(abs(halfway)) + 2.0**-48 * abs(start.centre) + 1e-120
        least = least + _THINNEST * FLOOR * self._scales
        return ProposedTube(path, halfway, own.growth * h + 4.0 * start.slack + least)

    def rescaling(self, tube: Tube, f: Sequence[TubeModel], h: Array) -> Array:
        """Slow the states that are ahead as fast as the orbit turns, so that sets do not bend."""
        states = self._integrator.rescaled
        weights = 1 / self._scales[states]
        rate, turn = (np.stack([f[i].poly.mid[k] for i in states]) * weights for k in (0, 1))
        spread = np.stack([f[i].width for i in states]) * weights
        speed, turning, spreading = (np.add.reduce(x * x) for x in (rate, turn, spread))
        gain = _GAIN * root(turning / speed) / (h * (speed + _UNCERTAINTY * spreading))
        lead = mix(tube, number(rate * weights), [tube.state(i) for i in states]).width
        a = -gain / (1.0 + gain * lead / _MOST_RESCALING) * rate * weights
        return np.where(np.isfinite(a), a, 0.0)

    def _predicted(self, own: _Notes, attempt: TrialStep, flow: StepResult) -> _Notes:
        """Predict the next tube; or after a step that failed, a better one for the same step."""
        h, is_proved, sparsity = attempt.h, flow.is_proved, self._integrator.sparsity
        path = self._after_jump(own.rates, own.slopes, attempt.shift) * _powers(h)
        offsets = np.stack([term.mid for term in flow.correction])
        path = np.concatenate([offsets[:1], offsets[1 : DEGREE + 1] + path, offsets[DEGREE + 1 :]])
        later = shifted(number(path), 1.0, 1.0).mid
        rates = np.where(is_proved, later, path)[1 : DEGREE + 1] / _powers(h)
        slopes = flow.f.A[:, 0].mid + np.where(is_proved, 2.0, 0.0) * flow.f.A[:, 1].mid
        # Another try starts from the better path, and so it needs less room.
        needed, corrected = flow.needed, np.add.reduce(abs(offsets[1:]))
        room = np.where(is_proved, needed, np.maximum(needed - 0.9 * corrected, 0.05 * needed))
        room = np.where(own.refusals >= 2.0, np.maximum(room, needed), room)  # unless that failed
        if self._breakpoints:  # no path follows a jump in the rates
            room = np.where(own.is_crossing > 0.0, np.where(is_proved, needed, 2.0 * needed), room)
        growth = (1.25 * room + 0.5 * sparsity.bound(flow.M, room)) / h
        # After a step that failed, the jump is made again.
        rates = np.where(attempt.is_proved, rates, self._after_jump(rates, slopes, -attempt.shift))
        return replace(own, rates=rates, slopes=slopes, growth=growth)

    def review(self, notes: Array, attempt: TrialStep) -> tuple[Array, Array]:
        own, sets, flow = self._read(notes), attempt.state.sets, attempt.flow
        hull, axes, errors = sets.hull(), self._integrator.axes, attempt.f.error

        # A set that is flat in some state has no width there yet to compare a first error with.
        widest = np.maximum.reduce(hull / self._scales)
        least = own.resolution + np.where(own.has_started > 0.0, 0.0, _FLATTEST) * widest
        sizes = hull + least * self._scales
        if self._breakpoints:  # a shorter step would only put off the error of a jump in the rates
            jump = (
                errors[:, 0] + np.add.reduce(np.swapaxes(abs(attempt.f.E.mid[:, :, 0]), 0, 1))
                if attempt.f.E.mid.shape[1]
                else errors[:, 0]
            )
            sizes = sizes + np.where(own.is_crossing > 0.0, _JUMP * attempt.h * jump, 0.0)

        def share_of_set(error: Array) -> Array:
            return np.add.reduce(error / sizes)

        image = np.add.reduce(np.swapaxes(abs(sets.generators[:, :axes]), 0, 1))
        linear, error = (np.maximum.reduce(part / self._scales) for part in (image, hull - image))
        largest = np.maximum(own.largest, linear + 1e-300)
        # Errors that outgrow a small set are wrapping, which only shorter steps can stop.
        wrapping = 4.0 * error / (largest + own.resolution) * (not self._is_uncertain)
        tolerance = _TOLERANCE / np.clip(wrapping * wrapping, 1.0, _MOST_CARE)
        from_size, excess = share_of_set(errors[:, 1] * (attempt.h if flow else 1.0)), 0.0 * own.h
        if flow:
            truncation = share_of_set(errors[:, 2] * attempt.h + flow.defect)
            # A shorter step would not shrink the slack that the set starts with.
            widening = share_of_set(flow.needed - flow.slack) * (axes / _WIDENING / len(hull))
            excess = truncation / (_TRUNCATION / axes * from_size + tolerance)
            excess = own.caution * np.maximum(excess, widening * widening)
        # A step that is proved but rough is forgotten, and so is a prediction that has diverged.
        is_sane, is_proved = (from_size < 0.3) & (excess < np.inf), attempt.is_proved
        moved = is_proved & ((excess < 4.0) | (own.refusals >= 3.0))
        ratio = root(root(1.0 / np.where(is_proved | is_sane, excess, 8.0)))
        factor = np.clip(0.97 * ratio * root(ratio), 0.3, 1.4)
        # The first step has no prediction, so its failure says nothing about h.
        retry = np.minimum(factor, 0.92 / (1.0 + 0.6 * own.refusals))
        h = own.h * np.where(moved, factor, np.where(own.largest > 0.0, retry, 1.0))
        is_slight = np.zeros(1) > 0
        if self._loop.clocks and flow:
            h, moved, is_slight = self._timed(own, attempt, h, moved)
        refusals = np.where(
            moved, 0.0, own.refusals + np.where(is_proved & (excess < 4.0), 0.0, 1.0)
        )
        is_stuck = refusals > (float(_MAX_REFUSALS) if flow else 0.0)
        is_wide = error > 3.0 * largest + (20.0 if self._is_uncertain else 1.0)
        is_rough = (error > 1.5 * largest + 0.05) | (from_size > 0.15) & (error > linear + 0.03)
        gives_up = is_stuck | moved & (is_wide | (own.is_impatient > 0.0) & is_rough)
        new = self._predicted(own, attempt, flow) if flow else own
        # The higher rates of a very short step are mostly rounding.
        rates = np.concatenate([new.rates[:1], np.where(is_slight, own.rates[1:], new.rates[1:])])
        new, is_learnt = replace(new, rates=rates), moved & ~is_slight | ~is_proved & is_sane
        tube = (np.where(is_learnt, a, b) for a, b in zip(_tube_of(new), _tube_of(own)))
        flags = (own.has_started > 0.0) | moved, moved, is_stuck & ~attempt.is_inside, gives_up
        settings = (
            own.is_impatient,
            own.caution,
            own.resolution,
            own.longest,
            own.cap,
            own.is_crossing,
        )
        return self._layout.written(
            [*tube, np.minimum(h, own.longest), refusals, largest, *flags, *settings]
        ), moved

    def _timed(
        self, own: _Notes, attempt: TrialStep, h: Array, moved: Array
    ) -> tuple[Array, Array, Array]:
        """Amend the next length and the verdict, and tell which steps were cut very short.

        A tube in which a phase may end starts a flowpipe, so it should be no longer than wide.
        """
        is_slight = attempt.h < 0.05 * own.h
        h = np.where(own.limit < own.h, np.where(is_slight, own.h, np.minimum(h, own.h)), h)
        if self._integrator.monitor.until and not self._loop.jumps:
            n = len(self._loop.states) - len(self._loop.clocks)
            width, speed = (
                np.maximum.reduce(abs(part[:n]) / self._scales[:n])
                for part in (attempt.state.sets.hull(), own.rates[0])
            )
            step = self._advice.step
            near = np.clip(width / (speed + 1e-300), 0.1 * step, step) / root(own.caution)
            may_end = attempt.is_proved & (attempt.state.record[-1] > 0.0)
            is_long = may_end & (attempt.h > 1.5 * near)
            h = np.where(
                may_end,
                np.minimum(h, np.where(is_long, np.maximum(near, 0.4 * attempt.h), near)),
                h,
            )
            moved = moved & ~is_long
        return h, moved, is_slight

    def run(
        self,
        pipes: Flowpipes,
        limit: Array,
        goes_on: Callable[[], bool] = lambda: True,
        resolution: float = 0.0,
        longest: Array | None = None,
        has_scores: bool = True,
    ) -> Array:
        """Follow each flowpipe until it arrives, or has no hope of that by its time `limit`.

        A careful run has a `longest` step, so that it does not pass over a narrow place to end in.
        Return a row for each flowpipe that says how much each axis is worth halving.
        """
        loop, count, is_careful = self._loop, len(limit), longest is not None
        notes = np.zeros((self._layout.size, count))
        own = self._read(notes)
        own.h[:], own.caution[:], own.has_moved[:] = self._advice.step, _CAUTION**is_careful, 1
        own.resolution[:] = max(resolution, FLOOR)
        own.longest[:] = 1e300 if longest is None else np.where(longest > 0, longest, 1e300)
        if loop.is_sampled:  # beyond a dwell, a shorter length would not make the step shorter
            own.longest[:] = np.minimum(own.longest, 1.05 * max(map(approximate, loop.dwells)))
        own.h[:] = np.minimum(own.h, own.longest)
        # With proved cells to end in, a smaller box is cheaper than a longer flowpipe.
        own.is_impatient[:] = bool(pipes.cells and not (loop.is_map or loop.signals or is_careful))
        tally = Scores(self._heuristic, pipes) if has_scores else None
        is_over = np.zeros(count, dtype=bool)
        stride = 1 if loop.jumps or is_careful else 2
        for k in range(MAX_STEPS):
            own = self._read(notes)
            is_over |= own.gives_up > 0
            if k % stride == 0:
                has_arrived, top = self._test(pipes, own.has_moved > 0, may_use_cells=k > 0)
                is_over |= has_arrived | (pipes.state.time > limit[pipes.rows]) | (not goes_on())
                if tally:
                    tally.note_misses(top, is_over & ~has_arrived, own.is_blocked > 0)
                if is_over.all():
                    break
                if is_over.any():
                    pipes.keep(kept := np.flatnonzero(~is_over))
                    notes, is_over = notes.take(kept, 1), is_over[kept]
            if self._breakpoints:
                own = self._read(notes)
                own.cap[:], own.is_crossing[:] = self._breakpoints(
                    pipes.state.sets.centre,
                    pipes.hull,
                    np.maximum(own.h, self._advice.step) / own.caution,
                )
            if self._passages:
                own, state = self._read(notes), pipes.state
                peaks = self._passages(state.sets.centre, own.rates, own.h, state.record)
                own.cap[:] = np.minimum(own.limit, peaks) if self._breakpoints else peaks
            notes = pipes.step(notes)
            if tally and k % (2 if loop.is_map else _SCORE_EVERY) == (0 if loop.jumps else 3):
                tally.note_errors(pipes.hull + FLOOR * self._scales)
        return tally.totals() if tally and goes_on() else np.zeros((count, self._integrator.axes))

    def follow(
        self,
        pipes: Flowpipes,
        durations: Array,
        latest: float,
        goes_on: Callable[[], bool],
        attempt: int,
    ) -> Array | None:
        """The first attempt is the search's own. A later one may take longer, in shorter steps."""
        widths = abs(
            pipes.state.sets.generators[:, : self._integrator.axes] / self._scales[:, None]
        )
        limit = np.minimum(1.25 * min(1.5**attempt, _MOST_DELAY) * durations, latest)
        resolution = self._advice.resolution / 100**attempt
        longest = (
            np.minimum(durations, latest) / (_LEAST_STEPS * min(attempt, 4)) if attempt else None
        )
        scores = self.run(pipes, limit, goes_on, resolution, longest, has_scores=attempt > 0)
        # A flowpipe that arrived, but beyond its bounds, may have no score.
        need = relative(np.nan_to_num(scores, posinf=0)) + 0.3 * relative(widths.sum(axis=0).T)
        return need.argmax(axis=1) if attempt else None

    def _test(self, pipes: Flowpipes, has_moved: Array, may_use_cells: bool) -> tuple[Array, Array]:
        """Only a set whose centre has arrived is worth a test."""
        centre, cells = pipes.state.sets.centre, pipes.cells
        is_near = self._heights(centre.T).max(axis=1) <= self._target.level
        if self._target.constraints:  # a set that misses one has nowhere to go
            is_near[:] = True
        in_cells = cells.may_hold(centre) if cells and may_use_cells else False
        return pipes.test(has_moved & is_near, has_moved & in_cells)


def _tube_of(notes: _Notes) -> tuple[Array, Array, Array]:
    return notes.rates, notes.slopes, notes.growth


def _powers(h: Array) -> Array:
    return np.stack([h, h * h, h * h * h])[:, None]
