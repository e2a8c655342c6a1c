"""Per-DOF expressions compile for CUDA, which accepts fewer than OpenCL does. No GPU is needed.

OpenMM writes the same kernel for both platforms. It is taken here as OpenCL receives it, and given
to NVRTC after the headers that OpenMM's CUDA plugin carries.
"""

import ctypes
import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import openmm
import pytest
from support.contexts import context_for, find_platform, velocities
from support.schemes import TOY_POSITIONS, VARIANTS, discover, toy

import openmm_geomint as g
from openmm_geomint.algebra import expressions

AWKWARD = {
    "1/m + (3 - 2)/(1 + 1/m) + recip(2*m)": lambda m, x: 1.5 / m + m / (m + 1),
    "m^-2 + m^(-1/2) + 1/sqrt(m)": lambda m, x: m**-2 + 2 / m**0.5,
    "m^0.25 + m^-1.5 + (x - x)^0.3": lambda m, x: m**0.25 + m**-1.5,
    "(x - 1)^5 + (x - 1)^12 + (x - 1)^-7": lambda m, x: sum((x - 1) ** n for n in (5, 12, -7)),
    "0.99^(x*m) + x^x + (x - x)^(x - x)": lambda m, x: 0.99 ** (x * m) + x**x + 1,
    "(x - 1)^floor(m/4 + 0.1)": lambda m, x: (x - 1) ** (m // 4),
    "sec(x) + csc(x) + cot(x)": lambda m, x: 1 / np.cos(x) + 1 / np.sin(x) + 1 / np.tan(x),
}
KERNEL_START = "#ifdef SUPPORTS_DOUBLE_PRECISION\ntypedef double TempType;"
BUILD = """
import openmm, sys
system, integrator = map(openmm.XmlSerializer.deserialize, sys.stdin.read().split("|"))
context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName("OpenCL"))
context.setPositions([[0, 0, 0]] * 4)
context.getState(energy=True)
"""


@pytest.mark.parametrize("text", AWKWARD)
def test_a_rewritten_expression_keeps_its_value(text):
    system = toy()
    integrator = g.SchemeIntegrator(system, g.Flow({"v": text}), 0.001)
    context = context_for(system, integrator, TOY_POSITIONS)
    integrator.step(1)
    expected = AWKWARD[text](np.array([[12.0], [16], [30], [7]]), TOY_POSITIONS)
    assert velocities(context) == pytest.approx(expected + np.zeros((4, 3)), rel=1e-12)


def missing(what):
    (pytest.fail if os.environ.get("CUDA_PLUGIN") else pytest.skip)(f"needs {what}")


@pytest.fixture(scope="module")
def nvrtc():
    """Compiles a kernel in one precision, and returns the errors."""
    folder = os.environ.get("CUDA_PLUGIN") or openmm.Platform.getDefaultPluginsDirectory()
    plugin = next(Path(folder).rglob("libOpenMMCUDA.so"), None) or missing("OpenMM's CUDA plugin")
    package = importlib.util.find_spec("nvidia") or missing("nvidia-cuda-nvrtc-cu12")
    roots = map(Path, package.submodule_search_locations)
    library = ctypes.CDLL(next(str(p) for root in roots for p in root.rglob("libnvrtc.so.*")))
    texts = plugin.read_bytes().split(b"\0")
    headers = [
        next(text for text in texts if mark in text).decode()
        for mark in (b"#define KERNEL extern", b"__device__ double3 make_double3(double a)")
    ]

    def errors(kernel, precision):
        real, mixed = {"single": "ff", "mixed": "fd", "double": "dd"}[precision]
        lines = [f"#define USE_{precision.upper()}_PRECISION", "#define RECIP 1.0/"]
        lines += [f"#define {name} 32" for name in ("NUM_ATOMS", "PADDED_NUM_ATOMS")]
        for alias, letter in (("real", real), ("mixed", mixed)):
            kind = "float" if letter == "f" else "double"
            lines += [f"typedef {kind}{n} {alias}{n};" for n in ("", 2, 3, 4)]
            lines += [f"#define make_{alias}{n} make_{kind}{n}" for n in (2, 3, 4)]
        source = "\n".join([*lines, *headers, kernel]).encode()
        program, size = ctypes.c_void_p(), ctypes.c_size_t()
        assert library.nvrtcCreateProgram(ctypes.byref(program), source, None, 0, None, None) == 0
        if library.nvrtcCompileProgram(program, 0, None) == 0:
            return ""
        library.nvrtcGetProgramLogSize(program, ctypes.byref(size))
        log = ctypes.create_string_buffer(size.value)
        library.nvrtcGetProgramLog(program, log)
        return log.value.decode()

    return errors


def kernel_for(texts, folder):
    """The kernel that OpenMM writes for these expressions, one after another."""
    find_platform("OpenCL")
    integrator = openmm.CustomIntegrator(0.001)
    for name in sorted({name for text in texts for name in expressions.names(text)}):
        if name.startswith("geomint_"):
            # Once read, a global is a vector like any other.
            integrator.addGlobalVariable(name, 1)
    for text in sorted(texts):
        forces = {name: "f" for name in expressions.names(text) if expressions.is_force(name)}
        integrator.addComputePerDof("v", expressions.substitute(text, forces))
    # With forces wanted by the last, OpenMM merges them all into one kernel.
    integrator.addComputePerDof("v", "f")
    system = openmm.System()
    for _ in range(4):
        system.addParticle(1)
    keep = {"POCL_CACHE_DIR": str(folder), "POCL_LEAVE_KERNEL_COMPILER_TEMP_FILES": "1"}
    xml = "|".join(map(openmm.XmlSerializer.serialize, (system, integrator)))
    subprocess.run([sys.executable, "-c", BUILD], input=xml, text=True, env=os.environ | keep)
    sources = [path.read_text() for path in folder.rglob("*.cl")]
    kernel = max((s[s.index(KERNEL_START) :] for s in sources if KERNEL_START in s), key=len)
    assert kernel.count("tempResult = ") == len(texts) + 1
    return kernel


def per_dof_expressions(integrator):
    steps = map(integrator.getComputationStep, range(integrator.getNumComputations()))
    kinds = integrator.ComputePerDof, integrator.ComputeSum
    return {text for kind, _, text in steps if kind in kinds}


@pytest.mark.parametrize("backend", ["device"], indirect=True)
def test_every_built_in_scheme_and_each_rewritten_form_compiles(
    nvrtc, tmp_path, backend, monkeypatch
):
    # The Contexts are on Reference, where molecules would get a simpler move than a GPU's.
    monkeypatch.setattr("openmm_geomint.runtime.outfit.is_gpu", lambda platform: True)
    texts = set()
    for parameter in discover(VARIANTS):
        (scheme,) = parameter.values
        for constrained in (False, True):
            try:
                integrator, _context = scheme.start(system=toy(constrained))
            except ValueError:
                assert constrained
            texts |= per_dof_expressions(integrator)
    assert any("f27" in text and "vector" in text for text in texts)
    for text in AWKWARD:
        texts |= per_dof_expressions(g.SchemeIntegrator(toy(), g.Flow({"v": text}), 0.001))
    density = g.DensityDynamics(300, density="exp(-z^6 - z^8)", coupling="dof")
    texts |= per_dof_expressions(g.GeometricIntegrator(toy(), 0.001, thermostat=density))
    groups = [g.Langevin(300, atoms=[0, 1]), g.NoseHooverChain(300, atoms=[2])]
    beside_monte_carlo = toy(remove_momentum=True)
    beside_monte_carlo.addForce(openmm.MonteCarloBarostat(1, 300))
    for system, thermostat in (
        (toy(), g.Isokinetic(300)),
        (toy(), g.Isokinetic(300, form="full", n=2)),
        (beside_monte_carlo, groups),
    ):
        integrator = g.GeometricIntegrator(system, 0.001, thermostat=thermostat)
        texts |= per_dof_expressions(integrator)
    kernel = kernel_for(texts, tmp_path)
    print(f"{len(texts)} expressions")
    for precision in ("single", "mixed", "double"):
        assert nvrtc(kernel, precision) == ""


def test_the_check_refuses_what_cuda_refuses(nvrtc, tmp_path):
    errors = nvrtc(kernel_for({"m^0.25", "x^5 + x^7", "sec(x)"}, tmp_path), "mixed")
    assert errors.count(": error") >= 3 and '"pow"' in errors
