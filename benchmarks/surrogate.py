"""What a surrogate on an inner level gains: for AMOEBA, a PythonForce and fixed charges.

The energy error is the standard deviation of the total energy, without a thermostat, in runs of
ten readings from several starts. Speeds are ratios of process time, taken in turns.
"""

import time
from dataclasses import dataclass, replace

import numpy as np
import openmm
from openmm import unit

import openmm_geomint as g
from benchmarks import amoeba, systems
from benchmarks.timing import heading, row, spread

BLOCKS = 8
FRAME = 0.024
"""ps between the frames of the AMOEBA runs. Every outer step divides it."""


@dataclass
class Split:
    """A case with its own System, at an outer step in ps."""

    case: systems.Case
    timestep: float
    respa: list | None

    @classmethod
    def of(cls, case, femtoseconds, **parts):
        case = case.copied()
        return cls(
            case, femtoseconds / 1000, g.split_forces(case.system, **parts) if parts else None
        )

    def peer(self, friction=1):
        arguments = self.case.temperature, friction, self.timestep
        if self.respa:
            return self.case.start(openmm.MTSLangevinIntegrator(*arguments, self.respa))
        return self.case.start(openmm.LangevinMiddleIntegrator(*arguments))

    def ours(self, thermostat):
        return self.case.start(
            g.GeometricIntegrator(
                self.case.system, self.timestep, thermostat=thermostat, respa=self.respa
            )
        )

    def energy_error(self, starts, interval):
        context, variances = self.ours(None), []
        integrator = context.getIntegrator()
        for state in starts:
            context.setState(state)
            energies = []
            for _ in range(10):
                integrator.step(max(1, round(interval / self.timestep)))
                energies.append(integrator.conserved_energy()._value)
            variances.append(np.var(energies, ddof=1))
        variance, error = mean_and_error(variances)
        return f"{np.sqrt(variance):.3g} ± {error / np.sqrt(variance) / 2:.2g}"


def mean_and_error(values):
    return np.mean(values), np.std(values, ddof=1) / np.sqrt(len(values))


def take_turns(contexts, rounds, lengths, frame=None):
    """Each Context's simulated time per second in each round, and its frames.

    `lengths` gives each one's ps in a round.
    """
    speeds, frames = {name: [] for name in contexts}, {name: [] for name in contexts}
    for _ in range(rounds):
        for name, context in contexts.items():
            integrator, seconds = context.getIntegrator(), 0
            timestep = integrator.getStepSize()._value
            steps = round((frame or lengths[name]) / timestep)
            chunks = round(lengths[name] / (steps * timestep))
            for _ in range(chunks):
                start = time.process_time()
                integrator.step(steps)
                state = context.getState(positions=True, velocities=True)
                seconds += time.process_time() - start
                frames[name].append(state)
            speeds[name].append(chunks * steps * timestep / seconds)
    return {name: np.array(values) for name, values in speeds.items()}, frames


def error_and_speed(title, splits, options, length, interval):
    """The first split is OpenMM's own, and the others are timed against it."""
    contexts = {
        name: split.ours(g.Langevin(split.case.temperature)) if index else split.peer()
        for index, (name, split) in enumerate(splits.items())
    }
    take_turns(contexts, 1, dict.fromkeys(splits, length))
    rounds = options.rounds or 6
    speeds, frames = take_turns(contexts, max(2, rounds), dict.fromkeys(splits, length))
    peer = next(iter(splits))
    heading(title, "Outer step (fs)", "Energy error (kJ/mol)", "Speed")
    for name, split in splits.items():
        error = split.energy_error(frames[peer], interval)
        row(name[0], f"{1000 * split.timestep:g}", error, spread(speeds[name] / speeds[peer]))


def python_force(options):
    from examples import surrogate as example

    system, positions = example.crystal()
    temperature = example.TEMPERATURE.value_in_unit(unit.kelvin)
    integrator = openmm.LangevinMiddleIntegrator(temperature, 10, 0.01)
    integrator.setRandomNumberSeed(1)
    context = systems.context_on(options.platform, system, integrator)
    context.setPositions(positions)
    integrator.step(100)
    state = context.getState(positions=True, velocities=True)
    case = systems.Case("copper", system, state, temperature, 1, 0.005, options.platform)
    pairs = example.pair_surrogate(len(positions))
    splits = {("LangevinMiddleIntegrator", 5): Split.of(case, 5)}
    for step, n in ((20, 4), (30, 6), (30, 12)):
        splits[f"pairs every {step / n:g} fs", step] = Split.of(
            case, step, bonded=n, surrogate=pairs
        )
    error_and_speed("Copper in a PythonForce", splits, options, 0.12, 0.06)


def fixed_charges(options):
    case = systems.water(options.platform)
    near = g.short_range_forces(case.system)
    splits = {("LangevinMiddleIntegrator", 4): Split.of(case, 4)}
    for step, n in ((8, 2), (12, 3)):
        splits["short range every 4 fs", step] = Split.of(case, step, bonded=n, surrogate=near)
    error_and_speed(f"{case.name}, rigid TIP3P", splits, options, 0.096, 0.024)


def polarisable(options):
    case, topology = amoeba.water(options.platform)
    states = amoeba.training_set(case, 20)
    case, pairs = replace(case, state=states[-1]), amoeba.fitted(case, states)

    def split(step, surrogate=None, every=1):
        """The bonds are always applied every 0.5 fs."""
        inner = {"surrogate": surrogate, "surrogate_substeps": step // every} if surrogate else {}
        return Split.of(case, step, bonded=2 * step, **inner)

    splits = {("MTSLangevinIntegrator", 2): split(2), ("no surrogate", 3): split(3)}
    splits["TIP3P", 3] = split(3, amoeba.tip3p(topology))
    splits |= {("fitted pairs", step): split(step, pairs) for step in (3, 4, 5, 6)}
    error_and_speed("AMOEBA water", splits, options, FRAME, FRAME / 2)

    # The peer comes first. Each is given about the same computer time, and the peer more.
    length = (options.picoseconds or 5) / (rounds := 2 * BLOCKS)
    runs = {
        "MTSLangevinIntegrator, 2 fs": (split(2).peer(), 0.75),
        "the same at 1 fs and 50/ps": (split(1).peer(50), 0.24),
        "Langevin, fitted pairs, 4 fs": (split(4, pairs).ours(g.Langevin(300)), 1),
    }
    for step, share in ((8, 1), (12, 1.25), (24, 1.5)):
        context = split(step, pairs, every=2).ours(g.Isokinetic(300))
        runs[f"Isokinetic, fitted pairs, {step} fs"] = context, share
    contexts = {name: context for name, (context, _) in runs.items()}
    lengths = {name: max(FRAME, share * length) for name, (_, share) in runs.items()}
    take_turns(contexts, 1, lengths, FRAME)
    sampling_table(split(2).case, *take_turns(contexts, rounds, lengths, FRAME))


def sampling_table(case, speeds, frames):
    """An independent sample takes the time in which a molecule diffuses a given distance."""
    meter, molecules = case.start(openmm.VerletIntegrator(1)), case.system.getNumParticles() // 3

    def energy(states, groups):
        values = []
        for state in states:
            meter.setState(state)
            values.append(meter.getState(energy=True, groups=groups).getPotentialEnergy()._value)
        blocks = [block.mean() for block in np.array_split(np.array(values) / molecules, BLOCKS)]
        return "{:.2f} ± {:.2f}".format(*mean_and_error(blocks))

    heading(
        "AMOEBA water at 300 K",
        "ps",
        "Bonded energy",
        "Nonbonded energy",
        "D (1e-5 cm²/s)",
        "Speed",
        "Samples per second",
    )
    peer = next(iter(frames))
    peer_D, peer_error = diffusion(frames[peer])
    for name, states in frames.items():
        D, error = diffusion(states)
        ratios = speeds[name] / speeds[peer]
        gain = np.median(ratios) * D / peer_D
        doubt = gain * np.hypot(error / D, peer_error / peer_D)
        row(
            name,
            f"{len(states) * FRAME:.1f}",
            energy(states, {1}),
            energy(states[:: max(1, len(states) // 64)], {0}),
            f"{1000 * D:.2f} ± {1000 * error:.2f}",
            spread(ratios),
            "1" if name == peer else f"{gain:.2f} ± {doubt:.2f}",
        )


def diffusion(states):
    """In nm^2/ps, from the oxygens' mean square displacement between 0.24 and 0.72 ps."""
    x = np.array([state.getPositions(asNumpy=True)._value[::3] for state in states])
    x -= x.mean(axis=1, keepdims=True)
    late = min(30, len(x) // 2)
    early, origins = late // 3, len(x) - late
    near, far = (((x[k : k + origins] - x[:origins]) ** 2).sum(2).mean(1) for k in (early, late))
    slopes = (far - near) / (6 * (late - early) * FRAME)
    return mean_and_error([block.mean() for block in np.array_split(slopes, BLOCKS)])
