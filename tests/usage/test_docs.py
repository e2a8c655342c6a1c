"""The code on every page of the manual runs, and the pages' links and citations lead somewhere."""

import re
import sys
from pathlib import Path
from types import ModuleType

import openmm
import pytest

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = sorted(DOCS.rglob("*.md"))
GENERATED = DOCS / "reference" / "api"


def name(page):
    return page.relative_to(ROOT).as_posix()


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.extended
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=name)
def test_the_code_in_the_docs_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if "geomint.samplers" in "".join(blocks(page)):
        pytest.importorskip("openmm_geomint.samplers", exc_type=ImportError)
    if "virial_force" in "".join(blocks(page)) and not hasattr(openmm, "PythonForce"):
        pytest.skip("needs OpenMM 8.5")
    # A class that a page defines can then be pickled, as it can in a script.
    script = ModuleType("page")
    monkeypatch.setitem(sys.modules, script.__name__, script)
    for block in blocks(page):
        exec(compile(block, name(page), "exec"), vars(script))


def test_links_and_the_paths_of_tests_and_examples_exist():
    missing = []
    for page in [*PAGES, ROOT / "README.md", ROOT / "CONTRIBUTING.md"]:
        text = page.read_text("utf-8")
        paths = [page.parent / link for link in re.findall(r"\]\(([\w./-]+)[#)]", text)]
        paths += [
            ROOT / path for path in re.findall(r"(?<![\w/])(?:tests|examples)/[\w/.-]*\w", text)
        ]
        missing += [
            f"{name(page)}: {path}"
            for path in paths
            if not path.exists() and GENERATED not in path.resolve().parents
        ]
    assert not missing


def test_every_source_has_a_doi():
    entries = (DOCS / "refs.bib").read_text("utf-8").split("@article")[1:]
    assert entries and all(re.search(r"doi = \{10\.\d+/", entry) for entry in entries)
