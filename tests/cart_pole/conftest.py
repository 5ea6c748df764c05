import pytest

import swingup.cli


@pytest.fixture(autouse=True)
def no_time_for_the_own_start(monkeypatch):
    """That proof has its own tests, and would add a second to every other run of the command."""
    monkeypatch.setattr(swingup.cli, "OWN_START_SECONDS", 1e-9)
