"""Using saea_torch from BoTorch and Optuna. Each is imported when it is first needed."""

import importlib
from typing import TYPE_CHECKING, Any

from saea_torch._imports import import_extra, import_quietly

if TYPE_CHECKING:
    from saea_torch.integrations.for_botorch import KrigingModel
    from saea_torch.integrations.for_optuna import OptunaSampler

__all__ = ["KrigingModel", "OptunaSampler"]


def __getattr__(name: str) -> Any:
    if name == "KrigingModel":
        return import_quietly("saea_torch.integrations.for_botorch").KrigingModel
    if name == "OptunaSampler":
        import_extra("optuna", "optuna")
        return importlib.import_module("saea_torch.integrations.for_optuna").OptunaSampler
    raise AttributeError(f"module 'saea_torch.integrations' has no attribute {name!r}")
