"""Triad's Bayesian search under constraints: a process for each output, and steps by SQP.

Each output learns its own few variables, so a design can be feasible before there are d points.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from saea_torch._random import Random
from saea_torch.algorithms.features import Features
from saea_torch.algorithms.portfolio import views
from saea_torch.algorithms.portfolio.task import evaluations_per_fit, wanted
from saea_torch.protocol.algorithm import Step
from saea_torch.protocol.archive import Archive
from saea_torch.search import sqp
from saea_torch.surrogates.process import Prior, Tuning, tuned
from saea_torch.surrogates.taylor import Taylors, far_to_near

_SOURCE = "processes of the outputs"
_POINTS = 100  # beside one for each variable: more predict better, but cost n³ for each output
_MODELS, _FAR = 72, 2  # at most; a constraint this many deviations from failing needs none
_BEND = 10  # outputs are seen as asinh(y / bend), in medians of |y|
_SPARSE = 2.0  # the spread of the lengths' logarithms
_FIRST_RADIUS, _RADII = 0.15, (1e-5, 0.3)  # per variable
_GOOD, _POOR = 0.5, 0.1  # shares of the promised gain, beyond which the radius grows or shrinks
_GROW, _SHRINK = 0.25, -0.1  # of its logarithm
_CAREFUL = 0.3  # the share of steps that aim to be feasible, and their share of the radius
_MARGINS = 0.3, 2.0  # from each constraint, in model errors: of a usual step, and a careful one
_PROBES, _PROBE_LENGTH = 0.7, 0.4  # the chance of one after a failure, and its share of the radius
_STAYS = 0.7  # the chance that a new fit keeps its centre, and does not go to the best point


class Constrained(NamedTuple):
    tuning: Tuning  # of every output
    radius: float = _FIRST_RADIUS
    centre: int = -1


class _Trial(NamedTuple):
    point: Tensor
    expected: np.ndarray | None  # its outputs; None for a probe


class _Models:
    """Of the objective and the constraints that are nearest to failing, around a row."""

    def __init__(self, tuning: Tuning, centre: int, archive: Archive) -> None:
        self._archive, dim = archive, archive.dim
        features = Features(archive, archive.has_wide_ranges)
        rows, (x, y) = archive.outputs_by_row()
        origin, z = features.of(archive.x[centre]), features.of(x)
        _, near = far_to_near((z - origin).norm(dim=1), _POINTS + dim)
        x, y, mask = (z[near] - origin)[None], y[near], x.new_ones(1, len(near))
        self.frame = views.Frame(features, origin, views.extent(x, mask)[0])

        kept = _nearest_to_failing(y[:, 1:], archive)
        self._columns = columns = archive.indices(np.append(0, 1 + kept))
        self._zero = torch.cat([y[-1, :1], y.new_zeros(len(kept))])
        self._bend = _BEND * (y[:, columns] - self._zero).abs().quantile(0.5, 0) + 1e-100
        self._mean = self._warped(y).mean(0)
        self.equalities = archive.equalities[kept]
        self.tolerances = archive.tolerances[kept] / self._bend[1:].cpu().numpy()

        own, self._processes = tuned(
            Tuning(*(part[columns] for part in tuning)),
            Prior.usual(x.shape[2], x.new_full((len(columns),), _SPARSE)),
            x / self.frame.width,
            self._targets(y),
            mask.expand(len(columns), -1),
            views.tuning_steps(len(near) + _POINTS // 3),
        )
        self.tuning = Tuning(
            *(a.index_copy(0, columns, b) for a, b in zip(tuning, own, strict=True))
        )
        misses = self._processes.left_out()[0][:, -(dim // 4 + 3) :, 0]
        self.errors = misses.abs().quantile(0.5, 1).cpu().numpy()
        self.known, self._added = set(rows.tolist()), list[int]()
        self._means = self._processes.means

    def measured(self, rows: list[int]) -> np.ndarray:
        return self._warped(self._outputs(rows)).cpu().numpy()

    def updated(self) -> list[int]:
        """Take in the results that are new, and give their rows."""
        news = sorted(set(self._archive.outputs_by_row()[0].tolist()) - self.known)
        if news:
            self.known.update(news)
            self._added += news
            x = self.frame.of(self._archive.x[self._archive.indices(self._added)])
            y = self._targets(self._outputs(self._added))
            self._means = self._processes.extended_means(x[None], y)
        return news

    def around(self, row: int) -> Taylors:
        here = self.frame.of(self._archive.x[row])
        gradient, curvature = (t.cpu().numpy() for t in self._means.expansion(here))
        no_pairs = np.zeros((0, len(here))), np.zeros((len(gradient), 0))
        return Taylors(self.measured([row])[0], gradient, curvature / 2, *no_pairs, self.errors)

    def _outputs(self, which: list[int]) -> Tensor:
        rows, data = self._archive.outputs_by_row()
        return data.y[self._archive.indices(rows.searchsorted(which))]

    def _warped(self, y: Tensor) -> Tensor:
        return ((y[:, self._columns] - self._zero) / self._bend).asinh()

    def _targets(self, y: Tensor) -> Tensor:
        return (self._warped(y) - self._mean).mT.unsqueeze(2)


def step(state: Constrained, archive: Archive, rng: Random) -> Step[Constrained]:
    """One fit serves several steps. Points are compared by their value plus priced violations."""
    known = archive.outputs_by_row()[0]
    stays = state.centre in known and rng.numpy.random() < _STAYS
    centre = state.centre if stays else int(known[archive.ranks[known, 0].argmin()])
    models, count = _Models(state.tuning, centre, archive), evaluations_per_fit(archive)
    radius, end, failed = state.radius, len(archive) + count, False
    prices = np.zeros(len(models.equalities))
    for _ in range(count):
        trials, asked = _trials(models, centre, radius, failed, archive, rng)
        rows = (yield _SOURCE, torch.stack([trial.point for trial in trials])).cpu().tolist()
        prices, news = np.maximum(asked, 0.8 * prices), models.updated()
        if centre not in archive.outputs_by_row()[0]:  # it was withdrawn
            break
        measured = models.measured(compared := [centre, *news])
        merits = sqp.merit(measured, prices, models.equalities, models.tolerances)
        merits[1:][~archive.usable[news]] = np.inf
        for row, (_, expected) in zip(rows, trials, strict=True):
            if expected is None or row in archive.pending:
                continue
            ratio = -np.inf  # it failed, or was there before
            if row in news:
                place = 1 + news.index(row)
                models.errors += 0.3 * (np.abs(measured[place] - expected) - models.errors)
                promise = sqp.merit(expected, prices, models.equalities, models.tolerances)
                ratio = (merits[0] - merits[place]) / max(merits[0] - promise, 1e-100)
            failed = ratio < _POOR
            change = _GROW if ratio > _GOOD else _SHRINK * failed
            radius = float(np.clip(radius * np.exp(change * min(1, 30 / archive.dim)), *_RADII))
        centre = compared[merits.argmin()]
        if len(archive) >= end:
            break
    return Constrained(models.tuning, radius, centre)


def _nearest_to_failing(g: Tensor, archive: Archive) -> np.ndarray:
    """Columns of g (n, m), whose last rows are nearest to the centre."""
    worst = g[-(archive.dim // 2 + 5) :].amax(0) / (g.std(0, correction=0) + 1e-100)
    closeness = np.where(archive.equalities, np.inf, worst.cpu().numpy())
    kept = np.sort((-closeness).argsort()[: _MODELS - 1])
    return kept[closeness[kept] >= min(-_FAR, closeness.max())]


def _trials(
    models: _Models, row: int, radius: float, failed: bool, archive: Archive, rng: Random
) -> tuple[list[_Trial], np.ndarray]:
    """Steps of various lengths, and the prices that they need. Discrete variables stay."""
    taylors, frame, centre, draw = models.around(row), models.frame, archive.x[row], rng.numpy
    problem = sqp.Subproblem(taylors, models.equalities, models.tolerances)
    here, width = frame.of(centre), float(frame.width)
    corner = frame.features.of(centre).cpu().numpy()
    moving = np.arange(len(corner)) < archive.dim
    if (lattice := archive.lattice) is not None:
        moving[: archive.dim] = ~lattice.discrete & lattice.exists(centre).cpu().numpy()
    is_costly = len(taylors.constant) * archive.dim > 1000  # so one expansion serves two points
    trials, prices = [], np.zeros(len(models.equalities))
    for turn in range(max(wanted(archive), 1 + is_costly)):
        length, careful = radius * np.exp(0.3 * draw.normal()) / width, draw.random() < _CAREFUL
        low, high = (moving * np.minimum(room / width, 2 * length) for room in (corner, 1 - corner))
        reach = length * archive.dim**0.5 * (_CAREFUL if careful else 1)
        solution = problem.solve(0 * low, -low, high, reach, _MARGINS[careful])
        move, prices = solution.step, np.maximum(prices, solution.weights)
        expected: np.ndarray | None = taylors.values(move)
        if not careful and (failed or turn > 0) and draw.random() < _PROBES:
            move = _CAREFUL * move + _PROBE_LENGTH * length * moving * draw.normal(size=len(low))
            expected = None
        trials.append(_Trial(frame.points(here + rng.tensor(move), centre), expected))
    return trials, prices
