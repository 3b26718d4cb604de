"""Triad's Bayesian search: the greatest expected improvement in a box around the best point."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from saea_torch._random import Random
from saea_torch.algorithms.portfolio import views
from saea_torch.algorithms.portfolio.task import best_row, evaluations_per_fit, wanted
from saea_torch.algorithms.portfolio.views import Model
from saea_torch.protocol.algorithm import Step
from saea_torch.protocol.archive import Archive
from saea_torch.search.acquisition import Acquisition, climb
from saea_torch.surrogates.process import Tuning

# Each pair is for a move in all the variables, and then for a move in a few.
_SOURCES = "process", "process, few variables"
_STARTS = 2, 4  # of the climb, for each point
_FIRST_RADII, _LEAST_RADII, _WIDEST = (0.15, 0.3), (1e-5, 0.02), 0.5

_FEW = 3, 20  # the least and the most variables of a move in a few
_PACE, _SUCCESS = 0.3, 0.25  # a success adds the first to log radius; a failure takes off both
_SPREAD = 0.4  # of the logarithms of one batch's radii
_ITERATIONS = 6  # a longer climb would only chase the model's errors
_BELIEVED = 64  # pending points, at most


class Improvement(NamedTuple):
    tuning: Tuning  # of each view
    radii: np.ndarray = np.array(_FIRST_RADII)
    trials: np.ndarray = np.zeros((0, 3), int)  # not yet reviewed: the kind, the centre, the row


def step(state: Improvement, few: bool, archive: Archive, rng: Random) -> Step[Improvement]:
    """One fit serves several evaluations, each of which extends it."""
    tuning, model = views.likeliest_view(state.tuning, archive.x[best_row(archive)], archive)
    state, known = state._replace(tuning=tuning), set(range(len(archive))) - archive.pending
    count = evaluations_per_fit(archive)
    end = len(archive) + count
    for _ in range(count):
        state, centre = _reviewed(state, archive), best_row(archive)
        news = sorted(set(range(len(archive))) - known - archive.pending)
        model, known = _extended(model, news, archive) if news else model, known.union(news)
        points = _proposals(model, centre, state.radii[int(few)], few, archive, rng)
        rows = (yield _SOURCES[few], points).cpu().numpy()
        trials = np.column_stack(np.broadcast_arrays(few, centre, rows))
        state = state._replace(trials=np.vstack([state.trials, trials]))
        if len(archive) >= end:
            break
    return state


def _extended(model: Model, news: list[int], archive: Archive) -> Model:
    rows, processes = archive.indices(news), model.processes
    x, y = model.frame.of(archive.x[rows])[None], model.warp.of(archive.y[rows]).view(1, -1, 1)
    if not archive.usable[news].all():  # a failure is a little worse than expected
        mean, variance = processes.predict(x)
        is_usable = x.new_tensor(archive.usable[news]).view_as(y) > 0
        y = y.where(is_usable, mean + 3 * variance.sqrt())
    return model._replace(processes=processes.extended(x, y))


def _proposals(
    model: Model, row: int, radius: float, few: bool, archive: Archive, rng: Random
) -> Tensor:
    """An eighth of its points come now. The others come after, and so keep away from them."""
    (processes, frame, warp), count, starts = model, 1 + wanted(archive) // 8, _STARTS[few]
    if archive.pending:  # it believes its own predictions there, and so looks elsewhere
        pending = archive.indices(sorted(archive.pending)[-_BELIEVED:])
        processes = processes.extended(frame.of(archive.x[pending])[None])
    like, reach = _boxes(archive.x[row], (count, starts), radius, few, archive, rng)
    z = frame.features.of(like)
    reach = torch.nn.functional.pad(reach, (0, z.shape[1] - archive.dim))
    low, high, start = (
        ((z + move).clamp(0, 1) - frame.origin) / frame.width
        for move in (-reach, reach, reach * rng.normal(*reach.shape).clamp(-1, 1))
    )
    acquisition = Acquisition(processes, warp.of(archive.y[row]).view(1, 1))
    found, scores = climb(acquisition, start[None], low, high, _ITERATIONS)
    winners = scores.view(count, starts).argmax(1) + archive.indices(starts * np.arange(count))
    return frame.points(found[0], like)[winners]


def _boxes(
    centre: Tensor, groups: tuple[int, int], radius: float, few: bool, archive: Archive, rng: Random
) -> tuple[Tensor, Tensor]:
    """The middles and the half widths (count × starts, d). One point's starts share a radius."""
    (count, starts), dim, lattice, draw = groups, archive.dim, archive.lattice, rng.numpy
    shape = count * starts, dim
    widths = radius * np.exp(_SPREAD * draw.normal(size=(count, 1))).repeat(starts, 0)
    widths = widths * np.ones(dim)
    if few:
        sizes = np.exp(draw.uniform(np.log(_FEW[0]), np.log(_FEW[1]), (count, 1))).repeat(starts, 0)
        widths *= draw.random(shape).argsort(1) < np.minimum(sizes, dim / 2)
    middles, reach = centre.expand(shape), rng.tensor(widths)
    if lattice is None:
        return middles, reach
    is_flipped = lattice.choice & (reach > 0) & (rng.uniform(*shape) < 0.5 * few)
    middles = lattice.snap(rng.uniform(*shape)).where(is_flipped, middles)
    reach = reach.maximum((reach > 0) * lattice.integer / lattice.width)  # at least one step
    return middles, reach * ~lattice.choice * lattice.exists(middles)


def _reviewed(state: Improvement, archive: Archive) -> Improvement:
    """A radius is steady when one move in five beats its centre."""
    done, values = ~np.isin(state.trials[:, 2], list(archive.pending)), archive.ranks[:, 0]
    kinds, centres, rows = state.trials[done].T
    pace = _PACE * min(1, 20 / archive.dim)
    changes = pace * np.where(values[rows] < values[centres], 1, -_SUCCESS)
    radii = state.radii * np.exp(np.bincount(kinds, changes, 2))
    return state._replace(radii=radii.clip(_LEAST_RADII, _WIDEST), trials=state.trials[~done])
