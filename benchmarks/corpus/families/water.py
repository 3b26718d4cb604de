"""Water supply: looped pipes with Hazen-Williams losses, and a chain of reservoirs."""

import numpy as np
from scipy import linalg

from benchmarks.corpus.families import problem, worst_of_groups
from saea_torch.problems import Problem


def network(rows: int, columns: int, groups: int = 0) -> Problem:
    """The cheapest pipes that keep the pressure up. Without groups, a shortfall is a penalty."""
    nodes, rng = np.arange(rows * columns).reshape(rows, columns), np.random.default_rng(rows)
    starts = np.append(nodes[:, :-1], nodes[:-1])
    ends = np.append(nodes[:, 1:], nodes[1:])
    links = (np.eye(nodes.size)[ends] - np.eye(nodes.size)[starts])[:, 1:]  # node 0 is the source
    lengths, demands = rng.uniform(0.5, 1.5, len(links)), rng.uniform(0.2, 1.8, nodes.size - 1)

    def losses(diameters: np.ndarray) -> np.ndarray:
        resistances, flows = lengths / diameters**4.87, np.ones(len(links))
        for _ in range(8):  # Newton's method
            ease = 1 / (1.852 * resistances * (np.abs(flows) + 1e-3) ** 0.852)
            kept = flows * (1 - 1 / 1.852)
            heads = linalg.solve(links.T * ease @ links, demands - kept @ links, assume_a="pos")
            flows = kept + ease * (links @ heads)
        return heads

    limit = losses(np.full(len(links), 0.6)).max()

    def function(x: np.ndarray) -> np.ndarray:
        cost, g = lengths @ x**1.5, losses(x) / limit - 1
        if not groups:
            return cost * (1 + max(g.max(), 0))
        return np.append(cost, worst_of_groups(g, groups))

    return problem(f"pipes-{len(links)}", function, [(0.1, 1)] * len(links))


def reservoirs(count: int, periods: int) -> Problem:
    """The most power from a cascade, whose lakes must not run low."""
    rain = 0.35 + 0.25 * np.sin(np.linspace(0, 6, periods) + np.arange(count)[:, None])
    prices = 1 + 0.5 * np.cos(np.linspace(0, 9, periods))

    def function(x: np.ndarray) -> np.ndarray:
        releases = x.reshape(count, periods)
        inflows = np.vstack([rain[:1], 0.2 * rain[1:] + releases[:-1]])
        levels = 2 + (inflows - releases).cumsum(1)
        power = releases * (1 - 0.2 * releases) * np.sqrt(levels.clip(0.01, 3)) @ prices
        return np.concatenate([[-power.sum()], 1 - levels.min(1), 1.8 - levels[:, -1]])

    return problem(f"reservoirs-{count * periods}", function, [(0, 1.2)] * (count * periods))


PROBLEMS = [network(4, 5), network(8, 8, groups=63), reservoirs(4, 12)]
