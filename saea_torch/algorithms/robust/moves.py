"""From a subproblem to designs: bounds, cheap constraints, failures, steps and labels.

Shapes: b starts, f features, W coordinates of a simulation. Offsets are from the row `origin`.
"""

import numpy as np

from saea_torch.algorithms.robust.subproblem import Scatter, Subproblem
from saea_torch.algorithms.robust.task import RobustTask
from saea_torch.results.robust.simulations import Simulations
from saea_torch.search.sqp import SQPSolution
from saea_torch.surrogates.case_models import CaseKernel

_DIFFERENCE = 1e-6  # of the features, for the slopes of the cheap constraints
_ROUNDINGS, _STAGES = 8, 3  # that are compared; the groups in which the variables are rounded
_NEIGHBOURS, _DESCENTS = 200, 3  # of a rounded step that are tried on the models, so many times
_LABELS, _LABEL_RADIUS = 6, 0.15  # that are compared; per variable, for the others to adapt
_LATELY = 8  # simulations for each feature, among which failures count
_NEARBY = 6  # usual lengths of the scatter, within which they count for good
_PARTED = 0.7  # the share of the successes that must lie on one side of an edge
_BAND = 2  # times the guard band of a constraint, since the edge is poorly known


class Moves:
    def __init__(
        self, task: RobustTask, problem: Subproblem, origin: int, kernel: CaseKernel, stretch: float
    ) -> None:
        """Every radius is multiplied by `stretch`."""
        self._task, self.problem, self._kernel, self._stretch = task, problem, kernel, stretch
        self._features, self._design = task.simulations.features, task.variation.design
        self._centre = task.simulations.points[origin]
        self._is_stepped = np.isfinite(self._features.levels)

    def solved(self, rows: np.ndarray, radii: np.ndarray) -> SQPSolution:
        x = self._task.simulations.x[rows]
        return self._solved(self._offsets(x), self._features.movable(x), radii)

    def best_of(self, rows: np.ndarray, solution: SQPSolution) -> int:
        starts = self._offsets(self._task.simulations.x[rows])
        return int(self.problem.merits(starts, solution, self._is_stepped.any()).argmin())

    def design(
        self,
        row: int,
        radius: float,
        solution: SQPSolution,
        start: int,
        tries_a_label: bool,
        draw: np.random.Generator,
    ) -> np.ndarray:
        """(W,): the allowed design for the step from that start, which is of that row."""
        x, step = self._task.simulations.x[row], solution.step[start].cpu().numpy()
        if tries_a_label and (self._design.categorical & self._design.free).any():
            x, step = self._with_another_label(x, solution, draw)
        if self._is_stepped.any():
            step = self._rounded(x, step, radius, solution, draw)
        return self._task.allowed_near(self._unit(step[None], x[None]))[0]

    def probes(
        self, row: int, case: int, count: int, length: float, draw: np.random.Generator
    ) -> np.ndarray:
        """(·, W) around that row. Each goes the way that the box leaves more room for."""
        x = self._task.simulations.x[row, None]
        here, centre = self._offsets(x), self._features(x)
        moves = (
            length * self.problem.least_known(here[0], case, self._features.movable(x)[0])[:count]
        )
        moves *= draw.choice([-1, 1], (len(moves), 1))
        forward, back = (
            np.linalg.norm((centre + m).clip(0, 1) - centre, axis=1) for m in (moves, -moves)
        )
        moves[2**0.5 * forward < back] *= -1
        unit, start = self._unit(here + moves, x.repeat(len(moves), 0)), self._unit(here, x)
        if self._is_stepped.any() and len(moves):  # rounding must not undo its largest move
            own = moves[:, self._features.of_design]
            leads = abs(own) == abs(own).max(1, keepdims=True)
            unit = np.where(leads, self._design.jump(start, (unit - start) * leads), unit)
        return self._task.allowed_near(unit)

    def _offsets(self, x: np.ndarray) -> np.ndarray:
        return self._features.difference(self._features(x), self._centre)

    def _unit(self, offsets: np.ndarray, like: np.ndarray) -> np.ndarray:
        return self._features.design_points(self._centre + np.nan_to_num(offsets), like)

    def _solved(self, starts: np.ndarray, is_free: np.ndarray, radii: np.ndarray) -> SQPSolution:
        """However small the radius is, a stepped variable may move by two steps."""
        metrics = (np.exp(self._kernel.scales[0]) / (self._stretch * radii[:, None])) ** 2
        metrics = np.minimum(metrics, (self._features.levels / 2) ** 2)
        low = np.where(is_free, np.minimum(-self._centre, starts), starts)
        high = np.where(is_free, np.maximum(1 - self._centre, starts), starts)
        return self.problem.solved(starts, metrics, low, high)

    def _with_another_label(
        self, x: np.ndarray, solution: SQPSolution, draw: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The most promising once the other variables have adapted, or as often any."""
        design = self._design
        choices = design.categorical & design.free & ~design.absent(x[: len(design.names)])
        columns = draw.choice(
            np.flatnonzero(choices if choices.any() else design.categorical), _LABELS
        )
        levels, others = design.levels[columns], np.tile(x, (_LABELS, 1))
        turns = 1 + np.floor(draw.random(_LABELS) * (levels - 1))
        others[np.arange(_LABELS), columns] = (x[columns] + turns) % levels
        others = self._task.variation.canonical(others)
        radii = np.full(_LABELS, _LABEL_RADIUS * design.dim**0.5)
        found = self._solved(self._offsets(others), self._features.movable(others), radii)
        steps = found.step.cpu().numpy()
        best = self.problem.merits(steps, solution, True).argmin() if draw.random() < 1 / 2 else 0
        return others[best], steps[best]

    def _rounded(
        self,
        x: np.ndarray,
        step: np.ndarray,
        radius: float,
        solution: SQPSolution,
        draw: np.random.Generator,
    ) -> np.ndarray:
        """The step (f,) on allowed values, with its other variables adapted to them.

        The coarsest variables are rounded first, so that the finer ones can make up for them.
        """
        levels, is_free = self._features.levels, self._features.movable(x[None])[0]
        stepped = np.flatnonzero(self._is_stepped)[levels[self._is_stepped].argsort(kind="stable")]
        steps = np.tile(step, (_ROUNDINGS, 1))
        for group in np.array_split(stepped, min(_STAGES, len(stepped))):
            dither = draw.uniform(-1 / 2, 1 / 2, steps.shape) / levels
            dither[0] = 0
            steps[:, group], is_free[group] = self._snapped(steps + dither, x)[:, group], False
            if is_free.any():
                found = self._solved(steps, is_free[None], np.full(_ROUNDINGS, radius))
                steps = found.step.cpu().numpy()
        for _ in range(_DESCENTS):
            best = steps[self.problem.merits(steps, solution, True).argmin()]
            is_moved = draw.random((_NEIGHBOURS, len(best))) < 2 / len(stepped)
            moves = draw.choice([-1, 1], is_moved.shape) * is_moved / levels
            steps = np.vstack(
                [best, np.where(self._is_stepped, self._snapped(best + moves, x), best)]
            )
        return steps[self.problem.merits(steps, solution, True).argmin()]

    def _snapped(self, steps: np.ndarray, x: np.ndarray) -> np.ndarray:
        designs = self._design.from_unit(self._unit(steps, np.tile(x, (len(steps), 1))))
        return self._offsets(self._task.variation.nominal(designs))


def cheap_constraints(task: RobustTask, origin: int) -> np.ndarray:
    """(q, f + 1), as planes."""
    features, centre = task.simulations.features, task.simulations.points[origin]
    if task.region is None:
        return np.zeros((0, features.count + 1))
    own = features.of_design
    moves = np.zeros((len(own) + 1, features.count))
    moves[1 + np.arange(len(own)), own] = np.where(centre[own] > 1 / 2, -_DIFFERENCE, _DIFFERENCE)
    unit = features.design_points(centre + moves, task.simulations.x[[origin]])
    values = np.nan_to_num(task.region.sides(task.variation.design.from_unit(unit, rounded=False)))
    planes = np.zeros((values.shape[1], features.count + 1))
    planes[:, own], planes[:, -1] = (values[1:] - values[0]).T / moves[1:].sum(1), values[0]
    sizes = np.linalg.norm(planes[:, :-1], axis=1)
    return planes[sizes > 0] / sizes[sizes > 0, None]


def edge_of_failure(simulations: Simulations, origin: int, scatter: Scatter | None) -> np.ndarray:
    """(1, f + 1): a plane between nearby failures and the successes of their cases, with a
    guard band. It is (0, f + 1) if no plane parts them, as with accidents."""
    count = simulations.features.count
    rows = np.flatnonzero(simulations.has_values | simulations.has_failed)
    reach = 0 if scatter is None else _NEARBY * np.linalg.norm(scatter.samples, axis=1).mean()
    is_near = np.linalg.norm(simulations.offsets(rows, origin), axis=1) < reach
    is_near[-_LATELY * (count + 4) :] = True
    rows = rows[is_near]
    failing_cases = simulations.cases[rows[simulations.has_failed[rows]]]
    rows = rows[np.isin(simulations.cases[rows], failing_cases)]
    fails, none = simulations.has_failed[rows], np.zeros((0, count + 1))
    if fails.sum() < 2 or fails.all():
        return none

    # Its normal is the slope of a weighted ridge regression of failure on the features.
    offsets = simulations.offsets(rows, origin)
    lengths = np.linalg.norm(offsets, axis=1, keepdims=True)
    weights = 1 / (lengths + np.median(lengths) + 1e-300)  # near points know the edge best
    middle = (weights**2 * offsets).sum(0) / (weights**2).sum()
    terms = weights * (offsets - middle)
    ridge = 1e-2 * np.square(terms).sum() / count + 1e-300
    normal = np.linalg.solve(
        terms.T @ terms + ridge * np.eye(count), terms.T @ (weights[:, 0] * fails)
    )
    normal /= np.linalg.norm(normal) + 1e-300
    heights = offsets @ normal
    first_failure = np.quantile(heights[fails], 0.1, method="lower")
    below = heights[~fails & (heights < first_failure)]
    if len(below) < _PARTED * (~fails).sum():
        return none
    band = 0 if scatter is None else _BAND * np.quantile(scatter.samples @ normal, scatter.wanted)
    return np.append(normal, band - (below.max() + first_failure) / 2)[None]
