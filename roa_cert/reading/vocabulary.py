"""The functions of MATLAB, Mathematica, numpy and textbooks, spelt in the core's grammar."""

import re

from roa_cert.core.errors import ProblemError

MODULES = ("np", "numpy", "jnp", "math", "sympy", "sp", "sym", "torch")
CONSTANTS = {"Pi": "pi", "PI": "pi", "Inf": "inf", "Infinity": "inf"}

_CIRCULAR = ("sin", "cos", "tan")
_SAME = (*_CIRCULAR, "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "log", "sqrt", "abs")
# A, B and C stand for the arguments. Each form is an identity wherever it is defined.
_FORMS = (
    {name: f"{name}(A)" for name in (*_SAME, "sign")}
    | {f"{name}d": f"{name}(pi/180*(A))" for name in _CIRCULAR}
    | {
        "log10": "(log(A)/log(10))",
        "log2": "(log(A)/log(2))",
        "log1p": "log(1 + (A))",
        "expm1": "(exp(A) - 1)",
        "pow": "((A)^(B))",
        "square": "((A)^2)",
        "sec": "(1/cos(A))",
        "csc": "(1/sin(A))",
        "cot": "(cos(A)/sin(A))",
        "sech": "(1/cosh(A))",
        "csch": "(1/sinh(A))",
        "coth": "(1/tanh(A))",
        "asinh": "log((A) + sqrt((A)^2 + 1))",
        "acosh": "log((A) + sqrt((A)^2 - 1))",
        "atanh": "(log((1 + (A))/(1 - (A)))/2)",
        "atan2": "(2*atan((A)/(sqrt((A)^2 + (B)^2) + (B))))",  # its pole is the branch cut
        "hypot": "sqrt((A)^2 + (B)^2)",
        "maximum": "max(A, B)",
        "minimum": "min(A, B)",
        "relu": "max(A, 0)",
        "clip": "clip(A, B, C)",
        "sat": "clip(A, -1, 1)",
        "deadzone": "((A) - clip(A, -(B), B))",
        "heaviside": "((1 + sign((A)))/2)",  # 1/2 at 0, as in MATLAB and sympy
        "if": "if(A, B, C)",
        "logical_and": "((A) and (B))",
        "logical_or": "((A) or (B))",
        "logical_not": "(not (A))",
        "radians": "(pi/180*(A))",
        "degrees": "(180/pi*(A))",
    }
)
_SYNONYMS = {
    "ln": "log",
    "power": "pow",
    "sgn": "sign",
    "signum": "sign",
    "fabs": "abs",
    "absolute": "abs",
    "fmax": "maximum",
    "fmin": "minimum",
    "clamp": "clip",
    "where": "if",
    "ifelse": "if",
    "if_else": "if",
    "cosec": "csc",
    "tg": "tan",
    "atg": "atan",
    "deg2rad": "radians",
    "rad2deg": "degrees",
}


def function_named(word: str) -> str | None:
    """Return our name for a function that others call `word`, if we know it."""
    name = re.sub("^arc", "a", word.lower())
    name = _SYNONYMS.get(name, name)
    return name if name in _FORMS or name in ("min", "max", "sinc", "lg", "interp") else None


def refuse_spreadsheet(word: str) -> None:
    """Excel and Fortran both write in capitals, and mean different things by these."""
    if word == "LOG":
        raise ProblemError("can be read in two ways; write ln(x) or log10(x)")
    if word == "ATAN2":
        raise ProblemError("can be read in two ways, with y first or last; write atan2(y, x)")


def fewest_arguments(name: str) -> int:
    return 2 if name in ("min", "max") else len(set(re.findall("[ABC]", _FORMS.get(name, "A"))))


def form(name: str, dialect: str, count: int) -> str:
    """Spell a call with `count` arguments, as "{0}", "{1}" and so on.

    The dialect is a module, "Mathematica", or "" if nothing shows whose function is meant.
    """
    is_numpy = dialect in ("np", "numpy", "jnp", "torch")
    if name in ("min", "max") and count > 1:
        return f"{name}({', '.join(f'{{{k}}}' for k in range(count))})"
    match name, count:
        case "sinc", 1 if is_numpy:
            return "sinc_rad(pi*({0}))"
        case "sinc", 1 if dialect in ("Mathematica", "sympy", "sym"):
            return "sinc_rad({0})"
        case "sinc", 1:
            raise ProblemError(
                "can be read in two ways; write sinc_rad(x) for sin(x)/x, "
                "or sinc_rad(pi*x) for sin(pi*x)/(pi*x), as in MATLAB and numpy"
            )
        case "lg", _:
            raise ProblemError("can be read in two ways; write log10(x) or log2(x)")
        case "log", 2 if dialect == "Mathematica":
            return "(log({1})/log({0}))"
        case "log", 2 if dialect and not is_numpy:
            return "(log({0})/log({1}))"
        case "log", 2:
            raise ProblemError(
                "can be read in two ways, with the base first or last; "
                "for (a, b), write log(b)/log(a) or log(a)/log(b)"
            )
        case "atan", 2 if dialect == "Mathematica":
            return form("atan2", "", 2).format("{1}", "{0}")
        case "heaviside", 2:  # the second argument is its value at 0
            return "((1 - ({1}))*(({0}) > 0) + ({1})*(({0}) >= 0))"
        case "clip", 1 if dialect == "Mathematica":
            return form("sat", "", 1)
    if count != (wanted := fewest_arguments(name)):
        raise ProblemError(
            f"takes {('one argument', 'two arguments', 'three arguments')[wanted - 1]}"
        )
    return re.sub("[ABC]", lambda letter: f"{{{'ABC'.index(letter[0])}}}", _FORMS[name])
