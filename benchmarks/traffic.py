"""What a step really sends to and from an OpenCL device. CUDA and HIP run the same code above.

Run as a module, this prints the counts as JSON. It needs Linux and a C compiler.
"""

import ctypes
import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import openmm
from openmm import app

import openmm_geomint as g
from benchmarks import systems
from benchmarks.timing import settle_piston

KINDS = ("waits", "bytes", "kernels")
langevin = partial(openmm.LangevinMiddleIntegrator, 300, 1, 0.002)
# The atoms are sorted, through the host, once in 251 of OpenMM's steps. Each count spans a whole
# number of such periods, to within a few steps.
CONTESTANTS = {
    "Monte Carlo": (lambda s: langevin(), 500),
    "MTK": (lambda s: g.MTKIntegrator(s, 300, 1, 0.002), 440),
    "Langevin piston": (lambda s: g.LangevinPistonIntegrator(s, 300, 1, 0.002), 440),
    "with_barostat": (lambda s: g.with_barostat(s, langevin(), 1), 450),
}


def count(name, library):
    """For one step of 346 rigid waters in mixed precision; the bytes are for one atom."""
    build, steps = CONTESTANTS[name]
    case = systems.water("CPU", 2.2, steps=50, method=app.CutoffPeriodic).copied()
    system = case.with_monte_carlo().system if "Monte Carlo" in name else case.system
    platform = openmm.Platform.getPlatformByName("OpenCL")
    integrator = build(system)
    systems.seed(system, integrator)
    simulation = app.Simulation(
        app.Topology(), system, integrator, platform, {"Precision": "mixed"}
    )
    simulation.context.setState(case.state)
    simulation.step(100)
    settle_piston(integrator)
    tally = np.ctypeslib.as_array((ctypes.c_long * 3).in_dll(ctypes.CDLL(library), "tally"))
    before = tally.copy()
    simulation.step(steps)
    per_step = (tally - before) / steps / [1, system.getNumParticles(), 1]
    return dict(zip(KINDS, per_step.tolist(), strict=True))


def counts():
    """From a process of its own, since the counter has to be loaded before OpenCL."""
    with tempfile.TemporaryDirectory() as folder:
        library, source = f"{folder}/counter.so", Path(__file__).with_name("opencl_counter.c")
        subprocess.run(["cc", "-shared", "-fPIC", source, "-o", library, "-ldl"], check=True)
        command = [sys.executable, "-m", "benchmarks.traffic", library]
        output = subprocess.check_output(command, env=os.environ | {"LD_PRELOAD": library})
    # OpenMM may print a warning first.
    return json.loads(output.splitlines()[-1])


if __name__ == "__main__":
    preloaded = sys.argv[1:]
    print(json.dumps({n: count(n, *preloaded) for n in CONTESTANTS} if preloaded else counts()))
