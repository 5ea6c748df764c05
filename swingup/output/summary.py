"""What a run shows, and which parts of the guarantee apply to it."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from roa_cert import containment
from swingup.controller.design import Controller
from swingup.controller.starts import StartProof
from swingup.plant.cart_pole import Array
from swingup.simulation.run import Run


def summarise(run: Run, proof: StartProof | None = None) -> dict[str, Any]:
    """The facts of a run, as plain data: what `swingup --json` prints.

    `success` says that this run switched inside the proved region, kept to its limits and settled.
    `guaranteed` says that the theorem of docs/swingup.md applies, so that no simulation was
    needed; if it does not, `caveats` says why. `starts_proved` and its bounds come from `proof`,
    which `prove_starts` makes for the run's controller.

    Examples
    --------
    >>> from swingup import design, simulate
    >>> summary = summarise(simulate(design(handoff="recentred")))
    >>> summary["success"], summary["guaranteed"]
    (True, True)
    """
    controller, box = run.controller, run.controller.box
    handoff = _handoff(run)
    force_limit = _force_limit(run)
    decreases = force_limit is None or force_limit["guaranteed"]
    caveats = _caveats(run, handoff["handoff_contained"], force_limit)
    success = run.ending == "settled" and handoff["handoff_contained"]
    message = run.reason
    if run.ending == "settled" and not success:
        message = "the pole is balanced, but the handoff was outside the proved region"
    track_limit = None
    if controller.track_limit is not None:
        track_limit = {
            "limit": controller.track_limit,
            "guaranteed": _barrier_holds(run) and decreases and _balances_on_track(run),
            "held": run.ending != "track_end",
        }
    return {
        "success": success,
        "ending": run.ending,
        "message": message,
        "guaranteed": not caveats,
        "caveats": caveats,
        **_starts(proof),
        "notes": list(controller.notes),
        "period": controller.period,
        "plant": asdict(controller.plant),
        "law": controller.pump.law.name,
        "gains": controller.pump.gains,
        "handoff": controller.handoff.name,
        "region": controller.region,
        "method": controller.result.method,
        "proved_level": controller.level,
        "upper_bound": controller.result.upper_bound,
        "P": controller.P.tolist(),
        "K": controller.K.tolist(),
        "box": box.half_widths.tolist(),
        "containment": {
            "rayleigh_ritz": asdict(box.rayleigh_ritz),
            "vertex": asdict(box.vertex),
            "worst_vertex": box.worst_vertex.tolist(),
            "largest_scale": box.scale,
        },
        "start": run.states[0].tolist(),
        "nudged": bool(run.phases[0] == "nudge"),
        **handoff,
        "final_time": float(run.times[-1]),
        "final_state": _wrapped(run.states[-1]),
        "max_force": float(np.abs(run.forces).max()),
        "max_cart_travel": float(np.abs(run.states[:, 0]).max()),
        "max_cart_speed": float(np.abs(run.states[:, 1]).max()),
        "force_limit": force_limit,
        "track_limit": track_limit,
    }


def _starts(proof: StartProof | None) -> dict[str, Any]:
    return {
        "starts": proof and proof.starts.tolist(),
        "starts_proved": bool(proof and proof.proved),
        "starts_obstacle": proof and (proof.obstacle or None),
        "start_share": proof and proof.share,
        "proved_switch_time": proof and proof.switch_time,
        "proved_cart_travel": proof and proof.cart_travel,
        "proved_force": proof and proof.force,
    }


def _wrapped(state: Array) -> list[float]:
    x, v, theta, omega = state.tolist()
    return [x, v, theta % math.tau, omega]


def _handoff(run: Run) -> dict[str, Any]:
    row = run.switch_index
    if row is None:
        keys = ("switch_time", "handoff_state", "handoff_reference", "handoff_level", "max_level")
        return {**dict.fromkeys(keys), "handoff_contained": False}
    recentred = run.states[row] - [*run.references[row], 0, 0]
    test = containment.check_state(run.controller.result, recentred)
    return {
        "switch_time": float(run.times[row]),
        "handoff_state": _wrapped(run.states[row]),
        "handoff_reference": run.references[row].tolist(),
        "handoff_level": test.bound,
        "max_level": float(run.levels[row:].max()),
        "handoff_contained": test.contained,
    }


def _force_limit(run: Run) -> dict[str, Any] | None:
    """V' <= 0 is guaranteed if the neutral force always fits, and held if V' never was positive."""
    limit, pump = run.controller.force_limit, run.controller.pump
    if limit is None:
        return None
    swinging = run.phases == "swing-up"
    saturated = np.abs(run.forces) >= limit
    clipped = swinging & saturated
    applied = run.forces[clipped] - pump.evaluate(pump.law.neutral, run.states[clipped])
    needed = float(pump.force_needed(run.states[swinging][0])) if swinging.any() else 0.0
    needed *= 1 + 1e-9  # A closed formula in floats: a tie must not pass.
    held = np.all(applied * pump.evaluate(pump.law.shaping, run.states[clipped]) >= 0)
    is_sampled = bool(run.controller.period and swinging.any())
    if is_sampled:
        held = np.all(np.diff(pump.lyapunov(run.states[swinging])) <= 0)
    return {
        "limit": limit,
        "saturated": bool(saturated.any()),
        "needed": needed,
        "needed_on_orbit": pump.force_on_orbit,
        "guaranteed": needed < limit and not is_sampled,
        "held": bool(held),
    }


def _barrier_holds(run: Run) -> bool:
    has_barrier = run.controller.pump.law.name == "track" and not run.controller.period
    return run.switch_index == 0 or (has_barrier and run.ending != "track_end")


def _balances_on_track(run: Run) -> bool:
    """Whether the level set that the LQR takes over in is proved, and lies inside the track."""
    controller = run.controller
    if run.switch_index == 0 and run.levels[0] <= controller.home_level:
        return True
    return controller.handoff.name != "box" or controller.box.vertex.bound <= controller.home_level


def _caveats(run: Run, contained: bool, force_limit: dict[str, Any] | None) -> list[str]:
    """Each hypothesis of the theorem that this controller, from this start, does not meet."""
    controller = run.controller
    law = controller.pump.law.name
    caveats = []
    starts_inside = run.switch_index == 0 and contained
    if controller.handoff.name == "box" and not controller.box.contained and not starts_inside:
        caveats.append("the box is not inside the proved ellipsoid, so it is not a safe handoff")
    elif controller.track_limit is not None and not _balances_on_track(run):
        caveats.append("from parts of the box the LQR may leave the track")
    if starts_inside:
        return caveats
    if controller.period:
        return [*caveats, "V' <= 0 does not hold for a sampled law"]
    if run.ending == "at_rest":
        caveats.append("this start is one of the exceptions to 'almost every start'")
    if controller.track_limit is not None and law != "track":
        caveats.append(f"the {law} law does not keep the cart on the track")
    elif not _always_switches(controller):
        caveats.append(
            f"the {law} law does not steer x to 0, so some starts never enter "
            f"the {controller.handoff.name}"
        )
    if force_limit is not None and not force_limit["guaranteed"]:
        caveats.append(
            f"V' <= 0 is proved from this start only for limits above {force_limit['needed']:.4g} N"
        )
    return caveats


def _always_switches(controller: Controller) -> bool:
    return controller.handoff.name == "recentred" or controller.pump.law.name == "track"
