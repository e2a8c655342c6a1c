"""The two layouts of the integrator's data in a State of `with_barostat`.

OpenMM writes a node for each of the two integrators, which the inner one cannot read on its own.
So a State holds the inner one's node alone, with the piston's variables among its attributes.
"""

from xml.etree import ElementTree

from openmm_geomint.compiler.emit import PREFIX

_NODE = "IntegratorParameters"


def for_inner(xml: str) -> str:
    before, (inner, piston), after = _split(xml)
    inner.attrib |= piston[0].attrib
    return before + ElementTree.tostring(inner, "unicode") + after


def for_both(xml: str) -> str:
    before, inner, after = _split(xml)
    if "currentIntegrator" in inner.attrib:
        return xml
    ours = {name: inner.attrib.pop(name) for name in list(inner.attrib) if name.startswith(PREFIX)}
    both = ElementTree.Element(_NODE, version="1", currentIntegrator="0")
    both.append(inner)
    piston = ElementTree.SubElement(both, _NODE, version="1")
    ElementTree.SubElement(piston, "GlobalVariables", ours)
    ElementTree.SubElement(piston, "PerDofVariables")
    return before + ElementTree.tostring(both, "unicode") + after


def _split(xml: str) -> tuple[str, ElementTree.Element, str]:
    """The text before the integrator's node, that node, which is the last, and the rest."""
    start = xml.index(f"<{_NODE}")
    end = xml.rindex("</State>")
    return xml[:start], ElementTree.fromstring(xml[start:end]), xml[end:]
