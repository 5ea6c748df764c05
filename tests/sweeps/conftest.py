import pytest

import roa_cert as rc


@pytest.fixture(scope="session")
def cubic():
    """x' = -a x + b x^3 with V = x^2. For positive a and b, c* = a/b."""
    parameters = {"a": 1, "b": 1}
    return rc.Problem(["x"], ["-a*x + b*x^3"], parameters=parameters, lyapunov={"V": "x^2"})
