"""The functions of one variable, and their derivatives, over Arb's balls.

A comparison of balls is true only if it holds for all their points. Arb's own functions are loose
on a wide ball, so a range is taken from the ends and the turning points.
"""

from math import factorial

from flint import acb, arb, fmpq

ZERO, ONE, UNIT = arb(0), arb(1), arb(0, 1)
KINKS = ("abs", "relu", "sign")


class Undefined(ArithmeticError):
    """The ball may reach outside a function's domain. A smaller one may not."""


def between(low: arb | float, high: arb | float) -> arb:
    return arb(low).union(arb(high))


def _at(op: str, x: arb, p: fmpq) -> arb:
    """A function at an exact point."""
    if op == "pow":
        return x ** int(p) if p.q == 1 else ZERO if x == 0 else x ** arb(p)
    return x.max(ZERO) if op == "relu" else abs(x) if op == "abs" else getattr(x, op)()


def enclose(op: str, x: arb, p: fmpq = None) -> arb:
    """The range over x. For `pow`, p is the exponent; for `sinc`, the order of a derivative."""
    if not x.is_finite() or (op == "pow" and p < 0 and x.contains(0)):
        raise Undefined("a denominator may be 0")
    if op == "sign":
        return ONE if x > 0 else -ONE if x < 0 else UNIT
    if op == "sinc":
        # The k-th derivative is the integral of t^k cos(xt + k pi/2) over [0, 1], so it is
        # Kummer's function, and the next one is at most 1/(k + 2) in size.
        k = int(p or 0)
        middle = (acb(0, 1) ** k * acb(0, x.mid()).hypgeom_1f1(k + 1, k + 2)).real / (k + 1)
        return middle + UNIT * x.rad() / (k + 2)
    if op in ("abs", "cosh") or (op == "pow" and p.q == 1 and p.p % 2 == 0):
        low, high = x.abs_lower(), x.abs_upper()
    else:
        low, high = x.lower(), x.upper()
    value = _at(op, low, p).union(_at(op, high, p))
    if op in ("sin", "cos"):
        turns = (x / arb.pi() - (0.5 if op == "sin" else 0)) / 2
        value = value.union(ONE) if turns.contains_integer() else value
        value = value.union(-ONE) if (turns - 0.5).contains_integer() else value
    pole = op == "tan" and (x / arb.pi() - 0.5).contains_integer()
    if pole or not value.is_finite() or (op == "pow" and p.q != 1 and not low >= 0):
        raise Undefined(f"{'a root' if op == 'pow' else op} may not be defined")
    return value


def taylor(op: str, x: arb, count: int, p: fmpq = None) -> list[arb]:
    """The first Taylor coefficients f, f', f''/2, ..., each enclosed over all of x."""
    y = [enclose(op, x, p)]
    if op in KINKS:
        if x.contains(0):
            raise Undefined(f"{op} may have no derivative")
        return [*y, slope(op, x), *[ZERO] * count][:count]
    if op == "pow":
        binomial = fmpq(1)
        for k in range(1, count):
            binomial *= (p - k + 1) / k
            y.append(enclose(op, x, p - k) * binomial if binomial else ZERO)
    elif op in ("exp", "sin", "cos", "sinh", "cosh"):
        other = {"sin": "cos", "cos": "sin", "sinh": "cosh", "cosh": "sinh"}.get(op, op)
        y.append(enclose(other, x) * (-1 if op == "cos" else 1))
        for k in range(2, count):
            y.append(y[k - 2] / (k * (k - 1) * (-1 if op in ("sin", "cos") else 1)))
    elif op == "sinc":
        y += [enclose(op, x, (p or 0) + k) / factorial(k) for k in range(1, count)]
    elif op == "log":
        y += [a / (k + 1) for k, a in enumerate(taylor("pow", x, count - 1, fmpq(-1)))]
    elif op in ("tan", "tanh"):  # y' = 1 + s y^2.
        s = 1 if op == "tan" else -1
        y.append(1 + s * enclose("pow", y[0], fmpq(2)))
        for k in range(1, count - 1):
            y.append(s * sum(y[j] * y[k - j] for j in range(k + 1)) / (k + 1))
    else:  # y' is v = a^e or -a^e with a = 1 + s x^2, and a v' = e a' v.
        s, e = (1, fmpq(-1)) if op == "atan" else (-1, fmpq(-1, 2))
        a = 1 + s * enclose("pow", x, fmpq(2))
        v = [ZERO, enclose("pow", a, e) * (-1 if op == "acos" else 1)]
        for k in range(1, count - 1):
            both = 2 * x * v[-1] * (e - k + 1) + v[-2] * (2 * e - k + 2)
            v.append(s * both * enclose("pow", a, fmpq(-1)) / k)
        y += [v[k] / k for k in range(1, count)]
    return y[:count]


def slope(op: str, x: arb, p: fmpq = None) -> arb:
    """All the difference quotients over x."""
    if op not in KINKS:
        return taylor(op, x, 2, p)[1]
    side = enclose("sign", x)
    if op == "sign" and x.contains(0):
        raise Undefined("a sign may jump")
    return ZERO if op == "sign" else side if op == "abs" else (1 + side) / 2
