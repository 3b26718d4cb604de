"""Sound in ducts of changing section, by transfer matrices."""

import numpy as np

from benchmarks.corpus.families import problem, worst_of_groups
from saea_torch.problems import Problem


def _inlet(radii: np.ndarray, lengths: np.ndarray, waves: np.ndarray, end: float) -> np.ndarray:
    """The pressure and the flow (2, waves) that send a unit wave into a pipe of radius `end`."""
    pressure, flow = np.ones(len(waves), complex), np.full(len(waves), end**2, complex)
    phases = lengths[:, None] * waves * (1 - 0.005j)
    for area, cos, sin in zip(radii**2, np.cos(phases), 1j * np.sin(phases), strict=True):
        pressure, flow = cos * pressure + sin * flow / area, sin * area * pressure + cos * flow
    return np.array([pressure, flow])


def _losses(x: np.ndarray, waves: np.ndarray) -> np.ndarray:
    return 20 * np.log10(np.abs(_inlet(x[::2], x[1::2], waves, 1).sum(0)) / 2)


def silencer(chambers: int) -> Problem:
    """The greatest mean loss of sound, with diminishing returns."""
    waves = np.linspace(2, 20, 80)
    return problem(
        f"silencer-{2 * chambers}",
        lambda x: np.mean(np.exp(-_losses(x, waves) / 30)),
        [(1, 3), (0.03, 0.3)] * chambers,
    )


def compact_silencer(chambers: int) -> Problem:
    """The least volume that loses 20 dB in each of six bands."""
    waves = np.linspace(5, 14, 48)
    return problem(
        f"compact-silencer-{2 * chambers}",
        lambda x: np.append(x[::2] ** 2 @ x[1::2], worst_of_groups(20 - _losses(x, waves), 6)),
        [(1, 3), (0.03, 0.3)] * chambers,
    )


def horn(sections: int) -> Problem:
    """The least reflection, from the flare of each section."""
    waves = np.linspace(2, 25, 50)

    def function(flares: np.ndarray) -> float:
        radii = 4 * np.exp(-flares.cumsum() / sections)
        pressure, flow = _inlet(radii, np.full(sections, 1 / sections), waves, 4)
        return np.mean(np.abs((pressure - flow) / (pressure + flow)) ** 2)

    return problem(f"horn-{sections}", function, [(-4, 10)] * sections)


PROBLEMS = [silencer(14), compact_silencer(8), horn(100)]
