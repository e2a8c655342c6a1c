"""GeometricMove beside the Contexts that openmmtools builds on a GPU."""

import openmm
import pytest
from openmm import unit
from support.contexts import plain
from support.schemes import TOY_POSITIONS, toy

import openmm_geomint as g
from benchmarks import stand_in

pytest.importorskip("openmmtools")
from openmmtools import cache, multistate, states

from openmm_geomint.mcmc import GeometricMove

FLEXIBLE = {
    "mtk": lambda system: g.MTKIntegrator(system, 1, 1, 0.004, cell="flexible"),
    "with_barostat": lambda system: g.with_barostat(
        system, openmm.LangevinMiddleIntegrator(1, 1, 0.004), g.LangevinPiston(1, cell="flexible")
    ),
}


def sampler_for(system, integrator, path):
    stand_in.hold_at(250, system)
    ladder = [states.ThermodynamicState(system, T * unit.kelvin, 60 * unit.bar) for T in (250, 260)]
    box = system.getDefaultPeriodicBoxVectors()
    sample = states.SamplerState(TOY_POSITIONS * unit.nanometer, box_vectors=box)
    sampler = multistate.ReplicaExchangeSampler(
        mcmc_moves=GeometricMove(integrator, 10),
        number_of_iterations=1,
        online_analysis_interval=None,
        replica_mixing_scheme="swap-neighbors",
    )
    sampler.create(ladder, sample, multistate.MultiStateReporter(str(path)))
    platform = openmm.Platform.getPlatformByName("CUDA")
    sampler.energy_context_cache = cache.ContextCache(platform, {"Precision": "mixed"})
    sampler.sampler_context_cache = cache.ContextCache(platform, {"Precision": "mixed"})
    return sampler


@pytest.mark.parametrize("name", FLEXIBLE)
def test_a_flexible_cell_asks_for_a_tilted_box_and_then_works(name, tmp_path):
    system = toy()
    with pytest.raises(ValueError, match="default box is triclinic") as refusal:
        sampler_for(system, FLEXIBLE[name](system), tmp_path / "refused.nc").run()
    # The cure is taken from the message, as a user would paste it.
    exec(str(refusal.value).partition("ThermodynamicStates: ")[2].rstrip("."), {"system": system})
    sampler = sampler_for(system, FLEXIBLE[name](system), tmp_path / "cured.nc")
    sampler.run()
    for sample in sampler.sampler_states:
        assert abs(plain(sample.box_vectors)[2, 0]) > 1e-8


def test_a_gpu_in_exclusive_mode_is_named_as_the_cause(exclusive_gpu, tmp_path):
    system = toy()
    sampler = sampler_for(system, g.MTKIntegrator(system, 1, 1, 0.004), tmp_path / "run.nc")
    with pytest.raises(g.SimulationError, match=r"needs a second Context.*exclusive mode"):
        sampler.run()
