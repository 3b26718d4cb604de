"""One evaluation's figures in a run file: JSON for numbers, and their own bytes for arrays."""

import base64
import json
import math
from typing import Any

import numpy as np

from saea_torch.formulation.axes import labelled, labels_of
from saea_torch.formulation.figures import Measured

_TYPES = {"<f4": float, "<f8": float, "<c8": complex, "<c16": complex}


def packed(measured: Measured | None) -> str | bytes | None:
    """With an array: a line of JSON with each one's name, type, shape and labels; then bytes."""
    if measured is None or not _has_arrays(measured):
        return None if measured is None else json.dumps(measured, default=np.ndarray.tolist)
    arrays = {name: _narrowest(values) for name, values in measured.items()}
    header = json.dumps(
        [[name, a.dtype.str, a.shape, *labels_of(measured[name])] for name, a in arrays.items()]
    )
    return b"".join([header.encode(), b"\n", *(array.tobytes() for array in arrays.values())])


def as_text(measured: Measured | None) -> Any:
    """For a place within other JSON."""
    stored = packed(measured)
    return base64.b64encode(stored).decode() if isinstance(stored, bytes) else measured


def unpacked(stored: dict[str, Any] | str | bytes | None) -> Measured | None:
    if stored is None or isinstance(stored, dict):
        return None if stored is None else {k: np.array(v, dtype=float) for k, v in stored.items()}
    data = base64.b64decode(stored) if isinstance(stored, str) else stored
    measured, start = Measured(), data.index(b"\n") + 1
    for name, kind, shape, *labels in json.loads(data[:start]):
        wide, values = _TYPES[kind], np.frombuffer(data, kind, math.prod(shape), start)
        measured[name] = labelled(values.astype(wide).reshape(shape), labels)
        start += values.nbytes
    return measured


def _has_arrays(measured: Measured) -> bool:
    return any(values.ndim or np.iscomplexobj(values) for values in measured.values())


def _narrowest(values: np.ndarray) -> np.ndarray:
    """Single precision, if the simulator had no more."""
    narrow, wide = ("<c8", "<c16") if np.iscomplexobj(values) else ("<f4", "<f8")
    with np.errstate(over="ignore"):
        short = np.asarray(values).astype(narrow)
    return short if np.array_equal(short, values, equal_nan=True) else np.asarray(values, wide)
