"""Telling the user something in mid-run."""

import inspect
import os
import sys
import warnings

_PACKAGE = os.path.dirname(__file__) + os.sep


def warn(text: str) -> None:
    """A warning that cannot end the run or refuse a result, even if warnings are errors."""
    try:
        warnings.warn(text, stacklevel=user_stacklevel())
    except UserWarning:
        print(f"saea_torch: {text}", file=sys.stderr)


def user_stacklevel() -> int:
    """For the caller's `warnings.warn`, so that it points at the line that called the library."""
    frame, level = inspect.currentframe(), 0
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    return level
