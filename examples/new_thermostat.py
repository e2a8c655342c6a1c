"""Add a thermostat from public names alone, check it, and run it under the MTK barostat.

It is Nose-Hoover with a cubic friction. For n degrees of freedom,

    dv/dt = -zeta^3 v/(sqrt(n) tau),    d(zeta)/dt = (2K/kT - n)/(sqrt(n) tau).

With d(eta)/dt equal to that friction, H + kT zeta^4/4 + n kT eta is conserved.
"""

import pickle
from dataclasses import dataclass

from openmm.unit import bar, kelvin

from openmm_geomint import Flow, GeometricIntegrator, MTKBarostat, Trotter, Variable, models
from openmm_geomint.extending import Thermostat, check_contract


@dataclass
class CubicFriction(Thermostat):
    time: float = 0.1  # ps

    def advance(self, builder, t):
        builder.declare(
            Variable("zeta", odd=True, energy="kT*zeta^4/4"),
            Variable("eta", energy="dof*kT*eta", log_metric="dof*eta"),
        )
        rate = f"1/(sqrt(dof)*{self.time})"
        force = Flow({"zeta": f"zeta + t*{rate}*(sum(m*v*v)/kT - dof)"})
        friction = Flow({"v": f"v*exp(-t*{rate}*zeta^3)", "eta": f"eta + t*{rate}*zeta^3"})
        builder.apply(Trotter(force, friction), t)


def main():
    print(check_contract(CubicFriction(300 * kelvin)))

    model = models.lennard_jones_fluid()
    integrator = GeometricIntegrator(
        model.system, 0.004, thermostat=CubicFriction(170 * kelvin), barostat=MTKBarostat(500 * bar)
    )
    integrator = pickle.loads(pickle.dumps(integrator))
    context = model.create_context(integrator, "CPU")
    print(f"\n{integrator!r}")
    for _ in range(5):
        integrator.step(200)
        volume = context.getState().getPeriodicBoxVolume().format("%.2f")
        temperature = integrator.computeSystemTemperature().format("%.0f")
        print(f"{volume}, {temperature}, conserved {integrator.conserved_energy().format('%.1f')}")


if __name__ == "__main__":
    main()
