"""Non-Hamiltonian dynamics with a conserved energy (Sergi and Ferrario, 2001). It needs SymPy."""

from openmm_geomint.formalism.equations import Equations
from openmm_geomint.formalism.matrices import (
    biased_nose_hoover,
    density_dynamics,
    nose_andersen,
    nose_hoover_chain,
    nose_hoover_power,
)

__all__ = [
    "Equations",
    "biased_nose_hoover",
    "density_dynamics",
    "nose_andersen",
    "nose_hoover_chain",
    "nose_hoover_power",
]
