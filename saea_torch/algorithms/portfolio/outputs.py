"""What the searches see of constraints, residuals and choices: a quadratic of every output."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from saea_kernels.radial import squared_distances
from saea_torch._device import lower_median
from saea_torch._random import Random
from saea_torch.algorithms.features import Features
from saea_torch.protocol.archive import Archive
from saea_torch.protocol.lattice import Lattice
from saea_torch.search import sqp
from saea_torch.search.quadratic import least_covered
from saea_torch.surrogates.taylor import far_to_near, fit_taylors

_REMAINDERS = np.array([[1e-9], [1e-4], [1e-1]])  # the noise of a local model, over distance⁶
_WIDE_NOISES = np.logspace(-4, 2, 4)[:, None]  # and of a wide one, over about distance⁴
_WIDE_UNIT = 0.7  # the least distance that a wide model takes for typical
_CLEARLY_BETTER = 0.9  # the error on a log scale must be below this share of the plain one's
_STRAIGHT = 1e-150  # the bend of an output that stays as it is
_ROUNDINGS = 3  # discrete variables are fixed in this many groups, with a solve after each
_NEIGHBOURS, _CLIMBS = 150, 5  # of the search among discrete values that follows


class Merit(NamedTuple):
    """How points are compared: on the models' scales, with a price on each violation."""

    weights: np.ndarray  # (m,)
    bends: np.ndarray  # (1 + m,): each output y is seen as sign(y) log(1 + bend |y|) / bend
    zero: float = 0.0  # of the objective

    @classmethod
    def plain(cls, constraints: int) -> "Merit":
        return cls(np.ones(constraints), np.full(1 + constraints, _STRAIGHT))

    def of(self, row: int, archive: Archive) -> float:
        if not archive.usable[row]:
            return np.inf
        rows, data = archive.outputs_by_row()
        y = data.y[int(rows.searchsorted(row))].cpu().numpy().copy()
        y[0] -= self.zero
        y = np.sign(y) * np.log1p(self.bends * np.abs(y)) / self.bends
        return float(sqp.merit(y, self.weights, archive.equalities, archive.tolerances))


class Outputs:
    """Models around a centre (d,), from one factorisation on its `count` nearest points.

    A step is a move of the features, in units of the distance to the (d + 1)th of those points.
    """

    solution: sqp.Solution  # of the last `solve`, before any rounding

    def __init__(
        self, centre: Tensor, features: Features, count: int, margin: float, wide: bool = False
    ) -> None:
        self._archive = archive = features.archive
        self._features, self._centre, self._margin = features, centre, margin
        rows, (x, y) = archive.outputs_by_row()
        fits = archive.residuals is not None and archive.has_objectives(rows).any()
        if fits:
            known = np.flatnonzero(archive.has_objectives(rows) & ~archive.penalised[rows])
            rows, x, y = rows[known], x[archive.indices(known)], y[archive.indices(known)]
        self._origin, z = features.of(centre), features.of(x)
        lengths, near = far_to_near((z - self._origin).norm(dim=1), count)
        typical = len(near) // 2 + 1 if wide else min(archive.dim + 1, len(near))
        reach, gap = torch.stack([lengths[-typical], lengths[-1]]).cpu().tolist()
        self.unit = max(reach, _WIDE_UNIT if wide and not archive.noisy else 1e-12)
        self._steps, lengths = (z[near] - self._origin) / self.unit, lengths / self.unit
        if wide:
            noises = centre.new_tensor(_WIDE_NOISES) * (1e-2 + lengths**4)
        else:
            noises = centre.new_tensor(_REMAINDERS) * lengths**6 + 1e-12
        residuals = (
            archive.residuals(rows[near.cpu().numpy()]) if fits and archive.residuals else None
        )
        self._fit(y[near], residuals, noises, exact=gap == 0 and not archive.noisy)

    def _fit(self, y: Tensor, residuals: Tensor | None, noises: Tensor, exact: bool) -> None:
        """Each output is also fitted on a signed log scale, and the better fit is used."""
        archive, count = self._archive, y.shape[1]
        zero = float(y[-1, 0]) if residuals is None else 0.0
        y[:, 0] -= zero
        typical = lower_median(y[:, 0].abs(), 0)
        bends = torch.cat([1 / typical.where(typical > 1e-100, 1), y.new_ones(count - 1)])
        bent = y.sign() * (bends * y.abs()).log1p() / bends
        y = torch.cat([y, bent, y[:, :0] if residuals is None else _compressed(residuals)], 1)
        models, self._doubt = fit_taylors(self._steps, y, noises)
        spreads = (y[-archive.dim - 1 :] - y[-1]).abs().mean(0)
        spreads, at_centre = torch.stack([spreads, y[-1]]).cpu().numpy()
        misfits = models.errors / (spreads + 1e-100)
        is_bent = (misfits[count : 2 * count] < _CLEARLY_BETTER * misfits[:count]) & (
            not archive.noisy
        )
        kept = np.arange(count) + count * is_bent
        if residuals is not None:
            kept, is_bent[0] = np.append(np.arange(2 * count, y.shape[1]), kept[1:]), False
        self.misfit = float(np.log(misfits[kept] + 1e-3).mean())
        self._bends, self._zero = np.where(is_bent, bends.cpu().numpy(), _STRAIGHT), zero
        models = (models._replace(constant=at_centre) if exact else models).take(kept)
        self.problem = sqp.Subproblem(
            models, archive.equalities, archive.tolerances, residuals is not None
        )

    @property
    def merit(self) -> Merit:
        return Merit(self.solution.weights, self._bends, self._zero)

    def minima(self, radii: np.ndarray) -> Tensor:
        """The best point (m, d) within each radius. The first is solved last."""
        return torch.stack([self.solve(self._centre, radius) for radius in radii[::-1]]).flip(0)

    def solve(
        self, start: Tensor, radius: float, restoring: bool = False, held: np.ndarray | None = None
    ) -> Tensor:
        """The constrained minimum near `start` (d,), with its labels and its `held` variables."""
        lattice, dim = self._archive.lattice, self._archive.dim
        held = np.zeros(dim, bool) if held is None else held
        held = held if lattice is None else held | lattice.categorical
        point, solution = self._solve_holding(held, start, radius, restoring)
        if not restoring:
            self.solution = solution._replace(shortfall=solution.shortfall * self.unit)
        if lattice is None or len(loose := np.flatnonzero(~held & lattice.discrete)) == 0:
            return point
        # The coarsest variables are rounded first, so that the finer ones can make up for them.
        groups = np.array_split(loose[lattice.levels[loose].argsort()], min(_ROUNDINGS, len(loose)))
        for turn, group in enumerate(groups):
            held = held | np.isin(np.arange(dim), group)
            point = lattice.snap(point).where(start.new_tensor(held) > 0, point)
            if held.all():
                return self._climbed(point, loose, lattice)
            point, _ = self._solve_holding(held, point, radius / (2 + turn), restoring)
        return point

    def probes(self, count: int, length: float, rng: Random) -> Tensor:
        """Points where the models know least."""
        dim, lattice = self._archive.dim, self._archive.lattice
        normal = rng.normal(count, dim) * (1 if lattice is None else ~lattice.choice) + 1e-100
        moves = least_covered(self._steps[:, :dim] * (self.unit / (2.5 * length)), normal)
        z = self._origin[:dim] + length * moves
        points = self._features.points(1 - (1 - z.abs()).abs(), self._centre)  # reflected
        if lattice is None:
            return points
        leaves = (moves.abs() >= 0.8 * moves.abs().amax(1, keepdim=True)) & lattice.integer
        return lattice.jump(self._centre, (points - self._centre) * leaves).where(leaves, points)

    def forecast(self, point: Tensor) -> list[float]:
        """The predicted gain, the length of the step, and the distance to the (d + 1)th point."""
        step = self.step_to(point)
        outputs = self.problem.outputs(np.stack([0 * step, step]))
        before, after = self.problem.merit(outputs, self.solution.weights)
        return [float(before - after), float(np.linalg.norm(step)) * self.unit, self.unit]

    def doubt(self, steps: np.ndarray) -> np.ndarray:
        """The standard deviation (p, 1 + m) of each output at each step."""
        count, deviations = len(self._bends), self._doubt(self._centre.new_tensor(steps))
        return deviations.cpu().numpy()[:, np.arange(count) + count * (self._bends > _STRAIGHT)]

    def step_to(self, points: Tensor) -> np.ndarray:
        return ((self._features.of(points) - self._origin) / self.unit).cpu().numpy()

    def _solve_holding(
        self, held: np.ndarray, start: Tensor, radius: float, restoring: bool
    ) -> tuple[Tensor, sqp.Solution]:
        here, corner = self.step_to(torch.stack([start, 0 * start]))
        moving = np.pad(~held, (0, len(here) - len(held)))
        low, high = np.where(moving, [corner, corner + 1 / self.unit], here)
        solution = self.problem.solve(here, low, high, radius / self.unit, self._margin, restoring)
        z = self._origin + self.unit * start.new_tensor(solution.step)
        return self._features.points(z, start), solution

    def _climbed(self, point: Tensor, loose: np.ndarray, lattice: Lattice) -> Tensor:
        """Rounding breaks constraints. So go on to the new point nearby that looks best."""
        archive, shape = self._archive, (_NEIGHBOURS - 1, 3)
        draw, cautious = np.random.default_rng(len(archive)), 3 * self.solution.weights
        for _ in range(_CLIMBS):
            moves = np.zeros((_NEIGHBOURS, archive.dim))  # the first stays
            np.put_along_axis(moves[1:], draw.choice(loose, shape), draw.integers(-1, 2, shape), 1)
            near = lattice.jump(point, point.new_tensor(1e-12 * moves))
            merits = self.problem.merit(self.problem.outputs(self.step_to(near)), cautious)
            is_known = (squared_distances(near, archive.x).amin(1) < 1e-12).cpu().numpy()
            if (best := int(np.where(is_known, np.inf, merits).argmin())) == 0:
                break
            point = near[best]
        return point


def _compressed(residuals: Tensor) -> Tensor:
    """(n, m) -> (n, at most n), turned so that every sum of squares stays the same."""
    if residuals.shape[1] <= len(residuals):
        return residuals
    return torch.linalg.qr(residuals.flip(0).mT, mode="r").R.mT.flip(0)
