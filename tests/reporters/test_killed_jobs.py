"""Real processes: kills at random moments, and a job that is requeued on another device."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import mdtraj
import numpy as np
import pytest
from support.contexts import find_platform

from openmm_geomint import models
from openmm_geomint.analysis import read_log

pytestmark = pytest.mark.extended


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_example_job_survives_kills_at_random_moments():
    script = [sys.executable, Path(__file__).parents[2] / "examples" / "resumable_job.py", "3000"]
    random = np.random.default_rng(1)
    log = Path("run.csv")
    kills = 0

    def rows():
        try:
            return log.read_bytes().count(b"\n")
        except FileNotFoundError:
            return 0

    # The job's progress sets the moments, so that a fast machine is killed as often as a slow one.
    for more in random.integers(1, 16, 6):
        goal = rows() + more
        process = subprocess.Popen(script, stdout=subprocess.PIPE, text=True)
        while rows() < goal and process.poll() is None:
            time.sleep(0.001)
        time.sleep(random.uniform(0, 0.01))
        process.send_signal(signal.SIGKILL if kills % 3 else signal.SIGTERM)
        if "step 3000 of" not in process.communicate()[0]:
            kills += 1
        assert process.returncode in (0, -signal.SIGKILL, -signal.SIGTERM)
    assert "step 3000 of" in subprocess.check_output(script, text=True)
    assert kills >= 3
    assert rows() == 1 + 150
    assert list(read_log(log)["Step"]) == list(range(20, 3001, 20))
    top = mdtraj.Topology.from_openmm(models.lennard_jones_fluid().topology)
    edges = read_log(log)["Box X (nm)"].to_numpy()
    for name, every in (("velocities.dcd", 1), ("run.dcd", 2), ("run.xtc", 2)):
        found = mdtraj.load(name, top=top).unitcell_lengths[:, 0]
        np.testing.assert_allclose(found, edges[every - 1 :: every], 1e-6)


JOB = """
import openmm
from openmm import app
from openmm_geomint import NoseHooverChainIntegrator
from openmm_geomint.reporters import Restart

system = openmm.System()
for _ in range(4):
    system.addParticle(40)
integrator = NoseHooverChainIntegrator(system, 300, 0.002, chain_length=1)
platform = openmm.Platform.getPlatformByName("OpenCL")
simulation = app.Simulation(app.Topology(), system, integrator, platform)
restart = Restart("run.restart", 10)
if not restart.resume(simulation):
    simulation.context.setPositions([(i, 0, 0) for i in range(4)])
    simulation.context.setVelocitiesToTemperature(600, 1)
simulation.reporters.append(restart)
try:
    simulation.loadCheckpoint("plain.chk")
except (FileNotFoundError, openmm.OpenMMException) as error:
    print(error)
print(integrator.conserved_energy()._value)
simulation.step(10)
simulation.saveCheckpoint("plain.chk")
print(simulation.currentStep)
"""


@pytest.mark.opencl_only
def test_a_job_goes_on_on_a_device_of_the_same_name_and_another_size():
    """OpenMM sizes its random seeds by the compute units, which are PoCL's threads."""
    find_platform("OpenCL")
    jobs = []
    for units in ("2", "1", "1"):
        sizes = dict.fromkeys(("POCL_MAX_PTHREAD_COUNT", "POCL_CPU_MAX_CU_COUNT"), units)
        command = [sys.executable, "-c", JOB]
        jobs.append(subprocess.run(command, env=os.environ | sizes, capture_output=True, text=True))
        assert jobs[-1].returncode == 0, jobs[-1].stderr
    energies, steps = np.array([job.stdout.split()[-2:] for job in jobs], dtype=float).T
    assert list(steps) == [10, 20, 30]
    # The bath has taken energy out, so the total is conserved only if its variables came along.
    np.testing.assert_allclose(energies, energies[0], 1e-4)
    assert ["went on from its State" in job.stderr for job in jobs] == [False, True, False]
    assert ["another model of GPU" in job.stdout for job in jobs] == [False, True, False]
