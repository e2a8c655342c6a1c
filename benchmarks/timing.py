"""Interleaved timing, so that a slow spell of the machine hits every contestant alike."""

import time

import numpy as np

from openmm_geomint.selftest.contestants import settle_piston

# Simulation.step calls an integrator for 10 steps at a time. 100 steps hold whole strides of
# both our barostat and the Monte Carlo one.
CHUNK, ROUND = 10, 100


def runner(case, integrator):
    """A function that makes steps, and waits for the device to finish them."""
    context = case.start(integrator)
    integrator.step(ROUND)
    settle_piston(integrator)

    def run(steps):
        integrator.step(steps)
        if case.platform not in ("Reference", "CPU"):
            context.getState(positions=True)

    return run


def race(runners, rounds, chunk=CHUNK):
    """Seconds per step for each runner in each round."""
    seconds = {name: np.zeros(rounds) for name in runners}
    order, rng = list(runners), np.random.default_rng(1)
    for index in range(rounds):
        for _ in range(ROUND // chunk):
            rng.shuffle(order)
            for name in order:
                start = time.perf_counter()
                runners[name](chunk)
                seconds[name][index] += (time.perf_counter() - start) / ROUND
    return seconds


def spread(ratios):
    """The median, and the quartiles."""
    low, median, high = np.percentile(ratios, [25, 50, 75])
    digits = 3 if median < 2 else 2 if median < 20 else 0
    return f"{median:.{digits}f} ({low:.{digits}f} to {high:.{digits}f})"


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(*cells):
    print()
    row(*cells)
    print("|---" * len(cells) + "|")
