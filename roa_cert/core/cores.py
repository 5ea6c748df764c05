"""Spreads independent checks over the cores."""

import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any

import numpy as np

from roa_cert.core.progress import counted, report

_ALONE_SECONDS = 0.2  # shorter work does not pay for starting others
_inherited: Sequence[Callable[[], Any]] = ()


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _quietly(job: Callable[[], Any]) -> Any:
    with np.errstate(all="ignore"):
        return job()


def _inherit(jobs: Sequence[Callable[[], Any]]) -> None:
    global _inherited
    _inherited = jobs
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to report


def _run_inherited(k: int) -> None:
    _quietly(_inherited[k])


def run_all(jobs: Sequence[Callable[[], Any]], holds_the_lock: bool, what: str = "boxes") -> None:
    """Run every job, and raise the error of the first one that has one.

    Arb holds Python's lock, so its jobs need processes. Those are forked, where that is safe.
    """
    deadline, done = time.monotonic() + _ALONE_SECONDS, 0
    can_fork = (
        sys.platform == "linux"
        and threading.active_count() == 1
        and not multiprocessing.current_process().daemon
    )
    is_alone = core_count() == 1 or (holds_the_lock and not can_fork)
    while done < len(jobs) and (is_alone or time.monotonic() < deadline):
        report(what, done / len(jobs))
        _quietly(jobs[done])
        done += 1
    if not (rest := jobs[done:]):
        return
    workers = min(core_count(), len(rest))
    pool: ProcessPoolExecutor | ThreadPoolExecutor = ThreadPoolExecutor(workers)
    others, waits = multiprocessing.active_children(), False
    try:
        if holds_the_lock:
            pool = ProcessPoolExecutor(
                workers, multiprocessing.get_context("fork"), _inherit, (rest,)
            )
            finished = pool.map(_run_inherited, range(len(rest)))
        else:
            finished = pool.map(_quietly, rest)
        list(counted(what, finished, len(jobs), done + 1))
        waits = True
    except (BrokenProcessPool, OSError):  # the system had no room for more processes
        for job in counted(what, rest, len(jobs), done):
            _quietly(job)
    finally:
        # After an error or Ctrl-C, the jobs that still run are of no use.
        for child in multiprocessing.active_children() if holds_the_lock and not waits else ():
            if child not in others:
                child.kill()
        pool.shutdown(waits or holds_the_lock, cancel_futures=True)
