"""Finds the equilibrium that `steady_state` means, and writes a box round it into [start]."""

import numpy as np

from roa_cert.core.errors import ProblemError
from roa_cert.core.model.feedback import Feedback, Plant
from roa_cert.core.model.phases import with_parameters
from roa_cert.core.model.scope import PARAMETER
from roa_cert.core.model.start import steady_residual
from roa_cert.core.model.tables import Spec
from roa_cert.numerics.evaluate import Evaluator, Jacobian, floats
from roa_cert.numerics.lattice import lattice
from roa_cert.reading.equilibrium_search import EquilibriumSearch
from roa_cert.reading.numbers import point_text

_PLACE, _SAMPLES, _STAGES = "[start] steady_state", 64, 16


def with_steady_box(tables: Spec, notes: list[str]) -> Spec:
    start = tables.get("start", {})
    if (
        "steady_state" not in start
        or "steady_state" in tables["states"]
        or "steady_state_within" in start
    ):
        return tables
    plant = Plant(tables, keeps_time=True)
    point = plant.point(tables.get("equilibrium", {}), "[equilibrium]")
    residual, scope = (
        steady_residual(tables, Feedback(plant, tables.get("controller", {}), point)),
        plant.scope,
    )
    near, other = (
        floats([[point[x] for x in scope.x]])[0],
        with_parameters(tables, start["steady_state"], _PLACE, scope),
    )
    q = [r.variable for r in scope.ranges if r.kind == PARAMETER]
    with np.errstate(all="ignore"):
        search = EquilibriumSearch(
            {k: v for k, v in tables.items() if k != "start"}, other, residual
        )
        stable = [
            each.point for each in search.near(near, np.full(len(near), np.inf)) if each.is_stable
        ]
        if not stable:
            raise ProblemError(f"{_PLACE}: no stable equilibrium was found for these values")
        centre = min(stable, key=lambda each: float(np.linalg.norm(each - near)))
        # Each sample of the ranges is reached in stages, so that it keeps to the same branch.
        u = lattice(_SAMPLES, len(q)) if q else np.zeros((1, 0))
        u, names = np.vstack([u, np.sign(u)]), [*scope.x, *q]
        values, slopes, x = (
            Evaluator(residual, names),
            Jacobian(residual, scope.x, names),
            np.tile(centre, (len(u), 1)),
        )
        for share in np.minimum(np.arange(1, _STAGES + 9) / _STAGES, 1):
            at = np.nan_to_num(np.hstack([x, share * u]))
            x = x - (step := (np.linalg.pinv(slopes.finite(at)) @ values(at)[..., None])[..., 0])
    size = np.abs(x).max(axis=0) + 1e-3 * (np.abs(x).max() or 1.0)
    if not np.all(np.abs(step) <= 1e-9 * size):
        raise ProblemError(f"{_PLACE}: the equilibrium is lost within the ranges; narrow them")
    room = 0.05 * np.ptp(x, axis=0) + 1e-6 * size
    ends = zip(plant.states, x.min(axis=0) - room, x.max(axis=0) + room)
    notes.append(
        f"the steady state is {point_text(centre)}"
        + ", at the nominal parameters" * bool(np.ptp(x, axis=0).max() > 1e-9 * size.max())
    )
    return tables | {
        "start": start
        | {
            "steady_state_within": {
                name: [f"{low:.12g}", f"{high:.12g}"] for name, low, high in ends
            }
        }
    }
