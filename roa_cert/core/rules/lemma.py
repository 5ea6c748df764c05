"""What every rule of proof provides, and lists of lemmas as JSON."""

import json
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeVar

from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.errors import NotProved, ProblemError, shown
from roa_cert.core.model.statement import Statement
from roa_cert.core.progress import report
from roa_cert.core.rules import fields

Json = dict[str, Any]
_Kind = TypeVar("_Kind", bound="Lemma")


@dataclass(frozen=True)
class Tools:
    """What a check works with. `step_control` is a `reach.flowpipes.Driver`, and is not trusted."""

    arithmetic: type[Balls]
    step_control: Any


class Lemma(ABC):
    """A claim about a statement, with its evidence. Each subclass is a rule, named by RULE."""

    RULE: ClassVar[str]
    USES: ClassVar[tuple[type["Lemma"], ...]] = ()  # the kinds of earlier lemma that it may use
    NEEDS: ClassVar[tuple[type["Lemma"], ...]] = ()  # and those of them that have to be there
    IS_TIMELESS: ClassVar[bool] = False  # whether it takes all motions to follow the last loop

    @abstractmethod
    def check(self, given: "Lemmas", tools: Tools) -> None:
        """Raise NotProved unless the claim follows from the lemmas that it uses."""

    @abstractmethod
    def text(self, given: "Lemmas") -> list[str]:
        """Spell the claim. Each bound is rounded the way that weakens it."""

    @abstractmethod
    def written(self, statement: Statement) -> tuple[Json, Json]:
        """Return the claim and the evidence."""

    @classmethod
    @abstractmethod
    def read(cls, claim: Any, evidence: Any, statement: Statement, rules: "Rules") -> Self:
        """Read untrusted JSON, and raise NotProved if it has another form."""


Rules = Sequence[type[Lemma]]


@dataclass(frozen=True)
class Lemmas:
    """Lemmas about one statement. Each uses the earlier ones of the kinds that its rule names."""

    statement: Statement
    lemmas: tuple[Lemma, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        """Expression nodes belong to one process, so lemmas travel as JSON."""
        written = json.loads(json.dumps(self.written()))
        return self.read, (written, self.statement, [*map(type, self.lemmas)])

    def find(self, kind: type[_Kind]) -> _Kind | None:
        found = [lemma for lemma in self.lemmas if isinstance(lemma, kind)]
        if len(found) > 1:
            raise NotProved(f"the lemmas {found[0].RULE} and {found[1].RULE} are of one kind")
        return found[0] if found else None

    def has(self, *kinds: type[Lemma]) -> bool:
        return any(isinstance(lemma, kinds) for lemma in self.lemmas)

    def need(self, kind: type[_Kind]) -> _Kind:
        if (found := self.find(kind)) is None:
            raise NotProved(f"a lemma uses a {kind.__name__.lower()}, and none comes before it")
        return found

    def _uses(self, k: int) -> list[int]:
        return [j for j in range(k) if isinstance(self.lemmas[j], self.lemmas[k].USES)]

    def _given(self, k: int) -> "Lemmas":
        return Lemmas(self.statement, tuple(self.lemmas[j] for j in self._uses(k)))

    def check(self, tools: Tools) -> None:
        """Raise NotProved unless every claim holds."""
        try:
            for k, lemma in enumerate(self.lemmas):
                report(f"the lemma {lemma.RULE}")
                if lemma.IS_TIMELESS and self.statement.specification:
                    raise NotProved(f"the rule {lemma.RULE} knows no requirement, phase or time")
                lemma.check(self._given(k), tools)
        except (ProblemError, ArithmeticError) as error:  # a size limit, hit by absurd evidence
            raise NotProved(str(error)) from None

    def claims(self) -> list[str]:
        return [line for k, lemma in enumerate(self.lemmas) for line in lemma.text(self._given(k))]

    def written(self) -> list[Json]:
        return [
            {"rule": lemma.RULE, "uses": self._uses(k)}
            | dict(zip(("claim", "evidence"), lemma.written(self.statement)))
            for k, lemma in enumerate(self.lemmas)
        ]

    @classmethod
    def read(cls, value: Any, statement: Statement, rules: Rules) -> Self:
        by_name, found = {rule.RULE: rule for rule in rules}, cls(statement, ())
        for k, entry in enumerate(fields.items(value, "lemmas", len(rules), 1)):
            keys = "rule", "uses", "claim", "evidence"
            name, uses, claim, evidence = fields.table(entry, f"lemma {k}", keys)
            if not isinstance(name, str) or name not in by_name:
                raise NotProved(f"lemma {k} has the unknown rule {shown(name)}")
            try:
                lemma = by_name[name].read(claim, evidence, statement, rules)
            except (NotProved, ProblemError, ArithmeticError) as error:
                raise NotProved(f"in lemma {k} ({name}), {error}") from None
            found = cls(statement, (*found.lemmas, lemma))
            # With two of a kind, it would not be clear which one a result reports.
            found.find(next(kind for kind in type(lemma).__mro__ if Lemma in kind.__bases__))
            for kind in lemma.NEEDS:
                found._given(k).need(kind)
            if uses != found._uses(k) or any(type(j) is not int for j in uses):
                raise NotProved(f"lemma {k} ({name}) has to use the lemmas {found._uses(k)}")
        return found


def read_statement(tables: Any, radius: Any) -> Statement:
    if radius is not None and not (radius := fields.number(radius, "equilibrium_radius")) > 0:
        raise NotProved("equilibrium_radius must be positive")
    try:
        return Statement(tables, radius)
    except (ProblemError, ArithmeticError) as error:
        raise NotProved(f"its problem is not valid: {error}") from None
