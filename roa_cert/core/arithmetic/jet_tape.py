"""Encloses expressions on a tube, operation by operation."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from roa_cert.core.arithmetic import jet_functions as functions
from roa_cert.core.arithmetic.forms import between
from roa_cert.core.arithmetic.jet_functions import Functions, constants
from roa_cert.core.arithmetic.jets import Jet, Tube, added, mix, multiply, number, without
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.expr import Expr

_ROUGH = ("max", "sign", "tanh")  # their errors can be as large as their slopes' terms


def enclose_on(
    tube: Tube, roots: Sequence[Expr], states: Sequence[Expr], signals: Sequence[Expr] = ()
) -> list[Jet]:
    """Return the roots' jets. A signal is any number in [-1, 1], chosen anew at each point."""
    order = [e for e in ex.in_order(roots) if e.variables and e.op != "var"]
    uses = Counter([*roots, *(arg for e in order for arg in _arguments(e))])
    walk = _Walk(tube, states, signals)
    for e in order:
        jet = walk.evaluate(e)
        for arg in _arguments(e):
            uses[arg] -= 1
            if not uses[arg]:
                walk.release(arg)
        walk.keep(e, jet, has_symbol=e.op in _ROUGH and uses[e] > 1)
    return [walk.jet(root) for root in roots]


def _arguments(e: Expr) -> list[Expr]:
    found = ex.as_power(e)
    return [*e.args, *(found[:1] if found else ())]


class _Walk:
    def __init__(self, tube: Tube, states: Sequence[Expr], signals: Sequence[Expr]) -> None:
        self._tube, self._first_symbol = tube, len(states)
        self._jets = {e: tube.state(i) for i, e in enumerate(states)}
        advice = np.array([[0.0], [1.0], [0.0]])
        for name, e in enumerate(signals, len(states)):
            self._jets[e] = replace(tube.symbol(name, np.ones(1)), error=advice)
        self._names = len(self._jets)
        self._holders = Counter(range(self._names))  # how many jets in use have each name
        self._functions: dict[Expr, Functions] = {}
        self._products: dict[tuple[tuple[Expr, int], ...], Jet] = {}

    def jet(self, e: Expr) -> Jet:
        return self._jets[e] if e.variables else self._tube.constant(constants([e])[0])

    def release(self, e: Expr) -> None:
        if e.variables and e.op != "var":
            self._holders.subtract(self._jets[e].names)

    def keep(self, e: Expr, jet: Jet, has_symbol: bool) -> None:
        """A symbol that no other jet holds can cancel no more, so it joins the error."""
        tube = self._tube
        if private := {name for name in jet.names if not self._holders[name]}:
            jet = without(jet, private)
            jet = replace(jet, reach=tube.reach(jet.names, jet.slopes)) if jet.names else jet
        if has_symbol:
            own = tube.symbol(self._names, jet.error[0])
            error = np.concatenate([np.zeros((1, 1)), jet.error[1:]])
            slopes = own.slopes.stack([jet.slopes, own.slopes])
            jet = Jet(
                jet.poly, (*jet.names, self._names), slopes, added(jet.reach, own.reach), error
            )
            self._names += 1
        self._jets[e] = jet
        self._holders.update(jet.names)

    def evaluate(self, e: Expr) -> Jet:
        tube, a = self._tube, e.args[0]
        if e.op == "sum":
            offset, parts = ex.terms(e)
            fixed = ex.linear([part for part in parts if not part[1].variables], offset)
            return self._sum([(ex.const(c), arg) for c, arg in parts if arg.variables], fixed)
        if e.op == "mul":
            factors = [(arg, power) for arg, power in zip(e.args, e.data) if arg.variables]
            scale = ex.product(pair for pair in zip(e.args, e.data) if not pair[0].variables)
            jet = self._product(tuple(factors))
            return jet if scale is ex.ONE else mix(tube, constants([scale]), [jet])
        if e.op == "max":
            return functions.maximum(tube, self.jet(a), self.jet(e.args[1]))
        if e.op in ("sign", "wrap"):
            return (functions.sign if e.op == "sign" else functions.wrapped)(tube, self.jet(a))
        if e.op == "unit":
            root = self._apply("sqrt", e.args[1])
            smooth = multiply(self.jet(a), Functions(tube, root)("recip"))
            return functions.or_else(tube, smooth, number(np.zeros(1), 1.0))
        jet = self._apply(e.op, a)
        if (found := ex.as_power(e)) and ex.is_never_negative(found[0]):
            logarithm = number(self.jet(found[0]).values().upper()).function("log")
            top = (logarithm * constants([ex.const(found[1])])[0]).function("exp").upper()
            return functions.or_else(tube, jet, between(logarithm, 0.0 * top, top))
        return jet

    def _apply(self, op: str, a: Expr) -> Jet:
        if a not in self._functions:
            self._functions[a] = Functions(self._tube, self.jet(a))
        return self._functions[a](op)

    def _sum(self, parts: list[tuple[Expr, Expr]], fixed: Expr) -> Jet:
        jet = mix(self._tube, constants([c for c, _ in parts]), [self.jet(e) for _, e in parts])
        return jet if fixed is ex.ZERO else jet.plus(constants([fixed])[0])

    def _product(self, factors: tuple[tuple[Expr, int], ...]) -> Jet:
        if factors not in self._products:
            base, power = factors[-1]
            if len(factors) > 1:
                made = multiply(self._product(factors[:-1]), self._product(factors[-1:]))
            elif power == 1:
                made = self.jet(base)
            else:
                halves = (((base, k),) for k in (power // 2, power - power // 2))
                made = multiply(*map(self._product, halves))
            self._products[factors] = made
        return self._products[factors]
