"""The arguments of a call, as the typed records that every way in shares."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

from saea_torch import _checks
from saea_torch.engine import fingerprints
from saea_torch.engine.stopping import Stopping
from saea_torch.formulation.problem import ProblemOptions

if TYPE_CHECKING:
    import torch

    from saea_torch.algorithms import Algorithm

MAX_EVALS = 100_000
_LONGEST_TIMEOUT = 1e9  # seconds; a longer one overflows the system's timers


@dataclass(frozen=True)
class RunOptions:
    """What any run needs, whoever evaluates its points."""

    method: str | Algorithm = "auto"
    max_evals: int = 1000
    seed: int | None = None
    device: str | torch.device = "auto"
    x0: Any = None
    y0: Any = None
    coarse_cost: float | None = None
    checkpoint: str | os.PathLike[str] | None = None
    on_change: str = fingerprints.STOP

    def __post_init__(self) -> None:
        checked = vars(self)
        checked["on_change"] = _checks.choice("on_change", self.on_change, fingerprints.ON_CHANGE)
        checked["max_evals"] = _checks.count("max_evals", self.max_evals, limit=MAX_EVALS)
        if self.seed is not None:
            checked["seed"] = _checks.count("seed", self.seed, 0)
        if self.coarse_cost is not None:
            cost = _checks.number("coarse_cost", self.coarse_cost, -math.inf, math.inf)
            if not 0 < cost < 1:
                raise ValueError(
                    f"coarse_cost is a share of one fine evaluation, between 0 and 1: {cost}."
                )
            checked["coarse_cost"] = cost


@dataclass(frozen=True)
class Evaluation:
    """How the library calls the function, and whether it shows that."""

    coarse: Callable[[Any], Any] | None = None
    vectorized: bool = False
    batch_size: int | None = None
    tensors: bool = False
    workers: int | None = None
    executor: Any = None
    synchronous: bool = False
    timeout: float | None = None
    on_error: str = "raise"
    retries: int = 0
    progress: bool | None = None

    def __post_init__(self) -> None:
        checked = vars(self)
        checked["on_error"] = _checks.choice("on_error", self.on_error, ["raise", "skip"])
        checked["retries"] = _checks.count("retries", self.retries, 0)
        if self.timeout is not None:
            checked["timeout"] = min(_checks.positive("timeout", self.timeout), _LONGEST_TIMEOUT)
        if self.batch_size is not None:
            checked["batch_size"] = _checks.count("batch_size", self.batch_size)


@dataclass(frozen=True)
class Options:
    """All the arguments of `minimize` but the function."""

    problem: ProblemOptions
    run: RunOptions
    stopping: Stopping
    evaluation: Evaluation

    @classmethod
    def of(cls, **keywords: Any) -> Options:
        """From the keywords of `minimize`."""
        _checks.known_options(keywords, DEFAULTS)

        def built(record: Any) -> Any:
            return record(**{name: keywords[name] for name in keywords.keys() & names_in(record)})

        return cls(*map(built, _RECORDS))


def names_in(record: Any) -> list[str]:
    return [field.name for field in fields(record)]


_RECORDS = ProblemOptions, RunOptions, Stopping, Evaluation
DEFAULTS: dict[str, Any] = {
    field.name: field.default for record in _RECORDS for field in fields(record)
}
