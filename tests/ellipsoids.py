"""Stands in for a proof, so that containment can be tested at exactly chosen levels."""

from types import SimpleNamespace

import numpy as np

import roa_cert as rc


def proved(P, level, status="certified"):
    states = [f"x{i}" for i in range(len(P))]
    rows = np.asarray(P).tolist()
    problem = rc.Problem(states, [f"-{name}" for name in states], lyapunov={"P": rows})
    return SimpleNamespace(problem=problem, status=status, proved_level=level)


def random_form(rng, size):
    factor = rng.integers(-9, 10, (size, size))
    return factor @ factor.T + np.eye(size, dtype=int)
