"""The layers of an optical coating, by characteristic matrices."""

import numpy as np

from benchmarks.corpus.families import problem
from saea_torch.problems import Problem

_GLASS = 1.52


def reflectance(thicknesses: np.ndarray, indices: np.ndarray, waves: np.ndarray) -> np.ndarray:
    phases = 2 * np.pi * (thicknesses * indices)[:, None] / waves
    b, c = np.ones(len(waves), complex), np.full(len(waves), _GLASS, complex)
    for cos, sin, index in zip(np.cos(phases), 1j * np.sin(phases), indices, strict=True):
        b, c = cos * b + sin * c / index, sin * index * b + cos * c
    return np.abs((b - c) / (b + c)) ** 2


def coating(name: str, layers: int, high_index: float, thickest: float, edge: float) -> Problem:
    """It should reflect all light beyond `edge` nm, and none below."""
    waves, indices = np.linspace(420, 760, 60), np.resize([high_index, 1.38], layers)

    def function(x: np.ndarray) -> float:
        return np.sqrt(np.mean((reflectance(x, indices, waves) - (waves > edge)) ** 2))

    return problem(f"{name}-{layers}", function, [(5, thickest)] * layers)


PROBLEMS = [
    coating("antireflection", 16, 2.1, 140, np.inf),
    coating("edge-filter", 36, 1.8, 160, 600),
    coating("mirror", 72, 1.65, 150, 500),
]
