"""Records a run's OpenCL calls, and replays them against a model of a GPU.

CUDA and HIP run the same code above those calls. This needs Linux and a C compiler.
"""

import contextlib
import ctypes
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

KERNEL, PAIRS, MESH, OTHER_FORCE, COPY, BLOCKING_COPY, WATCHED_COPY, WAIT = range(8)
# In microseconds. With these, LangevinMiddleIntegrator takes the times that openmm.org gives for
# an RTX 4090: about 150 for 23,558 atoms, and 3,800 for a million.
LAUNCH, WAKE_UP, KERNEL_START, COPY_START, BYTE = 2, 8, 2.5, 2, 1 / 12_000
PER_ATOM = {KERNEL: 4e-5, PAIRS: 2e-3, MESH: 1.1e-3, OTHER_FORCE: 0}


def run_traced(module, *arguments):
    """The output of a module in a process of its own, since the recorder must be loaded first."""
    with tempfile.TemporaryDirectory() as folder:
        library, source = f"{folder}/trace.so", Path(__file__).with_name("opencl_trace.c")
        subprocess.run(["cc", "-O2", "-shared", "-fPIC", source, "-o", library, "-ldl"], check=True)
        command = [sys.executable, "-m", module, *map(str, arguments)]
        environment = os.environ | {"LD_PRELOAD": library, "POCL_MAX_PTHREAD_COUNT": "1"}
        return subprocess.check_output(command, env=environment, text=True)


def _variable(name):
    return ctypes.c_int.in_dll(ctypes.CDLL(None), name)


@contextlib.contextmanager
def switched(name, value):
    variable = _variable(name)
    before, variable.value = variable.value, value
    yield
    variable.value = before


def record(step, steps):
    """A row for each call: its kind, the host's seconds since the last one, and its bytes."""
    recorder = ctypes.CDLL(None)
    recorder.begin()
    step(steps)
    recorder.end()
    rows = (ctypes.c_double * (3 * _variable("length").value)).in_dll(recorder, "trace")
    return np.array(rows).reshape(-1, 3)


def counts(calls, steps, atoms):
    """Blocking copies, bytes for each atom, and kernels, in one step."""
    kinds, _, sizes = calls.T
    totals = (
        (kinds == BLOCKING_COPY).sum(),
        sizes[kinds != WAIT].sum() / atoms,
        (kinds < COPY).sum(),
    )
    return dict(zip(("waits", "bytes", "kernels"), np.divide(totals, steps).tolist(), strict=True))


def microseconds(calls, atoms):
    """The host hands out work at its measured pace, and stops only to wait for a result."""
    host = device = watched = 0.0
    for kind, seconds, size in calls.tolist():
        host += 1e6 * seconds
        if kind != WAIT:
            host += LAUNCH
            work = (
                KERNEL_START + atoms * PER_ATOM[kind] if kind < COPY else COPY_START + size * BYTE
            )
            device = max(host, device) + work
        if kind == WATCHED_COPY:
            watched = device
        awaited = watched if kind == WAIT and size else device
        if kind in (WAIT, BLOCKING_COPY) and awaited > host:
            host = awaited + WAKE_UP
    return host
