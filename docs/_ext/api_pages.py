"""Writes the API reference: a page for each name in each ``__all__``, and three indexes of them."""

import dataclasses
import importlib
import inspect
import pkgutil
import re
from pathlib import Path
from types import ModuleType
from typing import Any

import openmm

import openmm_geomint
from openmm_geomint.compiler.costs import Costs
from openmm_geomint.compiler.program import Traits
from openmm_geomint.extending import Barostat, Thermostat, WholeStepThermostat
from openmm_geomint.integrators.around import BarostattedIntegrator, MoveError
from openmm_geomint.rigid.build import RigidSystem
from openmm_geomint.runtime.backends import BoxBackend

FOLDER = "reference/api"
EVERYDAY = {
    "What most runs need": (
        "MTKIntegrator NoseHooverChainIntegrator with_barostat compute_pressure LogReporter"
    ),
    "Other integrators": (
        "LangevinPistonIntegrator StochasticRescalingIntegrator VelocityVerletIntegrator "
        "SchemeIntegrator restore_integrator SimulationError"
    ),
    "The pressure and the forces": (
        "shift_cutoffs compute_pressure_tensor virial_force split_forces make_rigid "
        "position_restraints"
    ),
}
KINDS = {
    "Integrators": openmm.Integrator,
    "Thermostats": (Thermostat, WholeStepThermostat),
    "Barostats": Barostat,
    "Building blocks of schemes": (
        openmm_geomint.Propagator,
        openmm_geomint.Variable,
        openmm_geomint.Program,
    ),
    "Functions": object,
}
# Each index, with its title and its sections. Those that none lists go into the first.
INDEXES = {
    "index": ("API reference", ()),
    "further": (
        "Reference for further methods",
        (
            *KINDS.keys() - {"Building blocks of schemes"},
            "openmm_geomint.models",
            "openmm_geomint.sweep",
            "Objects that functions return",
        ),
    ),
    "extension": (
        "Reference for extensions",
        ("Building blocks of schemes", "openmm_geomint.extending", "openmm_geomint.formalism"),
    ),
}
BASES = (Barostat, Thermostat)
# Public functions return these, but nobody needs to import them.
RETURNED = (BarostattedIntegrator, MoveError, BoxBackend, Traits, Costs, RigidSystem)
# These classes have further members, which only the package itself uses.
MEMBERS = {
    "Builder": "apply, assign, declare, let, limit_timestep, masked, noise, setting",
    "Program": "variables, costs, traits, period, listing",
    "StatePoint": "name",
}
INTERNAL = "label, restore_from, addIntegrator, getIntegrator, setCurrentIntegrator"
INTRODUCTION = """\
Physical arguments may be OpenMM Quantities. A bare number is taken to be in K, bar, ps or
nm. The methods that all the integrators share are listed under
`~openmm_geomint.SchemeIntegrator`.
"""


def public_modules() -> list[ModuleType]:
    found = pkgutil.iter_modules(openmm_geomint.__path__, "openmm_geomint.")
    names = (m.name for m in found if not m.name.endswith("__main__"))
    packages = [openmm_geomint, *map(importlib.import_module, names)]
    return [package for package in packages if hasattr(package, "__all__")]


def sections() -> dict[str, list[tuple[str, Any]]]:
    """The index's headings, each with the modules and the objects that come under it."""
    result: dict[str, list[tuple[str, Any]]] = {title: [] for title in EVERYDAY | KINDS}
    for module in public_modules():
        for item in (getattr(module, name) for name in module.__all__):
            if inspect.ismodule(item):
                continue
            title = module.__name__
            if module is openmm_geomint:
                kind = item if inspect.isclass(item) else object
                title = next(key for key, bases in KINDS.items() if issubclass(kind, bases))
            first = (key for key, names in EVERYDAY.items() if item.__name__ in names.split())
            title = next(first, title)
            result.setdefault(title, []).append((module.__name__, item))
    for title, names in EVERYDAY.items():
        found = {item.__name__: (module, item) for module, item in result[title]}
        result[title] = [found[name] for name in names.split()]
    result["Objects that functions return"] = [(item.__module__, item) for item in RETURNED]
    return result


def summary(item: Any) -> str:
    return " ".join(inspect.getdoc(item).split("\n\n")[0].split())


def signature(item: type) -> str:
    """Left to itself, Sphinx would show that of the integrators' __new__."""
    if not issubclass(item, openmm_geomint.SchemeIntegrator):
        return ""
    _, *parameters = inspect.signature(item.__init__).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def page(module: str, item: Any) -> str:
    name = item.__name__
    lines = [name, "=" * len(name), "", f".. currentmodule:: {module}", ""]
    if item not in RETURNED:
        lines += [".. code-block:: python", "", f"   from {module} import {name}", ""]
    if not inspect.isclass(item):
        return "\n".join([*lines, f".. autofunction:: {name}", ""])
    lines.append(f".. autoclass:: {name}{signature(item)}")
    is_method = dataclasses.is_dataclass(item) and hasattr(item, "advance")
    if module != "openmm_geomint" or not (is_method or issubclass(item, KINDS["Barostats"])):
        lines += [f"   :members: {MEMBERS.get(name, '')}", f"   :exclude-members: {INTERNAL}"]
    if item is openmm_geomint.SchemeIntegrator:
        lines.append("   :inherited-members: CustomIntegrator, Integrator, object")
    elif issubclass(item, openmm.Integrator):
        lines += ["", "See `~openmm_geomint.SchemeIntegrator` for the shared methods."]
    bases = (base for base in BASES if issubclass(item, base) and item is not base)
    if base := next(bases, None):
        lines += [
            "",
            f"It also takes the parameters of `~openmm_geomint.extending.{base.__name__}`.",
        ]
    return "\n".join([*lines, ""])


def write_pages(app: Any) -> None:
    pages = {}
    indexes = {name: [top, "=" * len(top), "", INTRODUCTION] for name, (top, _) in INDEXES.items()}
    for title, entries in sections().items():
        index = indexes[next((name for name, (_, own) in INDEXES.items() if title in own), "index")]
        index += [title, "-" * len(title), ""]
        if title in {module.__name__ for module in public_modules()}:
            index += [f".. automodule:: {title}", ""]
        index += [".. list-table::", "   :widths: 38 62", ""]
        files = []
        for module, item in entries:
            files.append(f"{module}.{item.__name__}")
            pages[files[-1]] = page(module, item)
            index += [f"   * - `~{files[-1]}`", f"     - {escape(summary(item))}"]
        index += ["", ".. toctree::", "   :hidden:", "", *(f"   {file}" for file in files), ""]
    pages |= {name: "\n".join(lines) for name, lines in indexes.items()}
    folder = Path(app.srcdir, FOLDER)
    folder.mkdir(parents=True, exist_ok=True)
    for path in folder.glob("*.rst"):
        if path.stem not in pages:
            path.unlink()
    for name, text in pages.items():
        path = folder / f"{name}.rst"
        if not path.exists() or path.read_text("utf-8") != text:
            path.write_text(text, "utf-8")


def escape(text: str) -> str:
    """To a reader of help(), |x| is an absolute value. To Sphinx it is a substitution."""
    return re.sub(r"(?<!\\)\|", r"\\|", text)


def escape_docstring(
    app: Any, what: str, name: str, item: Any, options: Any, lines: list[str]
) -> None:
    lines[:] = (
        line if line.lstrip().startswith((">>>", "...")) else escape(line) for line in lines
    )


def setup(app: Any) -> dict[str, bool]:
    app.connect("builder-inited", write_pages)
    app.connect("autodoc-process-docstring", escape_docstring)
    return {"parallel_read_safe": True}
