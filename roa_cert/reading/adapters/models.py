"""Problems from Python functions and from python-control systems."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from roa_cert.core.errors import ProblemError, shown, suggestion
from roa_cert.core.expressions.parser import name_key, tokenize
from roa_cert.core.model.requirements import KINDS
from roa_cert.core.model.tables import ARRAYS, KEYS, MAX_STATES, TABLES, Spec, require_keys
from roa_cert.reading.adapters.agreement import require_agreement
from roa_cert.reading.adapters.binding import INPUTS, PARAMETERS, STATES, TIME, Names
from roa_cert.reading.adapters.control_system import Update, described, notes_on, require_match
from roa_cert.reading.adapters.foreign import refuse_foreign
from roa_cert.reading.adapters.held_inputs import held_inputs, without_held
from roa_cert.reading.adapters.readings import traced
from roa_cert.reading.adapters.user_function import UserFunction
from roa_cert.reading.problem import Problem, from_spec
from roa_cert.reading.spec import key_text, lyapunov_table, name_list, plain


def from_function(f: Callable[..., Any], states: Any = None, **problem: Any) -> Problem:
    """Build a problem by tracing a function that is written with numpy.

    Parameters
    ----------
    f : callable
        ``f(x)``, or ``f(x, u)`` for a plant with inputs. It returns x', or the next state with
        ``time="discrete"``. An argument ``t`` receives the time, or a map's step.
        An argument that bears the name of a state, an input or a parameter receives it, wherever
        it stands. A further argument receives the `parameters` as a dict. Each of the
        `disturbances` is passed as a parameter is.
    states : list of str, or int
        The names of the states, or their number, for x1, x2, ... The same goes for `inputs`.
        By default there is one for each entry of `equilibrium`.
    **problem
        The other arguments of `Problem`. The control law and V may be functions of x as well:
        ``controller=k``, ``controller={"law": k, "limits": ...}``, ``lyapunov=V``. So may the
        conditions in `require` and `phases`, and a phase's law.

    Raises
    ------
    ProblemError
        If `f` has an ``if`` on a state, uses a function that a model cannot hold, or disagrees
        with its trace at random states.

    Examples
    --------
    >>> import numpy as np
    >>> problem = from_function(lambda x: [x[1], -np.sin(x[0]) - x[1]], ["theta", "omega"])
    >>> problem.spec["dynamics"]
    {'theta': 'omega', 'omega': '-sin(theta) - omega'}
    """
    if states is None:
        if not isinstance(at := plain(problem.get("equilibrium", {}), "equilibrium"), list):
            raise ProblemError('name the states, as in states=["x", "v"], or give their number')
        states = len(at)
    tables = _tables(problem | {"states": states})
    return _traced(f, tables)


def from_control(
    system: Any, *, params: Mapping[str, Any] | None = None, **problem: Any
) -> Problem:
    """Build a problem from a python-control ``nlsys``, state-space or interconnected system.

    The states, the inputs, the name and the time base are the system's; a label such as
    ``x[0]`` becomes ``x0``. The outputs play no part. In discrete time the problem's t counts the
    steps, and the update function receives t*dt.

    Parameters
    ----------
    system : control.NonlinearIOSystem
    params : dict, optional
        Values that replace those in ``system.params``.
    **problem
        As for `from_function`. Entries of `parameters` replace those in ``system.params`` too,
        but keep their names in the problem, so they can be ranges or be swept.
        ``inputs={"vref": 20}`` holds inputs at constants, and so does an entry of `parameters`
        that bears an input's name. An entry of `disturbances` may name an input or a parameter.

    Examples
    --------
    >>> import control
    >>> plant = control.nlsys(lambda t, x, u, params: x**3 + u, states=1, inputs=1)
    >>> from_control(plant, controller={"gain": 1}).spec["dynamics"]
    {'x0': 'x0^3 + u0'}
    """
    own, params = described(system), {} if params is None else params
    if not isinstance(params, Mapping):
        refuse_foreign(params, "params")
        raise ProblemError(f"params must be a dict, not {shown(params)}")
    given = {key: value for key, value in problem.items() if value is not None}
    asked = given.pop("inputs") if isinstance(given.get("inputs"), Mapping) else {}
    tables = _tables(own | given)
    require_match(system, own, tables)

    def update_with(held: Mapping[str, float]) -> Update:
        rest = without_held(tables, held)
        return Update(system, _names(rest), params, [held.get(u, u) for u in tables["inputs"]])

    held = held_inputs(asked, tables, update_with)
    update, rest = update_with(held), without_held(tables, held)
    if rest["inputs"] and not rest["controller"]:
        raise ProblemError(
            f"the input {shown(rest['inputs'][0])} needs a [controller], or a constant value, "
            f"as in inputs={{{rest['inputs'][0]!r}: 0}}"
        )
    wired = {*tables["inputs"]} & {*_names(tables)[PARAMETERS]}
    built = _traced(update, rest, {*system.params, *wired})
    if update.asked:  # or else it reads its parameters in a way that cannot be followed
        require_keys(params, sorted({*update.asked, *system.params}), "params")
    built.notes += (*notes_on(system, params, given),)
    return built


def _tables(given: Mapping[str, Any]) -> dict[str, Any]:
    """Check the keywords, and put names and the short forms into the form of a problem file."""
    checked = require_keys(given, [key for key in KEYS if key != "dynamics"], "the problem")
    tables = {key: value for key, value in checked.items() if value is not None}
    for key, letter in (("states", "x"), ("inputs", "u")):
        names = tables.get(key, [])
        if isinstance(names, int):
            names = [f"{letter}{i + 1}" for i in range(min(names, MAX_STATES + 1))]
            names = [letter] if len(names) == 1 else names
        tables[key] = name_list(plain(names, key), key)
    for key, entry in (("controller", "law"), ("lyapunov", "V")):
        if _is_function(tables.get(key)):
            tables[key] = {entry: tables[key]}
    for key in ARRAYS:  # copied, since the functions in them are replaced by their traces
        entries = [tables[key]] if isinstance(tables.get(key), Mapping) else tables.get(key)
        if isinstance(entries, list | tuple):
            tables[key] = [dict(e) if isinstance(e, Mapping) else e for e in entries]
    tables["lyapunov"] = lyapunov_table(tables.get("lyapunov", {}))
    for key in ("parameters", "definitions", "controller", "lyapunov", "disturbances"):
        if not isinstance(tables.get(key, {}), Mapping):
            refuse_foreign(tables[key], key)
            raise ProblemError(f"{key} must be a dict, not {shown(tables[key])}")
        tables[key] = {key_text(name, key): value for name, value in tables.get(key, {}).items()}
    return tables


def _is_function(value: Any) -> bool:
    return callable(value) and not hasattr(value, "free_symbols")


def _names(tables: Mapping[str, Any]) -> Names:
    given = [*tables["parameters"], *tables["disturbances"]]  # a function takes both alike
    return {STATES: tables["states"], INPUTS: tables["inputs"], PARAMETERS: given}


def _traced(plant: Any, tables: dict[str, Any], known: Iterable[str] = ()) -> Problem:
    states, inputs = tables["states"], tables["inputs"]
    taken = [*states, *inputs, *_names(tables)[PARAMETERS], *tables["definitions"]]
    # With more underscores than any name of the user's, no new definition can clash.
    prefix = "_" * (1 + max((len(name) - len(name.lstrip("_")) for name in taken), default=0))
    traces = []

    def trace(given: Any, label: str, size: int, letter: str) -> list[str]:
        if isinstance(given, UserFunction):
            function, (texts, definitions) = given, given.trace(size, prefix + letter)
        else:
            function, (texts, definitions) = traced(
                given, label, _names(tables), letter == "f", size, prefix + letter
            )
        function.require_free_time((texts, definitions), taken)
        texts = [text.replace(TIME, "t") for text in texts]
        tables["definitions"] |= {k: text.replace(TIME, "t") for k, text in definitions.items()}
        traces.append((function, texts))
        return texts

    tables["dynamics"] = trace(plant, "f", len(states), "f")
    if _is_function(law := tables["controller"].get("law")):
        laws = trace(law, "the control law", len(inputs), "u")
        tables["controller"]["law"] = dict(zip(inputs, laws))
    if _is_function(V := tables["lyapunov"].get("V")):
        tables["lyapunov"]["V"] = trace(V, "V", 1, "V")[0]
    for key in ARRAYS:
        for k, table in enumerate(tables[key] if isinstance(tables.get(key), list) else (), 1):
            for entry in table if isinstance(table, dict) else ():
                if entry in (*KINDS, "until", "law") and _is_function(table[entry]):
                    size, label = len(inputs) if entry == "law" else 1, f"[[{key}]] {k} {entry}"
                    texts = trace(table[entry], label, size, f"{entry}{k}_")
                    table[entry] = dict(zip(inputs, texts)) if entry == "law" else texts[0]
    problem = from_spec(tables)
    for function, texts in traces:
        require_agreement(
            function.label, function.references(), texts, problem.spec, problem.equilibrium
        )
        problem.notes += tuple(
            f"{function.label} takes a whole array, so its argument {shown(name)} keeps its default"
            for name in function.shadowed()
        )
    _require_used(problem.spec, [function for function, _ in traces], known)
    return problem


def _mentioned(value: Any) -> set[str]:
    """Return the names in the expressions of a table. Its keys are no expressions."""
    if isinstance(value, dict):
        return _mentioned(list(value.values()))
    if isinstance(value, list):
        return {name for entry in value for name in _mentioned(entry)}
    return {name_key(token.text) for token in tokenize(str(value)) if token.kind == "name"}


def _in_closed_loop(spec: Spec) -> set[str]:
    """Return the names that the loop and its claim depend on, through any chain of definitions."""
    named = spec.get("parameters", {}) | spec.get("definitions", {})
    meaning = {name_key(name): value for name, value in named.items()}
    # The LQR's weights are read at the nominal parameters only.
    feedback = {key: value for key, value in spec.get("controller", {}).items() if key != "lqr"}
    found: set[str] = set()
    asked = [{**table, "name": ""} for table in spec.get("require", ())]
    new = _mentioned(
        [spec["dynamics"], feedback, asked, spec.get("phases", []), spec.get("start", {})]
    )
    while new:
        found |= new
        new = _mentioned([meaning[name] for name in new & meaning.keys()]) - found
    return found


def _require_used(spec: Spec, functions: list[UserFunction], known: Iterable[str]) -> None:
    """Refuse a parameter that has no effect: a default would be certified in its place."""
    in_loop = _in_closed_loop(spec)
    anywhere = in_loop | _mentioned([spec.get(key, {}) for key in TABLES])
    known = {*known, *(name for f in functions for name in (*f.asked, *f.arguments))}
    for table in ("parameters", "disturbances"):
        for name, value in spec.get(table, {}).items():
            used = anywhere | {*map(name_key, known)} if isinstance(value, str) else in_loop
            if name_key(name) not in used:
                advice = suggestion(name, known - {name}) or "; correct its name, or leave it out"
                raise ProblemError(f"{table}: the model does not depend on {shown(name)}{advice}")
