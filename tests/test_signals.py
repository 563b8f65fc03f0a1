"""The program's own signal handlers survive the ordering."""

import subprocess
import sys

import pytest

pytest.importorskip("pymetis")
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="METIS is held back only there")

PROGRAM = """
import os, signal, subprocess, sys, threading, scipy.sparse as sp, pymetis
from equilib.linsolvers.elimination.ordering import _nested_dissection

line = sp.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(25, 25))
mesh = sp.csr_array(sp.kronsum(sp.kronsum(line, line), line))
orders, felt, real = [], [], pymetis.nested_dissection

def order():
    orders.append(_nested_dissection(mesh.indptr, mesh.indices))

def signalled(graph):
    with subprocess.Popen(["sh", "-c", f"sleep 0.02; kill {os.getpid()}"]):
        return real(graph)

signal.signal(signal.SIGTERM, lambda *_: felt.append(1))
pymetis.nested_dissection = signalled
order()
(thread := threading.Thread(target=order)).start()
thread.join()
assert len(felt) == 2 and all(len(set(found)) == 25**3 for found in orders)

# A handler can still break into a call that blocks, which METIS's way of restoring it prevents.
signal.signal(signal.SIGTERM, lambda *_: sys.exit(42))
pymetis.nested_dissection = real
order()
subprocess.Popen(["sh", "-c", f"sleep 0.2; kill {os.getpid()}"])
os.read(os.pipe()[0], 1)
"""


def test_sigterm_reaches_its_handler_during_and_after_nested_dissection():
    run = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, timeout=100)
    assert run.returncode == 42, run.stderr
