"""Levels by sums of squares.

**Theorem.** Let p = r + sum |L'm|^2 g, where each g is a product of constraints. Then p >= r
wherever no constraint is negative. It is enough that r > 0 there:
 - On the cube, |w^a| <= sum (a_i/k_i)/s w_i^k_i if s = sum a_i/k_i >= 1, by the inequality of
   arithmetic and geometric means. So even pure powers w_i^k_i may outweigh all other terms.
 - Or r is spread over the Gram matrices LL' without constraints, if they stay semidefinite.
(Peyrl and Parrilo, Computing sum of squares decompositions with rational coefficients, 2008.)

All of this is in exact fractions. A finite level whose squares do not serve is checked by boxes.
"""

import math
from collections import defaultdict
from typing import Any

from flint import arb_mat, fmpq, fmpq_mat, fmpq_mpoly, fmpq_mpoly_ctx

from . import boxes
from .balls import UNIT, between
from .conditions import Conditions
from .cover import EVIDENCE, Cover
from .exact import Algebra, sign_of, times
from .expressions import ZERO, Expr, dot, edges, nodes, rebuilt, substitute, symbol
from .faces import sufficient
from .loop import Loop
from .positivity import is_definite
from .reading import Lemma, listed, matrix, numbers, table, whole
from .verdict import Clock, Fails, NotCovered

# Over the whole line, these hold every difference quotient.
SLOPES = dict.fromkeys(("sin", "cos", "abs"), UNIT)
SLOPES |= dict.fromkeys(("tanh", "atan", "relu"), between(0, 1))


def check(loop: Loop, lemma: Lemma, clock: Clock) -> str:
    conditions = Conditions(loop, lemma)
    evidence = table(lemma.evidence, "the evidence", *EVIDENCE["squares"])
    squares = Squares(loop, lemma, clock)
    if conditions.c == math.inf:
        return _check_global(conditions, squares)
    try:
        region = [squares.polynomial(1 - loop.V / conditions.c, exact=True), *squares.ranges]
        region += [squares.shadow(region[0], w) for w in listed(evidence.get("windows", []), "it")]
        _check_decrease(conditions, squares, region, on_cube=True)
    except NotCovered:
        return boxes.check(loop, lemma, clock)
    boxes.Level(conditions, Cover(conditions, lemma), decrease=False).check(clock)
    return f"each motion from V <= {conditions.c!r} stays there and converges (sums of squares)"


def _check_global(conditions: Conditions, squares: "Squares") -> str:
    loop = conditions.loop
    if not abs(arb_mat(squares.T).det()) > 0:
        raise Fails("T has no inverse")
    if not loop.convex:
        squares.prove("V grows without bound", loop.V + 1 - dot(squares.w, squares.w), [], False)
    poles, signed = edges([*loop.closed, loop.V])
    for e in signed + [e * (sign_of(loop.nominal(loop.at_origin([e]))[0]) or 1) for e in poles]:
        if not e.constant:
            squares.prove("the loop is defined", e, squares.ranges, False)
    for name, e in (conditions.walls | conditions.state_walls).items():
        squares.prove(f"never {name}", -e, squares.ranges, False)
    if conditions.faces and (signed or any(e.op == "sign" for e in nodes(loop.closed))):
        raise NotCovered("the loop may not be Lipschitz on a face of [domain]")
    for face in conditions.faces:
        for e in sufficient(conditions.outward(*face), conditions):
            squares.prove("no motion crosses a face of [domain]", -e, squares.ranges, False)
    _check_decrease(conditions, squares, squares.ranges, on_cube=False)
    return "every motion converges (sums of squares)"


def _check_decrease(
    conditions: Conditions, squares: "Squares", region: list, on_cube: bool
) -> None:
    loop = conditions.loop
    if loop.period or conditions.b or not loop.rests:
        raise NotCovered("squares are covered only for an x* at rest, without a period")
    motion = [f - f0 for f, f0 in zip(conditions.motion, loop.at_origin(conditions.motion))]
    D = substitute([conditions.D], dict(zip(conditions.steps, motion)))[0]
    # On the constraints, this is -D.
    falls = sum((scale * g) ** 2 for scale, g in zip(squares.scales, loop.constraints)) - D
    squares.prove("V falls", falls, region, True, on_cube)


class Squares:
    """Polynomials in (w, q), and the file's proofs. Any of them may serve for any condition."""

    def __init__(self, loop: Loop, lemma: Lemma, clock: Clock):
        evidence = lemma.evidence
        self.scales = numbers(lemma.uses[0].claim["scales"]) if lemma.uses else []
        self.loop, self.clock, self.n = loop, clock, len(loop.z)
        self.T, self.w = matrix(evidence["T"], self.n), [symbol(f"w{i}") for i in range(self.n)]
        self.proofs = [listed(p, "a proof") for p in listed(evidence["proofs"], "`proofs`")]
        for term in (term for proof in self.proofs for term in proof):
            table(term, "a square", ("factors", "basis", "root"))
        # A range that occurs within a function or a denominator is an interval, and no variable.
        inner = [e for e in nodes(loop.closed) if len(e.args) == 1 and not _is_power(e)]
        self.q = [q for q in loop.q if q not in nodes(inner)]
        self.ring = fmpq_mpoly_ctx.get(("v", self.n + len(self.q)), "lex")
        self.ranges = [1 - q**2 for q in self.ring.gens()[self.n :]]

    def polynomial(self, e: Expr, exact: bool = False) -> fmpq_mpoly:
        """A polynomial that is nowhere above e times its denominator, which is positive at x*."""
        loop = self.loop
        new: dict[Expr, Expr] = {}
        for node in nodes([e]):
            new[node] = rebuilt(node, args := [new[a] for a in node.args])
            start = loop.at_origin([node])[0] if node.op in SLOPES else node
            if start is not node:
                new[node] = start + Expr("ball", (), SLOPES[node.op]) * (args[0] - start.args[0])
        e = substitute([new[e]], {z: dot(row, self.w) for z, row in zip(loop.z, self.T)})[0]
        algebra = Algebra([e])
        top, bottom = algebra.of[e]
        at_rest = loop.nominal(
            substitute([algebra.expression(bottom)], dict.fromkeys(self.w, ZERO))
        )
        side = sign_of(at_rest[0])
        intervals = {q: Expr("ball", (), UNIT) for q in loop.q if q not in self.q}
        terms: dict[tuple, fmpq] = defaultdict(fmpq)
        for powers, a in algebra.collect(top * (side or 0), self.w + self.q).items():
            a = substitute([a], intervals)[0]
            if not a.constant or (exact and (a.op != "number" or bottom != 1)):
                raise NotCovered("the loop is not rational, but for functions of bounded slope")
            terms[powers] += a.value if a.op == "number" else a.ball().mid().fmpq()
            for half in _halves(powers) if a.op != "number" else ():  # 2 |ab| <= a^2 + b^2.
                terms[tuple(2 * k for k in half)] -= a.ball().rad().fmpq() / 2
        return self.ring.from_dict(terms)

    def shadow(self, level: fmpq_mpoly, window: Any) -> fmpq_mpoly:
        """The shadow of the ellipsoid w'Qw <= 1 has a part of Q^-1 for its inverse."""
        w, axes = self.ring.gens()[: self.n], range(self.n)
        rows = [
            [-level.derivative(i).derivative(j).leading_coefficient() / 2 for j in axes]
            for i in axes
        ]
        if not self.loop.convex:
            raise NotCovered("windows need a positive definite quadratic V")
        kept, inverse = (
            [whole(i, 0, self.n - 1) for i in listed(window, "it")],
            fmpq_mat(rows).inv(),
        )
        S = fmpq_mat([[inverse[i, j] for j in kept] for i in kept]).inv()
        return 1 - sum(
            S[a, b] * w[i] * w[j] for a, i in enumerate(kept) for b, j in enumerate(kept)
        )

    def prove(self, what: str, e: Expr, region: list, spared: bool, on_cube: bool = False) -> None:
        """That e > 0 where no constraint is negative; but at w = 0, if that is spared."""
        p = self.polynomial(e)
        p /= max(map(abs, p.coeffs()), default=1)
        for proof in self.proofs[::-1] + [[]]:
            if any(whole(k, 0, 10**6) >= len(region) for term in proof for k in term["factors"]):
                continue
            rest, grams = p, []
            for term in proof:
                self.clock.tick()
                basis, gram = self._gram(term)
                square: dict[tuple, fmpq] = defaultdict(fmpq)
                for i, j, powers in _entries(basis):
                    square[powers] += gram[i, j]
                part = self.ring.from_dict(square)
                for k in term["factors"]:
                    part = times(part, region[k])
                rest -= part
                grams += [] if term["factors"] else [(basis, gram)]
            if self._outweighs(rest) if on_cube else self._is_absorbed(rest, grams, spared):
                return
        raise NotCovered(f"the file's squares do not show this checker that {what}")

    def _gram(self, term: dict) -> tuple[list[tuple], fmpq_mat]:
        size = self.ring.nvars()
        basis = [tuple(whole(k, 0, 200) for k in row) for row in listed(term["basis"], "`basis`")]
        if len(basis) > 1000 or any(len(row) != size for row in basis):
            raise NotCovered("the squares are too large, or in other variables")
        root = [numbers(row) for row in listed(term["root"], "`root`", len(basis))]
        L = fmpq_mat([[fmpq(*a.as_integer_ratio()) for a in row] for row in root])
        return basis, L * L.transpose()

    def _outweighs(self, rest: fmpq_mpoly) -> bool:
        """Whether the lowest even pure powers outweigh the other terms on the cube."""
        terms = {tuple(map(int, powers)): a for powers, a in rest.terms()}
        lowest, spare = [], []
        for i in range(self.n):
            pure = [p for p, a in terms.items() if a > 0 and sum(p) == p[i] > 0 and p[i] % 2 == 0]
            if not pure:
                return False
            lowest.append(min(pure)[i])
            spare.append(terms[min(pure)])
        for powers, a in terms.items():
            if a < 0 or any(k % 2 for k in powers):
                shares = [fmpq(k, least) for k, least in zip(powers, lowest)]
                if (total := sum(shares)) < 1:
                    return False
                spare = [left - abs(a) * share / total for left, share in zip(spare, shares)]
        return min(spare) > 0

    def _is_absorbed(self, rest: fmpq_mpoly, grams: list, spared: bool) -> bool:
        """Whether the Gram matrices stay semidefinite with the rest, and their sum has no zero."""
        places = defaultdict(list)
        for basis, gram in grams:
            for i, j, powers in _entries(basis):
                places[powers].append((gram, i, j))
        for exponents, a in rest.terms():
            powers = tuple(map(int, exponents))
            for gram, i, j in places[powers]:
                gram[i, j] += a / len(places[powers])
            if not places[powers]:
                if any(k % 2 for k in powers):
                    return False
                grams.append(([tuple(k // 2 for k in powers)], fmpq_mat([[a]])))
        if not all(_is_semidefinite(gram) for _, gram in grams):
            return False
        # Where the sum is 0, so is each Gram matrix times its basis. That forces monomials to be 0.
        forced: set[int] = set()
        for basis, gram in grams * self.n:
            self.clock.tick()
            left = [j for j, row in enumerate(basis) if not any(row[i] for i in forced)]
            for row in (
                fmpq_mat([[row[j] for j in left] for row in gram.tolist()]).rref()[0].tolist()
            ):
                monomials = [basis[j] for j, a in zip(left, row) if a]
                if len(monomials) == 1:
                    variables = [i for i, k in enumerate(monomials[0]) if k]
                    forced.update(variables if len(variables) == 1 else [])
                    if not variables or (spared and forced.issuperset(range(self.n))):
                        return True
        return False


def _is_semidefinite(gram: fmpq_mat) -> bool:
    """The eigenvalues are real. None is negative if det(t I + G) has no negative coefficient."""
    return is_definite(arb_mat(gram).tolist()) or min((-gram).charpoly().coeffs()) >= 0


def _is_power(e: Expr) -> bool:
    return e.op == "pow" and e.value.q == 1 and e.value >= 0


def _entries(basis: list[tuple]) -> list[tuple[int, int, tuple]]:
    """Each entry of a Gram matrix, with its monomial."""
    rows = list(enumerate(basis))
    return [(i, j, tuple(map(sum, zip(a, b)))) for i, a in rows for j, b in rows]


def _halves(powers: tuple) -> tuple[list[int], list[int]]:
    """Two monomials of about the same degree, whose product is this one."""
    odd = [i for i, k in enumerate(powers) if k % 2]
    first = [k // 2 + (i in odd[::2]) for i, k in enumerate(powers)]
    return first, [k - a for k, a in zip(powers, first)]
