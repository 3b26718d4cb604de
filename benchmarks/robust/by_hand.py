"""What people do without scatter=: real samples, and guard bands by finite differences."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import optimize, stats

import saea_torch as st
from benchmarks.robust.problems import Job

_STEP = 1e-6  # of the differences, in ranges and in standard deviations
_SOLVES = 8


class Plain:
    """A job as arrays, with none of the library's code. It counts its simulations."""

    def __init__(self, job: Job) -> None:
        self.job, self.simulations = job, 0
        each = {n: v if isinstance(v, st.Real) else st.Real(*v) for n, v in job.variables.items()}
        self._variables = each
        self.dim = sum(variable.size or 1 for variable in each.values())
        self._inputs = {name: own for name, own in job.scatter.items() if name not in each}
        self.scattered = self.dim + len(self._inputs)
        cases = job.cases or {"": {}}
        name, first = next(iter(cases.items()))
        self.cases = list(cases.values()) if isinstance(first, dict) else [{name: v} for v in first]

    def design(self, unit: np.ndarray) -> dict[str, np.ndarray]:
        found, start = {}, 0
        for name, own in self._variables.items():
            share = unit[..., start : start + own.size] if own.size else unit[..., start]
            start += own.size or 1
            low, high = own.low, own.high
            found[name] = low * (high / low) ** share if own.log else low + (high - low) * share
        return found

    def values(self, design: dict[str, np.ndarray], scores: np.ndarray) -> np.ndarray:
        """(n, 1 + g): the worst objective, and the relative excess over each limit in each case."""
        built, start = {}, 0
        for name, own in self._variables.items():
            z = scores[:, start : start + own.size] if own.size else scores[:, start]
            start, size = start + (own.size or 1), self.job.scatter[name]
            size = design[name] * float(size[:-1]) / 100 if isinstance(size, str) else size
            built[name] = design[name] + size * z
        for k, (name, distribution) in enumerate(self._inputs.items(), start):
            built[name] = distribution.ppf(stats.norm.cdf(scores[:, k]))
        self.simulations += len(scores) * len(self.cases)
        (objective, _), *limits = self.job.outputs.items()
        results, excess = [self.job.simulate(built | case) for case in self.cases], []
        for result in results:
            for name, limit in limits:
                value = result[name].reshape(len(scores), -1)
                excess += [] if limit.min is None else [(limit.min - value) / abs(limit.min)]
                excess += [] if limit.max is None else [(value - limit.max) / abs(limit.max)]
        return np.column_stack([np.max([result[objective] for result in results], 0), *excess])

    def true_yield(self, design: dict[str, np.ndarray], samples: int = 50_000) -> float:
        before = self.simulations
        scores = np.random.default_rng(12345).standard_normal((samples, self.scattered))
        passes = (self.values(design, scores)[:, 1:] <= 0).all(1)
        self.simulations = before
        return float(passes.mean())

    def nominal(self, unit: np.ndarray) -> np.ndarray:
        """(n, d) -> (n, 1 + g)."""
        return self.values(self.design(unit), np.zeros((len(unit), self.scattered)))

    def bands(self, unit: np.ndarray) -> np.ndarray:
        """(g,): so many deviations of each linearised limit that the joint yield is right."""
        scores = _STEP * np.vstack([np.zeros(self.scattered), np.eye(self.scattered)])
        g = self.values(self.design(unit), scores)[:, 1:]
        slopes = (g[1:] - g[0]) / _STEP
        deviations = np.linalg.norm(slopes, axis=0) + 1e-300
        z = np.random.default_rng(0).standard_normal((20_000, self.scattered)) @ slopes / deviations
        room, index = -g[0] / deviations, stats.norm.ppf(self.job.min_yield)
        for _ in range(3):
            spare = (room - max(room.min(), index)).clip(min=0)
            index = np.quantile((z - spare).max(1), self.job.min_yield)
        return index * deviations


def guard_bands(plain: Plain, seed: int, solver: str, budget: int) -> Iterator[np.ndarray]:
    """Solve, set the bands there, and solve again. It gives the design of each round."""
    unit = 0.5 + 0.1 * np.random.default_rng(seed).uniform(-1, 1, plain.dim)
    known: dict[bytes, np.ndarray] = {}  # no simulation is paid for twice

    def simulated(unit: np.ndarray) -> np.ndarray:
        if unit.tobytes() not in known:
            known[unit.tobytes()] = plain.nominal(unit[None])[0]
        return known[unit.tobytes()]

    bands = np.zeros(len(simulated(unit)) - 1)
    for turn in range(_SOLVES):
        if solver == "slsqp":
            unit = _by_slsqp(simulated, unit, bands)
        else:  # each round has half the budget that scatter= gets, and goes on from the last
            designs = np.array([np.frombuffer(key) for key in known])
            y = np.array(list(known.values())) + np.append(0, bands)
            unit = st.minimize(
                lambda u, bands=bands: (simulated(u)[0], simulated(u)[1:] + bands),
                [(0, 1)] * plain.dim,
                n_constraints=len(bands),
                x0=designs,
                y0=(y[:, 0], y[:, 1:]),
                noisy=False,
                max_evals=budget // (2 * len(plain.cases)),
                seed=seed + turn,
            ).x
        yield unit
        bands = (bands + plain.bands(unit)) / 2 if turn else plain.bands(unit)  # or they swing


def _by_slsqp(simulated: Callable, start: np.ndarray, bands: np.ndarray) -> np.ndarray:
    size = abs(simulated(start)[0])
    return optimize.minimize(
        lambda unit: simulated(unit)[0] / size,
        start,
        method="SLSQP",
        bounds=[(0, 1)] * len(start),
        constraints={"type": "ineq", "fun": lambda unit: -simulated(unit)[1:] - bands},
        options={"ftol": 1e-4, "eps": _STEP, "maxiter": 60},
    ).x
