"""Reading an `Optimizer` that any release pickled."""

import io
import pickle
from typing import Any

_GONE = "saea_torch.algorithms.triad", "saea_torch.driver.coarse", "saea_torch.driver.relation"


class _Gone:
    """Stands for a class of an earlier release. Only what is built afresh anyway held those."""

    def __new__(cls, *_: Any) -> "_Gone":
        return super().__new__(cls)


class _Reader(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        is_gone = module.startswith(_GONE) and name != "Triad"
        return _Gone if is_gone else super().find_class(module, name)


def unpickled(state: bytes) -> dict[str, Any]:
    return _Reader(io.BytesIO(state)).load()
