"""Encloses expressions on a tube, operation by operation."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from roa_cert.core.arithmetic import tube_functions as functions
from roa_cert.core.arithmetic.forms import between
from roa_cert.core.arithmetic.tube_functions import Functions, constants
from roa_cert.core.arithmetic.tube_models import (
    Tube,
    TubeModel,
    added,
    mix,
    multiply,
    number,
    without,
)
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.expr import Expr

_ROUGH = ("max", "sign", "tanh")  # their errors can be as large as their slopes' terms


def enclose_on(
    tube: Tube, roots: Sequence[Expr], states: Sequence[Expr], signals: Sequence[Expr] = ()
) -> list[TubeModel]:
    """Return the roots' models. A signal is any number in [-1, 1], chosen anew at each point."""
    order = [e for e in ex.in_order(roots) if e.variables and e.op != "var"]
    uses = Counter([*roots, *(arg for e in order for arg in _arguments(e))])
    walk = _Walk(tube, states, signals)
    for e in order:
        model = walk.evaluate(e)
        for arg in _arguments(e):
            uses[arg] -= 1
            if not uses[arg]:
                walk.release(arg)
        walk.keep(e, model, has_symbol=e.op in _ROUGH and uses[e] > 1)
    return [walk.model(root) for root in roots]


def _arguments(e: Expr) -> list[Expr]:
    found = ex.as_power(e)
    return [*e.args, *(found[:1] if found else ())]


class _Walk:
    def __init__(self, tube: Tube, states: Sequence[Expr], signals: Sequence[Expr]) -> None:
        self._tube, self._first_symbol = tube, len(states)
        self._models = {e: tube.state(i) for i, e in enumerate(states)}
        advice = np.array([[0.0], [1.0], [0.0]])
        for name, e in enumerate(signals, len(states)):
            self._models[e] = replace(tube.symbol(name, np.ones(1)), error=advice)
        self._names = len(self._models)
        self._holders = Counter(range(self._names))  # how many models in use have each name
        self._functions: dict[Expr, Functions] = {}
        self._products: dict[tuple[tuple[Expr, int], ...], TubeModel] = {}

    def model(self, e: Expr) -> TubeModel:
        return self._models[e] if e.variables else self._tube.constant(constants([e])[0])

    def release(self, e: Expr) -> None:
        if e.variables and e.op != "var":
            self._holders.subtract(self._models[e].names)

    def keep(self, e: Expr, model: TubeModel, has_symbol: bool) -> None:
        """A symbol that no other model holds can cancel no more, so it joins the error."""
        tube = self._tube
        if private := {name for name in model.names if not self._holders[name]}:
            model = without(model, private)
            model = (
                replace(model, reach=tube.reach(model.names, model.slopes))
                if model.names
                else model
            )
        if has_symbol:
            own = tube.symbol(self._names, model.error[0])
            error = np.concatenate([np.zeros((1, 1)), model.error[1:]])
            slopes = own.slopes.stack([model.slopes, own.slopes])
            model = TubeModel(
                model.poly,
                (*model.names, self._names),
                slopes,
                added(model.reach, own.reach),
                error,
            )
            self._names += 1
        self._models[e] = model
        self._holders.update(model.names)

    def evaluate(self, e: Expr) -> TubeModel:
        tube, a = self._tube, e.args[0]
        if e.op == "sum":
            offset, parts = ex.terms(e)
            fixed = ex.linear([part for part in parts if not part[1].variables], offset)
            return self._sum([(ex.const(c), arg) for c, arg in parts if arg.variables], fixed)
        if e.op == "mul":
            factors = [(arg, power) for arg, power in zip(e.args, e.data) if arg.variables]
            scale = ex.product(pair for pair in zip(e.args, e.data) if not pair[0].variables)
            model = self._product(tuple(factors))
            return model if scale is ex.ONE else mix(tube, constants([scale]), [model])
        if e.op == "max":
            return functions.maximum(tube, self.model(a), self.model(e.args[1]))
        if e.op in ("sign", "wrap"):
            return (functions.sign if e.op == "sign" else functions.wrapped)(tube, self.model(a))
        if e.op == "unit":
            root = self._apply("sqrt", e.args[1])
            smooth = multiply(self.model(a), Functions(tube, root)("recip"))
            return functions.or_else(tube, smooth, number(np.zeros(1), 1.0))
        model = self._apply(e.op, a)
        if (found := ex.as_power(e)) and ex.is_never_negative(found[0]):
            logarithm = number(self.model(found[0]).values().upper()).function("log")
            top = (logarithm * constants([ex.const(found[1])])[0]).function("exp").upper()
            return functions.or_else(tube, model, between(logarithm, 0.0 * top, top))
        return model

    def _apply(self, op: str, a: Expr) -> TubeModel:
        if a not in self._functions:
            self._functions[a] = Functions(self._tube, self.model(a))
        return self._functions[a](op)

    def _sum(self, parts: list[tuple[Expr, Expr]], fixed: Expr) -> TubeModel:
        model = mix(self._tube, constants([c for c, _ in parts]), [self.model(e) for _, e in parts])
        return model if fixed is ex.ZERO else model.plus(constants([fixed])[0])

    def _product(self, factors: tuple[tuple[Expr, int], ...]) -> TubeModel:
        if factors not in self._products:
            base, power = factors[-1]
            if len(factors) > 1:
                made = multiply(self._product(factors[:-1]), self._product(factors[-1:]))
            elif power == 1:
                made = self.model(base)
            else:
                halves = (((base, k),) for k in (power // 2, power - power // 2))
                made = multiply(*map(self._product, halves))
            self._products[factors] = made
        return self._products[factors]
