"""Spells V as text that a problem file accepts, with no names but the states."""

from collections.abc import Mapping
from fractions import Fraction

from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.exact import approximate
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.parser import name_key, tokenize
from roa_cert.core.model.statement import Statement
from roa_cert.reading.numbers import MAX_TEXT, exact_text


def signed_sum(terms: list[tuple[Fraction, str]]) -> str:
    """Spell a sum of coefficient * text; an empty text stands for 1."""
    spelled = ""
    for coefficient, text in terms:
        if coefficient:
            number = "" if abs(coefficient) == 1 and text else exact_text(abs(coefficient))
            spelled += (" - " if coefficient < 0 else " + ") + "*".join(
                filter(None, (number, text))
            )
    return ("-" + spelled[3:] if spelled.startswith(" - ") else spelled[3:]) or "0"


def expression_text(root: Expr, names: Mapping[Expr, str]) -> str | None:
    """Spell an expression in full, or return None if that is longer than a file may be."""
    text = dict(names)
    for e in ex.in_order([root], leaves=names):
        if e in text:
            continue
        args = [text[arg] for arg in e.args]
        if e.op in ("const", "sum"):
            offset, parts = ex.terms(e)
            text[e] = "(" + signed_sum([*((c, text[arg]) for c, arg in parts), (offset, "")]) + ")"
        elif e.op == "mul":
            text[e] = "*".join(a if p == 1 else f"{a}^{p}" for a, p in zip(args, e.data))
        elif e.op == "recip":
            text[e] = f"(1/{args[0]})"
        elif e.op == "ball":
            text[e] = f"({approximate(e)!r})"
        else:
            text[e] = (
                "pi" if e.op == "pi" else f"{e.op.replace('sin/0', 'sinc_rad')}({', '.join(args)})"
            )
        if len(text[e]) > MAX_TEXT:
            return None
    return text[root][1:-1] if root.op in ("const", "sum") else text[root]


def offset_texts(statement: Statement) -> list[str]:
    """Spell each state's offset from the equilibrium, such as "x" or "(theta - pi)"."""
    texts = []
    for name, centre in zip(statement.plant.states + statement.buffer_names, statement.full.centre):
        value = expression_text(centre, {})
        if centre.op == "ball" or value is None:
            value = repr(approximate(centre))
        is_plain = value.replace(".", "").isalnum()
        is_zero = value in ("0", "0.0")
        texts.append(name if is_zero else f"({name} - {value if is_plain else f'({value})'})")
    return texts


def V_text(statement: Statement) -> str:
    """Spell the statement's V exactly."""
    spec, system = statement.tables, statement.full
    given: str | None = spec.get("lyapunov", {}).get("V")
    if given is not None:
        local = {
            name_key(n) for table in ("parameters", "definitions") for n in spec.get(table, {})
        }
        if not any(name_key(token.text) in local for token in tokenize(given)):
            return given
        scope, names = statement.plant.scope, statement.plant.states + statement.buffer_names
        V = scope.expression(given, "[lyapunov] V", {})
        return expression_text(V, dict(zip(ex.variables("x", system.n), names))) or given
    z = offset_texts(statement)
    if system.P is None:
        return str(expression_text(system.V, dict(zip(system.z, z))))
    return signed_sum(
        [
            (row[i], f"{z[i]}^2") if i == j else (2 * row[j], f"{z[i]}*{z[j]}")
            for i, row in enumerate(system.P)
            for j in range(i, system.n)
        ]
    )
