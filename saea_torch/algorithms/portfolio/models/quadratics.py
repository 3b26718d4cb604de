"""A quadratic of every output: for limits, residuals and choices."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from saea_torch._device import lower_median
from saea_torch._random import Random
from saea_torch.algorithms.portfolio.encoding import Encoding
from saea_torch.algorithms.portfolio.models.quadratic import COVERED
from saea_torch.protocol.archive import Archive
from saea_torch.search import sqp
from saea_torch.search.quadratic import least_covered
from saea_torch.surrogates.taylor import far_to_near, fit_taylors
from saea_torch.surrogates.warps import STRAIGHT, bent

_REMAINDERS = np.array([[1e-9], [1e-4], [1e-1]])  # the noise of a local model, over distance⁶
_WIDE_NOISES = np.logspace(-4, 2, 4)[:, None]  # and of a wide one, over about distance⁴
WIDE_POINTS = 400  # a label's effect on d variables takes about d points to learn
_WIDE_UNIT = 0.7  # the least distance that a wide model takes for typical
CLEARLY_BETTER = 0.9  # another scale must bring the error below this share
_ROUNDINGS = 3  # discrete variables are fixed in this many groups, with a solve after each
_LEAVING = 0.8  # of a probe's largest move, from which a discrete variable takes another value
_CAUTION = 3  # among discrete values, a violation costs this many times its price
_NEIGHBOURS = 150  # that are compared at once, among discrete values


class Merit(NamedTuple):
    """How points are compared: on the models' scales, with a price on each violation."""

    prices: np.ndarray  # (m,)
    bends: np.ndarray  # (1 + m,)
    zero: float = 0.0  # of the objective

    @classmethod
    def plain(cls, constraints: int) -> "Merit":
        return cls(np.ones(constraints), np.full(1 + constraints, STRAIGHT))

    def of(self, row: int, archive: Archive) -> float:
        if not archive.usable[row]:
            return np.inf
        y = archive.outputs_at([row])[0].cpu().numpy().copy()
        y[0] -= self.zero
        y = self.bends * np.arcsinh(y / self.bends)
        return float(sqp.merit(y, self.prices, archive.equalities, archive.tolerances))


class QuadraticModels:
    """Around a centre (d,), from one factorisation on its `count` nearest points.

    A step is a move of the features, in units of the distance to the (d + 1)th of those points.
    """

    solution: sqp.Solution  # of the last `solve`, before any rounding

    def __init__(
        self, centre: Tensor, encoding: Encoding, count: int | None, margin: float
    ) -> None:
        """Without a count, they are wide: they smooth over many points."""
        self._archive = archive = encoding.archive
        self._encoding, self._centre, self._margin = encoding, centre, margin
        rows, (x, y) = archive.outputs_by_row()
        fits = archive.residuals is not None and archive.has_objectives(rows).any()
        if fits:
            known = np.flatnonzero(archive.has_objectives(rows) & ~archive.penalised[rows])
            rows, x, y = rows[known], x[archive.indices(known)], y[archive.indices(known)]
        self._origin, z = encoding.features(centre), encoding.features(x)
        lengths, near = far_to_near((z - self._origin).norm(dim=1), count or WIDE_POINTS)
        typical = min(archive.dim + 1, len(near)) if count else len(near) // 2 + 1
        reach, gap = torch.stack([lengths[-typical], lengths[-1]]).cpu().tolist()
        self.unit = max(reach, 1e-12 if count or archive.noisy else _WIDE_UNIT)
        self._steps, lengths = (z[near] - self._origin) / self.unit, lengths / self.unit
        if count:
            noises = centre.new_tensor(_REMAINDERS) * lengths**6 + 1e-12
        else:
            noises = centre.new_tensor(_WIDE_NOISES) * (1e-2 + lengths**4)
        has_residuals = fits and archive.residuals is not None
        residuals = archive.residuals(rows[near.cpu().numpy()]) if has_residuals else None  # type: ignore[misc]
        self._fit(y[near], residuals, noises, exact=gap == 0 and not archive.noisy)

    def _fit(self, y: Tensor, residuals: Tensor | None, noises: Tensor, exact: bool) -> None:
        """Each output is also fitted on a signed log scale, and the better fit is used."""
        archive, count = self._archive, y.shape[1]
        zero = float(y[-1, 0]) if residuals is None else 0.0
        y[:, 0] -= zero
        typical = lower_median(y[:, 0].abs(), 0)
        bends = torch.cat([typical.where(typical > 1e-100, 1), y.new_ones(count - 1)]) / 2
        y = torch.cat([y, bent(y, bends), y[:, :0] if residuals is None else _turned(residuals)], 1)
        models, self._std = fit_taylors(self._steps, y, noises)
        spreads = (y[-archive.dim - 1 :] - y[-1]).abs().mean(0)
        spreads, at_centre = torch.stack([spreads, y[-1]]).cpu().numpy()
        misfits = models.errors / (spreads + 1e-100)
        is_bent = misfits[count : 2 * count] < CLEARLY_BETTER * misfits[:count] * (
            not archive.noisy
        )
        kept = np.arange(count) + count * is_bent
        if residuals is not None:
            kept, is_bent[0] = np.append(np.arange(2 * count, y.shape[1]), kept[1:]), False
        self.misfit = float(np.exp(np.log(misfits[kept] + 1e-3).mean()))
        self._bends, self._zero = np.where(is_bent, bends.cpu().numpy(), STRAIGHT), zero
        models = (models._replace(constant=at_centre) if exact else models).take(kept)
        self.problem = sqp.Subproblem(
            models, archive.equalities, archive.tolerances, residuals is not None
        )

    @property
    def merit(self) -> Merit:
        return Merit(self.solution.prices, self._bends, self._zero)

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
        # The nearest values may break a limit, or be known. Then those on the other side are tried.
        draw, best, least = np.random.default_rng(len(self._archive)), point, np.inf
        here = self.problem.merit(self.problem.outputs(self.step_to(self._centre)), solution.prices)
        for attempt in range(_ROUNDINGS):
            dither = start.new_tensor((draw.random(dim) - 1 / 2) * (attempt > 0)) / lattice.width
            found = self._rounded(point, dither, held, loose, radius, restoring)
            outputs, is_known = self.problem.outputs(self.step_to(found)), self._encoding.is_known
            merit = (
                np.inf
                if is_known(found[None])
                else float(self.problem.merit(outputs, solution.prices))
            )
            best, least = (found, merit) if merit < least or not attempt else (best, least)
            if least < here or len(loose) > _ROUNDINGS**2:  # among many, some luck evens out
                break
        return best

    def _rounded(
        self,
        point: Tensor,
        dither: Tensor,
        held: np.ndarray,
        loose: np.ndarray,
        radius: float,
        restoring: bool,
    ) -> Tensor:
        """The coarsest variables are rounded first, so that the finer ones can make up for them."""
        lattice = self._archive.lattice
        assert lattice is not None
        groups = np.array_split(loose[lattice.levels[loose].argsort()], min(_ROUNDINGS, len(loose)))
        for turn, group in enumerate(groups):
            held = held | (is_next := np.isin(np.arange(len(point)), group))
            point = lattice.snap(point + dither).where(point.new_tensor(is_next) > 0, point)
            if held.all():
                return self._climbed(point, loose)
            point, _ = self._solve_holding(held, point, radius / (2 + turn), restoring)
        return point

    def probes(self, count: int, length: float, rng: Random) -> Tensor:
        """Points where the models know least. A discrete variable moves if it moves most."""
        dim, lattice = self._archive.dim, self._archive.lattice
        normal = rng.normal(count, dim) * (1 if lattice is None else ~lattice.choice) + 1e-100
        moves = least_covered(self._steps[:, :dim] * (self.unit / (COVERED * length)), normal)
        z = self._origin[:dim] + length * moves
        points = self._encoding.points(1 - (1 - z.abs()).abs(), self._centre)  # reflected
        if lattice is None:
            return points
        leaves = (moves.abs() >= _LEAVING * moves.abs().amax(1, keepdim=True)) & lattice.integer
        return lattice.jump(self._centre, (points - self._centre) * leaves).where(leaves, points)

    def forecast(self, point: Tensor) -> list[float]:
        """The predicted reduction, the step's length, and the distance to the (d + 1)th point."""
        step = self.step_to(point)
        outputs = self.problem.outputs(np.stack([0 * step, step]))
        before, after = self.problem.merit(outputs, self.solution.prices)
        return [float(before - after), float(np.linalg.norm(step)) * self.unit, self.unit]

    def std(self, steps: np.ndarray) -> np.ndarray:
        """(p, 1 + m): of each output at each step."""
        count, deviations = len(self._bends), self._std(self._centre.new_tensor(steps))
        return deviations.cpu().numpy()[:, np.arange(count) + count * (self._bends < STRAIGHT)]

    def step_to(self, points: Tensor) -> np.ndarray:
        return ((self._encoding.features(points) - self._origin) / self.unit).cpu().numpy()

    def _solve_holding(
        self, held: np.ndarray, start: Tensor, radius: float, restoring: bool
    ) -> tuple[Tensor, sqp.Solution]:
        def point(steps: np.ndarray) -> Tensor:
            return self._encoding.points(self._origin + self.unit * start.new_tensor(steps), start)

        here, corner = self.step_to(torch.stack([start, 0 * start]))
        moving, rules = np.pad(~held, (0, len(here) - len(held))), self._archive.rules
        low, high = np.where(moving, [corner, corner + 1 / self.unit], here)
        problem = self.problem._replace(rules=rules and rules.around(point))
        solution = problem.solve(here, low, high, radius / self.unit, self._margin, restoring)
        return point(solution.step), solution

    def _climbed(self, point: Tensor, loose: np.ndarray) -> Tensor:
        """Rounding breaks constraints. So go on to the new point nearby that looks best."""
        archive, shape = self._archive, (_NEIGHBOURS - 1, _ROUNDINGS)
        draw, cautious = np.random.default_rng(len(archive)), _CAUTION * self.solution.prices
        for _ in range(2 * _ROUNDINGS):
            moves = np.zeros((_NEIGHBOURS, archive.dim))  # the first stays
            np.put_along_axis(moves[1:], draw.choice(loose, shape), draw.integers(-1, 2, shape), 1)
            near = self._encoding.moved(point, point.new_tensor(1e-12 * moves))
            merits = self.problem.merit(self.problem.outputs(self.step_to(near)), cautious)
            is_known = self._encoding.is_known(near).cpu().numpy()
            if (best := int(np.where(is_known, np.inf, merits).argmin())) == 0:
                break
            point = near[best]
        return point


def _turned(residuals: Tensor) -> Tensor:
    """(n, m) -> (n, at most n), so that every sum of squares stays the same."""
    if residuals.shape[1] <= len(residuals):
        return residuals
    return torch.linalg.qr(residuals.flip(0).mT, mode="r").R.mT.flip(0)
