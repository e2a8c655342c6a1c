"""The matrices of Sergi and Ferrario, Phys. Rev. E 64, 056125 (2001), for any number of particles.

The variables have the names that the built-in integrators give them.
"""

from typing import Any

from openmm_geomint.formalism.blocks import KT, read_expression
from openmm_geomint.formalism.equations import Equations
from openmm_geomint.inputs.quantities import count

_PARTICLES = "sum(p^2/(2*m)) + energy"
_NOSE_HOOVER = f"{_PARTICLES} + p_eta1^2/(2*Q1) + dof*kT*eta1"
_VARIABLES = ["x", "eta1", "p", "p_eta1"]
_MATRIX = {("x", "p"): "1", ("eta1", "p_eta1"): "1", ("p", "p_eta1"): "-p"}
_MOST_LINKS = 32


def nose_hoover_chain(length: int = 2) -> Equations:
    """A Nose-Hoover chain of `length` links: equation 13 of Sergi and Ferrario (2001).

    Its constants are the masses Q1, Q2, ... One link is plain Nose-Hoover.

    Examples
    --------
    >>> nose_hoover_chain().rates["p_eta2"]
    -kT + p_eta1**2/Q1
    """
    links = range(1, count("length", length, most=_MOST_LINKS) + 1)
    hamiltonian, matrix = _NOSE_HOOVER, dict(_MATRIX)
    for k in links[1:]:
        hamiltonian += f" + p_eta{k}^2/(2*Q{k}) + kT*eta{k}"
        matrix[f"eta{k}", f"p_eta{k}"] = "1"
        matrix[f"p_eta{k - 1}", f"p_eta{k}"] = f"-p_eta{k - 1}"
    variables = ["x", *(f"eta{k}" for k in links), "p", *(f"p_eta{k}" for k in links)]
    return Equations(variables, hamiltonian, matrix)


def nose_andersen(dimensions: int = 3) -> Equations:
    """Nose-Andersen dynamics: equation 21 of Sergi and Ferrario (2001).

    Its constants are Q1, volume_mass and pressure, and g = dof + 1. The printed matrix does not
    give their equations 15-20, but this one does.

    Examples
    --------
    >>> nose_andersen().rates["volume"]
    p_volume/volume_mass
    """
    strain = f"({count('dimensions', dimensions, most=3)}*volume)"
    piston = {
        ("volume", "p_volume"): "1",
        ("x", "p_volume"): f"x/{strain}",
        ("p", "p_volume"): f"-p/{strain}",
        ("p_volume", "p_eta1"): "-p_volume",
    }
    return Equations(
        ["x", "volume", "eta1", "p", "p_volume", "p_eta1"],
        f"{_NOSE_HOOVER} + kT*eta1 + p_volume^2/(2*volume_mass) + pressure*volume",
        _MATRIX | piston,
    )


def nose_hoover_power() -> Equations:
    """The Nose-Hoover power thermostat: equation 23 of Sergi and Ferrario (2001).

    Its constants are Q1 and power_time, which is their tau.

    Examples
    --------
    >>> sorted(nose_hoover_power().odd)
    ['p', 'p_eta1', 'power_time']
    """
    return Equations(_VARIABLES, _NOSE_HOOVER, _MATRIX | {("x", "p_eta1"): "power_time*p/m"})


def biased_nose_hoover(bias_group: int = 31) -> Equations:
    """Nose-Hoover under a bias: equation 40 of Sergi and Ferrario (2001).

    Its constant is the mass Q1. The bias is the force group `bias_group`, which H leaves out.

    Examples
    --------
    >>> biased_nose_hoover().log_metric
    dof*eta1 - energy31/kT
    """
    group = count("bias_group", bias_group, least=0, most=31)
    bias = {("p", "eta1"): f"f{group}/(dof*kT)"}
    return Equations(_VARIABLES, f"{_NOSE_HOOVER} - energy{group}", _MATRIX | bias)


def density_dynamics(phi: Any = "z^2/2") -> Equations:
    """The thermostat of Tapias et al. (2016) for the density exp(-phi(z)), with the scale sigma.

    Examples
    --------
    >>> density_dynamics("z^4").rates["nu"]
    4*kT*z**3/sigma
    """
    bath = read_expression("phi", phi)
    if "z" not in map(str, bath.free_symbols):
        raise ValueError(f"phi must be a function of z, such as 'z^4', but got {phi!r}.")
    return Equations(
        ["x", "nu", "p", "z"],
        read_expression("H", f"{_PARTICLES} + dof*kT*nu") + KT * bath,
        {("x", "p"): "1", ("nu", "z"): "1/sigma", ("p", "z"): "-p/sigma"},
    )
