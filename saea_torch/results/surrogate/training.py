"""A run's evaluations as training data, and the models that have been fitted to them."""

import hashlib
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from saea_torch._device import plain_torch
from saea_torch.results.history import History
from saea_torch.results.surrogate.inputs import ModelInputs, tensor
from saea_torch.results.surrogate.outputs import as_table, recorded
from saea_torch.results.surrogate.process import FEWEST_POINTS, ModelData, OutputModel, spread_out

_POINTS, _POINTS_WITH_CASES, _POINTS_PER_VARIABLE = 400, 600, 4  # a fit costs n³

_KNOWN: WeakKeyDictionary[History, dict[Any, Any]] = WeakKeyDictionary()


class TrainingSet(NamedTuple):
    """What it fits is kept for as long as the history, so that the surrogate, the importance, the
    slices and the report pay for each model once."""

    inputs: ModelInputs
    x: np.ndarray  # (n, D)
    z: Tensor  # (n, f)
    is_usable: np.ndarray  # (n,)
    is_answer: np.ndarray  # (n,)
    recorded: dict[str, np.ndarray]
    remembered: dict[Any, Any]

    @classmethod
    def of(cls, history: History, best: np.ndarray) -> "TrainingSet":
        with plain_torch(torch.device("cpu")):
            inputs = ModelInputs.of(history, best)
            x, z = inputs.of_rows(history)
        is_usable = z.isfinite().all(1).numpy() & (history._standing != "stale")
        is_answer = np.zeros(len(history), bool)
        if inputs.answer is not None:
            is_answer[list(history._answer) or history._rows_at(best)[:1]] = True
        remembered = _KNOWN.setdefault(history, {})
        return cls(inputs, x, z, is_usable, is_answer, recorded(history), remembered)

    def table(self, name: str) -> np.ndarray:
        """An output's entries (n, width). NaN where the function has since changed."""
        return np.where(self.is_usable[:, None], as_table(self.recorded[name]), np.nan)

    def model_of(self, values: np.ndarray) -> tuple[OutputModel, np.ndarray]:
        """Of the rows of values (n, k) that have no gap, and which of those it rests on."""
        rows = np.flatnonzero(np.isfinite(values).all(1))
        if len(rows) < FEWEST_POINTS or self.inputs.space.dim == 0:
            raise ValueError(
                f"A model needs {FEWEST_POINTS} different evaluations with every output, "
                f"not {len(rows)}."
            )
        key = self.digest(values)
        if key not in self.remembered:
            limit = _POINTS_WITH_CASES if self.inputs.cases else _POINTS
            limit = max(limit, _POINTS_PER_VARIABLE * self.inputs.space.dim)
            rows = rows[spread_out(self.z.numpy()[rows], self.is_answer[rows].nonzero()[0], limit)]
            with plain_torch(torch.device("cpu")):
                targets = tensor(values[rows].clip(-1e150, 1e150))
                data = ModelData.tuned(self.z[rows], targets, self.inputs.wide_ratios)
            self.remembered[key] = OutputModel(data), rows
        return self.remembered[key]

    def digest(self, values: np.ndarray) -> bytes:
        """Of all that a model of these values depends on. A user may edit a history's arrays."""
        arrays = self.z.numpy(), self.is_answer, values
        return hashlib.blake2b(b"".join(array.tobytes() for array in arrays)).digest()
