"""The compiled kernel: runs a straight-line program of ball operations over a batch.

Instruction i applies `ops[i]` to the registers `args[starts[i]:starts[i + 1]]`. It writes a number
to the register `results[i, 0]`, or a ball to that and `results[i, 1]`. Every enclosure in double
precision is made here: second-order forms, Taylor coefficients, Jacobians and matrix products.
"""

import numpy as np

from roa_cert.core.arithmetic import elementary
from roa_cert.core.arithmetic.compiling import compiled, inner
from roa_cert.core.arithmetic.elementary import EPS, NAN, Ball, padded
from roa_cert.core.arithmetic.lanes import (
    LANES,
    Lanes,
    copy_lanes,
    if_at_most,
    if_equal,
    if_less,
    lanes,
    load,
    sqrt,
    store,
)
from roa_cert.core.arrays import Array

# On numbers, as numpy does them; a truth is 0 or 1.
CONSTANT, NEGATIVE, ABSOLUTE, PLUS, MINUS, TIMES, OVER, MAXIMUM, LESS, AT_MOST, WHERE = range(11)
# Upper bounds: on a ball, on its size, on a sum of products of non-negative numbers, and on a root.
UPPER, SIZE, SIZE_PRODUCTS, ROOT = range(11, 15)
# From balls to a ball. LINEAR takes the coefficients of its arguments from `table`.
FIRST_BALL = SUM = 15
PRODUCTS, LINEAR, RECIPROCAL, SIN, COS, FIRST_RISING = range(16, 22)
FUNCTIONS = {"recip": RECIPROCAL, "sin": SIN, "cos": COS} | {
    name: FIRST_RISING + k for k, name in enumerate(elementary.RISING)
}


@inner
def _number(op: int, a: Lanes, b: Lanes) -> Lanes:
    if op in (UPPER, SIZE):
        return elementary.upper((a, b)) if op == UPPER else padded(abs(a) + b, 8.0)
    if op in (NEGATIVE, ABSOLUTE):
        return -a if op == NEGATIVE else abs(a)
    if op in (PLUS, MINUS):
        return a + b if op == PLUS else a - b
    if op in (TIMES, OVER):
        return a * b if op == TIMES else a / b
    if op == ROOT:
        return padded(sqrt(a), 8.0)
    if op == MAXIMUM:
        return if_less(a, b, b, if_equal(b, b, a, NAN))
    return if_less(a, b, 1.0, 0.0) if op == LESS else if_at_most(a, b, 1.0, 0.0)


@inner
def _function(op: int, a: Ball) -> Ball:
    if op == RECIPROCAL:
        return elementary.reciprocal(a)
    if op < FIRST_RISING:
        return elementary.sine(a, float(op - SIN))
    return elementary.rising(op - FIRST_RISING, a)


@compiled
def run(
    ops: Array,
    starts: Array,
    args: Array,
    table: Array,
    results: Array,
    registers: Array,
    inputs: Array,
    wanted: Array,
    outputs: Array,
) -> None:
    """The rows of `inputs` go to the first registers, and `wanted` names those of `outputs`."""
    r, count = registers, inputs.shape[1]
    for done in range(0, count, LANES):
        width = min(LANES, count - done)
        for row in range(inputs.shape[0]):
            if width == LANES:
                copy_lanes(inputs, row * count + done, r, row * LANES)
                continue
            for lane in range(LANES):
                r[row * LANES + lane] = inputs[row, done + min(lane, width - 1)]
        for i in range(len(ops)):
            op, first, end = ops[i], starts[i], starts[i + 1]
            # The commonest cases come first: with no loop, all stays in the processor's registers.
            if end - first == 4 and op in (PRODUCTS, SUM):
                x = load(r, args[first]), load(r, args[first + 1])
                y = load(r, args[first + 2]), load(r, args[first + 3])
                mid, rad = elementary.mul(x, y) if op == PRODUCTS else elementary.add(x, y)
                store(r, results[i, 1], rad)
                store(r, results[i, 0], mid)
                continue
            mid = rad = size = lanes(0.0)
            # A sum of k floats, or of k products, is off by at most k EPS times their total size.
            if op == PRODUCTS:
                for k in range(first, end, np.uint32(4)):
                    a, a_rad = load(r, args[k]), load(r, args[k + 1])
                    b, b_rad = load(r, args[k + 2]), load(r, args[k + 3])
                    mid += a * b
                    size += abs(a * b)
                    rad += abs(a) * b_rad + a_rad * (abs(b) + b_rad)
                terms = 0.25 * (end - first)
                rad = padded(rad + terms * EPS * size, terms + 8.0)
            elif op in (SUM, LINEAR):
                for k in range(first, end, np.uint32(2)):
                    a, a_rad = load(r, args[k]), load(r, args[k + 1])
                    if op == LINEAR:
                        a_rad = abs(a) * table[k + 1] + a_rad * (abs(table[k]) + table[k + 1])
                        a *= table[k]
                    mid += a
                    size += abs(a)
                    rad += a_rad
                terms = 0.5 * (end - first)
                rad = padded(rad + terms * EPS * size, terms + 8.0)
            elif op == SIZE_PRODUCTS:
                for k in range(first, end, np.uint32(2)):
                    mid += load(r, args[k]) * load(r, args[k + 1])
                mid = padded(mid, 0.5 * (end - first) + 8.0)
            elif op == CONSTANT:
                mid = lanes(table[first])
            elif op == WHERE:
                mid = if_less(
                    0.0, load(r, args[first]), load(r, args[first + 1]), load(r, args[first + 2])
                )
            elif op < FIRST_BALL:
                mid = _number(op, load(r, args[first]), load(r, args[end - 1]))
            else:
                mid, rad = _function(op, (load(r, args[first]), load(r, args[first + 1])))
            store(r, results[i, 1], rad)
            store(r, results[i, 0], mid)
        for row in range(len(wanted)):
            if width == LANES:
                copy_lanes(r, wanted[row] * LANES, outputs, row * count + done)
                continue
            for lane in range(width):
                outputs[row, done + lane] = r[wanted[row] * LANES + lane]


@compiled
def allocate(starts: Array, args: Array, wanted: Array, inputs: int, results: Array) -> int:
    """Replace the numbers of values by as few registers as can hold them, and return how many.

    Instruction i makes the values inputs + 2i and inputs + 2i + 1. One that is never read goes to a
    spare register. The walk is backwards, so a value gets its register where it is last read.
    """
    place = np.full(inputs + 2 * len(results), -1, np.int32)
    free = np.full(len(place), 0, np.int32)
    for k in range(inputs):
        place[k] = k
    used, spare = inputs + 1, 0
    for i in range(len(results), -1, -1):
        for side in range(2 if i < len(results) else 0):
            register = place[inputs + 2 * i + side]
            results[i, side] = inputs if register < 0 else register
            if register >= 0:
                free[spare] = register
                spare += 1
        reads = args[starts[i] : starts[i + 1]] if i < len(results) else wanted
        if i < len(results) and results[i, 0] == inputs and results[i, 1] == inputs:
            continue  # it is dropped, and reads nothing
        for k in range(len(reads)):
            if place[reads[k]] < 0:
                place[reads[k]] = free[spare - 1] if spare else used
                used += spare == 0
                spare = max(spare - 1, 0)
            reads[k] = place[reads[k]]
    return used
