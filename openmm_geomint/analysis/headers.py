"""Recognises a log's columns, however a spreadsheet, R or a tidy user has respelled them."""

import re
import unicodedata

from openmm_geomint.observables import columns

CLOCKS = (columns.STEP, columns.TIME)


def _key(name: str) -> str:
    """A name's letters and digits, in lower case."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


_KNOWN = {
    _key(name): name
    for key, value in vars(columns).items()
    if key.isupper() and isinstance(value, str | dict)
    for name in (value.values() if isinstance(value, dict) else [value])
}
_OF_A_VARIABLE = {
    re.compile(r"energy[\W_]of[\W_](\w.*?)[\W_]+k ?J[\W_]?mole[\W_]*", re.I): columns.energy_of,
    re.compile(r"temperature[\W_]of[\W_](\w.*?)[\W_]+K[\W_]*", re.I): columns.temperature_of,
    re.compile(r"heat[\W_]from[\W_](\w.*?)[\W_]+k ?J[\W_]?mole[\W_]*", re.I): columns.heat_from,
}
# StateDataReporter's columns about the computer, which hold text such as "--" and "1:30".
_IGNORED = {*map(_key, ("Progress (%)", "Speed (ns/day)", "Elapsed Time (s)", "Time Remaining"))}


def is_header(line: str) -> bool:
    """Whether the line names a reporter's columns. It may still be a title that mentions them."""
    letters = _key(line)
    return any(key in letters for key in _KNOWN)


def column_name(cell: str) -> str:
    """The name for a header's cell: a reporter's own if it has one, and "" if it is ignored."""
    name = " ".join(cell.strip().strip('\N{BYTE ORDER MARK}#"').split())
    if _key(name) in _IGNORED:
        return ""
    return as_written(name) or name


def as_written(name: str) -> str | None:
    """A reporter's own spelling of a column's name, or None if no reporter writes it."""
    for pattern, header in _OF_A_VARIABLE.items():
        if found := pattern.fullmatch(unicodedata.normalize("NFKC", name)):
            # A variable's case counts, but a capitalised header has lost it.
            return header(re.sub(r"\W", "_", found[1] if "of" in name else found[1].lower()))
    return _KNOWN.get(_key(name))
