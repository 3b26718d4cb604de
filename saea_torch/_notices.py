"""Telling the user something in mid-run."""

import sys
import warnings


def warn(text: str, stacklevel: int = 1) -> None:
    """A warning that cannot end the run or refuse a result, even if warnings are errors."""
    try:
        warnings.warn(text, stacklevel=stacklevel + 1)
    except UserWarning:
        print(f"saea_torch: {text}", file=sys.stderr)
