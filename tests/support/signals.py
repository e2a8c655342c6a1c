"""Signals that arrive at a chosen line of the package."""

import contextlib
import itertools
import signal
import sys


@contextlib.contextmanager
def handled(number, handler):
    before = signal.signal(number, lambda *_: handler())
    try:
        yield
    finally:
        signal.signal(number, before)


def signalled(function, at, number=signal.SIGTERM):
    """Send a signal before the `at`th line that the package executes, and say if there was one."""
    lines = itertools.count()

    def trace(frame, event, argument):
        if "openmm_geomint" not in frame.f_code.co_filename:
            return None
        if event == "line" and next(lines) == at:
            signal.raise_signal(number)
        return trace

    previous = sys.gettrace()
    sys.settrace(trace)
    try:
        function()
    except KeyboardInterrupt:
        pass
    finally:
        sys.settrace(previous)
    return next(lines) > at
