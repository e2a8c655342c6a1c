"""An MCMC move that runs one of our integrators. Samplers store this module's name."""

from typing import Any, NamedTuple

import openmm
from openmmtools import mcmc

from openmm_geomint.compiler.emit import PREFIX, fingerprint
from openmm_geomint.inputs.quantities import count
from openmm_geomint.inputs.system import is_barostat
from openmm_geomint.integrators.common import Common
from openmm_geomint.integrators.restoring import restore_integrator
from openmm_geomint.mcmc.baths import draw_baths
from openmm_geomint.runtime import saving
from openmm_geomint.runtime.runtime import runtime_of

_LEARNED = ("piston_mass", "volume_mass", "cell_inertia", "piston_stiffness", "piston_volume")


class _Run(NamedTuple):
    xml: str
    standard: Any
    """What the thermodynamic states that can share this Context have in common."""
    context: openmm.Context
    fresh: openmm.State
    """The integrator's variables before it had seen any replica."""


class GeometricMove(mcmc.MCMCMove):
    """Runs an integrator of ours at the ThermodynamicState's temperature and pressure.

    Each application draws the baths and the piston afresh from their equilibrium distribution, so
    nothing passes from one replica to another. Our barostat replaces the state's Monte Carlo one.
    An integrator without a barostat leaves that one to act.

    Parameters
    ----------
    integrator
        Any integrator of this package, or the result of `with_barostat`. It is only a pattern:
        its temperature and pressure are not used, and it is not changed.
    n_steps
        The time steps in one application. If they are no multiple of the integrator's stride, the
        longest shorter stride that divides them is used.
    reassign_velocities
        Whether to draw new velocities. Samplers do not rescale them when they swap temperatures.

    Examples
    --------
    >>> from openmm.unit import bar, kelvin
    >>> from openmmtools import cache, states
    >>> from openmm_geomint import MTKIntegrator, models
    >>> model = models.lennard_jones_fluid()
    >>> move = GeometricMove(MTKIntegrator(model.system, 170, 500, 0.004), n_steps=40)
    >>> state = states.ThermodynamicState(model.system, 150 * kelvin, 300 * bar)
    >>> box = model.system.getDefaultPeriodicBoxVectors()
    >>> sample = states.SamplerState(model.positions, box_vectors=box)
    >>> move.apply(state, sample, cache.ContextCache(openmm.Platform.getPlatformByName("CPU")))
    """

    def __init__(self, integrator: Common, n_steps: int = 500, reassign_velocities: bool = True):
        super().__init__()
        if not (isinstance(integrator, Common) and hasattr(integrator, "setTemperature")):
            raise TypeError(
                "GeometricMove takes an integrator of openmm_geomint that has a thermostat, but "
                f"got {integrator!r:.80}."
            )
        if integrator.program.kinetic_energy:
            raise ValueError(
                "openmmtools draws Maxwell velocities, and this integrator's are not Maxwellian, "
                "so each move would start out of equilibrium. Use another thermostat."
            )
        if (inner := runtime_of(integrator).inner) and inner.has_unknown_baths:
            raise ValueError(
                "The inner integrator is a deterministic thermostat whose variables cannot be "
                "drawn afresh, and starting them at rest would bias each move. Use a Langevin "
                "integrator, NoseHooverIntegrator or MTKIntegrator."
            )
        self.n_steps = count("n_steps", n_steps, most=2**31 - 1)
        self.reassign_velocities = bool(reassign_velocities)
        self._xml = _in_whole_strides(integrator, self.n_steps)

    def apply(
        self, thermodynamic_state: Any, sampler_state: Any, context_cache: Any = None
    ) -> None:
        """Advance `sampler_state` in place."""
        run = self._run_for(thermodynamic_state, self._get_context_cache(context_cache))
        context, integrator = run.context, run.context.getIntegrator()
        runtime = runtime_of(integrator)
        context.setState(run.fresh)
        thermodynamic_state.apply_to_context(context)
        runtime.targets.follow_links()
        runtime.targets.expected = {}

        def place() -> None:
            sampler_state.apply_to_context(context)
            if self.reassign_velocities or sampler_state.velocities is None:
                context.setVelocitiesToTemperature(thermodynamic_state.temperature)

        place()
        if getattr(integrator, "barostat_active", False):
            _find_piston_mass(integrator)
            place()
        draw_baths(runtime)
        integrator.step(self.n_steps)
        flags = {"positions": True, "velocities": True, "energy": True}
        state = context.getState(**flags, enforcePeriodicBox=thermodynamic_state.is_periodic)
        sampler_state.update_from_context(state, ignore_collective_variables=True)
        sampler_state.update_from_context(context, ignore_positions=True, ignore_velocities=True)

    def _run_for(self, state: Any, cache: Any) -> _Run:
        # The cache would copy the integrator through XML, so our Contexts are kept beside its own.
        runs: list[_Run] = vars(cache).setdefault("geomint_runs", [])
        for run in runs:
            if run.xml == self._xml and run.standard == state._standard_system_hash:
                return run
        system = state.get_system(remove_thermostat=True)
        barostats = list(filter(is_barostat, system.getForces()))
        has_piston = '"geomint_pressure"' in self._xml or " geomint_pressure=" in self._xml
        for barostat in barostats if has_piston else ():
            barostat.setFrequency(0)
        if has_piston and not barostats:
            raise ValueError(
                "This move's integrator has a barostat, but the ThermodynamicState has no "
                "pressure. Give it one, or use an integrator at constant volume."
            )
        integrator = restore_integrator(self._xml, system)
        runtime_of(integrator).targets.exchanges.wanted = False
        integrator.setTemperature(state.temperature)
        if has_piston:
            integrator.setPressure(state.pressure)
            if state.surface_tension is not None and hasattr(integrator, "setSurfaceTension"):
                integrator.setSurfaceTension(state.surface_tension)
        platform = filter(None, (cache.platform, cache._platform_properties))
        context = openmm.Context(system, integrator, *platform)
        fresh = context.getState(integratorParameters=True)
        runs.append(_Run(self._xml, state._standard_system_hash, context, fresh))
        del runs[: -(cache.capacity or len(runs))]
        return runs[-1]

    def __getstate__(self) -> dict[str, Any]:
        settings = {"n_steps": self.n_steps, "reassign_velocities": self.reassign_velocities}
        return {"integrator": self._xml, **settings}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._xml, self.n_steps = state["integrator"], state["n_steps"]
        self.reassign_velocities = state["reassign_velocities"]


def _in_whole_strides(integrator: Common, steps: int) -> str:
    """The integrator's XML. Only whole strides are symmetric in time, and move the box."""
    xml, program = openmm.XmlSerializer.serialize(integrator), integrator.program
    scheme = runtime_of(integrator).recipe.scheme
    if steps % program.period == 0:
        return str(xml)
    if not hasattr(scheme, "barostat"):
        raise ValueError(
            f"n_steps must be a multiple of the stride, {program.period}, not {steps}."
        )
    stride = next(n for n in range(program.period, 0, -1) if steps % n == 0)
    longest = getattr(scheme, "thermostat_interval", 1)
    thermostat = next(n for n in range(longest, 0, -2) if stride % n == 0)
    bare = openmm.XmlSerializer.deserialize(saving.with_intervals(xml, stride, thermostat))
    ours = bare.getIntegrator(1) if program.inner else bare
    ours.setGlobalVariableByName(
        f"{PREFIX}_scheme", fingerprint(program, scheme.barostat and stride)
    )
    ours.setGlobalVariableByName(f"{PREFIX}_phase", 0)
    return str(openmm.XmlSerializer.serialize(bare))


def _find_piston_mass(integrator: Common) -> None:
    """Make one move and forget all but the mass, which the piston's momentum is drawn for."""
    store, program = runtime_of(integrator).store, integrator.program
    before = {name: store[name] for name in store.initial if name not in _LEARNED}
    moves = (any(isinstance(task, tuple) for task in step) for step in program.plan)
    store["_phase"] = list(moves).index(True)
    integrator.step(1)
    # Its own first measurement has been made, and the next are the rarer ones.
    store.update(before | {"piston_age": 2**20 + 1})
