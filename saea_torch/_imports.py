"""Importing heavy and optional packages where they are first needed."""

import importlib
import sys
import warnings
from typing import Any


def import_quietly(name: str) -> Any:
    """Import a dependency, without its import-time warnings or its changes to the filters."""
    if sys.modules.get(name) is not None:
        return sys.modules[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return importlib.import_module(name)


def import_dependency(name: str) -> Any:
    """Import a dependency that only some features need. A checkout may run without it."""
    try:
        return import_quietly(name)
    except ModuleNotFoundError as error:
        package = name.partition(".")[0]
        raise ModuleNotFoundError(
            f"This needs {package}. Install it with `pip install {package}`.", name=package
        ) from error


def import_extra(name: str, extra: str) -> Any:
    """Import an optional package, or say how to install it."""
    try:
        return import_quietly(name)
    except ImportError as error:
        raise ImportError(
            f"This needs {name}. Install it with `pip install {name}`, "
            f'or with `pip install ".[{extra}]"` in the saea_torch checkout.'
        ) from error
