"""Grows a region by sequential quadratic programming, with counterexamples fed back."""

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.search.enlargement.candidate import Candidate, lengths, unit
from roa_cert.search.enlargement.conditions import SampledConditions
from roa_cert.search.enlargement.objectives import Volume
from roa_cert.search.enlargement.quadratic_program import constrained

_MAX_STEPS = 150
_POOL = 2000
_SAMPLES = 2500
_FIRST_TOLERANCE = 0.03
_WINDOW = 5
_PENALTY = 300.0
_EXTRA_SAMPLES = 400
_LEAST_STEP_SIZE = 1e-5  # with less, a step could no longer mend a failure


class Ascent:
    """A candidate, and a pool of the samples at which it or earlier ones nearly failed."""

    def __init__(
        self, conditions: SampledConditions, candidate: Candidate, objective: Volume
    ) -> None:
        self.conditions, self.candidate = conditions, candidate
        self._objective, self._pool = objective, conditions.draw(1)

    def grow(self, degree: int, seconds: float) -> bool:
        """Replace the candidate with the largest of this degree that is found in the time.

        A step may break the conditions by a tolerance, and the next step mends that; insisting
        on them would make the steps tiny. The tolerance falls as the size stops growing, or as
        the time runs out, until it is less than the margin. Return whether the time sufficed.
        """
        budget = self.conditions.budget.at_most(seconds)
        self.candidate = fallback = self.candidate.with_degree(degree)
        least = 0.4 * self.conditions.margin
        step_size, tolerance = 0.05, _FIRST_TOLERANCE
        sizes: list[float] = []
        for count in range(_MAX_STEPS):
            spent = max(budget.spent / budget.seconds if budget.left else 1, count / _MAX_STEPS)
            if spent >= 1:
                break
            tolerance = max(least, min(tolerance, least * 10 ** (6 * (0.85 - spent))))
            violation, length, is_taken = self._try_step(step_size, tolerance)
            if violation < tolerance / 2:
                step_size = min(step_size * min(2, 0.2 / (length + 1e-9)), 10)
            elif not is_taken:
                step_size = max(0.35 * step_size, _LEAST_STEP_SIZE)
            if not is_taken:
                continue
            if violation <= least:
                fallback = self.candidate
            sizes.append(self._objective.size(self.candidate))
            progress = sizes[-1] - sizes[-_WINDOW] if len(sizes) >= _WINDOW else np.inf
            if progress < tolerance / 4:
                if violation <= least and progress < 3e-4 and self._falsify(effort=4) <= least:
                    break
                tolerance /= 2
        last = self._shrunk_to_fit(self.candidate)
        if last is None or self._objective.size(last) < self._objective.size(fallback):
            # The pool has grown since the fallback was judged, so it is judged again.
            earlier = self._shrunk_to_fit(fallback.in_frame(self.candidate.frame))
            last = max(filter(None, (last, earlier)), key=self._objective.size, default=fallback)
        self.candidate = last
        return budget.spent < 0.7 * seconds

    def avoid(self, z: Array, q: Array) -> None:
        """Retreat from a state at which the prover found that the candidate fails."""
        y = np.linalg.solve(self.candidate.frame, z)
        s = np.linalg.norm(y) / self.candidate.radii(unit(y)[None])[0]
        s = np.clip(s, self.conditions.nearest, 1)
        self._remember(np.concatenate([unit(y), [s], q])[None])
        self.candidate = self._shrunk_to_fit(self.candidate) or self.candidate

    def _try_step(self, step_size: float, tolerance: float) -> tuple[float, float, bool]:
        """Return the largest violation after a step, its length, and whether it was taken."""
        n, old = self.conditions.dynamics.n, self.candidate
        self.candidate = old.rounded(0.1)
        if self.candidate is not old:
            self._pool[:, :n] = unit(self._pool[:, :n] @ np.linalg.inv(old.rounding).T)
        change, length, binding = self._propose(step_size)
        trial = self.candidate.moved(change)
        if not np.isfinite(trial.log_volume):
            return np.inf, length, False
        self._remember(binding)
        self._remember(self.conditions.worst_samples(trial, binding))
        before, after = self._worst(self.candidate), self._worst(trial)
        is_taken = after < max(tolerance, 0.9 * before)
        if is_taken:
            self.candidate = trial
        elif not before < 0.3:  # a failure came to light that is too deep to be linearised
            self.candidate = self._shrunk_to_fit(self.candidate) or self.candidate
        return after, length, is_taken

    def _propose(self, step_size: float) -> tuple[Array, float, Array]:
        """Solve, for the change x of the coefficients and an e >= 0 that keeps it feasible,

            maximise    gain . x - |x|^2 / (2 step_size) - penalty (e + e^2 / 2)
            subject to  violation + gradient . x <= e   for each condition at each sample,

        where gain is the gradient of the objective's size, and |x| measures how far the boundary
        moves. If the size is a least radius, its change is one more unknown, which each contact
        point bounds. Return x, |x|, and the samples that bind, by falling multiplier.
        """
        conditions, candidate, boundary = self.conditions, self.candidate, self.candidate.boundary
        samples = np.vstack([self._pool, conditions.draw(_SAMPLES)])
        basis, size, stretch = candidate.basis, len(candidate.basis), candidate.stretch(boundary)
        some = slice(None, None, 1 if basis.n <= 2 else max(1, len(boundary) // (600 + 8 * size)))
        s = conditions.rng.uniform(0.05, 1.1, len(boundary[some]))
        inside = basis.values(boundary[some] * s[:, None]) / s**2
        # In a basis that is orthonormal on the region, monomials' ill-conditioning is gone.
        metric = np.hstack([stretch[:, some], 0.1 * inside]).T / np.sqrt(len(s))
        whiten = np.linalg.inv(np.linalg.qr(metric, mode="r"))

        # Gradients are the costly part, so they are taken where some condition has the least room.
        # Those crowd round a few peaks, so the latest failures and some random samples are added.
        violation = conditions.violation(candidate, samples)
        ends = np.arange(-_EXTRA_SAMPLES, _EXTRA_SAMPLES) % len(samples)
        tight = np.union1d(np.argsort(-violation, axis=0)[: 500 + 4 * size], ends)
        samples, room = samples[tight], -violation[tight].T.ravel()
        A = conditions.gradients(candidate, samples).T.reshape(size, len(room)).T @ whiten
        distance = room / lengths(A)
        near = np.flatnonzero(np.isfinite(distance) & (distance < 1))
        near = near[np.argsort(distance[near])]
        contacts, gaps = self._objective.contacts(candidate)
        rows = [
            np.r_[np.zeros(size), -1, 0],
            np.c_[-candidate.stretch(contacts).T @ whiten, np.tile([0, 1], (len(gaps), 1))],
            np.c_[A[near], np.tile([-1, 0], (len(near), 1))],
        ]
        gain = stretch @ self._objective.shares(candidate) @ whiten
        cost = np.r_[-gain, _PENALTY, -min(len(gaps), 1)]
        curvature = np.r_[np.full(size, 1 / step_size), _PENALTY, 0.1]
        bounds, first = np.r_[0, gaps, room[near]], len(gaps) + 600 + 4 * size
        x, dual = constrained(curvature, cost, np.vstack(rows), bounds, first)
        x, dual = x[:size], dual[1 + len(gaps) :]
        binding = near[np.argsort(-dual)[: np.sum(dual > 1e-4)]]
        return whiten @ x, float(np.linalg.norm(x)), samples[binding % len(samples)]

    def _worst(self, candidate: Candidate) -> float:
        return float(self.conditions.violation(candidate, self._pool).max())

    def _falsify(self, effort: int) -> float:
        """Search harder for failures of the candidate, and return its largest violation."""
        violation = self.conditions.violation(self.candidate, self._pool).max(axis=1)
        suspects = self._pool[np.argsort(-violation)]
        self._remember(self.conditions.worst_samples(self.candidate, suspects, effort))
        return self._worst(self.candidate)

    def _remember(self, samples: Array) -> None:
        samples = np.vstack([samples, self._pool])
        samples = samples[np.isfinite(samples).all(axis=1)]
        keys = np.c_[samples.round(4), np.log(samples[:, self.candidate.basis.n]).round()]
        rows = np.ascontiguousarray(keys + 0.0).view(f"V{8 * keys.shape[1]}")  # quick to sort
        distinct = np.unique(rows.ravel(), return_index=True)[1]
        self._pool = samples[np.sort(distinct)[:_POOL]]

    def _shrunk_to_fit(self, candidate: Candidate) -> Candidate | None:
        return self.conditions.shrunk_to_fit(candidate, self._pool)
