"""Loads the heavy libraries when they are first used."""

import importlib
import logging
from typing import Any


def require(module: str, extra: str = "analysis") -> Any:
    """Import a module that one of the optional extras installs."""
    # pymbar logs two banners of general advice when it is imported.
    logger = logging.getLogger("pymbar")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This needs {error.name}. In your checkout of openmm-geomint, run: "
            f"pip install -e '.[{extra}]'",
            name=error.name,
        ) from error
    finally:
        logger.setLevel(level)
