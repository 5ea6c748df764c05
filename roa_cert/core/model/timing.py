"""When a sampled controller's inputs take effect."""

import math
from dataclasses import dataclass

from roa_cert.core.errors import ProblemError
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.exact import approximate
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.zeros import sign_of
from roa_cert.core.model.scope import Scope
from roa_cert.core.model.tables import Spec

MAX_DELAYED_SAMPLES = 16


@dataclass(frozen=True)
class Timing:
    """At a sampling instant, the inputs of `delayed_samples` earlier samples have yet to finish.

    Queue them, the oldest first, with the new sample's last. The first of the queue acts for the
    first of the `dwells`, and the second for the rest of the period, if there is any.
    """

    dwells: tuple[Expr, ...]
    delayed_samples: int = 0

    @property
    def period(self) -> Expr:
        return ex.linear((1, dwell) for dwell in self.dwells)


def timing_of(scope: Scope, controller: Spec) -> Timing | None:
    if "period" not in controller:
        return None
    period, delay = (
        scope.constant(controller.get(key, "0"), f"[controller] {key}")
        for key in ("period", "delay")
    )
    if sign_of(period) != 1 or approximate(period) < 1e-100:
        keys = "it and the delay" if "delay" in controller else "it"
        raise ProblemError(
            f"[controller] period must be positive; leave {keys} out for a continuous controller"
        )
    if sign_of(delay) not in (0, 1):
        raise ProblemError("[controller] delay must not be negative")
    whole = math.floor(min(approximate(delay / period), MAX_DELAYED_SAMPLES))
    for count in range(max(whole - 1, 0), MAX_DELAYED_SAMPLES + 1):
        side = sign_of(rest := period * count - delay)
        if side is None:
            raise ProblemError("[controller] delay cannot be told from a multiple of the period")
        if side >= 0:
            return Timing((period - rest, rest) if side else (period,), count)
    raise ProblemError(f"[controller] delay is above the limit of {MAX_DELAYED_SAMPLES} periods")
