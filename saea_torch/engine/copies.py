"""Reading an `Optimizer` that any release pickled."""

import io
import pickle
from types import SimpleNamespace
from typing import Any

from saea_torch import _device, _notices
from saea_torch.storage.records import Settings

_GONE = "saea_torch.algorithms.triad", "saea_torch.engine.coarse", "saea_torch.engine.relation"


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


def from_an_earlier_release(state: dict[str, Any]) -> dict[str, Any]:
    """Its evaluations and its settings. The method starts afresh from those."""
    fine = SimpleNamespace(ledger=state.pop("ledger"), pending=state.pop("pending"))
    coarse, proposer = state.pop("coarse", None), state["_proposer"]
    return (
        {"_checks_given": False, "_has_looked": False, "_dial": None}
        | state
        | {
            "books": [fine, coarse] if coarse else [fine],
            "_algorithm": proposer._algorithm if proposer else state["_algorithm"],  # as in 0.2
            "_uses_coarse": bool(coarse and coarse._is_used),
            "_first_coarse_row": 0,
            "_saved_snapshot": None,
        }
    )


def on_a_usable_device(settings: Settings) -> Settings:
    """A copy may be opened on a machine without the GPU that it was made on."""
    try:
        _device.resolve(settings.device)
    except ValueError as error:
        _notices.warn(f"This copy goes on with the CPU: {error}", stacklevel=3)
        return settings._replace(device="cpu", kernel="torch")
    return settings
