"""Running an algorithm: its generations in, new and distinct rows of the ledger out."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from saea_torch._device import plain_torch
from saea_torch._random import Random
from saea_torch.driver import novelty, turns
from saea_torch.driver.matching import decimals_in_use, rounded
from saea_torch.driver.relation import Guide
from saea_torch.operators.design import latin_hypercube, perturbation
from saea_torch.protocol import states
from saea_torch.protocol.algorithm import REPEAT, Algorithm, Step
from saea_torch.protocol.archive import Archive
from saea_torch.results.estimate import is_exact
from saea_torch.results.ledger import Ledger
from saea_torch.results.smoothed import Smoothed
from saea_torch.runtime.records import CHECK, FROM_COARSE, GIVEN, Entry, Snapshot, View
from saea_torch.statement import repair
from saea_torch.statement.problem import Statement
from saea_torch.statement.region import Region

_ATTEMPTS = 200  # at finding a new point, before the space counts as exhausted
_SMALL_SPACE = 20_000  # points, which can be listed


class Proposer:
    """Each generation has its own seed, so one that was cut off can be played again.

    While it is, the method is shown what it saw then, and so proposes the rows that it did then.
    """

    def __init__(
        self,
        algorithm: Algorithm,
        ledger: Ledger,
        region: Region | None,
        budget: int,
        seed: int,
        device: torch.device,
        snapshot: Snapshot,
        values: Guide | None = None,
        has_coarse: bool = False,
        dial: repair.Dial | None = None,
    ) -> None:
        """The method sees `values` in place of the ledger's own."""
        is_smoothed = ledger.goal.noisy and ledger.goal.objectives > 1
        own = Smoothed(ledger) if is_smoothed else ledger
        self.snapshot, self._values = snapshot, own if values is None else values
        self._algorithm, self._ledger, self._region, self._seed = algorithm, ledger, region, seed
        self._archive = self._new_archive(budget, device)
        self._anchors = np.empty((0, len(ledger.space.names)))
        if region is not None and not ledger.allowed.any():
            self._anchors = repair.first_point(region)[None]
        self._steps: Step[None] | None = None
        self._state: Any = None
        self._answer: list[int] = []
        self._unseen: set[int] = set()
        self._slack: list[np.ndarray] = []
        self._replay: list[View] = []
        self._pending: list[int] = []
        self._visible = self._moves_seen = 0
        self._wanted, self._has_coarse, self._dial = 1, has_coarse, dial
        self._untried = False  # whether the state is restored, and has not yet made a step

    def propose(self, wanted: int) -> list[int]:
        """The next new rows. There are none only when the space is exhausted."""
        self._wanted, before = wanted, len(self._ledger)
        try:
            while len(self._ledger) == before:
                self._answer = self._enter(*self._next_points())
        except StopIteration:
            self._steps = None
        except BaseException:
            self._steps = None  # the generator is dead; the next call starts from the snapshot
            raise
        return list(range(before, len(self._ledger)))

    def favourite(self) -> np.ndarray | None:
        """The point that the method believes best in a noisy run, if it has an opinion."""
        try:
            self._steps, self._replay = None, []
            state = self._restored()
        except states.Mismatch:
            return None
        self._look()
        with plain_torch(self._archive.device):
            unit = None if state is None else self._algorithm.favourite(state, self._archive)
        return None if unit is None else self.allowed_near(unit[None].cpu().numpy())[0]

    def allowed_near(self, unit: np.ndarray) -> np.ndarray:
        """The points (n, D) that stand for these points of the cube."""
        region, points = self._region, self._ledger.space.from_unit(unit)
        if region is not None and not all(map(region.holds, points)):
            known = self._known_points()
            points = np.array([repair.repaired(region, x, known) for x in points])
        if self._dial is None:
            return points
        statement = Statement(self._ledger.space, self._ledger.goal, region)
        known = self._known_points() if region else points
        return np.array([repair.as_written(x, statement, self._dial, known) for x in points])

    def _known_points(self) -> np.ndarray:
        """Some (n, D) that meet the cheap constraints."""
        rows = np.flatnonzero(self._ledger.allowed[: self._visible or None])
        return self._ledger.x(rows) if len(rows) else self._anchors

    def _next_points(self) -> tuple[str, np.ndarray]:
        try:
            if self._steps is None:
                self._steps, answer = self._begin(), None
            else:
                self._look()
                self._unseen.update(set(self._answer) & set(self._pending))
                answer = self._rows(self._answer)
            with plain_torch(self._archive.device):
                source, points = self._steps.send(answer)  # type: ignore[arg-type]
        except (states.Mismatch, ValueError, TypeError, IndexError, RuntimeError) as error:
            if not self._untried:
                raise
            warnings.warn(
                f"The method's state does not fit this release ({error}). The run continues from "
                "all the stored evaluations.",
                stacklevel=5,
            )
            self._steps, self.snapshot = None, Snapshot(self.snapshot.generation + 1)
            return self._next_points()
        return source, points.cpu().numpy()

    def _begin(self) -> Step[None]:
        self._untried = self.snapshot.state is not None and self._state is None
        self._unseen, self._replay = set(self.snapshot.unseen), list(self.snapshot.views)
        self._visible = self._replay[0].rows if self._replay else len(self._ledger)
        self.snapshot = self.snapshot._replace(views=())
        self._look()
        return self._generations(self._restored())

    def _restored(self) -> Any:
        saved, kind = self.snapshot.state, self._algorithm.state_type
        return None if saved is None else states.restored(kind, saved, self._archive.device)

    def _generations(self, state: Any) -> Step[None]:
        while True:
            generation, before = self.snapshot.generation, self._visible
            rng = Random([self._seed, generation], self._archive.device)
            if state is None:
                state = yield from self._open(rng)
            else:
                state = yield from self._algorithm.step(self._adopt(state), self._archive, rng)
                if self._visible == before and not (yield from self._any_new_point(rng)):
                    return
            if state is None and self._visible == before:
                return
            self._state, self._untried = state, False
            fields = None if state is None else states.flattened(state)
            unseen = tuple(sorted(self._unseen))
            self.snapshot = Snapshot(generation + 1, unseen, fields, self.snapshot.views[-1:])

    def _open(self, rng: Random) -> Step[Any]:
        """Fill the initial design, and start the algorithm once enough of it is evaluated."""
        archive = self._archive
        given = sum(entry.source == GIVEN for entry in self._ledger.entries[: self._visible])
        size = self._algorithm.design_size(archive.dim, archive.budget)
        missing = min(size, archive.budget + given) - len(archive)
        if len(archive) >= size and 2 * archive.finished >= size and archive.usable.sum() >= 2:
            self._unseen = set(self._pending)
            return self._algorithm.start(archive, rng)
        before, count = self._visible, missing if missing > 0 else archive.wanted
        yield "design", latin_hypercube(count, archive.dim, rng)
        if self._visible == before:
            yield from self._any_new_point(rng)
        return None

    def _adopt(self, state: Any) -> Any:
        late = sorted(self._unseen - set(self._pending))
        self._unseen.difference_update(late)
        late = [row for row in late if self._archive.usable[row]]
        return self._algorithm.adopt(state, self._rows(late), self._archive) if late else state

    def _any_new_point(self, rng: Random) -> Step[bool]:
        """Spend an evaluation for an algorithm that found nothing new, so that the run ends."""
        before = self._visible
        for source, point in self._candidates(rng):
            yield source, point
            if self._visible > before:
                self._unseen.update(self._answer)
                return True
        return False

    def _candidates(self, rng: Random) -> Iterator[tuple[str, Tensor]]:
        """Near the best point, then anywhere, and in a small space whatever is left."""
        archive, ledger = self._archive, self._ledger
        best, lattice = archive.training(1).x.clamp(0, 1), archive.lattice
        for _ in range(10 if len(best) and archive.dim else 0):
            moved = perturbation(best, rng)
            yield "fallback", moved if lattice is None else lattice.jump(best, moved - best)
        everything = rng.numpy.permutation(ledger.space.every_point(_SMALL_SPACE))
        for _ in range(0 if len(everything) else _ATTEMPTS):
            yield "fallback", rng.uniform(1, archive.dim)
        for x in everything:
            row = ledger.find(x)
            if (row is None or row >= self._visible) and (
                not self._region or self._region.holds(x)
            ):
                yield "fallback", rng.tensor(ledger.space.to_unit(x[None]))
        if archive.noisy and len(best):
            yield REPEAT, archive.x[archive.best(4)[rng.integers(min(4, len(archive)), 1)]]

    def _enter(self, source: str, unit: np.ndarray) -> list[int]:
        """The row of each point. A point that is already there costs nothing."""
        if unit.ndim != 2 or unit.shape[1] != self._archive.dim or np.isnan(unit).any():
            raise ValueError(
                f"A method must propose numbers of shape (n, {self._archive.dim}), but the "
                f"{source!r} step gave shape {unit.shape} with {np.isnan(unit).sum()} NaNs."
            )
        ledger, rows = self._ledger, []
        known = ledger.unit[: self._visible]
        points, decimals = self.allowed_near(novelty.merged(unit, known)), decimals_in_use(ledger)
        free = source in ("design", "fallback", REPEAT)
        twins = novelty.pending_twins(
            ledger.space.to_unit(points), known, [] if free else self._pending
        )
        for i, x in enumerate(points):
            row = ledger.find(x)
            if source == REPEAT and ledger.goal.noisy:
                row = self._visible if self._was_entered_next(x, source) else None
            elif row is None and decimals is not None:  # as the user's dials would set it
                row = ledger.find(rounded(x, decimals))
            row = twins.get(i) if row is None else row
            if row is None or row > self._visible:  # the replay has ended
                self._replay.clear()
                self._reveal(len(ledger))
            row = ledger.add(Entry(x, source)) if row is None else row
            self._visible = max(self._visible, row + 1)
            rows.append(row)
        return rows

    def _was_entered_next(self, x: np.ndarray, source: str) -> bool:
        upcoming = self._ledger.entries[self._visible : self._visible + 1]
        return any(entry.source == source and (entry.x == x).all() for entry in upcoming)

    def _look(self) -> None:
        """Bring the archive up to the present, or to the next moment of a replay."""
        ledger, archive = self._ledger, self._archive
        now = View(len(ledger), tuple(ledger.unfinished), self._wanted)
        view = self._replay.pop(0) if self._replay else now
        self.snapshot = self.snapshot._replace(views=(*self.snapshot.views, view))
        self._reveal(view.rows)
        self._pending, archive.wanted, seen = list(view.pending), view.wanted, slice(self._visible)
        if moved := ledger.moved[self._moves_seen :]:
            archive.forget(min(moved))
            del self._slack[min(moved) :]
            self._moves_seen = len(ledger.moved)
        y = np.where(
            ledger.informative[seen, None], self._values.y[seen] * ledger.goal.signs, np.nan
        )
        y[self._pending] = np.nan
        if self._region is not None:  # a method may model the cheap constraints too
            inside = ledger.space.nearest(ledger.x(range(len(self._slack), len(ledger))))
            self._slack += map(self._region.excess, inside)
            y = np.hstack([y, np.reshape(self._slack[seen], (len(y), self._region.inequalities))])
        if ledger.goal.noisy:  # until repeats show that it is not
            archive.noisy = not is_exact(
                ledger, [row for row in range(len(y)) if row not in view.pending]
            )
        if self._has_coarse:
            entries = enumerate(ledger.entries[seen])
            archive.suggested = [row for row, entry in entries if entry.source == FROM_COARSE]
        unit = ledger.unit[seen]
        if ledger.space.periodic.any():
            unit = turns.near_the_best(ledger.space, unit, y, ledger.goal)
            archive.forget(0)
        with plain_torch(archive.device):
            tolerance = ledger.goal.scaled_to(y).tolerance
            archive.refresh(unit, y, self._pending, ledger.allowed[seen].copy(), tolerance)

    def _reveal(self, rows: int) -> None:
        self._unseen.update(range(self._visible, rows))
        self._visible = max(self._visible, rows)

    def _new_archive(self, budget: int, device: torch.device) -> Archive:
        ledger = self._ledger
        sources = ("x0", GIVEN, CHECK)
        given = [
            r for r, e in enumerate(ledger.entries) if e.source in sources and ledger.informative[r]
        ]
        statement = Statement(ledger.space, ledger.goal, self._region)
        return Archive.of(statement, budget, device, given, self._residuals)

    def _residuals(self, rows: np.ndarray) -> Tensor:
        vectors = self._values.residuals(rows)
        return torch.as_tensor(vectors, device=self._archive.device, dtype=torch.float64)

    def _rows(self, rows: list[int]) -> Tensor:
        return torch.tensor(rows, device=self._archive.device, dtype=torch.int64)
