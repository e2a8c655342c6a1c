"""Run a Lennard-Jones isotherm, one process for each pressure, and plot it against teqp.

Stop it and start it again, and it resumes. Everything is in reduced units.
"""

import argparse
import sys
from pathlib import Path

import numpy as np

from openmm_geomint import MTKIntegrator, SimulationError, analysis, models
from openmm_geomint.sweep import StatePoint, run_state_points

try:
    import teqp
    from matplotlib.figure import Figure
except ModuleNotFoundError as missing:
    sys.exit(f"This needs {missing.name}. In this checkout, run: pip install -e '.[examples]'")

PARTICLES = 256
TEMPERATURE = 2.0
TIMESTEP = 0.004
DENSITIES = (0.1, 0.25, 0.4, 0.55, 0.7, 0.85)
QUICK_DENSITIES = (0.2, 0.5, 0.8)
# Thol et al. (2016), for the untruncated potential.
THOL = teqp.make_model({"kind": "LJ126_TholJPCRD2016", "model": {}})
PURE = np.array([1.0])


def parse_arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="three short runs, not six long ones")
    parser.add_argument("--steps", type=int, help="for each point; default: 20000, quick 6000")
    parser.add_argument("--platform", default="CPU")
    parser.add_argument("--devices", type=int, nargs="+", help="indices of GPUs")
    parser.add_argument("--workers", type=int, help="default: one for each core, or each GPU")
    parser.add_argument("--output", type=Path, default=Path("isotherm-output"))
    return parser.parse_args()


def thol_pressure(density):
    return density * TEMPERATURE * (1 + THOL.get_Ar01(TEMPERATURE, density, PURE))


def thol_energy(density):
    return TEMPERATURE * THOL.get_Ar10(TEMPERATURE, density, PURE)


def state_point(density):
    """At the pressure that should give `density`. The lattice starts 10% below it."""
    model = models.lennard_jones_fluid(PARTICLES, density=0.9 * density, temperature=TEMPERATURE)
    units, pressure = model.units, round(thol_pressure(density), 4)
    integrator = MTKIntegrator(
        model.system, model.temperature, pressure * units.pressure, TIMESTEP * units.time
    )
    return StatePoint(model.system, integrator, model.positions, name=f"P={pressure}")


def measure(result):
    """The density and the potential energy of an atom, each with its error."""
    units = models.lennard_jones_fluid().units
    volume = analysis.mean(result.samples["volume"] / units.volume / PARTICLES)
    density = analysis.Estimate(1 / volume.value, volume.error / volume.value**2)
    energy = analysis.mean(result.samples["potential_energy"] / units.energy / PARTICLES)
    return density, energy


def plot(pressures, densities, energies, path):
    figure = Figure(figsize=(9, 4), layout="constrained")
    figure.suptitle(f"Lennard-Jones fluid at $kT/\\epsilon$ = {TEMPERATURE:g}")
    grid = np.linspace(0.07, 0.88, 200)
    panels = (
        (r"density $\rho\sigma^3$", grid, densities),
        (r"potential energy $U/N\epsilon$", [thol_energy(rho) for rho in grid], energies),
    )
    for axes, (label, curve, found) in zip(figure.subplots(1, 2), panels, strict=True):
        axes.plot([thol_pressure(rho) for rho in grid], curve, label="Thol et al. (2016), by teqp")
        values, errors = [one.value for one in found], [one.error for one in found]
        axes.errorbar(pressures, values, errors, fmt="o", markersize=4, label="MTKIntegrator")
        axes.set(xlabel=r"pressure $P\sigma^3/\epsilon$", ylabel=label, xscale="log")
    figure.axes[0].legend()
    figure.savefig(path, dpi=120)


def main():
    options = parse_arguments()
    targets = QUICK_DENSITIES if options.quick else DENSITIES
    try:
        results = run_state_points(
            [state_point(density) for density in targets],
            options.output,
            equilibration=2000,
            steps=options.steps or (6000 if options.quick else 20_000),
            interval=20,
            seed=1,
            platform=options.platform,
            devices=options.devices,
            workers=options.workers,
        )
    except (OSError, ValueError, SimulationError) as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit("Stopped. Run the same command to resume.")
    densities, energies = zip(*(measure(result) for result in results), strict=True)
    pressures = [thol_pressure(density) for density in targets]
    print(f"{'pressure':>8} {'density':>20} {'teqp':>6} {'energy':>20} {'teqp':>7}")
    for target, density, energy in zip(targets, densities, energies, strict=True):
        pressure, expected = thol_pressure(target), thol_energy(target)
        print(f"{pressure:8.4f} {density!s:>20} {target:6.3f} {energy!s:>20} {expected:7.3f}")
    plot(pressures, densities, energies, options.output / "isotherm.png")
    print(f"Wrote {options.output / 'isotherm.png'}")


if __name__ == "__main__":
    main()
