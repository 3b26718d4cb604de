"""What the searches see of constraints, residuals and choices: a quadratic of every output."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from saea_torch._random import Random
from saea_torch.algorithms.features import Features
from saea_torch.protocol.archive import Archive
from saea_torch.search import sqp
from saea_torch.search.quadratic import least_covered
from saea_torch.surrogates.taylor import far_to_near, fit_taylors

_REMAINDERS = np.array([[1e-9], [1e-4], [1e-1]])  # the noise, over distance⁶
_NOISES = np.logspace(-4, 2, 4)[:, None]  # the same at any distance, for noisy and wide models
_CLEARLY_BETTER = 0.9  # the error on a log scale must be below this share of the plain one's
_ROUNDINGS = 3  # discrete variables are fixed in this many groups, with a solve after each
_NEIGHBOURS, _CLIMBS = 150, 5  # of the search among discrete values that follows


class Merit(NamedTuple):
    """How points are compared: on the models' scales, with a price on each violation."""

    weights: np.ndarray  # (m,)
    bends: np.ndarray  # (1 + m,): each output y is seen as sign(y) log(1 + bend |y|) / bend
    zero: float = 0.0  # of the objective

    def of(self, row: int, archive: Archive) -> float:
        rows, data = archive.outputs_by_row()
        if not archive.usable[row]:
            return np.inf
        y = data.y[int(rows.searchsorted(row))].cpu().numpy() - self.zero * (np.arange(len(self.bends)) == 0)
        y = np.sign(y) * np.log1p(self.bends * np.abs(y)) / self.bends
        return float(sqp.merit(y, self.weights, archive.equalities, archive.tolerances))


class Outputs:
    """All the models come from one factorisation, around a centre (d,), on `count` points."""

    def __init__(
        self, centre: Tensor, features: Features, count: int, margin: float, wide: bool = False
    ) -> None:
        archive = features.archive
        self._archive, self._features, self._centre, self._margin = archive, features, centre, margin
        rows, data = archive.outputs_by_row()
        if archive.residuals is not None and (known := archive.has_objectives(rows)).any():
            rows, data = rows[known], type(data)(*(t[_indices(np.flatnonzero(known), t)] for t in data))
        self._origin, z = features.of(centre), features.of(data.x)
        lengths, near = far_to_near((z - self._origin).norm(dim=1), count)
        nearest = len(near) // 2 + 1 if wide else min(archive.dim + 1, len(near))
        self._unit = max(float(lengths[-nearest]), 1e-12)
        self._steps = (z[near] - self._origin) / self._unit
        noises = centre.new_tensor(_REMAINDERS) * (lengths / self._unit) ** 6 + 1e-12
        if wide:
            noises = centre.new_tensor(_NOISES) * (1e-2 + (lengths / self._unit) ** 4)
        least_squares = archive.residuals is not None and archive.has_objectives(rows).all()
        self._fit(data.y[near], noises, rows[near.cpu().numpy()] if least_squares else None)
        if not archive.noisy:  # the value at the centre is known, if it was evaluated
            exact = self._at_nearest if float(lengths[-1]) == 0 else self.problem.models.constant
            self.problem = self.problem._replace(models=self.problem.models._replace(constant=exact))

    def _fit(self, y: Tensor, noises: Tensor, residual_rows: np.ndarray | None) -> None:
        """Each output is also fitted on a log scale that keeps its sign, and the better fit is used."""
        archive, count = self._archive, y.shape[1]
        zero = 0.0 if residual_rows is not None else float(y[-1, 0])
        y[:, 0] -= zero
        bends = torch.cat([1 / y[:, :1].abs().median(0).values.clamp_min(1e-150), y.new_ones(count - 1)])
        y = torch.cat([y, y.sign() * (bends * y.abs()).log1p() / bends], 1)
        if residual_rows is not None and archive.residuals is not None:
            y = torch.cat([y, _compressed(archive.residuals(residual_rows))], 1)
        models, self._doubt = fit_taylors(self._steps, y, noises)
        spreads = (y[-archive.dim - 1 :] - y[-1]).abs().mean(0).cpu().numpy()
        misfits = models.errors / (spreads + 1e-300)
        bent = (misfits[count : 2 * count] < _CLEARLY_BETTER * misfits[:count]) & (not archive.noisy)
        kept = np.arange(count) + count * bent
        if residual_rows is not None:
            kept, bent[0] = np.append(np.arange(2 * count, y.shape[1]), kept[1:]), False
        self.misfit = float(np.log(misfits[kept] + 1e-3).mean())
        self._at_nearest = y[-1].cpu().numpy()[kept]
        self._merit = Merit(np.zeros(count - 1), np.where(bent, bends.cpu().numpy(), 1e-150), zero)
        self.problem = sqp.Subproblem(
            models.take(kept), archive.equalities, archive.tolerances, residual_rows is not None
        )

    @property
    def merit(self) -> Merit:
        """With the prices of the last `solve`."""
        return self._merit._replace(weights=self.solution.weights)

    def minima(self, radii: np.ndarray) -> Tensor:
        """The best point (m, d) within each radius."""
        return torch.stack([self.solve(self._centre, radius) for radius in radii[::-1]]).flip(0)

    def solve(self, start: Tensor, radius: float, restoring: bool = False, held: np.ndarray | None = None) -> Tensor:
        """The constrained minimum near `start` (d,), with its labels and its `held` variables."""
        archive, lattice, point = self._archive, self._archive.lattice, start
        held = np.zeros(archive.dim, bool) if held is None else held
        held = held if lattice is None else held | lattice.categorical
        loose = np.flatnonzero(~held & lattice.discrete) if lattice else np.arange(0)
        # The coarsest variables are rounded first, so that the finer ones can make up for them.
        groups = np.array_split(loose[lattice.levels[loose].argsort()], min(_ROUNDINGS, len(loose))) if lattice and len(loose) else []
        corner = self.step_to(start * 0)
        for turn in range(len(groups) + 1):
            here, moving = self.step_to(point), np.pad(~held, (0, len(corner) - len(held)))
            low, high = np.where(moving, corner, here), np.where(moving, corner + 1 / self._unit, here)
            solution = self.problem.solve(here, low, high, radius / self._unit / (1 + turn), self._margin, restoring)
            point = self.point_at(solution.step, start)
            if turn == 0:
                self.solution = solution._replace(shortfall=solution.shortfall * self._unit)
            if lattice is not None and turn < len(groups):
                held = held | np.isin(np.arange(archive.dim), groups[turn])
                point = lattice.snap(point).where(torch.as_tensor(held, device=start.device), point)
        return self._climbed(point, loose) if len(loose) and held.all() else point

    def probes(self, count: int, length: float, rng: Random) -> Tensor:
        """Points where the models know least."""
        dim, lattice = self._archive.dim, self._archive.lattice
        covered = self._steps[:, :dim] * (self._unit / (2.5 * length))
        moves = least_covered(covered, rng.normal(count, dim) * (1 if lattice is None else ~lattice.choice))
        z = self._origin[:dim] + length * moves
        points = self._features.points(1 - (1 - z.abs()).abs(), self._centre)  # reflected at the bounds
        if lattice is None:
            return points
        leaves = (moves.abs() >= 0.8 * moves.abs().amax(1, keepdim=True)) & lattice.integer
        return lattice.jump(self._centre, (points - self._centre) * leaves).where(leaves, points)

    def forecast(self, point: Tensor) -> list[float]:
        """The predicted gain, the length of the step, and the distance to the (d + 1)th point."""
        step = self.step_to(point)
        before, after = self.problem.merit(self.problem.outputs(np.stack([0 * step, step])), self.solution.weights)
        return [float(before - after), float(np.linalg.norm(step)) * self._unit, self._unit]

    def doubt(self, steps: np.ndarray) -> np.ndarray:
        return self._doubt(self._centre.new_tensor(steps)).cpu().numpy()

    def step_to(self, points: Tensor) -> np.ndarray:
        return ((self._features.of(points) - self._origin) / self._unit).cpu().numpy()

    def point_at(self, steps: np.ndarray, like: Tensor) -> Tensor:
        return self._features.points(self._origin + self._unit * like.new_tensor(steps), like)

    def in_steps(self, length: float) -> float:
        return length / self._unit

    def _climbed(self, point: Tensor, loose: np.ndarray) -> Tensor:
        """Rounding breaks constraints. So go on to the best new point nearby, as the models see it."""
        archive, lattice = self._archive, self._archive.lattice
        assert lattice is not None
        rng, cautious = np.random.default_rng(len(archive)), 3 * self.solution.weights
        for _ in range(_CLIMBS):
            moves = np.zeros((_NEIGHBOURS, archive.dim))
            np.put_along_axis(moves[1:], rng.choice(loose, (_NEIGHBOURS - 1, 3)), rng.integers(-1, 2, (_NEIGHBOURS - 1, 3)) * 1e-12, 1)
            near = lattice.jump(point, point.new_tensor(moves))
            merits = self.problem.merit(self.problem.outputs(self.step_to(near)), cautious)
            is_known = (torch.cdist(near, archive.x).amin(1) < 1e-6).cpu().numpy()
            if (best := int(np.where(is_known, np.inf, merits).argmin())) == 0:
                break
            point = near[best]
        return point


def _compressed(residuals: Tensor) -> Tensor:
    """(n, m) -> (n, at most n), turned so that every sum of squares stays the same."""
    if residuals.shape[1] <= len(residuals):
        return residuals
    return torch.linalg.qr(residuals.flip(0).mT, mode="r").R.mT.flip(0)


def _indices(rows: np.ndarray, like: Tensor) -> Tensor:
    return torch.as_tensor(rows, device=like.device, dtype=torch.int64)
