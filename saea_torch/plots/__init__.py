"""Plots. Each draws on `ax`, or on a new figure, and returns the Matplotlib axes."""

from saea_torch.plots.arrays import curve
from saea_torch.plots.design import active_constraints, importance
from saea_torch.plots.models import predicted_against_true, surrogate_slice
from saea_torch.plots.runs import convergence, improvements, pareto_front
from saea_torch.plots.slicing import slices
from saea_torch.plots.studies import critical_difference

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
