"""The airfoil of Zhen, Gong and Wang 2021: the lift of a PARSEC section in potential flow."""

import numpy as np

from saea_torch.problems.problem import Problem

_ANGLE_OF_ATTACK = np.radians(5)
_PANELS = 60  # on each surface
_LEAST_THICKNESS = 0.02  # at mid-chord

# The paper's baseline, near NACA 2411, and how far each parameter may move from it.
_PARAMETERS = {
    "leading-edge radius": (0.0216, 0.0015),
    "upper crest x": (0.3445, 0.025),
    "upper crest y": (0.07912, 0.015),
    "upper crest curvature": (-0.6448, 0.01),
    "lower crest x": (0.17, 0.02),
    "lower crest y": (-0.033797, 0.015),
    "lower crest curvature": (0.6748, 0.075),
    "trailing-edge thickness": (0.0, 0.0),
    "trailing-edge offset": (0.0, 0.0),
    "trailing-edge direction": (0.0, 0.175),
    "trailing-edge wedge angle": (0.0, 0.05),
}


def airfoil() -> Problem:
    """Minus the lift coefficient."""

    def negative_lift(parameters: np.ndarray) -> float:
        return -lift_coefficient(parsec_outline(parameters), _ANGLE_OF_ATTACK)

    bounds = np.array([(value - reach, value + reach) for value, reach in _PARAMETERS.values()])
    return Problem("airfoil", np.vectorize(negative_lift, signature="(d)->()"), bounds)


def parsec_outline(parameters: np.ndarray) -> np.ndarray:
    """Points x + iy, from the trailing edge over the top and back along the bottom."""
    radius, *crests, thickness, offset, direction, wedge = parameters
    x = (1 - np.cos(np.linspace(0, np.pi, _PANELS + 1))) / 2
    power = np.arange(6) + 0.5  # y = Σ aₙ x^(n + 1/2)

    def surface(side: int, crest_x: float, crest_y: float, curvature: float) -> np.ndarray:
        conditions = [
            (power == 0.5, side * np.sqrt(2 * radius)),
            (np.ones(6), offset + side * thickness / 2),
            (power, np.tan(direction - side * wedge / 2)),
            (crest_x**power, crest_y),
            (power * crest_x ** (power - 1), 0),
            (power * (power - 1) * crest_x ** (power - 2), curvature),
        ]
        rows, values = zip(*conditions, strict=True)
        return x[:, None] ** power @ np.linalg.solve(np.array(rows), np.array(values))

    upper, lower = surface(1, *crests[:3]), surface(-1, *crests[3:])
    # In much of the paper's box the two polynomials cross, so the section is kept a little thick.
    lower = np.minimum(lower, upper - 4 * _LEAST_THICKNESS * x * (1 - x))
    return np.concatenate([(x + 1j * upper)[::-1], (x + 1j * lower)[1:]])


def lift_coefficient(outline: np.ndarray, angle: float) -> float:
    """By vortex panels of linearly varying strength that make the outline a streamline.

    This is the inviscid part of XFOIL (Drela 1989), which stays sound at a thin trailing edge.
    """
    edges, nodes = np.diff(outline), len(outline)
    lengths = np.abs(edges)
    # Each node (rows) in the frame of each panel (columns), which there runs from 0 to 1.
    z = (outline[:, None] - outline[:-1]) / edges
    start, end = (np.log(np.where(np.abs(w) < 1e-12, 1, w)) for w in (z, z - 1))
    whole = (z * start - (z - 1) * end).real - 1 + np.log(lengths)  # ∫ log r ds
    rising = (z**2 * start - (z**2 - 1) * end - z - 0.5 + np.log(lengths)).real / 2  # ∫ s log r ds
    system = np.zeros((nodes + 1, nodes + 1))  # for the strengths, and the streamline's value
    system[:-1, :-2] += lengths * (whole - rising) / (2 * np.pi)
    system[:-1, 1:-1] += lengths * rising / (2 * np.pi)
    system[:-1, -1] = 1
    stream = np.append((outline * np.exp(-1j * angle)).imag, 0)
    system[-1, [0, -2]] = 1  # Kutta: the flow leaves the trailing edge smoothly
    system[-2], stream[-2] = 0, 0  # the last node repeats the first, so extrapolate to it instead
    system[-2, [0, 1, 2, -4, -3, -2]] = 1, -2, 1, -1, 2, -1
    strength = np.linalg.solve(system, stream)[:-1]
    circulation = lengths @ (strength[:-1] + strength[1:]) / 2
    return float(-2 * circulation / np.ptp(outline.real))
