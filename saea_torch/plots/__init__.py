"""Plots. Each draws on `ax`, or on a new figure, and returns the Matplotlib axes."""

from saea_torch.plots.answer import active_constraints, curve, importance, pareto_front
from saea_torch.plots.models import predicted_against_true, surrogate_slice
from saea_torch.plots.runs import convergence, critical_difference, improvements
from saea_torch.plots.slicing import slices

__all__ = [
    "active_constraints",
    "convergence",
    "critical_difference",
    "curve",
    "importance",
    "improvements",
    "pareto_front",
    "predicted_against_true",
    "slices",
    "surrogate_slice",
]
