"""An MCMC move that runs one of our integrators. Samplers store this module's name."""

import math
from dataclasses import replace
from typing import Any

import openmm
from openmmtools import mcmc

from openmm_geomint.box.lattice import HOW_TO_TILT, is_tilted
from openmm_geomint.box.reading import is_gpu
from openmm_geomint.errors import SimulationError, second_context, warn
from openmm_geomint.inputs.quantities import count, plain
from openmm_geomint.inputs.system import is_barostat
from openmm_geomint.integrators import trials
from openmm_geomint.integrators.common import Common
from openmm_geomint.integrators.restoring import restore_integrator
from openmm_geomint.mcmc.baths import draw_baths
from openmm_geomint.mcmc.materials import Materials
from openmm_geomint.runtime.view import View

_ATTEMPTS = 4


class _MoveError(mcmc.IntegratorMoveError, SimulationError):
    """The first base makes openmmtools' samplers save the replica that failed."""


class GeometricMove(mcmc.MCMCMove):
    """Runs an integrator of ours at the ThermodynamicState's temperature and pressure.

    Each application draws the baths and the piston afresh from their equilibrium distribution, so
    no energy passes from one replica to another. Our barostat replaces the state's Monte Carlo one,
    and takes its cell unless it was given one. An integrator without a barostat leaves that one
    to act.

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
    n_restart_attempts
        How often to start again from the same sample if the run blows up.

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

    def __init__(
        self,
        integrator: Common,
        n_steps: int = 500,
        reassign_velocities: bool = True,
        n_restart_attempts: int = _ATTEMPTS,
    ):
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
        if (inner := trials.inner_of(integrator)) and inner.has_unknown_baths:
            raise ValueError(
                "The inner integrator is a deterministic thermostat whose variables cannot be "
                "drawn afresh, and starting them at rest would bias each move. Use a Langevin "
                "integrator, NoseHooverIntegrator or MTKIntegrator."
            )
        self.n_steps = count("n_steps", n_steps, most=2**31 - 1)
        self.reassign_velocities = bool(reassign_velocities)
        self.n_restart_attempts = count(
            "n_restart_attempts", n_restart_attempts, least=0, most=1000
        )
        self._xml = openmm.XmlSerializer.serialize(integrator)
        scheme = View(integrator).recipe.scheme
        period = integrator.program.period
        if self.n_steps % period and not hasattr(scheme, "barostat"):
            raise ValueError(f"n_steps must be a multiple of the stride, {period}, not {n_steps}.")
        barostat = getattr(scheme, "barostat", None)
        self._follows_cell = barostat is not None and barostat.cell is None

    def apply(
        self, thermodynamic_state: Any, sampler_state: Any, context_cache: Any = None
    ) -> None:
        """Advance `sampler_state` in place."""
        cache = self._get_context_cache(context_cache)
        for left in range(self.n_restart_attempts, -1, -1):
            # As in openmmtools, the last attempt gets a new Context.
            context = self._context_for(
                thermodynamic_state, cache, self.n_restart_attempts > left == 0
            )
            try:
                state = self._attempt(context, thermodynamic_state, sampler_state)
                break
            except SimulationError as error:
                if not left:
                    sampler_state.apply_to_context(context)
                    raise _MoveError(str(error), self, context) from error
                warn(f"The move starts again, and has {left} more attempts: {error}")
        sampler_state.update_from_context(state, ignore_collective_variables=True)
        sampler_state.update_from_context(context, ignore_positions=True, ignore_velocities=True)

    def _attempt(self, context: openmm.Context, wanted: Any, sample: Any) -> openmm.State:
        integrator = context.getIntegrator()
        if context.geomint_fresh:
            context.setState(context.geomint_fresh)
        wanted.apply_to_context(context)
        trials.put_at_rest(integrator, context)
        draws = self.reassign_velocities or sample.velocities is None

        def place() -> None:
            sample.apply_to_context(context, ignore_velocities=draws)
            if draws:
                context.setVelocitiesToTemperature(wanted.temperature)

        place()
        if getattr(integrator, "barostat_active", False):
            context.geomint_materials.prepare(integrator, place)
        draw_baths(integrator)
        integrator.step(self.n_steps)
        flags = {"positions": True, "velocities": True, "energy": True}
        state = context.getState(**flags, enforcePeriodicBox=wanted.is_periodic)
        if not math.isfinite(plain(state.getPotentialEnergy())):
            raise SimulationError("The potential energy is not a number.")
        return state

    def _context_for(self, state: Any, cache: Any, anew: bool) -> openmm.Context:
        """The cache would copy the integrator through XML, so ours enter it under other keys."""
        known = cache._lru
        key = (self._xml, self.n_steps, self._follows_cell), state._standard_system_hash
        if key in known and not anew:
            return known[key]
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
        integrator = self._fitted(restore_integrator(self._xml, system), system)
        integrator.setTemperature(state.temperature)
        if has_piston:
            integrator.setPressure(state.pressure)
            if state.surface_tension is not None and hasattr(integrator, "setSurfaceTension"):
                integrator.setSurfaceTension(state.surface_tension)
        platform = filter(None, (cache.platform, cache._platform_properties))
        cure = "openmmtools' samplers need the default mode, with their own moves too."
        with second_context("A move beside the sampler's energies", cure):
            context = openmm.Context(system, integrator, *platform)
        _require_room_to_shear(context)
        known[key] = context
        context.geomint_materials = Materials()
        context.geomint_fresh = None
        if (inner := trials.inner_of(integrator)) and inner.has_state:
            # Only a State reaches its variables, as they are before it has seen any replica.
            context.geomint_fresh = context.getState(integratorParameters=True)
        return context

    def _fitted(self, pattern: Common, system: openmm.System) -> Common:
        """With the state's cell, and with whole strides, since only those are symmetric in time."""
        scheme: Any = View(pattern).recipe.scheme
        stride = next(n for n in range(pattern.program.period, 0, -1) if self.n_steps % n == 0)
        changes: dict[str, Any] = {}
        if barostat := getattr(scheme, "barostat", None):
            if self._follows_cell:
                barostat = replace(barostat, cell=None).following(system)
            changes["barostat"] = barostat.with_stride(pattern.program.facts, stride)
        if longest := getattr(scheme, "thermostat_interval", 0):
            changes["thermostat_interval"] = next(
                n for n in range(longest, 0, -2) if stride % n == 0
            )
            # Each application starts from a sample, which no redraw must disturb.
            changes["automatic"] = False
        if all(value == getattr(scheme, name) for name, value in changes.items()):
            return pattern
        return trials.with_scheme(pattern, system, replace(scheme, **changes))

    def __getstate__(self) -> dict[str, Any]:
        names = "n_steps", "reassign_velocities", "n_restart_attempts"
        settings = {name: getattr(self, name) for name in names}
        return {"integrator": self._xml, "follows_cell": self._follows_cell, **settings}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._xml, self.n_steps = state["integrator"], state["n_steps"]
        self.reassign_velocities = state["reassign_velocities"]
        self.n_restart_attempts = state.get("n_restart_attempts", _ATTEMPTS)
        self._follows_cell = state.get("follows_cell", False)


def _require_room_to_shear(context: openmm.Context) -> None:
    """Our Context can tilt, but those that openmmtools builds for the energies may not."""
    is_rectangular = not is_tilted(context.getSystem().getDefaultPeriodicBoxVectors())
    if context.getIntegrator().program.shears and is_rectangular and is_gpu(context):
        raise ValueError(
            "This move's flexible cell tilts the box. On a GPU, openmmtools cannot find the energy "
            "of such a sample unless the System's default box is triclinic. Give that a tiny tilt "
            f"before you make the ThermodynamicStates: {HOW_TO_TILT}."
        )
