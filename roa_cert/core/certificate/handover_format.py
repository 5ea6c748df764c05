"""A handover as JSON: the approach's tables, its flights, their bounds, and the switch."""

from typing import Any

from roa_cert.core.certificate import fields, paving_format
from roa_cert.core.errors import NotProved, ProblemError
from roa_cert.core.rules.arrival import Arrival
from roa_cert.core.rules.handover import MAX_BOX_STATES, Handover, Switch
from roa_cert.core.statement.approach import Approach


def encode(handover: Handover) -> dict[str, Any]:
    arrival = handover.arrival
    return {
        "approach": arrival.approach.tables,
        "switch": vars(handover.switch),
        "shifts": handover.shifts,
        "course": paving_format.encode_course(arrival.course),
        "shear": arrival.shear,
        "paving": paving_format.encode_paving(arrival.paving),
    }


def decode(value: Any) -> Handover:
    keys = "approach", "switch", "shifts", "course", "shear", "paving"
    tables, switch, shifts, course, shear, paving = fields.table(value, "handover", keys)
    try:
        approach = Approach(tables)
    except (ProblemError, ArithmeticError) as error:
        raise NotProved(f"its approach is not valid: {error}") from None
    plant = approach.plant
    n, n_q = len(plant.states), len(plant.scope.ranges)
    arrival = Arrival(
        approach,
        paving_format.decode_paving(paving, n, n_q),
        paving_format.decode_course(course, n + len(plant.inputs)),
        tuple(_slope(entry, n) for entry in fields.items(shear, "the shear", n * n)),
    )
    switch = _switch(switch, n)
    rows = fields.items(shifts, "the shifts", len(switch.free), len(switch.free))
    return Handover(arrival, switch, [fields.numbers(row, "a shift", n) for row in rows])


def _slope(value: Any, n: int) -> tuple[int, int, float]:
    *states, slope = fields.items(value, "a slope of the shear", 3, 3)
    i, j = (fields.integer(k, "a state of the shear", 0, n - 1) for k in states)
    return i, j, fields.number(slope, "a slope of the shear")


def _switch(value: Any, n: int) -> Switch:
    box, level, free = fields.table(value, "the switch", ("box", "level", "free"))
    if box != []:
        if level or free or n > MAX_BOX_STATES:
            raise NotProved(f"a box has no level, no shift and at most {MAX_BOX_STATES} states")
        return Switch(fields.numbers(box, "the switch's box", n))
    place = "the switch's free states"
    free = {fields.integer(i, place, 0, n - 1) for i in fields.items(free, place, n)}
    return Switch(level=fields.number(level, "the switch's level"), free=tuple(sorted(free)))
