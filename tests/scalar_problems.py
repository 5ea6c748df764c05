"""Short ways to write problems in one state x, with requirements."""

import roa_cert as rc

CONVERGES, MAP = {"converges": True}, {"time": "discrete"}


def scalar(f, start, *requirements, law=None, controller=None, **tables):
    if start is not None:
        tables["start"] = start if isinstance(start, dict) else {"x": start}
    if law is not None:
        tables |= {"inputs": ["u"], "controller": {"law": {"u": law}} | (controller or {})}
    if requirements:
        tables["require"] = list(requirements)
    return rc.Problem(states=["x"], dynamics={"x": f}, **tables)


def always(condition, *during):
    return {"always": condition} | ({"during": list(during)} if during else {})


def reaches(condition, by="inf"):
    return {"reaches": condition, "by": by}


def settles(condition, by="inf"):
    return {"settles": condition, "by": by}


def push(u, **end):
    """Return a phase with a constant input."""
    return {"law": {"u": str(u)}} | end
