"""From a subproblem to designs: bounds, cheap constraints, failures, steps and labels.

Shapes: b starts, f features, W coordinates of a simulation. Offsets are from the row `origin`.
"""

import numpy as np

from saea_torch.algorithms.portfolio.discrete import ROUNDINGS, STAGES, dither
from saea_torch.algorithms.portfolio.models.planes import difference_steps, tangent_planes
from saea_torch.algorithms.portfolio.trust_region import keep_largest_moves, probe_moves
from saea_torch.algorithms.robust.subproblem import Scatter, Subproblem
from saea_torch.algorithms.robust.task import RobustTask
from saea_torch.results.robust.simulations import Simulations
from saea_torch.search.sqp import SQPSolution

_NEIGHBOURS, _DESCENTS = 200, 3  # of a rounded step that are tried on the models, so many times
_LABELS, _LABEL_RADIUS = 6, 0.15  # that are compared; per variable, for the others to adapt
_LATELY = 8  # simulations for each feature, among which failures count
_NEARBY = 6  # usual lengths of the scatter, within which they count for good
_SEPARATED = 0.7  # the share of the successes that must lie on one side of their plane
_BAND = 2  # times the guard band of a constraint, since that plane is poorly known


class Moves:
    def __init__(
        self,
        task: RobustTask,
        problem: Subproblem,
        origin: int,
        stretch: float,  # of every radius
        draw: np.random.Generator,
    ) -> None:
        self._task, self._problem, self._stretch, self._draw = task, problem, stretch, draw
        self._features, self._design = task.simulations.features, task.variation.design
        self._centre = task.simulations.points[origin]
        self._is_stepped = np.isfinite(self._features.levels)

    def solve(
        self, rows: np.ndarray, radii: np.ndarray, may_give_up: bool
    ) -> tuple[int, SQPSolution]:
        """Which of the rows is the best start, and the step from each.

        Without an objective, or once it gives up on the yield, it seeks the widest margin.
        """
        problem, x = self._problem, self._task.simulations.x[rows]
        starts, is_free = self._offsets(x), self._features.movable(x)
        solution = self._solve(starts, is_free, radii)
        gives_up = may_give_up and problem.is_out_of_reach(solution)
        if gives_up or self._task.formulation.goal.has_only_limits:
            problem.maximise_the_margin()
            solution = self._solve(starts, is_free, radii)
        return problem.best_of(starts, solution, is_firm=self._is_stepped.any()), solution

    def design(
        self, row: int, radius: float, solution: SQPSolution, start: int, tries_a_label: bool
    ) -> np.ndarray:
        """(W,): the allowed design for the step from that start, which is of that row."""
        x, step = self._task.simulations.x[row], solution.step[start].cpu().numpy()
        if tries_a_label and (self._design.categorical & self._design.free).any():
            x, step = self._with_another_label(x, solution)
        if self._is_stepped.any():
            step = self._round_step(x, step, radius, solution)
        return self._task.allowed_near(self._unit(step[None], x[None]))[0]

    def probes(self, row: int, case: int, count: int, radius: float) -> np.ndarray:
        """(·, W) around that row."""
        x = self._task.simulations.x[row, None]
        here = self._offsets(x)
        directions = self._problem.least_known(here[0], case, self._features.movable(x)[0])
        moves = probe_moves(directions[:count], radius, self._features(x), self._draw)
        unit = self._unit(here + moves, x.repeat(len(moves), 0))
        if self._is_stepped.any() and len(moves):
            moves = moves[:, self._features.of_design]
            unit = keep_largest_moves(unit, self._unit(here, x), moves, self._design)
        return self._task.allowed_near(unit)

    def _offsets(self, x: np.ndarray) -> np.ndarray:
        return self._features.difference(self._features(x), self._centre)

    def _unit(self, offsets: np.ndarray, like: np.ndarray) -> np.ndarray:
        return self._features.design_points(self._centre + np.nan_to_num(offsets), like)

    def _solve(self, starts: np.ndarray, is_free: np.ndarray, radii: np.ndarray) -> SQPSolution:
        """However small the radius is, a stepped variable may move by two steps."""
        scales = np.exp(self._problem.models.kernel.scales[0])
        metrics = (scales / (self._stretch * radii[:, None])) ** 2
        metrics = np.minimum(metrics, (self._features.levels / 2) ** 2)
        low = np.where(is_free, np.minimum(-self._centre, starts), starts)
        high = np.where(is_free, np.maximum(1 - self._centre, starts), starts)
        return self._problem.solve(starts, metrics, low, high)

    def _with_another_label(
        self, x: np.ndarray, solution: SQPSolution
    ) -> tuple[np.ndarray, np.ndarray]:
        """The most promising once the other variables have adapted, or as often any."""
        design, draw = self._design, self._draw
        choices = design.categorical & design.free & ~design.absent(x[: len(design.names)])
        choices = choices if choices.any() else design.categorical
        columns = draw.choice(np.flatnonzero(choices), _LABELS)
        levels = design.levels[columns]
        turns = 1 + np.floor(draw.random(_LABELS) * (levels - 1))
        others = np.tile(x, (_LABELS, 1))
        others[np.arange(_LABELS), columns] = (x[columns] + turns) % levels
        others = self._task.variation.canonical(others)
        radii = np.full(_LABELS, _LABEL_RADIUS * design.dim**0.5)
        adapted = self._solve(self._offsets(others), self._features.movable(others), radii)
        steps = adapted.step.cpu().numpy()
        best = self._problem.best_of(steps, solution) if draw.random() < 1 / 2 else 0
        return others[best], steps[best]

    def _round_step(
        self, x: np.ndarray, step: np.ndarray, radius: float, solution: SQPSolution
    ) -> np.ndarray:
        """The step (f,) on allowed values: rounded as by `round_step`, and then screened."""
        levels, draw = self._features.levels, self._draw
        is_free = self._features.movable(x[None])
        stepped = np.flatnonzero(self._is_stepped)[levels[self._is_stepped].argsort(kind="stable")]
        steps = np.tile(step, (ROUNDINGS, 1))
        for group in np.array_split(stepped, min(STAGES, len(stepped))):
            steps[:, group] = self._snap(steps + dither(steps.shape, levels, draw), x)[:, group]
            is_free[:, group] = False
            if is_free.any():
                steps = self._solve(steps, is_free, np.full(ROUNDINGS, radius)).step.cpu().numpy()
        for _ in range(_DESCENTS):
            best = steps[self._problem.best_of(steps, solution)]
            is_moved = draw.random((_NEIGHBOURS, len(best))) < 2 / len(stepped)
            moves = draw.choice([-1, 1], is_moved.shape) * is_moved / levels
            steps = np.vstack([best, np.where(self._is_stepped, self._snap(best + moves, x), best)])
        return steps[self._problem.best_of(steps, solution)]

    def _snap(self, steps: np.ndarray, x: np.ndarray) -> np.ndarray:
        designs = self._design.from_unit(self._unit(steps, np.tile(x, (len(steps), 1))))
        return self._offsets(self._task.variation.nominal(designs))


def known_planes(task: RobustTask, origin: int, scatter: Scatter | None) -> np.ndarray:
    """(q, f + 1): those of the cheap constraints, and any that keeps steps from the failures."""
    simulations, features = task.simulations, task.simulations.features
    of_failures = _guarded_failure_plane(simulations, origin, scatter)
    if task.region is None:
        return of_failures
    centre, columns = simulations.points[origin], features.of_design
    steps = difference_steps(centre[columns])
    moves = np.zeros((1 + len(columns), features.count))
    moves[1:, columns] = np.diag(steps)
    unit = features.design_points(centre + moves, simulations.x[[origin]])
    values = task.region.sides_in_cube(unit)
    tangents, has_a_slope = tangent_planes(values, steps, columns, features.count)
    return np.vstack([tangents[has_a_slope], of_failures])


def _guarded_failure_plane(
    simulations: Simulations, origin: int, scatter: Scatter | None
) -> np.ndarray:
    """(1, f + 1), between nearby failures and the successes of their cases, or (0, f + 1).

    Unlike the local search's plane it lets some points lie on the wrong side, as samples do.
    """
    count = simulations.features.count
    rows = np.flatnonzero(simulations.has_values | simulations.has_failed)
    reach = 0 if scatter is None else _NEARBY * np.linalg.norm(scatter.samples, axis=1).mean()
    is_near = np.linalg.norm(simulations.offsets(rows, origin), axis=1) < reach
    is_near[-_LATELY * (count + 4) :] = True
    rows = rows[is_near]
    failing_cases = simulations.cases[rows[simulations.has_failed[rows]]]
    rows = rows[np.isin(simulations.cases[rows], failing_cases)]
    fails = simulations.has_failed[rows]
    if fails.sum() < 2 or fails.all():
        return np.zeros((0, count + 1))

    # Its normal is the slope of a weighted ridge regression of failure on the features.
    offsets = simulations.offsets(rows, origin)
    lengths = np.linalg.norm(offsets, axis=1, keepdims=True)
    weights = 1 / (lengths + np.median(lengths) + 1e-300)  # near points know the edge best
    middle = (weights**2 * offsets).sum(0) / (weights**2).sum()
    terms = weights * (offsets - middle)
    ridge = 1e-2 * np.square(terms).sum() / count + 1e-300
    gram = terms.T @ terms + ridge * np.eye(count)
    normal = np.linalg.solve(gram, terms.T @ (weights[:, 0] * fails))
    normal /= np.linalg.norm(normal) + 1e-300
    heights = offsets @ normal
    first_failure = np.quantile(heights[fails], 0.1, method="lower")
    below = heights[~fails & (heights < first_failure)]
    if len(below) < _SEPARATED * (~fails).sum():
        return np.zeros((0, count + 1))
    band = 0 if scatter is None else _BAND * np.quantile(scatter.samples @ normal, scatter.wanted)
    return np.append(normal, band - (below.max() + first_failure) / 2)[None]
