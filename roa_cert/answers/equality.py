"""Whether expressions and conditions of two problems are proved equal, up to their variables."""

from collections.abc import Sequence
from fractions import Fraction

from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import rebuild
from roa_cert.core.expressions.conditions import ABOVE, AT_LEAST, Condition
from roa_cert.core.expressions.exact import enclose
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.functions import SWITCH, Guards
from roa_cert.core.expressions.zeros import is_zero

# Computed numbers may differ by this share of themselves, plus that of the largest in their row.
_RELATIVE, _OF_THE_ROW = 1e-8, 1e-12
_TURNED = {SWITCH: SWITCH, ABOVE: AT_LEAST, AT_LEAST: ABOVE}  # a > 0 is not (-a >= 0)

Ends = Sequence[Expr | None]


class Renaming(dict[Expr, Expr]):
    """Maps a file's variables to a certificate's. Each method takes the file's side first."""

    def applied(self, roots: Sequence[Expr]) -> list[Expr]:
        """The order of the variables decides which way the gap of a switch is written."""
        new: dict[Expr, Expr] = {}
        for e in ex.in_order(roots):
            args = [new[arg] for arg in e.args]
            if e.op == "sign" and e.data in _TURNED and args[0].variables:
                is_turned = ex.terms(args[0])[1][0][0] < 0
                sign = ex.sign(ex.monic(args[0]), _TURNED[e.data] if is_turned else e.data)
                new[e] = -sign if is_turned else sign
            else:
                new[e] = self[e] if e in self else rebuild(e, args)
        return [new[root] for root in roots]

    def same(self, own: Ends, proved: Ends) -> bool:
        return all(
            a is b if a is None or b is None else is_zero(self.applied([a])[0] - b)
            for a, b in zip(own, proved, strict=True)
        )

    def keeps(self, own: Guards, proved: Guards) -> bool:
        """Whether the certificate's expressions are undefined wherever the file's are."""
        return all(
            are_among(
                self.applied([g.value for g in own if g.kind == kind]),
                [g.value for g in proved if g.kind == kind],
                signed=kind != "pole",
            )
            for kind in {guard.kind for guard in own}
        )

    def same_condition(self, own: Condition | None, proved: Condition | None) -> bool:
        """Whether they hold at the same points, with the same slack."""
        if own is None or proved is None:
            return own is proved
        return _is_same(own.rewritten(self.applied).without_kinks(), proved.without_kinks())


def _is_same(a: Condition, b: Condition) -> bool:
    if (a.op, a.is_strict) != (b.op, b.is_strict):
        return False
    if a.op not in ("and", "or"):
        return is_zero(a.margin - b.margin) and all(map(_is_same, a.parts, b.parts))
    others = _operands(b, b.op)
    matches = [[_is_same(part, other) for other in others] for part in _operands(a, a.op)]
    return all(map(any, matches)) and all(map(any, zip(*matches)))


def _operands(condition: Condition, op: str) -> list[Condition]:
    if condition.op != op:
        return [condition]
    return [operand for part in condition.parts for operand in _operands(part, op)]


def are_among(some: Sequence[Expr], others: Sequence[Expr], signed: bool) -> bool:
    """Whether each of `some` is a multiple of one of `others`; if `signed`, a positive one."""

    def scaled(e: Expr) -> Expr:
        return e * (1 / Fraction(max((abs(c) for c, _ in ex.terms(e)[1]), default=1)))

    return all(
        a in others
        or any(
            is_zero(a - b * side) or is_zero(scaled(a) - scaled(b) * side)
            for b in others
            for side in ((1,) if signed else (1, -1))
        )
        for a in some
    )


def are_near(first: Sequence[Expr], second: Sequence[Expr]) -> bool:
    """All of each enclosure of `second` has to be near, since text can make one wide."""
    own = enclose(first)
    row = max(abs(a.mid()) for a in own)
    return all(
        abs(a - b) <= _RELATIVE * abs(a.mid()) + _OF_THE_ROW * row + 8 * a.rad()
        for a, b in zip(own, enclose(second))
    )
