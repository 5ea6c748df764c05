"""Reduces a claim on constraints, or by LaSalle's principle, to one that boxes or squares prove.

They show that some function is negative on the region K, but for x*. Usually that is V'.

Constraints. On g = 0, V' equals V' - sum (k g)^2, whatever the numbers k (Finsler).

LaSalle. Let V' = -sum w_k |h_k|^p_k exactly, with each w_k > 0 on and next to K. Then K is
invariant, and each motion tends to one that stays in V' = 0. On that one every h_k is 0 for all
time, and so are its derivatives along the motion. So if the squares of all those have a positive
sum on K but for x*, all of K converges. For a map, later values take the place of derivatives.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import islice
from typing import Any, Self

from roa_cert.core.errors import NotProved
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import derivative, substitute
from roa_cert.core.expressions.effort import limited_effort
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.functions import Guard
from roa_cert.core.expressions.polynomial import MAX_DEGREE
from roa_cert.core.expressions.zeros import is_zero
from roa_cert.core.model.constraints import along, vanishes_on
from roa_cert.core.model.regular import with_factors
from roa_cert.core.model.statement import Statement
from roa_cert.core.model.system import System
from roa_cert.core.rules import fields
from roa_cert.core.rules.lemma import Json, Lemma, Lemmas, Rules, Tools
from roa_cert.core.rules.lyapunov import graph_format
from roa_cert.core.rules.lyapunov.frame import require_ideal

Term = tuple[Expr, Expr, int]  # w, h and p


@dataclass(frozen=True)
class Reduction(Lemma):
    RULE = "reduction"

    scales: tuple[float, ...]  # for the first so many of `vanishing`
    terms: tuple[Term, ...] = ()  # none, unless the proof is by LaSalle's principle

    def check(self, given: Lemmas, tools: Tools) -> None:
        """The level that uses it checks it, by `reduced`. Alone it claims nothing."""

    def text(self, given: Lemmas) -> list[str]:
        return []

    def written(self, statement: Statement) -> tuple[Json, Json]:
        roots = [e for w, h, _ in self.terms for e in (w, h)]
        nodes, numbers = graph_format.encode(roots, statement.system)
        terms = [[w, h, p] for w, h, (*_, p) in zip(numbers[::2], numbers[1::2], self.terms)]
        return {"scales": list(self.scales), "expressions": nodes, "terms": terms}, {}

    @classmethod
    def read(cls, claim: Any, evidence: Any, statement: Statement, rules: Rules) -> Self:
        fields.table(evidence, "evidence", ())
        scales, graph, entries = fields.table(claim, "claim", ("scales", "expressions", "terms"))
        with limited_effort(has_network=True):  # the larger of the two limits
            nodes, terms = graph_format.decode(graph, statement.system), []
        for entry in fields.items(entries, "terms", fields.MAX_LIST):
            *numbers, power = fields.items(entry, "terms", 3, 3)
            w, h = (nodes[k] for k in fields.integers(numbers, "terms", 2, len(nodes) - 1))
            terms.append((w, h, fields.integer(power, "terms", 1, MAX_DEGREE)))
        count = len(fields.items(scales, "scales", fields.MAX_LIST))
        return cls(fields.numbers(scales, "scales", count), tuple(terms))


def reduced(system: System, reduction: Reduction | None) -> System:
    """Return the system whose `decrease` is what remains to be shown negative."""
    if reduction is None:
        return system
    terms, scales = reduction.terms, reduction.scales
    if terms:
        _require_semidefinite(system, terms)
    functions = list(islice(vanishing(system, terms), len(scales)))
    # Each function is then enclosed on all of K, which shows that it is defined there.
    if not len(terms) <= len(scales) == len(functions) or not all(s > 0 for s in scales):
        raise NotProved("the scales do not match the functions that vanish")
    return replace(
        system,
        squares=tuple(e * Fraction(scale) for e, scale in zip(functions, scales)),
        is_semidefinite=bool(terms),
        own_guards=(*system.own_guards, *(Guard("weight", w) for w, _, _ in terms)),
    )


def _require_semidefinite(system: System, terms: tuple[Term, ...]) -> None:
    require_ideal(system)
    if system.signals:
        raise NotProved("LaSalle's principle does not hold for a loop that varies in time")
    if _has_jumps([e for w, h, _ in terms for e in (w, h)]):
        raise NotProved("a term of V' is not continuous")
    if not all(map(is_zero, system.at_origin([h for _, h, _ in terms]))):
        raise NotProved("a term of V' does not vanish at the equilibrium")
    total = ex.linear((1, w * (ex.maximum(h, -h) if p % 2 else h) ** p) for w, h, p in terms)
    origin = dict.fromkeys(system.z, ex.ZERO)
    if not any(
        vanishes_on(change + total, system.constraints)
        for change in (system.change, with_factors(system.change, origin))
    ):
        raise NotProved("V' is not shown to be minus the sum of its terms")


def _has_jumps(roots: list[Expr]) -> bool:
    return any(e.op in ("sign", "unit") for e in ex.in_order(roots))


def vanishing(system: System, terms: tuple[Term, ...]) -> Iterator[Expr]:
    """Yield functions that are 0 at x*, and on every motion that the proof has to rule out."""
    layer = [h for _, h, _ in terms]
    yield from (*layer, *system.constraints)
    solved: dict[Expr, Expr] = {}  # on such a motion, these states are functions of the others
    while layer:
        for h in layer:
            h = substitute([h], solved)[0]
            for z in system.z:
                slope = derivative([h], z)[0] if z.data in h.variables else ex.ZERO
                if slope.op == "const" and slope.data and z.data not in (z - h / slope).variables:
                    step = {z: z - h / slope}
                    solved = dict(zip(solved, substitute(solved.values(), step))) | step
                    break
        later = substitute((along(h, system.z, system.f, system.discrete) for h in layer), solved)
        yield from (later := [e for e in later if e is not ex.ZERO])
        layer = [e for e in later if not _has_jumps([e])]
