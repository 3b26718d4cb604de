"""From the arguments that describe a problem to its space and its goal."""

from typing import Any

from saea_torch import _checks
from saea_torch.driver.space import Space
from saea_torch.runtime.records import Goal


def state_problem(bounds: Any, n_objectives: int) -> tuple[Space, Goal]:
    return Space(bounds), Goal(_checks.count("n_objectives", n_objectives))
