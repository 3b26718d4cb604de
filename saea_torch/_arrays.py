"""Turning what users pass into NumPy arrays."""

from typing import Any

import numpy as np


def real_array(value: Any, what: str) -> np.ndarray:
    """A new float64 array, from numbers, arrays, tensors or lists of them. None becomes NaN."""
    try:
        array = np.asarray(_plain(value))
        if array.dtype.kind in "biufO":
            with np.errstate(over="ignore"):
                return array.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError(f"{what} must be real numbers in a regular shape, got {brief(value)}.")


def brief(value: Any) -> str:
    text = " ".join(repr(value).split())
    return text if len(text) <= 80 else f"{text[:77]}..."


def _plain(value: Any) -> Any:
    if hasattr(value, "detach"):  # a tensor, recognised without importing torch
        value = value.detach().cpu()
        return (value if value.is_complex() else value.double()).numpy()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return np.nan if value is None else value
