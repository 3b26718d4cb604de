"""From the arguments that describe a problem to its space, its goal and its region."""

from typing import Any, NamedTuple

import numpy as np

from saea_torch import _checks
from saea_torch._arrays import brief
from saea_torch.statement.outputs import Goal
from saea_torch.statement.region import Region
from saea_torch.statement.space import Space


class Statement(NamedTuple):
    space: Space
    goal: Goal
    region: Region | None


def state_problem(
    bounds: Any,
    n_objectives: int,
    n_constraints: int,
    constraints: Any,
    integrality: Any,
    log_scale: Any,
    maximize: Any,
) -> Statement:
    space, objectives = (
        Space(bounds, integrality, log_scale),
        _checks.count("n_objectives", n_objectives),
    )
    if np.shape(maximize) not in ((), (objectives,)) or np.asarray(maximize).dtype != bool:
        raise ValueError(
            f"maximize must be True or False, or one for each objective; got {brief(maximize)}."
        )
    maximised = tuple(np.flatnonzero(np.broadcast_to(maximize, objectives)).tolist())
    goal = Goal(objectives, _checks.count("n_constraints", n_constraints, 0), maximised)
    if not isinstance(constraints, list | tuple):
        constraints = [] if constraints is None else [constraints]
    return Statement(space, goal, Region(space, constraints) if constraints else None)
