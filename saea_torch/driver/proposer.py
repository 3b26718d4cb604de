"""Running an algorithm: its generations in, new and distinct rows of the ledger out."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from saea_torch._device import plain_torch
from saea_torch._random import Random
from saea_torch.operators.design import latin_hypercube, perturbation
from saea_torch.protocol.algorithm import Algorithm, Step
from saea_torch.protocol.archive import Archive
from saea_torch.results.ledger import Ledger
from saea_torch.runtime.records import GIVEN, Snapshot
from saea_torch.statement.region import Region

_ATTEMPTS = 200  # at finding a new point, before the space counts as exhausted
_SMALL_SPACE = 20_000  # points, which can be listed
_NEAR_PENDING = 0.1  # of the distance to the nearest finished point
_SAME_MINIMUM = 1e-4  # of the same distance


class Proposer:
    """Each generation has its own seed, so one that was cut off can be played again.

    While it is, the ledger's later rows stay hidden, and come into view as they are proposed anew.
    """

    def __init__(
        self,
        algorithm: Algorithm,
        ledger: Ledger,
        archive: Archive,
        region: Region | None,
        seed: int,
        snapshot: Snapshot,
    ) -> None:
        self.snapshot = snapshot
        self._algorithm, self._ledger, self._archive, self._seed = algorithm, ledger, archive, seed
        self._region = region
        self._steps: Step[None] | None = None
        self._answer: list[int] = []
        self._unseen: set[int] = set()
        self._slack: list[np.ndarray] = []
        self._visible = 0
        self._replaying = False

    def propose(self, wanted: int) -> list[int]:
        """The next new rows. There are none only when the space is exhausted."""
        self._archive.wanted = wanted
        before = len(self._ledger)
        try:
            with plain_torch(self._archive.device):
                while len(self._ledger) == before:
                    source, points = self._resume_generation()
                    self._answer = self._enter(source, points.cpu().numpy())
        except StopIteration:
            self._steps = None
        except BaseException:
            self._steps = None  # the generator is dead; the next call starts from the snapshot
            raise
        return list(range(before, len(self._ledger)))

    def _resume_generation(self) -> tuple[str, Tensor]:
        if self._steps is None:
            self._steps = self._generations()
            return next(self._steps)
        self._unseen.update(row for row in self._answer if row in self._ledger.unfinished)
        self._refresh()
        return self._steps.send(self._rows(self._answer))

    def _generations(self) -> Step[None]:
        generation, self._visible, unseen, saved = self.snapshot
        self._unseen, self._replaying = set(unseen), True
        self._archive.x = self._archive.x[:0]
        state = None
        if saved is not None:
            state = self._algorithm.state_type(**_converted(saved, self._archive.device))
        self._refresh()
        while True:
            rng, before = Random([self._seed, generation], self._archive.device), self._visible
            if state is None:
                state = yield from self._open(rng)
            else:
                state = yield from self._algorithm.step(self._adopt(state), self._archive, rng)
                if self._visible == before and not (yield from self._any_new_point(rng)):
                    return
            if state is None and self._visible == before:
                return
            generation += 1
            fields = None if state is None else state._asdict()
            self.snapshot = Snapshot(generation, self._visible, (*sorted(self._unseen),), fields)

    def _open(self, rng: Random) -> Step[Any]:
        """Fill the initial design, and start the algorithm once enough of it is evaluated."""
        archive, y = self._archive, self._ledger.y[: self._visible, 0]
        given = sum(entry.source == GIVEN for entry in self._ledger.entries[: self._visible])
        size = self._algorithm.design_size(archive.dim, archive.budget)
        missing = min(size, archive.budget + given) - len(archive)
        if len(archive) >= size and 2 * archive.finished >= size and np.isfinite(y).sum() >= 2:
            self._unseen = set(self._pending())
            return self._algorithm.start(archive, rng)
        before, count = self._visible, missing if missing > 0 else archive.wanted
        yield "design", latin_hypercube(count, archive.dim, rng)
        if self._visible == before:
            yield from self._any_new_point(rng)
        return None

    def _adopt(self, state: Any) -> Any:
        late = sorted(row for row in self._unseen if row not in self._ledger.unfinished)
        self._unseen.difference_update(late)
        late = [row for row in late if not np.isnan(self._ledger.y[row, 0])]
        return self._algorithm.adopt(state, self._rows(late), self._archive) if late else state

    def _any_new_point(self, rng: Random) -> Step[bool]:
        """Spend an evaluation for an algorithm that found nothing new, so that the run ends."""
        before = self._visible
        for point in self._candidates(rng):
            yield "fallback", point
            if self._visible > before:
                self._unseen.update(self._answer)
                return True
        return False

    def _candidates(self, rng: Random) -> Iterator[Tensor]:
        """Near the best point, then anywhere, and in a small space whatever is left."""
        archive, ledger = self._archive, self._ledger
        best = archive.training(1).x
        for _ in range(10 if len(best) and archive.dim else 0):
            moved = perturbation(best, rng)
            yield moved if archive.lattice is None else archive.lattice.jump(best, moved - best)
        everything = rng.numpy.permutation(ledger.space.every_point(_SMALL_SPACE))
        for _ in range(0 if len(everything) else _ATTEMPTS):
            yield rng.uniform(1, archive.dim)
        for x in everything:
            row = ledger.find(x)
            if (row is None or row >= self._visible) and (
                not self._region or self._region.holds(x)
            ):
                yield rng.tensor(ledger.space.to_unit(x[None]))

    def _enter(self, source: str, unit: np.ndarray) -> list[int]:
        """The row of each point. A point that is already there costs nothing."""
        if unit.ndim != 2 or unit.shape[1] != self._archive.dim or np.isnan(unit).any():
            raise ValueError(
                f"A method must propose numbers of shape (n, {self._archive.dim}), but the "
                f"{source!r} step gave shape {unit.shape} with {np.isnan(unit).sum()} NaNs."
            )
        ledger, rows = self._ledger, []
        points = ledger.space.from_unit(self._merged(unit))
        if self._region is not None:
            points = np.array([self._region.nearest(x) for x in points]).reshape(points.shape)
        free = source in ("design", "fallback")
        twins = {} if free else self._pending_twins(ledger.space.to_unit(points))
        for i, x in enumerate(points):
            row = ledger.find(x)
            row = twins.get(i) if row is None else row
            if row is None or row > self._visible:
                self._reveal_all()
            row = ledger.add(x, source) if row is None else row
            self._visible = max(self._visible, row + 1)
            rows.append(row)
        return rows

    def _merged(self, unit: np.ndarray) -> np.ndarray:
        """Searches that ended on the same minimum, give or take their precision, share a point."""
        if len(unit) < 2 or self._visible == 0:
            return unit
        gaps = cdist(unit, unit)
        close = np.flatnonzero(np.tril(gaps < _SAME_MINIMUM, -1).any(1))
        novelty = cdist(unit[close], self._ledger.unit[: self._visible]).min(1, keepdims=True)
        unit = unit.copy()
        unit[close] = unit[(gaps[close] <= _SAME_MINIMUM * novelty).argmax(1)]
        return unit

    def _pending_twins(self, unit: np.ndarray) -> dict[int, int]:
        """The points so near a pending one that they would teach nothing more, and its row."""
        pending = self._pending()
        if not pending or len(unit) == 0:
            return {}
        distances = cdist(unit, self._ledger.unit[: self._visible])
        to_pending = distances[:, pending]
        distances[:, pending] = np.inf
        twins = np.flatnonzero(to_pending.min(1) < _NEAR_PENDING * distances.min(1))
        return {int(i): pending[to_pending[i].argmin()] for i in twins}

    def _refresh(self) -> None:
        self._replaying &= self._visible < len(self._ledger)
        if not self._replaying:
            self._reveal_all()
        ledger, seen = self._ledger, slice(self._visible)
        y = ledger.y[seen] * ledger.goal.signs
        if self._region is not None:  # a method may model the cheap constraints too
            self._slack += [self._region.excess(e.x) for e in ledger.entries[len(self._slack) :]]
            y = np.hstack([y, np.reshape(self._slack[seen], (len(y), self._region.inequalities))])
        self._archive.refresh(ledger.unit[seen], y, self._pending())

    def _reveal_all(self) -> None:
        self._unseen.update(range(self._visible, len(self._ledger)))
        self._visible = len(self._ledger)

    def _pending(self) -> list[int]:
        return [row for row in self._ledger.unfinished if row < self._visible]

    def _rows(self, rows: list[int]) -> Tensor:
        return torch.tensor(rows, device=self._archive.device, dtype=torch.int64)


def _converted(fields: dict[str, Any], device: torch.device) -> dict[str, Any]:
    return {
        name: torch.as_tensor(value, device=device) if isinstance(value, np.ndarray) else value
        for name, value in fields.items()
    }
