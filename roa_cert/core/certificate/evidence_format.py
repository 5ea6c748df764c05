"""Each method's evidence as JSON."""

from dataclasses import asdict
from typing import Any

import numpy as np

from roa_cert.core.arithmetic.taylor import MAX_ORDER
from roa_cert.core.arrays import Array
from roa_cert.core.certificate import fields, graph_format
from roa_cert.core.certificate.claim import Evidence
from roa_cert.core.errors import NotProved
from roa_cert.core.expressions.polynomial import MAX_DEGREE
from roa_cert.core.rules.cover import Cover
from roa_cert.core.rules.reduction import Reduction
from roa_cert.core.rules.shape import Shape
from roa_cert.core.rules.singular import MAX_WEIGHT, Neighbourhood
from roa_cert.core.rules.slices import MAX_SIZE, Slices
from roa_cert.core.rules.slopes import Slopes
from roa_cert.core.rules.squares import MAX_BLOCK, Square, Squares
from roa_cert.core.rules.tree import DECREASES, MAX_NODES
from roa_cert.core.statement.system import System

_MAX_HINT_BYTES = 250_000_000
_MAX_GRAM_ENTRIES = 1_000_000  # in the squares of one condition
_MAX_LIST = 10_000


def encode(evidence: Evidence) -> dict[str, Any]:
    if isinstance(evidence, Cover):
        return {
            "method": "interval",
            "T": evidence.T.tolist(),
            "near_origin": evidence.neighbourhood and asdict(evidence.neighbourhood),
        } | _encode_tree(evidence)
    if isinstance(evidence, Slices):
        sizes = {"cut": evidence.cut, "width": evidence.hints.shape[1]}
        return {"method": "slices", "T": evidence.T.tolist()} | sizes | _encode_tree(evidence)
    if isinstance(evidence, Slopes):
        return {"method": "slopes", "weights": evidence.weights}
    return {
        "method": "sos",
        "T": evidence.T.tolist(),
        "graded": evidence.graded,
        "order": evidence.order,
        "proofs": [[*map(_encode_square, proof)] for proof in evidence.proofs],
    } | ({"windows": evidence.windows} if evidence.windows else {})


def _encode_square(square: Square) -> dict[str, Any]:
    return {"factors": square.factors, "basis": square.basis, "root": square.root.tolist()}


def encode_shape(shape: Shape) -> dict[str, Any]:
    return {
        "N": shape.N.tolist(),
        "level": shape.level if shape.level < np.inf else None,
        "T": shape.T.tolist(),
        "squares": [*map(_encode_square, shape.squares)],
    }


def decode_shape(value: Any, n: int) -> Shape:
    N, level, T, squares = fields.table(value, "shape", ("N", "level", "T", "squares"))
    return Shape(
        _coordinates(N, n, "shape.N"),
        np.inf if level is None else fields.number(level, "shape.level"),
        _coordinates(T, n, "shape.T"),
        _proof(squares, "shape.squares", n),
    )


def _encode_tree(evidence: Cover | Slices) -> dict[str, Any]:
    # Bytes of equal significance are put side by side, where they compress far better.
    planes = np.ascontiguousarray(evidence.hints.T, "<f8").view(np.uint8).reshape(-1, 8).T
    tree, multipliers = (fields.pack(data.tobytes()) for data in (evidence.codes, planes))
    return {"tree": tree, "multipliers": multipliers}


def decode(value: Any, n: int, n_q: int) -> Evidence:
    method = value.get("method") if isinstance(value, dict) else None
    if method == "interval":
        return _cover(value, n, n_q)
    if method == "sos":
        return _squares(value, n, n_q)
    if method == "slices":
        return _slices(value, n)
    if method == "slopes":
        _, weights = fields.table(value, "evidence", ("method", "weights"))
        return Slopes(fields.numbers(weights, "evidence.weights", n))
    raise NotProved("evidence.method must be interval or sos, or slices or slopes")


def _coordinates(value: Any, n: int, where: str = "evidence.T") -> Array:
    return np.array([fields.numbers(row, where, n) for row in fields.items(value, where, n, n)])


def _cover(value: Any, n: int, n_q: int) -> Cover:
    keys = "method", "T", "near_origin", "tree", "multipliers"
    _, T, near, tree, multipliers = fields.table(value, "evidence", keys)
    codes, hints = _tree(tree, multipliers, 2 * (n + n_q) + 1)
    return Cover(
        _coordinates(T, n), codes, hints, None if near is None else _neighbourhood(near, n)
    )


def _slices(value: Any, n: int) -> Slices:
    keys = "method", "T", "cut", "width", "tree", "multipliers"
    _, T, cut, width, tree, multipliers = fields.table(value, "evidence", keys)
    codes, hints = _tree(
        tree, multipliers, fields.integer(width, "evidence.width", 1, 3 * MAX_SIZE**2)
    )
    return Slices(_coordinates(T, n), fields.integer(cut, "evidence.cut", 1, n), codes, hints)


def _tree(tree: Any, multipliers: Any, width: int) -> tuple[Array, Array]:
    """Return the codes, and a row of multipliers for each leaf on which V decreases."""
    codes = np.frombuffer(fields.unpack(tree, "evidence.tree", MAX_NODES), np.uint8)
    rows = int(np.sum(codes == DECREASES))
    data = fields.unpack(multipliers, "evidence.multipliers", 8 * rows * width, _MAX_HINT_BYTES)
    floats = np.frombuffer(data, np.uint8).reshape(8, rows * width).T.copy().view("<f8")
    if not np.isfinite(floats).all():
        raise NotProved("a multiplier is not finite")
    return codes, floats.reshape(width, rows).T.astype(float, copy=False)


def _neighbourhood(value: Any, n: int) -> Neighbourhood:
    where = "evidence.near_origin"
    value = {"kinked": False} | value if isinstance(value, dict) else value
    weights, halvings, order, kinked = fields.table(
        value, where, ("weights", "halvings", "order", "kinked")
    )
    if type(kinked) is not bool:
        raise NotProved(f"{where}.kinked must be true or false")
    weights = [fields.integer(p, where, 1, MAX_WEIGHT) for p in fields.items(weights, where, n, n)]
    return Neighbourhood(
        tuple(weights),
        fields.integer(halvings, where, 0, 200 // max(weights)),
        fields.integer(order, where, 1, MAX_ORDER),
        kinked,
    )


def _squares(value: Any, n: int, n_q: int) -> Squares:
    keys = "method", "T", "graded", "order", "proofs", "windows"
    _, T, graded, order, proofs, windows = fields.table({"windows": []} | value, "evidence", keys)
    where = "evidence.proofs"
    return Squares(
        _coordinates(T, n),
        fields.integer(graded, "evidence.graded", 0, n),
        fields.integer(order, "evidence.order", 1, MAX_ORDER),
        tuple(_proof(proof, where, n + n_q) for proof in fields.items(proofs, where, _MAX_LIST)),
        tuple(_window(window, n) for window in fields.items(windows, "evidence.windows", n * n)),
    )


def _window(value: Any, n: int) -> tuple[int, ...]:
    where = "evidence.windows"
    return tuple(fields.integer(i, where, 0, n - 1) for i in fields.items(value, where, n, 1))


def _proof(value: Any, where: str, variables: int) -> tuple[Square, ...]:
    squares = tuple(_square(square, variables) for square in fields.items(value, where, _MAX_LIST))
    if sum(len(square.basis) ** 2 for square in squares) > _MAX_GRAM_ENTRIES:
        raise NotProved(f"{where} is past the limit of {_MAX_GRAM_ENTRIES:,} Gram entries")
    return squares


def _square(value: Any, variables: int) -> Square:
    factors, basis, root = fields.table(value, "a square", ("factors", "basis", "root"))

    def integers(entries: Any, where: str, most: int, high: int) -> tuple[int, ...]:
        return tuple(fields.integer(k, where, 0, high) for k in fields.items(entries, where, most))

    monomials = tuple(
        integers(monomial, "a square's monomial", variables, MAX_DEGREE)
        for monomial in fields.items(basis, "a square's basis", MAX_BLOCK, 1)
    )
    return Square(
        integers(factors, "a square's factors", 2, _MAX_LIST),
        monomials,
        fields.matrix(root, "a square's root", len(monomials)),
    )


def encode_reduction(reduction: Reduction, system: System) -> dict[str, Any]:
    nodes, numbers = graph_format.encode([e for w, h, _ in reduction.terms for e in (w, h)], system)
    terms = zip(numbers[::2], numbers[1::2], (p for *_, p in reduction.terms))
    return {"scales": reduction.scales, "expressions": nodes, "terms": list(terms)}


def decode_reduction(value: Any, system: System) -> Reduction:
    scales, graph, entries = fields.table(value, "reduction", ("scales", "expressions", "terms"))
    nodes, terms, where = graph_format.decode(graph, system), [], "reduction.terms"
    for entry in fields.items(entries, where, _MAX_LIST):
        *numbers, power = fields.items(entry, where, 3, 3)
        w, h = (nodes[fields.integer(k, where, 0, len(nodes) - 1)] for k in numbers)
        terms.append((w, h, fields.integer(power, where, 1, MAX_DEGREE)))
    scales = fields.items(scales, "reduction.scales", _MAX_LIST)
    return Reduction(fields.numbers(scales, "reduction.scales", len(scales)), tuple(terms))
