"""The membrane example, and the bilayer that it runs."""

import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import openmm
import pytest
from support.contexts import context_for, potential

from openmm_geomint import analysis, models


def test_the_bilayers_beads_have_martinis_pair_energies():
    model = models.coarse_grained_bilayer()
    topology = model.topology
    counts = Counter(residue.name for residue in topology.residues())
    assert counts == {"HLX": 1, "DPPC": 70, "W": 700}
    first = {atom.name: atom.index for atom in reversed(list(topology.atoms()))}
    last = {atom.name: atom.index for atom in topology.atoms()}
    context = context_for(model.system, openmm.VerletIntegrator(1), model.positions)
    model.system.getForce(0).setForceGroup(1)
    context.reinitialize()
    context.setPeriodicBoxVectors(*30 * np.eye(3))
    apart = 2.0 * np.argwhere(np.ones((12, 12, 12)))[: topology.getNumAtoms()]
    r = 0.7
    reaction_field = 138.935458 / 15 * (1 / r + r**2 / (2 * 1.1**3) - 1.5 / 1.1)
    pairs = [("W", "W", 5, 0.47, 0), ("C1A", "PO4", 2, 0.62, 0), ("NC3", "PO4", 4.5, 0.47, -1)]
    for one, other, epsilon, sigma, charges in pairs:
        x = apart.copy()
        x[first[one]] = x[last[other]] + [r, 0, 0]
        context.setPositions(x)
        near, far = (4 * epsilon * ((sigma / d) ** 12 - (sigma / d) ** 6) for d in (r, 1.1))
        assert potential(context, {1}) == pytest.approx(near - far + charges * reaction_field)


@pytest.mark.slow
def test_the_example_runs_to_a_profile(tmp_path):
    script = Path(__file__).parents[2] / "examples" / "membrane.py"
    options = "--stage-steps", "100", "--frames", "16", "--platform", "CPU", "--output", tmp_path
    result = subprocess.run([sys.executable, script, *options], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "Stage 6" in result.stdout
    assert "Thickness: 4." in result.stdout
    assert len(analysis.read_log(tmp_path / "production.csv")) == 16
    assert (tmp_path / "membrane.png").stat().st_size > 10_000
