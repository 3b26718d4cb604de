"""A passive filter, and the delays of wires and gates by Elmore's model."""

import numpy as np

from benchmarks.corpus.families import problem, worst_of_groups
from saea_torch.problems import Problem


def ladder(parts: int) -> Problem:
    """The worst miss, in decibels, of an LC low-pass filter's mask."""
    s = 1j * np.append(np.linspace(0.05, 1, 40), np.linspace(1.25, 2, 10))

    def function(x: np.ndarray) -> float:
        volts, amps = np.ones_like(s), np.ones_like(s)
        for coil, capacitor in x.reshape(-1, 2):
            amps = amps + s * capacitor * volts
            volts = volts + (s + 0.004) * coil * amps
        loss = 20 * np.log10(np.abs(volts + amps) / 2)
        return max(loss[:40].max(), (40 - loss[40:].min()) / 10)

    return problem(f"ladder-{parts}", function, [(0.3, 2.5)] * parts)


def clock_tree(levels: int, groups: int) -> Problem:
    """The least metal in a binary tree of wires, with a limit on the delay to its leaves."""
    count, rng = 2**levels - 1, np.random.default_rng(levels)
    below = np.eye(count)
    for wire in range(count - 1, 0, -1):
        below[(wire - 1) // 2] += below[wire]
    lengths = rng.uniform(0.6, 1.4, count) * below.sum(1) ** 0.4
    loads = rng.uniform(1, 4, count) * (below.sum(1) == 1)

    def delays(widths: np.ndarray) -> np.ndarray:
        charge = below @ (loads + lengths * (0.1 * widths + 0.1))
        return worst_of_groups(((lengths / widths * charge) @ below)[count // 2 :], groups)

    limit = delays(np.full(count, 6.0)).max()
    return problem(
        f"clock-tree-{count}",
        lambda x: np.append(x @ lengths, delays(x) / limit - 1),
        [(0.5, 10)] * count,
    )


def gates(depth: int, width: int) -> Problem:
    """Energy times the square of the longest delay, through layers of random logic."""
    rng = np.random.default_rng(depth)
    wired = (rng.random((depth, width, width)) < 1.2 / width) | np.eye(width, dtype=bool)
    efforts = rng.uniform(1, 2, (depth, width))

    def function(x: np.ndarray) -> float:
        sizes, arrivals = x.reshape(depth, width), np.zeros(width)
        inputs = np.vstack([sizes * efforts, np.full(width, 40.0)])
        for layer, drives in enumerate(np.vstack([np.ones(width), sizes])):
            links = wired[layer % depth]
            arrivals = (links * (arrivals + 1 + inputs[layer] @ links / drives)).max(1)
        return (inputs.sum() * arrivals.max() ** 2) / 1e6

    return problem(f"gates-{depth * width}", function, [(1, 20)] * (depth * width))


PROBLEMS = [ladder(12), clock_tree(7, 16), gates(8, 8)]
