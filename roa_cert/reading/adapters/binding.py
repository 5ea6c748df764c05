"""Decides what each argument of a user's function receives.

An argument that bears the name of a state, an input or a parameter receives that. The others
receive the array of states, the array of inputs and the dict of parameters, in this order.
"""

import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from inspect import Parameter
from typing import Any

import numpy as np

from roa_cert.core.errors import ProblemError, shown
from roa_cert.core.expressions.parser import name_key

# No name of the user's can look like these.
STATES, INPUTS, PARAMETERS, TIME = "@states", "@inputs", "@parameters", "@time"
USUAL_NAME = {STATES: "x", INPUTS: "u"}
STARRED = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)

Names = Mapping[str, Sequence[str]]  # the members of STATES, INPUTS and PARAMETERS


@dataclass(frozen=True)
class Binding:
    """Each role is one of the four above, or the name of one state, input or parameter."""

    positional: tuple[str, ...]
    keywords: Mapping[str, str]

    def roles(self) -> set[str]:
        return {*self.positional, *self.keywords.values()}

    def replace(self, old: str, new: str) -> "Binding":
        return Binding(
            tuple(new if role == old else role for role in self.positional),
            {key: new if role == old else role for key, role in self.keywords.items()},
        )


def signature_of(function: Callable[..., Any], names: Names, by_order: bool) -> inspect.Signature:
    """Look through a decorator, unless its own arguments show that it may reorder them."""
    try:
        inner = inspect.signature(function)
    except (TypeError, ValueError):  # compiled code
        return inspect.Signature([Parameter("args", Parameter.VAR_POSITIONAL)])
    try:
        outer = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        return inner
    declared = {name_key(name) for name in (*names[STATES], *names[INPUTS])}
    own = [a.name for a in outer.parameters.values() if a.kind < a.VAR_POSITIONAL]
    renamed = [(a, b) for a, b in zip(own, inner.parameters) if a != b and {a, b} & declared]
    if not renamed or (by_order and not spells_out(inner.parameters, names)):
        return inner
    if all(name in declared or name in USUAL_NAME.values() for name, _ in renamed):
        return outer
    raise ProblemError(
        f"a decorator calls the argument {shown(renamed[0][1])} {shown(renamed[0][0])}, so it is "
        "unclear what goes where; name its arguments after the states and inputs"
    )


def is_time(name: str) -> bool:
    return name.strip("_") in ("t", "time")


def spells_out(spelt: Collection[str], names: Names) -> bool:
    """Tell whether there are several states, and an argument for each."""
    return len(names[STATES]) > 1 and all(name_key(name) in spelt for name in names[STATES])


def bind(
    function: Callable[..., Any], label: str, names: Names, is_plant: bool, by_order: bool = False
) -> Binding:
    """Read the signature. The law and V take no inputs.

    With `by_order`, the names of states and inputs count only if all the states are spelt out,
    and then no argument takes an array.
    """
    arguments = list(signature_of(function, names, by_order).parameters.values())
    spelt = [argument.name for argument in arguments if argument.kind not in STARRED]
    roles = _by_name(spelt, names)
    if by_order and not spells_out(spelt, names):
        roles = {name: role for name, role in roles.items() if role in names[PARAMETERS]}
    if len(arguments) > 1:
        roles = {name: TIME for name in spelt if is_time(name)} | roles
    groups = [STATES, *[INPUTS] * bool(is_plant and names[INPUTS])]
    waiting = _not_named(groups, arguments, roles, names)
    if by_order and spells_out(spelt, names):
        waiting = []
    is_unpacked = STATES not in waiting and len({*roles.values()} & {*names[STATES]}) > 1
    positional: list[str] = []
    keywords: dict[str, str] = {}
    for position, argument in enumerate(arguments):
        name, is_required = argument.name, argument.default is argument.empty
        if argument.kind is argument.VAR_POSITIONAL:
            positional, waiting = positional + waiting, []
            continue
        if argument.kind is argument.VAR_KEYWORD:
            keywords |= {key: key for key in names[PARAMETERS] if key not in roles.values()}
            continue
        if name in roles:
            pass
        elif waiting and (is_required or not is_unpacked or name == USUAL_NAME[waiting[0]]):
            roles[name] = waiting.pop(0)
        elif name in ("params", "parameters") and (names[PARAMETERS] or is_required):
            roles[name] = PARAMETERS
        elif not is_required:
            continue
        elif names[PARAMETERS] and PARAMETERS not in roles.values():
            roles[name] = PARAMETERS
        else:
            raise ProblemError(
                f"{label} has an argument {shown(name)} that nothing supplies; "
                "name the inputs with inputs=[...], or give it a value in parameters={...}"
            )
        if argument.kind is argument.KEYWORD_ONLY or position > len(positional):
            keywords[name] = roles[name]
        else:
            positional.append(roles[name])
    if waiting:
        raise ProblemError(f"{label} has no argument for the {waiting[0][1:]}")
    if by_order:
        _refuse_left_out(label, arguments, roles, names)
    else:
        _refuse_doubt(label, [a for a in arguments if a.kind not in STARRED], roles, names)
    return Binding(tuple(positional), keywords)


def _by_name(spelt: list[str], names: Names) -> dict[str, str]:
    declared = {name_key(name): name for group in names.values() for name in group}
    roles = {name: declared[name] for name in spelt if name in declared}
    named = {*roles.values()}
    if "x" in spelt and "u" in spelt and names[INPUTS]:
        # The usual f(t, x, u) of a plant that also has a torque called t, or a speed called u.
        roles = {
            name: role for name, role in roles.items() if not _is_usual_time(name, roles, names)
        }
        is_usual = [name for name in spelt if not is_time(name)][:2] == ["x", "u"]
        has_speed = roles.get("u") in names[STATES] and len(names[STATES]) > 1
        if is_usual and has_speed and not named & {*names[INPUTS]} and {*names[STATES]} - named:
            roles |= {"x": STATES, "u": INPUTS}
    return roles


def _is_usual_time(name: str, roles: Mapping[str, str], names: Names) -> bool:
    return is_time(name) and any(
        roles[name] in names[group] and usual not in roles for group, usual in USUAL_NAME.items()
    )


def _not_named(
    groups: list[str], arguments: list[Parameter], roles: Mapping[str, str], names: Names
) -> list[str]:
    """Return the groups that go, as arrays, to arguments with other names."""
    free = [a for a in arguments if a.name not in roles and a.kind is not a.VAR_KEYWORD]
    taken = {*roles.values()}

    def is_waiting(group: str) -> bool:
        if group in taken or taken >= {*names[group]}:
            return False
        # Beside some members by name, the array has to bear its usual name: k(x, omega).
        return not taken & {*names[group]} or any(a.name == USUAL_NAME[group] for a in free)

    return [group for group in groups if is_waiting(group)]


def _refuse_left_out(
    label: str, arguments: list[Parameter], roles: Mapping[str, str], names: Names
) -> None:
    """Refuse a reading by order that passes over an argument which may be meant for a signal."""
    signals = {*map(name_key, (*names[STATES], *names[INPUTS])), *USUAL_NAME.values()}
    is_input_left = INPUTS not in roles.values() and {*names[INPUTS]} - {*roles.values()}
    for argument in arguments:
        if argument.name in roles:
            continue
        is_idle = argument.default is None or not np.any(argument.default)  # as in force=0
        is_open = argument.kind is argument.VAR_KEYWORD and not names[PARAMETERS]
        if (is_idle and argument.name in signals) or (is_input_left and (is_idle or is_open)):
            raise ProblemError(f"{label}: it is unclear what {shown(argument.name)} takes")


def _refuse_doubt(
    label: str, arguments: list[Parameter], roles: Mapping[str, str], names: Names
) -> None:
    """Refuse a signature whose order says one thing while its names x and u say another."""
    takers = {
        group: [a for a in arguments if roles.get(a.name) in (group, *names[group])]
        for group in USUAL_NAME
    }
    order = [a for a in arguments if a in takers[STATES] + takers[INPUTS]]
    crossed = [name for name, group in (("x", INPUTS), ("u", STATES)) if roles.get(name) == group]
    # The name of one member of several is too weak a sign to overrule the order.
    weak = [
        own[0].name
        for group, own in takers.items()
        if len(own) == 1 < len(names[group])
        and roles[own[0].name] not in (group, USUAL_NAME[group])
    ]
    is_reversed = bool(takers[STATES]) and order[0] not in takers[STATES]
    doubtful = crossed + weak * any(roles[a.name] in USUAL_NAME for a in order)
    if len(crossed) == 2 or (doubtful and is_reversed):
        raise ProblemError(
            f"{label}: it is unclear whether the argument {shown(doubtful[0])} takes the states or "
            "the inputs; write f(x, u), or name each argument after its state or input"
        )
    for group, usual in USUAL_NAME.items():
        is_left_out = usual not in roles and any(a.name == usual for a in arguments)
        for taker in takers[group]:
            if is_left_out and roles[taker.name] == group and taker.default is not taker.empty:
                raise ProblemError(
                    f"{label}: it is unclear whether {shown(taker.name)} or {shown(usual)} takes "
                    f"the {group[1:]}; name the argument as in {group[1:]}=[...]"
                )
