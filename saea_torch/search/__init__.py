"""Minimising a batch of surrogates at once, each in its own box.

Shapes: b models, p points of a population, d variables.
"""

from saea_torch.search.gradient import descend
from saea_torch.search.population import differential_evolution, swarm

__all__ = ["descend", "differential_evolution", "swarm"]
