"""A run's evaluations as training data, and the models that have been fitted to them."""

import hashlib
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch

from saea_torch._device import as_float64, plain_torch
from saea_torch.results.history import History
from saea_torch.results.surrogate.inputs import ModelInputs
from saea_torch.results.surrogate.outputs import as_table, recorded_outputs
from saea_torch.results.surrogate.process import (
    FEWEST_POINTS,
    CalibratedGP,
    farthest_points,
    fit_gp,
)

_POINTS, _POINTS_WITH_CASES, _POINTS_PER_VARIABLE = 400, 600, 4  # a fit costs n³

# So the surrogate, the importance, the slices and the report pay for each model once.
_CACHES: WeakKeyDictionary[History, dict[Any, Any]] = WeakKeyDictionary()


class TrainingSet:
    """The points x (n, D) and their features z (n, f). The answer's rows are always fitted."""

    def __init__(self, history: History, best: np.ndarray) -> None:
        self.inputs = ModelInputs.of(history, best)
        with plain_torch(torch.device("cpu")):
            self.x, self.z = self.inputs.points_and_features(history)
        self.cache = _CACHES.setdefault(history, {})
        self._outputs = recorded_outputs(history)
        self._is_usable = self.z.isfinite().all(1).numpy() & (history._standing != "stale")
        self._is_answer = np.zeros(len(history), bool)
        if self.inputs.answer is not None:
            self._is_answer[list(history._answer) or history._rows_at(best)[:1]] = True

    def table(self, name: str) -> np.ndarray:
        """An output's entries (n, width). NaN where the function has since changed."""
        return np.where(self._is_usable[:, None], as_table(self._outputs[name]), np.nan)

    def fit(self, values: np.ndarray) -> tuple[CalibratedGP, np.ndarray]:
        """A model of the rows of values (n, k) that have no gap, and which of those it rests on."""
        rows, dim = np.flatnonzero(np.isfinite(values).all(1)), self.inputs.space.dim
        if len(rows) < FEWEST_POINTS or dim == 0:
            raise ValueError(
                f"A model needs {FEWEST_POINTS} different evaluations with every output, "
                f"not {len(rows)}."
            )
        if (key := self.digest(values)) not in self.cache:
            most = _POINTS_WITH_CASES if self.inputs.cases else _POINTS
            most = max(most, _POINTS_PER_VARIABLE * dim)
            kept = np.flatnonzero(self._is_answer[rows])
            rows = rows[farthest_points(self.z.numpy()[rows], kept, most)]
            with plain_torch(torch.device("cpu")):
                targets = as_float64(values[rows].clip(-1e150, 1e150))
                self.cache[key] = fit_gp(self.z[rows], targets, self.inputs.wide_ratios), rows
        return self.cache[key]

    def digest(self, values: np.ndarray) -> bytes:
        """Of all that a model of these values depends on. A user may edit a history's arrays."""
        arrays = self.z.numpy(), self._is_answer, values
        return hashlib.blake2b(b"".join(array.tobytes() for array in arrays)).digest()
