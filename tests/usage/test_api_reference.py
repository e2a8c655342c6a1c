"""docs/api.md lists every public name under its module, and no other."""

import importlib
import pkgutil
import re
from pathlib import Path

import openmm_geomint

PAGE = Path(__file__).parents[2] / "docs" / "api.md"


def test_the_reference_lists_exactly_the_public_names():
    found = pkgutil.iter_modules(openmm_geomint.__path__, "openmm_geomint.")
    packages = [openmm_geomint, *(importlib.import_module(m.name) for m in found if m.ispkg)]
    public = {p.__name__: set(p.__all__) for p in packages if hasattr(p, "__all__")}
    _, *parts = re.split(r"^## `([\w.]+)`$", PAGE.read_text("utf-8"), flags=re.MULTILINE)
    listed = {
        module: set(re.findall(r"^\| `(\w+)[(`]", text, re.MULTILINE))
        for module, text in zip(parts[::2], parts[1::2], strict=True)
    }
    assert listed == public
