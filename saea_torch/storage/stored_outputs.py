"""One evaluation's outputs in a run file: JSON for numbers, and their own bytes for arrays."""

import base64
import json
import math
from typing import Any

import numpy as np

from saea_torch._arrays import number_array
from saea_torch.formulation.outputs.alignment import labelled, labels_of
from saea_torch.formulation.outputs.output import Measured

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


def unpacked(stored: dict[str, Any] | str | bytes | None) -> Measured | None:
    """Within other JSON, the bytes are in base 64."""
    if stored is None:
        return None
    if isinstance(stored, str):
        return unpacked(json.loads(stored) if stored[0] == "{" else base64.b64decode(stored))
    if isinstance(stored, dict):
        return {name: number_array(values, name) for name, values in stored.items()}
    measured, start = Measured(), stored.index(b"\n") + 1
    for name, kind, shape, *labels in json.loads(stored[:start]):
        wide, values = _TYPES[kind], np.frombuffer(stored, kind, math.prod(shape), start)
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
