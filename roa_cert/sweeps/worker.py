"""The work on one point, in whichever process does it."""

import os
import signal
import threading
import time
from typing import Any

from roa_cert.answers.result import Result
from roa_cert.core.errors import ProblemError, SolverError
from roa_cert.core.model.tables import Spec
from roa_cert.reading.problem import from_spec
from roa_cert.search.advice import worded
from roa_cert.search.cluster import ONE_AT_A_TIME
from roa_cert.sweeps.grid import Point
from roa_cert.sweeps.table import (
    COLUMNS,
    FLOWPIPE_COLUMNS,
    INNER,
    REQUIREMENT_KEYS,
    Row,
    requirement_columns,
)

DIED = "its worker process died, perhaps out of memory"


def certify_point(point: Point, spec: Spec, options: dict[str, Any]) -> tuple[Point, Row]:
    try:
        with ONE_AT_A_TIME:
            result, outcome = _answer(spec, options)
    except (ProblemError, SolverError) as error:
        return point, failure(str(error))
    except Exception as error:
        return point, failure(f"{type(error).__name__}: {error}")
    if result.interrupted:  # its bracket is unfinished, so it must not become a row
        raise KeyboardInterrupt
    return point, outcome | {"seconds": round(result.seconds, 4), "message": _line(result.message)}


def _answer(spec: Spec, options: dict[str, Any]) -> tuple[Result, Row]:
    from roa_cert.search.basin import basin  # slow to import, and only workers need them
    from roa_cert.search.certify import certify
    from roa_cert.search.verify import verify

    problem, method, columns = from_spec(spec), options["method"], [*COLUMNS[:-1], INNER]
    if method not in FLOWPIPE_COLUMNS:
        result = worded(certify(problem, threads=1, **options), command="sweep")
        return result, {column: getattr(result, column) for column in columns}
    search = basin if method == "basin" else verify
    reached = search(problem, time_limit=options["time_limit"], threads=1)
    columns += FLOWPIPE_COLUMNS[method] * ("start" in spec)  # or each has a window of its own
    verdicts = [each[key] for each in reached.requirements or () for key in REQUIREMENT_KEYS]
    outcome = {column: getattr(reached, column) for column in columns}
    return reached, outcome | dict(zip(requirement_columns(spec), verdicts))


def failure(reason: str) -> Row:
    return {"status": "error", "message": _line(reason)}


def _line(text: str) -> str:
    return " ".join(text.split())[:1000]


def follow_parent(parent: int) -> None:
    """Leave Ctrl-C to the parent, and end with it: a killed sweep must leave no workers behind."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
