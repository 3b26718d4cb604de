"""A drum's density, through scikit-fem (Gustafsson and McBain 2020)."""

import numpy as np
import skfem
from scipy import linalg
from skfem.models.poisson import laplace

from benchmarks.corpus.families import problem

_SIDE = 7
_BASIS = skfem.Basis(
    skfem.MeshTri.init_tensor(*np.linspace(0, [1, 0.8], 15).T), skfem.ElementTriP1()
)
_INNER = _BASIS.complement_dofs(_BASIS.get_dofs())
_STIFFNESS = laplace.assemble(_BASIS)[_INNER][:, _INNER].toarray()
_PLACES = np.asarray(_BASIS.global_coordinates())
_PATCHES = (_PLACES[0] * _SIDE).astype(int) * _SIDE + (_PLACES[1] / 0.8 * _SIDE).astype(int)
_MASS = skfem.BilinearForm(lambda u, v, w: w["density"] * u * v)


def drum(x: np.ndarray) -> np.ndarray:
    """Overtones at whole multiples of half the fundamental, which has a limit, as the mass has."""
    mass = _MASS.assemble(_BASIS, density=np.exp(x)[_PATCHES])[_INNER][:, _INNER].toarray()
    tones = np.sqrt(linalg.eigvalsh(_STIFFNESS, mass, subset_by_index=(0, 6)))
    misses = np.log(tones[1:] / tones[0] / [1.5, 2, 2, 2.5, 3, 3])
    return np.array([1e3 * misses @ misses, np.exp(x).mean() / 1.5 - 1, tones[0] / 3.6 - 1])


PROBLEMS = [problem("drum", drum, [(-1.5, 2)] * _SIDE**2)]
