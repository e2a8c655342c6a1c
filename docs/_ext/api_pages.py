"""Writes the API reference: a page for each name in each ``__all__``, and an index of them."""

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
KINDS = {
    "Integrators": openmm.Integrator,
    "Thermostats": (Thermostat, WholeStepThermostat),
    "Barostats": Barostat,
    "Building blocks of schemes": (
        openmm_geomint.Propagator,
        openmm_geomint.Variable,
        openmm_geomint.Program,
    ),
    "Functions and errors": object,
}
BASES = (Barostat, Thermostat)
# Public functions return these, but nobody needs to import them.
RETURNED = (BarostattedIntegrator, MoveError, BoxBackend, Traits, Costs, RigidSystem)
# These classes have further members, which only the package itself uses.
MEMBERS = {
    "Builder": "apply, assign, declare, let, limit_timestep, masked, noise, setting",
    "Program": "variables, costs, traits, period",
    "StatePoint": "name",
}
INTERNAL = "label, restore_from, addIntegrator, getIntegrator, setCurrentIntegrator"
INTRODUCTION = """\
API reference
=============

Physical arguments may be OpenMM Quantities. A bare number is taken to be in K, bar, ps or
nm. The methods that all the integrators share are listed under
`~openmm_geomint.SchemeIntegrator`.
"""


def public_modules() -> list[ModuleType]:
    found = pkgutil.iter_modules(openmm_geomint.__path__, "openmm_geomint.")
    packages = [openmm_geomint, *(importlib.import_module(m.name) for m in found if m.ispkg)]
    return [package for package in packages if hasattr(package, "__all__")]


def sections() -> dict[str, list[tuple[str, Any]]]:
    """The index's headings, each with the modules and the objects that come under it."""
    result: dict[str, list[tuple[str, Any]]] = {title: [] for title in KINDS}
    for module in public_modules():
        for item in (getattr(module, name) for name in module.__all__):
            if inspect.ismodule(item):
                continue
            title = module.__name__
            if module is openmm_geomint:
                kind = item if inspect.isclass(item) else object
                title = next(key for key, bases in KINDS.items() if issubclass(kind, bases))
            result.setdefault(title, []).append((module.__name__, item))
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
    pages, index = {}, [INTRODUCTION]
    for title, entries in sections().items():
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
    pages["index"] = "\n".join(index)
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
