"""Replaces `controller.system`, a linear system of python-control, by `linear`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from roa_cert.core.errors import ProblemError, shown


def with_linear(raw: Mapping[str, Any]) -> Mapping[str, Any]:
    """The system acts in negative feedback, from the observation's offset to the input's."""
    controller = raw.get("controller")
    if not isinstance(controller, Mapping) or "system" not in controller:
        return raw
    system, place = controller["system"], "[controller] system"
    if not type(system).__module__.startswith("control") or not hasattr(system, "poles"):
        raise ProblemError(
            f"{place} must be a linear system of python-control, not {shown(system)}"
        )
    if "linear" in controller:
        raise ProblemError(f"{place} and linear are two controllers; give one")
    import control

    try:
        model = control.ss(system)
    except Exception as error:  # such as an improper one
        raise ProblemError(f"{place} has no state-space form: {error}") from None
    table = {key: value for key, value in controller.items() if key != "system"}
    is_map, dt = raw.get("time") == "discrete", model.dt
    if model.nstates and not dt and (is_map or "period" in table):
        raise ProblemError(f"{place} is in continuous time; sample it with control.c2d")
    if dt is True and not (is_map or "period" in table):
        raise ProblemError(f"{place} has no dt; give it one, or give [controller] a period")
    if dt and dt is not True and not is_map and table.setdefault("period", dt) != dt:
        raise ProblemError(f"{place} has dt = {dt}, which is not [controller] period")
    parts = {"A": model.A, "B": model.B, "C": -np.asarray(model.C)} if model.nstates else {}
    table["linear"] = parts | {"D": -np.asarray(model.D), "about": "equilibrium"}
    return {**raw, "controller": table}
