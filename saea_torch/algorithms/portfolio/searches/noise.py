"""Triad on a noisy function: it measures the noise by repeats, and trusts only regressions."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from saea_torch._random import Random
from saea_torch.algorithms.features import Features
from saea_torch.algorithms.portfolio.outputs import Outputs
from saea_torch.algorithms.portfolio.searches import smoothing, wide
from saea_torch.algorithms.portfolio.searches.smoothing import Smoothing
from saea_torch.algorithms.portfolio.task import best_row, block_size, is_plain
from saea_torch.protocol.algorithm import REPEAT, Step
from saea_torch.protocol.archive import Archive

_FIRST_REPEATS = 3
_REPEAT_EVERY = 30  # evaluations
_MEMORY = 4  # pairs; the noise may shrink with the value
_PROPORTIONAL = 0.7  # a share of the value must explain the pairs with errors this much smaller
_STRIDE = 0.6  # the share of the way to the minimum that the mean moves
_MARGIN = 0.7  # of a constraint's noise, so that the final draws find the answer feasible
_CLEAR = 0.3  # an error below this share of the outputs' spread allows a narrower sample
_SHRINK, _GROW = 0.9, 1.05
_SIGMAS = 1e-6, 0.25
_FAINT = 15  # times the noise, by which the latest values must differ for it to be ignored


class Noise(NamedTuple):
    pairs: np.ndarray = np.zeros((0, 2), int)  # rows with the same point
    faint: bool = True  # whether it has so far been too small to mislead the other searches

    def level(self, archive: Archive) -> float:
        """The objective's standard deviation now. It is constant, or in proportion to the value."""
        rows, data = archive.outputs_by_row()
        pairs = self.pairs[archive.usable[self.pairs].all(1)]
        if len(pairs) == 0:
            return 0.0
        y = data.y[:, 0].cpu().numpy()
        drawn, now = y[rows.searchsorted(pairs)], np.median(abs(y[-block_size(archive.dim) :]))
        errors, sizes = np.diff(drawn)[:, 0] / 2**0.5, abs(drawn).mean(1) + 1e-300
        constant, share = _root_mean_square(errors), _root_mean_square(errors / sizes)
        if share * np.exp(np.log(sizes).mean()) < _PROPORTIONAL * constant:  # by likelihood
            return float(share * now)
        return _root_mean_square(errors[-_MEMORY:])


def _root_mean_square(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def is_due(state: Noise, archive: Archive) -> bool:
    return len(state.pairs) == 0 or len(archive) >= state.pairs[-1, 1] + _REPEAT_EVERY


def measured(state: Noise, archive: Archive) -> Step[Noise]:
    """The latest points are repeated. The best ones would be lucky, and overstate the noise."""
    rows = np.flatnonzero(archive.usable)[-(1 if len(state.pairs) else _FIRST_REPEATS) :]
    again = (yield REPEAT, archive.x[archive.indices(rows)]).cpu().numpy()
    return state._replace(pairs=np.vstack([state.pairs, np.column_stack([rows, again])]))


def is_faint(state: Noise, archive: Archive) -> bool:
    values = archive.ranks[_latest(archive), 0]
    return is_plain(archive) and np.median(values) - values.min() > _FAINT * state.level(archive)


def around_the_latest(gaussian: Smoothing, archive: Archive) -> Smoothing:
    """A Gaussian that goes on from where the trust region was."""
    centre = archive.x[best_row(archive)]
    steps = archive.x[archive.indices(_latest(archive))] - centre
    sigma = float(steps.norm(dim=1).median()) / archive.dim**0.5
    return gaussian._replace(
        mean=centre, covariance=gaussian.covariance * (sigma / gaussian.sigma) ** 2, samples=0
    )


def _latest(archive: Archive) -> np.ndarray:
    return np.flatnonzero(archive.usable)[-(archive.dim + 10) :]


def step(state: Noise, gaussian: Smoothing, archive: Archive, rng: Random) -> Step[Smoothing]:
    if is_plain(archive):
        level = state.level(archive)
        return (yield from smoothing.step(gaussian, np.zeros(0, int), level, archive, rng))
    return (yield from _sample_outputs(gaussian.mean, gaussian.sigma, archive, rng))


def _sample_outputs(mean: Tensor, sigma: float, archive: Archive, rng: Random) -> Step[Smoothing]:
    """Smoothing with a round Gaussian, whose mean moves toward the constrained minimum."""
    dim, lattice, count = archive.dim, archive.lattice, max(block_size(archive.dim), archive.wanted)
    if archive.finished >= dim + 4:
        models = _models(mean, archive)
        if lattice is not None and archive.has_choices and rng.numpy.random() < 0.5:
            mean = wide.other_labels(models, mean, 0.0, lattice, rng)
        mean = mean.lerp(models.solve(mean, sigma * dim**0.5), _STRIDE)
        factor = np.interp(np.exp(models.misfit), [_CLEAR, 2 * _CLEAR], [_SHRINK, _GROW])
        sigma = float(np.clip(sigma * factor ** (count / max(dim, 4)), *_SIGMAS))
    points = mean + sigma * rng.normal(count, dim)
    if lattice is not None:  # every discrete variable keeps moving now and then
        moves = rng.uniform(count, dim) < 1.5 / dim
        points = lattice.jump(mean, points - mean).where(moves, points)
        points = rng.uniform(count, dim).where(moves, mean).where(lattice.choice, points)
    yield smoothing.SOURCE, points.clamp(0, 1)
    return Smoothing.around(mean, sigma)


def favourite(gaussian: Smoothing, archive: Archive) -> Tensor:
    if is_plain(archive):
        return gaussian.mean
    return _models(gaussian.mean, archive).solve(gaussian.mean, gaussian.sigma * archive.dim**0.5)


def _models(mean: Tensor, archive: Archive) -> Outputs:
    return Outputs(mean, Features(archive), wide.POINTS, _MARGIN, wide=True)
