"""Surrogate-assisted evolutionary algorithms for expensive objectives, in PyTorch."""

import importlib
from typing import TYPE_CHECKING, Any

from saea_torch._version import __version__

if TYPE_CHECKING:
    from saea_torch import (
        algorithms,
        integrations,
        metrics,
        operators,
        plots,
        problems,
        search,
        surrogates,
    )
    from saea_torch.engine.minimize import minimize
    from saea_torch.engine.minimize_many import minimize_many
    from saea_torch.engine.optimizer import Optimizer
    from saea_torch.engine.verification import verify_yield
    from saea_torch.evaluation.programs.program import Program
    from saea_torch.formulation.outputs.specs import Fit, Limit
    from saea_torch.formulation.variables.kinds import Choice, Integer, Real, Values
    from saea_torch.integrations.for_scipy import scipy_method
    from saea_torch.results.history import History
    from saea_torch.results.importance import Importance
    from saea_torch.results.loading import load
    from saea_torch.results.result import Result
    from saea_torch.results.surrogate.model import RunModel, load_surrogate
    from saea_torch.storage.run_file import RunFileError
    from saea_torch.study.compare import compare
    from saea_torch.study.tables import friedman_test, rank_table

__all__ = [
    "Choice",
    "Fit",
    "History",
    "Importance",
    "Integer",
    "Limit",
    "Optimizer",
    "Program",
    "Real",
    "Result",
    "RunFileError",
    "RunModel",
    "Values",
    "__version__",
    "algorithms",
    "compare",
    "friedman_test",
    "integrations",
    "load",
    "load_surrogate",
    "metrics",
    "minimize",
    "minimize_many",
    "operators",
    "plots",
    "problems",
    "rank_table",
    "scipy_method",
    "search",
    "surrogates",
    "verify_yield",
]

_HOMES = {
    **dict.fromkeys(["Choice", "Integer", "Real", "Values"], "formulation.variables.kinds"),
    **dict.fromkeys(["Fit", "Limit"], "formulation.outputs.specs"),
    "Program": "evaluation.programs.program",
    "History": "results.history",
    "Importance": "results.importance",
    **dict.fromkeys(["RunModel", "load_surrogate"], "results.surrogate.model"),
    "Optimizer": "engine.optimizer",
    "Result": "results.result",
    "RunFileError": "storage.run_file",
    "compare": "study.compare",
    **dict.fromkeys(["friedman_test", "rank_table"], "study.tables"),
    "scipy_method": "integrations.for_scipy",
    "load": "results.loading",
    "minimize": "engine.minimize",
    "verify_yield": "engine.verification",
    "minimize_many": "engine.minimize_many",
}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that a worker process starts without loading torch.
    if name in _HOMES:
        return getattr(importlib.import_module(f"saea_torch.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"saea_torch.{name}")
    raise AttributeError(f"module 'saea_torch' has no attribute {name!r}")


def _blank(kind: Any) -> Any:
    """An empty object for pickle to fill. Pickles name this function, so it must stay here."""
    kind = __getattr__(kind) if isinstance(kind, str) else kind
    return kind.__new__(kind)


def __dir__() -> list[str]:
    return __all__
