"""Control pulses for quantum systems, by Schrödinger's equation."""

import numpy as np

from benchmarks.corpus.families import problem
from saea_torch.problems import Problem


def _evolved(hamiltonians: np.ndarray, duration: float) -> np.ndarray:
    """The state (..., levels) that the first level becomes under (slices, ..., levels, levels)."""
    energies, axes = np.linalg.eigh(hamiltonians)
    turns = axes * np.exp(-1j * energies * duration / len(axes))[..., None, :] @ axes.conj().mT
    state = turns[0][..., :1]
    for turn in turns[1:]:
        state = turn @ state
    return state[..., 0]


def inversion(slices: int) -> Problem:
    """Flip a spin whatever its detuning."""
    offsets = np.linspace(-1, 1, 7)[:, None, None] * np.diag([0.5, -0.5])

    def function(x: np.ndarray) -> float:
        drive = (x[::2] + 1j * x[1::2])[:, None, None, None] * np.array([[0, 0.5], [0, 0]])
        return np.mean(np.abs(_evolved(offsets + drive + drive.conj().mT, 9)[:, 0]) ** 2)

    return problem(f"inversion-{2 * slices}", function, [(-1, 1.2)] * (2 * slices))


def climbing(slices: int) -> Problem:
    """Reach the third level of an anharmonic oscillator."""
    ladder, rest = np.diag(np.sqrt([1, 2, 3, 4]), 1), np.diag([0, 0, -0.6, -1.8, -3.6])

    def function(x: np.ndarray) -> float:
        drive = (x[::2] + 1j * x[1::2])[:, None, None] * ladder
        return 1 - np.abs(_evolved(rest + drive + drive.conj().mT, 10)[2]) ** 2

    return problem(f"climbing-{2 * slices}", function, [(-0.5, 0.4)] * (2 * slices))


def transfer(slices: int, spins: int) -> Problem:
    """Carry an excitation down a chain, with a field on each spin."""
    hops = np.eye(spins, k=1) + np.eye(spins, k=-1)

    def function(x: np.ndarray) -> float:
        state = _evolved(hops + x.reshape(slices, spins, 1) * np.eye(spins), 1.1 * spins)
        return np.abs(state) ** 2 @ np.linspace(1, 0, spins) ** 0.5

    return problem(f"transfer-{slices * spins}", function, [(-1.5, 2)] * (slices * spins))


PROBLEMS = [inversion(10), climbing(25), transfer(15, 8)]
