"""The reference is generated from docstrings, so each public name needs a complete one."""

import importlib
import inspect
import pkgutil
import re

import pytest

import openmm_geomint

# Users get these from the package, and never call their constructors.
RETURNED = {"Builder", "Check", "Coupling", "Program", "SimulationError", "Verdict"}
# These describe their parameters in prose.
IN_PROSE = {"LangevinPiston", "Named"}
# The first accepts a mass only to refuse it, and the second passes this one to itself.
NOT_FOR_USERS = {"Respa": {"outer"}}


def public_objects():
    found = pkgutil.iter_modules(openmm_geomint.__path__, "openmm_geomint.")
    packages = [openmm_geomint, *(importlib.import_module(m.name) for m in found if m.ispkg)]
    items = (getattr(p, name) for p in packages for name in getattr(p, "__all__", ()))
    return [item for item in items if not inspect.ismodule(item)]


def documented(item):
    """The names in its Parameters section."""
    text = inspect.cleandoc(item.__doc__ or "").partition("Parameters\n----------\n")[2]
    section = re.split(r"\n\n", text)[0]
    lines = (line for line in section.splitlines() if not line.startswith(" "))
    return {name for line in lines for name in re.findall(r"\w+", line)}


def parameters(item):
    if not inspect.isclass(item):
        return set(inspect.signature(item).parameters)
    found = inspect.signature(item.__init__).parameters
    return set() if item.__init__ is object.__init__ else set(found) - {"self"}


def test_every_public_name_has_a_docstring_of_its_own():
    # A dataclass without one is given its signature.
    bare = [
        item.__name__
        for item in public_objects()
        if not item.__doc__ or item.__doc__.startswith(f"{item.__name__}(")
    ]
    assert not bare


@pytest.mark.parametrize("item", public_objects(), ids=lambda item: item.__name__)
def test_the_documented_parameters_are_the_real_ones(item):
    assert documented(item) <= parameters(item)
    if inspect.isclass(item) and item.__name__ not in RETURNED | IN_PROSE:
        # A thermostat or a barostat inherits its base's settings, and their descriptions.
        bases = item.__mro__ if hasattr(item, "__dataclass_fields__") else [item]
        missing = parameters(item).difference(*map(documented, bases))
        assert missing <= NOT_FOR_USERS.get(item.__name__, set())
