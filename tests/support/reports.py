"""python -m openmm_geomint --report, at a size that a test can afford."""

import re

import numpy as np

from openmm_geomint.selftest import cases, sampling, systems, trajectories
from openmm_geomint.selftest.plan import Plan

ONE = (1, 1, 1)
TINY = Plan(
    *[ONE] * 4,
    argon_atoms=108,
    timesteps=(0.002,),
    round_steps=4,
    timing_seconds=0,
    sampling_seconds=0,
    protein_steps=10,
    repeat_steps=4,
    settling_steps=4,
    replica_steps=(4,),
    replica_warm_up=4,
    patience=np.inf,
)
SECTIONS = 9


def shrink(monkeypatch):
    """The water has some 200 atoms, and stands in for the protein too."""
    water = cases.water()
    edge = water.system.getDefaultPeriodicBoxVectors()[0][0]._value
    monkeypatch.setattr(systems, "tile", lambda: systems.Tile(water.positions, edge, 0.55))
    monkeypatch.setattr(systems, "protein", lambda: systems.water(ONE))
    monkeypatch.setattr(cases, "large", cases.argon)
    monkeypatch.setattr(cases, "_SAMPLES", 2)
    monkeypatch.setattr(trajectories, "_SAMPLES", 2)
    monkeypatch.setattr(sampling, "_STEPS_IN_A_SAMPLE", 4)
    # A few steps cannot make good any more than this.
    monkeypatch.setattr(sampling, "_GROWTH", 0.005)


def tables_in(text):
    """For each section's title, the cells of its rows."""
    _, *parts = re.split(r"^## (.*)$", text, flags=re.MULTILINE)
    tables = {}
    for title, body in zip(parts[::2], parts[1::2], strict=True):
        rows = [line[2:-2].split(" | ") for line in body.splitlines() if line.startswith("| ")]
        tables[title] = rows[2:]
    return tables
