import math
import time

import pytest

from roa_cert.numerics.budget import Budget


@pytest.fixture
def clock(monkeypatch):
    now = [100.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    return now


def test_a_part_ends_no_later_than_the_whole(clock):
    whole = Budget(10)
    clock[0] += 2
    quarter, rest = whole.share(0.25), whole.at_most(60)
    assert (whole.spent, whole.left, quarter.left, rest.left) == (2, 8, 2, 8)
    clock[0] += 3
    assert (quarter.left, quarter.spent, rest.left) == (0, 3, 5)


def test_an_interruption_of_one_part_ends_them_all(clock):
    whole = Budget(math.inf)
    first, second = whole.share(0.5).share(0.5), whole.share(0.5)
    assert 0 < first.left < second.left < math.inf
    with first.until_interrupted():
        raise KeyboardInterrupt
    assert [(part.interrupted, part.left) for part in (whole, first, second)] == [(True, 0)] * 3
