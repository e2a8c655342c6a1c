"""The register of everything that a scheme is made of, and its form as JSON.

A part is stored as the name of its class and its dataclass fields. Those names are a stored format.
"""

import dataclasses
import inspect
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

import numpy as np

from openmm_geomint.errors import SimulationError

MOST_DEPTH, MOST_PARTS = 100, 50_000
_CLASSES: dict[str, type["Part"]] = {}
_Part = TypeVar("_Part", bound="Part")


class Part:
    """Each subclass enters the register when it is defined."""

    def __init_subclass__(cls) -> None:
        _CLASSES[_name(cls)] = cls

    def __setstate__(self, state: dict[str, Any]) -> None:
        # An older pickle lacks what has since been derived from the fields.
        vars(self).update(state)
        if check := getattr(self, "__post_init__", None):
            check()


def within_limits(part: _Part) -> _Part:
    """Refuse, level by level, what would take ages or overflow the stack to go through."""
    level: list[Any] = [part]
    size = 0
    for _ in range(MOST_DEPTH + 1):
        fields = [
            getattr(p, name) for p in level if isinstance(p, Part) for name in _fields(type(p))
        ]
        items = (item for x in fields for item in (x if isinstance(x, list | tuple) else [x]))
        if not (level := [item for item in items if isinstance(item, Part)]):
            return part
        if (size := size + len(level)) > MOST_PARTS:
            break
    raise ValueError(
        f"A scheme may be {MOST_DEPTH} levels deep and have {MOST_PARTS} parts, counting each use "
        "of one. Use one Repeat in place of nested or spelt-out repetitions."
    )


def rebuilt(part: _Part) -> _Part:
    """A copy, checked afresh in case an attribute was changed after it was made."""
    classes = {_name(cls): cls for cls in _classes_in(within_limits(part))}
    copy: _Part = decode(encode(part, strict=False), classes)
    encode(copy)  # refuses what the constructors left that cannot be saved
    return copy


def outside_classes(part: Part) -> list[type]:
    """Those that another process must import before it can decode the part."""
    return [c for c in _classes_in(part) if not _is_ours(c) and "<locals>" not in c.__qualname__]


def encode(value: Any, where: str = "", strict: bool = True) -> Any:
    """Unless `strict`, other values pass, such as a Quantity that a constructor will read."""
    if isinstance(value, Part):
        cls = _stored_class(value)
        fields = {f: encode(getattr(value, f), f"{cls.__name__}.{f}", strict) for f in _fields(cls)}
        return {"class": _name(cls), **fields}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {"class": "dict", "items": encode(list(value.items()), where, strict)}
    if isinstance(value, list | tuple):
        return [encode(item, where, strict) for item in value]
    if strict and not isinstance(value, str | int | float | None):
        raise TypeError(
            f"{where} holds {value!r:.80}, which cannot be saved. Turn it into plain numbers, "
            "strings, lists or propagators in __post_init__."
        )
    return value


def decode(value: Any, classes: Mapping[str, type] = _CLASSES) -> Any:
    """This builds only classes that are loaded already."""
    if isinstance(value, list):
        return [decode(item, classes) for item in value]
    if not isinstance(value, dict):
        return value
    name = value["class"]
    fields = {key: decode(item, classes) for key, item in value.items() if key != "class"}
    if name == "dict":
        return dict(fields["items"])
    if name not in classes:
        cure = "Import the module that defines it" if "." in name else "Upgrade openmm-geomint"
        raise SimulationError(f"This integrator uses {name}, which is not loaded. {cure}.")
    spread = inspect.getfullargspec(classes[name]).varargs
    return classes[name](*fields.pop(spread, ()), **fields)


def _stored_class(part: Part) -> type:
    """A subclass that changes nothing but the constructor is stored as its base."""
    cls: type = type(part)
    while not _is_ours(cls):
        base = next(c for c in cls.__mro__[1:] if issubclass(c, Part))
        names = (n for n in dir(base) if not n.startswith(("__", "_abc")) or n == "__post_init__")
        if any(
            inspect.getattr_static(cls, n) is not inspect.getattr_static(base, n) for n in names
        ):
            _require_dataclass(cls, part)
            break
        cls = base
    return cls


def _require_dataclass(cls: type, part: Part) -> None:
    maker = next(c for c in cls.__mro__ if "__init__" in vars(c))
    generated = maker is object or "__dataclass_fields__" in vars(maker)
    overridden = (name for name in vars(part) if hasattr(cls, name) and name not in _fields(cls))
    if not (generated or _is_ours(maker)) or any(overridden):
        raise TypeError(
            f"The settings of {cls.__name__} would not be saved. Make it a @dataclass, with a "
            "field for each setting and no __init__ of its own."
        )


def _classes_in(value: Any) -> Iterator[type]:
    if isinstance(value, Part):
        yield (cls := _stored_class(value))
        value = [getattr(value, name) for name in _fields(cls)]
    if isinstance(value, list | tuple | Mapping):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _classes_in(item)


def _fields(cls: type) -> list[str]:
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    return [field.name for field in fields if field.init]


def _is_ours(cls: type) -> bool:
    return cls.__module__.startswith("openmm_geomint.")


def _name(cls: type) -> str:
    # A script has the second name in the processes that it spawns.
    module = cls.__module__.replace("__mp_main__", "__main__")
    return cls.__name__ if _is_ours(cls) else f"{module}.{cls.__qualname__}"
