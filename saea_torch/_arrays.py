"""Turning what users pass into NumPy arrays."""

import sys
from contextlib import suppress
from typing import Any

import numpy as np


def real_array(value: Any, what: str) -> np.ndarray:
    """A float64 copy of numbers, arrays, tensors or lists of them. What is missing is NaN."""
    try:
        array = np.asarray(_plain(value))
        if array.dtype.kind in "biufO":
            with np.errstate(over="ignore"):
                return array.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError(f"{what} must be real numbers in a regular shape, got {brief(value)}.")


def number_array(value: Any, what: str) -> np.ndarray:
    """Like `real_array`, but complex numbers stay so."""
    with suppress(TypeError, ValueError):
        if (array := np.asarray(_plain(value))).dtype.kind == "c":
            return array.astype(np.complex128)
    return real_array(value, what)


def brief(value: Any) -> str:
    text = " ".join(repr(value).split())
    return text if len(text) <= 80 else f"{text[:77]}..."


def printable(text: str) -> str:
    """With escapes for what standard output cannot encode, as in a pipe on Windows."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _plain(value: Any) -> Any:
    if hasattr(value, "detach"):  # a tensor, recognised without importing torch
        value = value.detach().cpu().resolve_conj()
        return (value if value.is_complex() else value.double()).numpy()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if np.ma.isMaskedArray(value):
        return np.where(np.ma.getmaskarray(value), np.nan, np.ma.getdata(value))
    if hasattr(value, "isna") and np.asarray(value).dtype == object:  # pandas, with its NA
        return np.where(value.isna(), np.nan, np.asarray(value, dtype=object))
    return np.nan if value is None or type(value).__name__ == "NAType" else value


def violations(g: np.ndarray, is_equality: np.ndarray, tolerances: Any) -> np.ndarray:
    return (np.where(is_equality, np.abs(g), g) - tolerances).clip(min=0)
