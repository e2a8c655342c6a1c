"""What follows from H and B: the paper's equations, the Jacobi identity and the measure."""

import subprocess
import sys

import numpy as np
import pytest
import sympy
from support.matrices import Reference, first_state, flatten, unflatten

from openmm_geomint import formalism
from openmm_geomint.algebra.symbolic import to_sympy
from openmm_geomint.formalism import Equations

PARTICLES = "sum(p^2/(2*m)) + energy"
U = "(p_eta1/Q1)"
STRAIN = "(p_volume/(3*volume*volume_mass))"
# Typed from the paper: 7-12, 15-20, 24-27 and 41-44, where f31 is the bias and f holds it too.
PAPER = {
    "nose_hoover_chain": {
        "x": "p/m",
        "eta1": U,
        "eta2": "p_eta2/Q2",
        "p": f"f - {U}*p",
        "p_eta1": "sum(p^2/m) - dof*kT - p_eta1*p_eta2/Q2",
        "p_eta2": "p_eta1^2/Q1 - kT",
    },
    "nose_andersen": {
        "x": f"p/m + x*{STRAIN}",
        "volume": "p_volume/volume_mass",
        "eta1": U,
        "p": f"f - p*{STRAIN} - p*{U}",
        "p_volume": "(sum(p^2/m) + sum(f*x))/(3*volume) - denergy_dvolume - pressure"
        f" - p_volume*{U}",
        "p_eta1": "sum(p^2/m) + p_volume^2/volume_mass - (dof + 1)*kT",
    },
    "nose_hoover_power": {
        "x": f"p/m*(1 + power_time*{U})",
        "eta1": U,
        "p": f"f - p*{U}",
        "p_eta1": "sum(p^2/m) - dof*kT + power_time*sum(p*f/m)",
    },
    "biased_nose_hoover": {
        "x": "p/m",
        "eta1": f"{U} - sum(p*f31/m)/(dof*kT)",
        "p": f"f - p*{U}",
        "p_eta1": "sum(p^2/m) - dof*kT",
    },
}
# The compressibility, the log-metric and what time reversal flips besides p.
MEASURES = {
    "nose_hoover_chain": (f"-dof*{U} - p_eta2/Q2", "dof*eta1 + eta2", "p_eta1 p_eta2"),
    "nose_andersen": (f"-(dof + 1)*{U}", "(dof + 1)*eta1", "p_eta1 p_volume"),
    "nose_hoover_power": (f"-dof*{U}", "dof*eta1", "p_eta1 power_time"),
    "biased_nose_hoover": (f"-dof*{U}", "dof*eta1 - energy31/kT", "p_eta1"),
    "density_dynamics": ("-dof*kT*z/sigma", "dof*nu", "z"),
}


def same(found, text):
    return sympy.expand(found - to_sympy(text, {"sum": sympy.Function("sum")})) == 0


@pytest.mark.parametrize("name", PAPER)
def test_the_matrices_give_the_papers_equations(name):
    rates = getattr(formalism, name)().rates
    assert list(rates) == list(PAPER[name])
    for variable, rate in rates.items():
        assert same(rate, PAPER[name][variable]), variable


@pytest.mark.parametrize("name", MEASURES)
def test_the_compressibility_the_measure_and_the_odd_variables(name):
    equations, (kappa, log_metric, odd) = getattr(formalism, name)(), MEASURES[name]
    assert same(equations.compressibility, kappa)
    assert same(equations.log_metric, log_metric)
    assert equations.odd == {"p", *odd.split()}
    assert equations.measure_residual(log_metric) == 0
    assert same(equations.measure_residual(0), kappa)


def test_the_biased_flow_samples_the_biased_distribution_and_not_the_plain_one():
    """Equation 45. H - dof kT eta is the paper's H_T."""
    equations = formalism.biased_nose_hoover()
    total = f"{PARTICLES} - energy31 + p_eta1^2/(2*Q1)"
    assert equations.measure_residual(f"-({total} + energy31)/kT") == 0
    assert same(equations.measure_residual(f"-({total})/kT"), "-sum(f31*p/m)/kT")


def test_block_calculus_agrees_with_differences_of_the_flow():
    """Every kind of block, with sums, forces and energies in the entries."""
    equations = Equations(
        ["x", "volume", "a", "p", "y", "b"],
        f"{PARTICLES} + sum(y^2*m)^2/50 + a^2*b^2 + volume*sum(y*p)/9",
        {
            ("x", "p"): "1 + a*x*p",
            ("x", "y"): "energy*y/9 + sum(x^2)/7",
            ("p", "y"): "f*sum(p*y*exp(a*y))/9",
            ("p", "a"): "p^2*a + sum(p)*m",
            ("b", "y"): "y*b*f",
            ("volume", "b"): "energy*sum(x*y*volume)/99",
            ("a", "b"): "sum(tanh(a*p + b))",
        },
        per_dof=["y"],
    )
    reference, state = Reference(equations, {}, periodic=True), first_state(equations, ["y"])
    observe = reference.function([equations.hamiltonian, equations.compressibility])
    y, h = flatten(state), 1e-6
    flow, divergence, power = flatten(reference.rates(state)), 0, []
    for i, step in enumerate(h * np.eye(len(y))):
        ahead, behind = unflatten(y + step, state), unflatten(y - step, state)
        divergence += flatten(reference.rates(ahead))[i] - flatten(reference.rates(behind))[i]
        power.append((observe(ahead)[0] - observe(behind)[0]) * flow[i])
    assert observe(state)[1] == pytest.approx(divergence / (2 * h), rel=1e-6)
    assert abs(sum(power)) < 1e-7 * np.abs(power).max()


def test_the_force_in_a_row_of_x_brings_in_the_diagonal_of_the_hessian():
    equations = Equations(["x", "p", "a"], f"{PARTICLES} + a^2/2", {("x", "p"): 1, ("x", "a"): "f"})
    assert same(equations.compressibility, "a*sum(df_dx)")
    assert equations.log_metric is None


@pytest.mark.parametrize("name", MEASURES)
def test_no_thermostat_in_real_time_obeys_the_jacobi_identity(name):
    """By hand, for Nose-Hoover: B[x, p] d(B[p, p_eta])/dp = -1."""
    residuals = getattr(formalism, name)().jacobi_residuals()
    bath = "z" if name == "density_dynamics" else "p_eta1"
    assert same(residuals["x", "p", bath], "-1/sigma" if bath == "z" else "-1")


def andersen(factor):
    matrix = {("x", "p"): 1, ("volume", "w"): 1, ("x", "w"): "x/(3*volume)"}
    return Equations(["x", "volume", "p", "w"], 0, matrix | {("p", "w"): f"-p/({factor}*volume)"})


def test_noncanonical_hamiltonian_flows_obey_it():
    """The paper's two examples, Andersen's barostat and Nose in virtual time, and Euler's top."""
    virtual = {("x", "p"): "1/s", ("s", "w"): 1, ("p", "w"): "-p/s"}
    top = {("a", "b"): "-c", ("b", "c"): "-a", ("c", "a"): "-b"}
    assert andersen(3).jacobi_residuals() == {}
    assert list(andersen(2).jacobi_residuals()) == [("x", "p", "w")]
    assert Equations(["x", "s", "p", "w"], 0, virtual).jacobi_residuals() == {}
    assert Equations(["a", "b", "c"], 0, top).jacobi_residuals() == {}


def test_the_jacobi_test_looks_across_degrees_of_freedom():
    """Any B obeys the identity in a plane, so one degree of freedom would hide these."""
    for entry, holds in [("1 + x*p", True), ("sum(p^2)", False), ("f", False)]:
        assert (not Equations(["x", "p"], 0, {("x", "p"): entry}).jacobi_residuals()) == holds


def test_a_sympy_matrix_gives_the_same_as_strings():
    x, eta, p, p_eta, m, Q, kT, dof, energy = sympy.symbols("x eta1 p p_eta1 m Q1 kT dof energy")
    H = sympy.Function("sum")(0.5 * p**2 / m) + energy + p_eta**2 / (2 * Q) + dof * kT * eta
    B = sympy.Matrix([[0, 0, 1, 0], [0, 0, 0, 1], [-1, 0, 0, -p], [0, -1, p, 0]])
    ours, theirs = Equations([x, eta, p, p_eta], H, B), formalism.nose_hoover_chain(1)
    assert (ours.rates, ours.matrix, str(ours)) == (theirs.rates, theirs.matrix, str(theirs))


def test_time_reversal_may_need_a_constant_to_flip_or_not_exist():
    assert formalism.density_dynamics("exp(z) - z").odd == {"p", "sigma"}
    matrix = {("x", "p"): 1, ("p", "u"): "-p*(1 + u)"}
    assert Equations(["x", "p", "u"], f"{PARTICLES} + u^2/2", matrix).odd is None


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"matrix": [[0, 1], [1, 0]]}, ValueError, "antisymmetric"),
        ({"matrix": {("p", "p"): 1}}, ValueError, "antisymmetric"),
        ({"matrix": [[0, 1]]}, ValueError, "2 rows of 2"),
        ({"matrix": 1}, ValueError, "2 rows of 2"),
        ({"matrix": {("x", "q"): 1}}, ValueError, "not a pair of the variables"),
        ({"matrix": {("x", "p"): None}}, TypeError, r"B\[x, p\] must be"),
        ({"variables": ["a", "b"], "matrix": {("a", "b"): "p"}}, ValueError, r"inside sum"),
        ({"hamiltonian": "p^2/(2*m)"}, ValueError, r"inside sum"),
        ({"hamiltonian": "sum(m*v^2)/2"}, ValueError, "a velocity is p/m"),
        ({"hamiltonian": "sum(f^2)"}, ValueError, "couples different degrees"),
        ({"hamiltonian": "sum(p^2"}, ValueError, "Cannot read"),
        ({"hamiltonian": "sum1"}, ValueError, "Choose another"),
        ({"variables": "xp"}, TypeError, "list of names"),
        ({"variables": ["x", "p", "p"]}, ValueError, "taken already"),
        ({"variables": ["x", "p", "energy"]}, ValueError, "already means"),
        ({"per_dof": ["y"]}, ValueError, "picks from the variables"),
    ],
)
def test_bad_equations_name_their_fault(change, error, words):
    arguments = {"variables": ["x", "p"], "hamiltonian": PARTICLES, "matrix": {("x", "p"): 1}}
    with pytest.raises(error, match=words):
        Equations(**arguments | change)


@pytest.mark.extended
def test_without_sympy_the_import_names_the_extra():
    code = "import sys; sys.modules['sympy'] = None; import openmm_geomint.formalism"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "pip install -e '.[symbolic]'" in result.stderr
