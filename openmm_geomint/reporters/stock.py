"""What Restart needs of OpenMM's own reporters, which have no public way to tell it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from openmm_geomint.reporters.backups import size_of
from openmm_geomint.reporters.trajectory_file import XtcFile


def file_of(reporter: Any) -> str | None:
    """The file that a DCDReporter, an XTCReporter or a StateDataReporter writes, if any."""
    # openmm.app loads optional packages, such as SciPy, where it finds them.
    from openmm import app

    name = None
    if isinstance(reporter, app.XTCReporter):
        name = reporter._fileName
    elif isinstance(reporter, app.DCDReporter):
        name = reporter._out.name
    elif isinstance(reporter, app.StateDataReporter):
        name = getattr(reporter._out, "name", None)
    if isinstance(name, str | os.PathLike) and os.path.isfile(name):
        return os.path.abspath(name)
    return None


def begin_with_header(reporter: Any) -> None:
    """Told to append to an empty file, these would fail at their first frame, or omit a header."""
    reporter._append = False


@contextmanager
def checked_report(reporter: Any) -> Iterator[None]:
    """Raise an OSError if an XTCReporter fails to write, which it does in silence."""
    from openmm import app

    # A subclass may choose to skip frames.
    path = file_of(reporter) if type(reporter) is app.XTCReporter else None
    size = size_of(path) if path else 0
    yield
    if path and not XtcFile.ends_with_frame_at(path, size):
        raise OSError(f"The last frame did not reach {path} whole. Is the disk full?")
