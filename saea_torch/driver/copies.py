"""Reading an `Optimizer` that any release pickled."""

import io
import pickle
from typing import Any


class _Gone:
    """Stands for a class of an earlier release. Only what is built afresh anyway held those."""

    def __new__(cls, *_: Any) -> "_Gone":
        return super().__new__(cls)


class _Reader(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        is_a_state = module.startswith("saea_torch.algorithms.triad") and name != "Triad"
        return _Gone if is_a_state else super().find_class(module, name)


def unpickled(state: bytes) -> dict[str, Any]:
    return _Reader(io.BytesIO(state)).load()
