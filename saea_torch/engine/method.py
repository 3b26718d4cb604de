"""The method and the device that a call asks for.

The algorithms load torch, so they are imported only when a method is chosen.
"""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, NamedTuple

from saea_torch.engine.options import RunOptions
from saea_torch.formulation.problem import Formulation
from saea_torch.formulation.variation import Variation

if TYPE_CHECKING:
    from saea_torch.algorithms import Algorithm

OUTPUTS_FOR_A_GPU = 20_000  # from here the arithmetic of a step outweighs its thousands of launches


class Method(NamedTuple):
    name: str
    algorithm: Algorithm
    identity: str
    device: str


def choose_method(options: RunOptions, formulation: Formulation) -> Method:
    from saea_torch import _device
    from saea_torch.algorithms import registry
    from saea_torch.algorithms.robust import Robust

    goal = formulation.goal
    name, algorithm = registry.resolve(options.method, goal.n_objectives)
    own = identity(name, algorithm)
    if isinstance(space := formulation.space, Variation) and not algorithm.starts_at_once:
        if options.coarse_cost:
            raise ValueError("Cases and scatter do not go with a coarse model.")
        if options.max_evals < len(space.cases):
            raise ValueError(f"max_evals must cover one design in all {len(space.cases)} cases.")
        algorithm = Robust(algorithm, formulation)
    if options.coarse_cost and (goal.noisy or not algorithm.takes_a_coarse_model):
        raise ValueError(
            "A coarse model needs the default method, one objective, and a function without noise."
        )
    has_many_outputs = name == "triad" and goal.stated_size >= OUTPUTS_FOR_A_GPU
    wants_a_gpu = has_many_outputs or algorithm.gains_from_a_gpu(formulation.space.dim)
    device = _device.resolve(options.device, wants_a_gpu)
    return Method(name, algorithm, own, str(device))


def identity(name: str, algorithm: Algorithm) -> str:
    """Of a method's settings, which a saved state must match."""
    from saea_torch.algorithms import registry

    if registry.METHODS.get(name) == algorithm:
        return name
    # Study files hold a digest of this, and some are from before surrogates could be swapped.
    return " ".join(re.sub(r" at 0x\w+|, \w+_surrogate=None", "", repr(algorithm)).split())
