"""The points that no method proposes: its initial design, and any when it finds nothing new."""

from collections.abc import Iterator

import torch
from torch import Tensor

from saea_torch._random import Random
from saea_torch.algorithms.protocol.algorithm import REPEAT, Algorithm, Step
from saea_torch.algorithms.protocol.archive import Archive
from saea_torch.algorithms.protocol.runs import Batched, Runs, Steps
from saea_torch.operators.design import latin_hypercube, latin_hypercubes, perturbation

_NEAR_THE_BEST, _ANYWHERE = 10, 200  # attempts, before the space counts as exhausted
_SMALL_SPACE = 20_000  # points, which can be listed
_NUDGES = -3, -0.5  # log₁₀ of the step for a run of a batch


def can_start(algorithm: Algorithm, archive: Archive) -> bool:
    """Whether enough of its initial design is evaluated."""
    size = algorithm.design_size(archive.dim, archive.budget)
    is_ready = len(archive) >= size and 2 * archive.finished >= size and archive.usable.sum() >= 2
    return bool(algorithm.starts_at_once or is_ready)


def more_design(algorithm: Algorithm, archive: Archive, rng: Random) -> Tensor:
    """The rest of its initial design or, once that is handed out, work for the idle workers."""
    size = algorithm.design_size(archive.dim, archive.budget)
    missing = min(size, archive.budget + archive.free_rows) - len(archive)
    return latin_hypercube(missing if missing > 0 else archive.wanted, archive.dim, rng)


def any_new_point(archive: Archive, rng: Random) -> Step[bool]:
    """Spend an evaluation, so that the run ends. Says whether the space had a point left."""
    before = len(archive)
    for source, point in _candidates(archive, rng):
        yield source, point
        if len(archive) > before:
            return True
    return False


def _candidates(archive: Archive, rng: Random) -> Iterator[tuple[str, Tensor]]:
    """Near the best point, then anywhere, and in a small space whatever is left."""
    space, region = archive.formulation.space, archive.formulation.region
    best, lattice = archive.training(1).x.clamp(0, 1), archive.lattice
    for _ in range(_NEAR_THE_BEST if len(best) and archive.dim else 0):
        moved = perturbation(best, rng)
        yield "fallback", moved if lattice is None else lattice.jump(best, moved - best)
    everything = rng.numpy.permutation(space.every_point(_SMALL_SPACE))
    for _ in range(0 if len(everything) else _ANYWHERE):
        yield "fallback", rng.uniform(1, archive.dim)
    for x in everything:
        row = archive.ledger.find(x)
        if (row is None or row >= len(archive)) and (not region or region.contains(x)):
            yield "fallback", rng.tensor(space.to_unit(x[None]))
    if archive.noisy and len(best):
        yield REPEAT, archive.x[archive.best(4)[rng.integers(min(4, len(archive)), 1)]]


def steps_of_a_batch(algorithm: Batched, runs: Runs, rng: Random) -> Steps[None]:
    """The design, and then generations without end. A run with no new point nudges its best."""
    size = min(algorithm.design_size(runs.dim, runs.budget), runs.budget)
    if runs.counts.min() < size:
        missing = rng.tensor(size - runs.counts, torch.int64)
        yield "design", latin_hypercubes(len(runs), size, runs.dim, rng), missing
    state = algorithm.first_state(runs, rng)
    while True:
        before = runs.counts
        state = yield from algorithm.generation(state, runs, rng)
        is_stuck = (runs.counts == before) & (before < runs.budget)
        if is_stuck.any():
            best = runs.points(runs.best())
            lengths = 10 ** rng.tensor(rng.numpy.uniform(*_NUDGES, (len(best), 1, 1)))
            nudged = best + lengths * rng.normal(*best.shape)
            reflected = 1 - (1 - nudged.abs()).abs()
            yield "fallback", reflected, rng.tensor(is_stuck, torch.int64)
