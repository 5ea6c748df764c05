"""Ctrl-C and time limits reach the solvers in the way that each of them expects."""

import json
import math
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import scs
from bank import EXPECTED, assert_brackets
from scipy.sparse import csr_array

import roa_cert as rc
from roa_cert.search.level.sos.conic import ConicProgram
from roa_cert.search.level.sos.program import Identity

# Once a level is proved, the real SCS is given an accuracy that it cannot reach.
STALLING_COMMAND = """
import signal, sys, scs
from roa_cert.cli import main
from roa_cert.search.level.bracket import Bracket

brackets, start, solve = [], Bracket.__init__, scs.solve

def remember(self, *args, **options):
    start(self, *args, **options)
    brackets.append(self)

def stall(*args, **options):
    if brackets[-1].proved:
        options.update(eps_abs=0, eps_rel=0, eps_infeas=0, max_iters=10**9, time_limit_secs=60)
        print("solving", file=sys.stderr, flush=True)
    return solve(*args, **options)

Bracket.__init__, scs.solve = remember, stall
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.exit(main(["certify", "cart-pole", "--method", "sos", "--json"]))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="there is no SIGINT to send")
def test_ctrl_c_inside_scs_ends_the_run_with_the_best_bracket():
    command = [sys.executable, "-c", STALLING_COMMAND]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            assert process.stderr.readline() == b"solving\n"
            time.sleep(1)  # past SCS's set-up, during which it drops the signal
            process.send_signal(signal.SIGINT)
            output, errors = process.communicate(timeout=60)
        finally:
            process.kill()
    report = json.loads(output)
    assert (process.returncode, report["status"], report["interrupted"]) == (0, "certified", True)
    assert 0 < report["proved_level"] <= EXPECTED["cart-pole"] <= report["upper_bound"]
    assert b"solving" not in errors


@pytest.mark.parametrize("solver", ["SCS", "CLARABEL"])
def test_the_time_limit_may_be_infinite(solver):
    result = rc.certify(rc.load("van-der-pol"), "sos", solver=solver, time_limit=math.inf)
    assert_brackets(result, EXPECTED["van-der-pol"])


@pytest.mark.parametrize("seconds", [0.0, -1.0])
def test_no_time_left_is_not_passed_to_scs_as_no_limit(seconds, monkeypatch):
    limits, solve = [], scs.solve

    def watch(*args, **options):
        limits.append(options["time_limit_secs"])
        return solve(*args, **options)

    monkeypatch.setattr(scs, "solve", watch)
    identity = Identity(np.ones(1), -np.ones((1, 1)), [csr_array(np.eye(1))])
    ConicProgram(identity, "SCS").solve(identity.constant, 1e-6, seconds)
    assert len(limits) == 1 and 0 < limits[0] <= 0.01
