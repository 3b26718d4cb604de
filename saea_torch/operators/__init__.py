"""Steps that methods share. They take populations (..., p, d) in the unit cube, and a `Random`."""

from saea_torch.operators.design import latin_hypercubes
from saea_torch.operators.genetic import (
    differential_trials,
    polynomial_mutation,
    rank_selection,
    uniform_crossover,
    uniform_mutation,
)

__all__ = [
    "differential_trials",
    "latin_hypercubes",
    "polynomial_mutation",
    "rank_selection",
    "uniform_crossover",
    "uniform_mutation",
]
