"""The potential energy of a cluster of atoms."""

import numpy as np

from saea_torch.problems.problem import Problem

# The lowest known energies of 2 to 13 atoms (Wales and Doye 1997, table 1).
_ENERGIES = (
    *(-1.0, -3.0, -6.0, -9.103852, -12.712062, -16.505384),
    *(-19.821489, -24.113360, -28.422532, -32.765970, -37.967600, -44.326801),
)


def _energy(x: np.ndarray) -> np.ndarray:
    """Σ r⁻¹² - 2 r⁻⁶ over all pairs. It stays finite where two atoms coincide."""
    atoms = x.reshape(*x.shape[:-1], -1, 3)
    i, j = np.triu_indices(atoms.shape[-2], 1)
    inverse = ((atoms[..., i, :] - atoms[..., j, :]) ** 2).sum(-1).clip(min=1e-12) ** -3
    return (inverse * (inverse - 2)).sum(-1)


def lennard_jones(dim: int) -> Problem:
    """In the box of Ren et al. 2021."""
    atoms = dim // 3
    if dim % 3 or atoms < 2:
        raise ValueError(f"lennard-jones needs 3 variables for each of 2 or more atoms, got {dim}.")
    bounds = np.tile([(0, 4), (0, 4), (0, np.pi)], (atoms, 1))
    optimum = _ENERGIES[atoms - 2] if atoms - 2 < len(_ENERGIES) else None
    return Problem("lennard-jones", _energy, bounds, optimum)
