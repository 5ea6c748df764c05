"""Conditions: comparisons, joined by `and` and `or`. `not` is pushed down to the comparisons."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

from roa_cert.core.errors import ProblemError
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.zeros import sign_of

# The labels of the signs of `a > 0` and `a >= 0`. They differ where a is 0, so they must not merge.
ABOVE, AT_LEAST = "above", "at least"
_MAX_SPLITS = 6


@dataclass(frozen=True)
class Condition:
    """A comparison `margin > 0` or `margin >= 0`, or a combination of its `parts`.

    ====== ==================================== ===========================================
    op     holds where                          its slack
    ====== ==================================== ===========================================
    atom   the comparison does                  the margin
    and    every part does                      the least
    or     some part does                       the greatest
    unless the second does, or the first does   the second's, wherever the first is not sure
    cases  each `unless` among its parts does   the least
    given  both do; the first is a precondition the second's
    ====== ==================================== ===========================================
    """

    op: str
    parts: tuple["Condition", ...] = ()
    margin: Expr = ex.ZERO
    is_strict: bool = False

    def __invert__(self) -> "Condition":
        if self.op == "atom":
            return compared(-self.margin, not self.is_strict)
        if self.op in ("unless", "given"):
            return replace(self, parts=(self.parts[0], ~self.parts[1]))
        op = {"and": "or", "or": "and"}.get(self.op, self.op)
        return Condition(op, tuple(~part for part in self.parts))

    @property
    def margins(self) -> list[Expr]:
        own = [self.margin] if self.op == "atom" else []
        return [*dict.fromkeys([*own, *(e for part in self.parts for e in part.margins)])]

    def rewritten(self, rewrite: Callable[[Sequence[Expr]], Sequence[Expr]]) -> "Condition":
        new = dict(zip(self.margins, rewrite(self.margins)))
        return self.with_atoms(lambda atom: replace(atom, margin=new[atom.margin]))

    def with_atoms(self, change: Callable[["Condition"], "Condition"]) -> "Condition":
        if self.op == "atom":
            return change(self)
        return replace(self, parts=tuple(part.with_atoms(change) for part in self.parts))

    def without_kinks(self, depth: int = _MAX_SPLITS) -> "Condition":
        """Write c + k max(a, b) as two comparisons with the same slack, which are smooth.

        A bound that a clipped value only touches then becomes the exact comparison 0 >= 0.
        """

        def split(atom: Condition) -> Condition:
            kinks = [(k, e) for k, e in ex.terms(atom.margin)[1] if e.op == "max" and e.variables]
            if not depth or not 0 < len(kinks) <= 2:
                return atom
            k, kink = kinks[0]
            sides = (replace(atom, margin=atom.margin + (side - kink) * k) for side in kink.args)
            return joined("or" if k > 0 else "and", sides).without_kinks(depth - 1)

        return self.with_atoms(split)

    def truth(self) -> bool | None:
        """Decide a comparison of constants."""
        if self.op != "atom" or self.margin.variables or (sign := sign_of(self.margin)) is None:
            return None
        return sign > 0 or (sign == 0 and not self.is_strict)

    def indicator(self) -> Expr:
        """Return 1 where it holds and 0 where not. On its edge, the signs take both values."""
        if self.op != "atom":
            parts = [part.indicator() for part in self.parts]
            if self.op == "and":
                return ex.product((part, 1) for part in parts)
            return 1 - ex.product((1 - part, 1) for part in parts)
        if not self.margin.variables:
            if (truth := self.truth()) is None:
                raise ProblemError("a comparison of constants cannot be decided")
            return ex.const(int(truth))
        is_turned = ex.terms(self.margin)[1][0][0] < 0
        sign = ex.sign(ex.monic(self.margin), ABOVE if self.is_strict != is_turned else AT_LEAST)
        return (1 - sign if is_turned else 1 + sign) / 2


def compared(margin: Expr, is_strict: bool = True) -> Condition:
    return Condition("atom", (), margin, is_strict)


def joined(op: str, parts: Iterable[Condition]) -> Condition:
    parts = tuple(parts)
    return parts[0] if len(parts) == 1 else Condition(op, parts)


def branch(condition: Condition, then: Expr, otherwise: Expr) -> Expr:
    weight = condition.indicator()
    return then if then is otherwise else weight * then + (1 - weight) * otherwise
