"""Definitions that give a CustomExternalForce's expression the present box.

An expression cannot name the box, but `periodicdistance` measures it: a point near the end of a box
vector lies as far from the origin's image as it lies from that end. The elements are called ax,
bx, by, cx, cy and cz, as in OpenMM. Each comes with a margin, such as ax_margin, that is negative
when the box has gone too far from the first one to be measured.
"""

from openmm_geomint.inputs.system import Array

# A point between half an edge and one and a half edges away is wrapped exactly once. The probes of
# an edge, as fractions of its first length, are so for all edges from the shortest to the longest.
_SHORTEST = 0.6
_LONGEST = 1.6
_PROBE = 0.85
_STEP = 0.04
# A shear of half an edge gives the same lattice as the opposite shear.
_LARGEST_SHEAR = 0.4


def element(vector: int, axis: int) -> str:
    return "abc"[vector] + "xyz"[axis]


def box_definitions(first_box: Array) -> list[str]:
    """The definitions, each before those that it uses, as OpenMM wants them."""
    first = first_box.tolist()
    tilts = [line for pair in ((1, 0), (2, 0), (2, 1)) for line in _tilt(first, *pair)]
    edges = [line for axis in range(3) for line in _edge(first[axis][axis], axis)]
    return tilts + edges


def _edge(length: float, axis: int) -> list[str]:
    name = element(axis, axis)
    # Several short edges could add up to a likely one, but then this point would be wrapped too.
    near = _SHORTEST / 2 * length
    limits = [
        f"{name} - {_SHORTEST * length}",
        f"{_LONGEST * length} - {name}",
        f"{1e-5 * near} - abs({_distance(_on_axis(near, axis))} - {near})",
    ]
    return _measured(name, _on_axis(_PROBE * length, axis), axis, _STEP * length, limits)


def _tilt(first: list[list[float]], vector: int, axis: int) -> list[str]:
    """The tilt is measured from the value that it would have if the box had only been stretched."""
    name = element(vector, axis)
    probe = ["0", "0", "0"]
    for k in range(vector + 1):
        probe[k] = f"({first[vector][k] / first[k][k]})*{element(k, k)}"
    limit = f"{_LARGEST_SHEAR}*{element(axis, axis)} - abs({name} - {probe[axis]})"
    return _measured(name, probe, axis, _STEP * first[axis][axis], [limit])


def _measured(name: str, probe: list[str], axis: int, step: float, limits: list[str]) -> list[str]:
    """One component of the lattice point nearest to the probe.

    The squared distance from that point is a parabola along the axis, unless the steps reach
    another image. Its slope gives the component, and its curvature shows that they do not.
    """

    def square(shift: float) -> str:
        point = probe.copy()
        point[axis] += f" + ({shift})"
        return f"{_distance(point)}^2"

    curvature = f"({square(step)} + {square(-step)} - 2*{square(0)})/{2 * step**2}"
    margin = f"0.02 - abs({curvature} - 1)"
    for limit in limits:
        margin = f"min({margin}, {limit})"
    return [
        f"{name}_margin = {margin}",
        f"{name} = {probe[axis]} - ({square(step)} - {square(-step)})/{4 * step}",
    ]


def _on_axis(length: float, axis: int) -> list[str]:
    return [f"{length}" if k == axis else "0" for k in range(3)]


def _distance(point: list[str]) -> str:
    return f"periodicdistance({', '.join(point)}, 0, 0, 0)"
