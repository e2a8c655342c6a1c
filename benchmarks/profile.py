"""Where the time of a step goes."""

import time
from collections import Counter
from contextlib import ExitStack, contextmanager
from unittest import mock

import numpy as np
import openmm

from benchmarks import steps, systems
from benchmarks.timing import ROUND, heading, race, row, runner

PASSES = 8
EVALUATES = openmm.State.Energy | openmm.State.Forces


@contextmanager
def stopwatches():
    """Counts the seconds in OpenMM's "steps", and in the "probes" that evaluate the energy."""
    seconds = Counter()

    def timed(name, label):
        original = getattr(openmm._openmm, name)

        def call(*arguments):
            start = time.perf_counter()
            result = original(*arguments)
            seconds[label(*arguments)] += time.perf_counter() - start
            return result

        return mock.patch.object(openmm._openmm, name, call)

    with ExitStack() as stack:
        for patch in (
            timed("CustomIntegrator_step", lambda *_: "steps"),
            timed("LangevinMiddleIntegrator_step", lambda *_: "steps"),
            timed("Context_setPeriodicBoxVectors", lambda *_: "steps"),
            timed("Context_getState", lambda _, kinds, *__: "probes" if kinds & EVALUATES else ""),
        ):
            stack.enter_context(patch)
        yield seconds


def split(run, number):
    """Seconds for so many steps: in OpenMM's steps, in the probes, and in all else."""
    with stopwatches() as seconds:
        start = time.perf_counter()
        run(number)
        total = time.perf_counter() - start
    return seconds["steps"], seconds["probes"], total - seconds["steps"] - seconds["probes"]


def idle_passes():
    integrator = openmm.CustomIntegrator(0)
    for _ in range(PASSES):
        integrator.addComputePerDof("v", "v")
    return integrator


def main(options):
    columns = "Passes", "Rest of OpenMM's step", "Extra evaluations", "Python", "Sum"
    heading("Time over the peer's step", "Step", *columns)
    for case, names in (
        (systems.lennard_jones(options.platform, 4000), [*steps.MAIN, "every-step MTK"]),
        (systems.water(options.platform), steps.MAIN),
    ):
        idle = {"idle": runner(case, idle_passes())}
        for name in names:
            its_case, integrator = steps.prepare(name, case)
            ours, shares = runner(its_case, integrator), []
            others = idle | {"peer": runner(*steps.prepare(steps.PEERS[name], case))}
            for _ in range(options.rounds or 3):
                seconds = race(others, 1)
                passes = integrator.program.costs.per_dof_passes * seconds["idle"][0] / PASSES
                inside, probes, hook = np.array(split(ours, ROUND)) / ROUND
                shares.append(np.array([passes, inside - passes, probes, hook]) / seconds["peer"])
            shares = np.median(shares, axis=0)
            row(case.name, name, *(f"{share:.2f}" for share in (*shares, shares.sum())))
