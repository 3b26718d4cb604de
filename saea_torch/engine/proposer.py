"""Running an algorithm: its generations in, new and distinct rows of the ledger out."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

import saea_kernels
from saea_kernels import usage
from saea_torch import _notices
from saea_torch._device import plain_torch
from saea_torch._random import Random
from saea_torch.algorithms.protocol import filling, jobs, states
from saea_torch.algorithms.protocol.algorithm import Algorithm, Exact, ForCoarse, Step
from saea_torch.algorithms.protocol.archive import Archive
from saea_torch.engine import duplicates
from saea_torch.formulation.cheap_constraints import repair
from saea_torch.formulation.problem import Formulation
from saea_torch.results.ledger import Ledger
from saea_torch.storage.codec import on_the_host
from saea_torch.storage.records import SAMPLE, Entry, Moment, Settings, Snapshot

_FINE, _COARSE = 0, 1  # places in the lists that have an item for each model


class Proposer:
    """Each generation has its own seed, so one that was cut off can be played again.

    While it is, the method is shown what it saw then, and so proposes the rows that it did then.
    """

    def __init__(
        self,
        algorithm: Algorithm,
        ledgers: list[Ledger],
        formulation: Formulation,
        settings: Settings,
        snapshot: Snapshot,
        uses_coarse: bool = False,
        is_saved: bool = False,
    ) -> None:
        """The ledgers are the fine model's, and the coarse one's if there is one."""
        self._algorithm = algorithm
        self._seed = settings.seed
        self._ledgers, self._ledger = ledgers, ledgers[_FINE]
        self._formulation, self._region = formulation, formulation.region
        self._is_saved = is_saved
        self._device = torch.device(settings.device)
        self._backends = {settings.kernel}

        device = torch.device("cpu") if algorithm.computes_by_jobs else self._device
        self._archives = [Archive(formulation, settings.budget, device, own) for own in ledgers]
        self._archive = self._archives[_FINE]
        if len(ledgers) > 1:
            self._archive.pair_with(self._archives[_COARSE], settings.coarse_cost, uses_coarse)
        self._anchors = np.empty((0, len(formulation.space.names)))
        if self._region is not None and not self._ledger.allowed.any():
            self._anchors = repair.first_point(self._region)[None]

        self._snapshot = snapshot
        self._unflattened: Any = None  # a state that the snapshot does not hold yet
        self._has_stepped = False  # if not, a restored state may turn out not to fit
        self._steps: Step[None] | None = None
        self._awaits_jobs = False
        self._wanted = 1
        self._answer: tuple[int, list[int]] = _FINE, []  # the model and rows of the last points
        self._visible = [0] * len(ledgers)  # rows; in a replay, only those that were there then
        self._unseen: set[int] = set()  # rows whose values came, or will come, too late
        self._replay: list[Moment] = []

    @property
    def snapshot(self) -> Snapshot:
        """Where the method stands. It is the same object for as long as that does not change."""
        if self._unflattened is not None:
            self._snapshot = self._snapshot._replace(state=states.flattened(self._unflattened))
            if self._is_saved:  # or each save within the generation would fetch it again
                self._snapshot = on_the_host(self._snapshot)
            self._unflattened = None
        return self._snapshot

    @property
    def kernel(self) -> str:
        """The compiled kernels that the run has used on its device, or else "torch"."""
        return saea_kernels.backend_used(self._device, self._backends)

    def propose(self, wanted: int) -> bool:
        """Add the next rows to a ledger. Says whether there were any left in the space."""
        before, asked = self._size(), self.advance(wanted)
        while asked:
            asked = self.advance(wanted, jobs.results(asked, self._device))
        return self._size() > before

    def advance(self, wanted: int, done: jobs.Done | None = None) -> list[jobs.Job]:
        """Run the method until it adds rows or ends, or else until it needs the jobs that this
        gives. The next call must then bring their results."""
        if done is not None:
            self._backends |= done.kernels
        elif self._awaits_jobs:  # they were interrupted
            self._steps = None
        self._wanted, self._awaits_jobs = wanted, False
        before = self._size()
        try:
            with usage.recorded(self._backends):
                while self._size() == before:
                    asked, done = self._next_request(done), None
                    if isinstance(asked, list):
                        self._awaits_jobs = True
                        return asked
                    self._answer = self._enter(*asked)
        except StopIteration:
            self._steps = None
        except BaseException:
            self._steps = None  # the generator is dead; the next call starts from the snapshot
            raise
        return []

    def favourite(self) -> np.ndarray | None:
        """The point that the method believes best in a noisy run, if it has an opinion."""
        self._steps, self._replay = None, []
        with plain_torch(self._archive.device):
            self._look()
            try:
                state = self._restored()
            except states.Mismatch:
                return None
            unit = None if state is None else self._algorithm.favourite(state, self._archive)
        return None if unit is None else self.allowed_near(unit[None].cpu().numpy())[0]

    def allowed_near(self, unit: np.ndarray) -> np.ndarray:
        """The points (n, D) that stand for these points of the cube."""
        region, points = self._region, self._ledger.space.from_unit(unit)
        if region is not None and not all(map(region.contains, points)):
            known = self._known_points()
            points = np.array([repair.move_inside(region, x, known) for x in points])
        if self._formulation.round_to_template is None:
            return points
        known = self._known_points() if region else points
        return np.array([repair.round_inside(x, self._formulation, known) for x in points])

    def _size(self) -> int:
        return sum([len(ledger.entries) for ledger in self._ledgers])

    # The method's generations

    def _next_request(self, done: jobs.Done | None) -> tuple[str, np.ndarray] | list[jobs.Job]:
        try:
            with plain_torch(self._archive.device):
                asked = self._resume(done)
        except (states.Mismatch, ValueError, TypeError, IndexError, RuntimeError) as error:
            if self._has_stepped or self._snapshot.state is None:
                raise
            warnings.warn(
                f"The method's state does not fit this release ({error}), or has changed its form "
                "since the start. The run continues from all the stored evaluations.",
                stacklevel=_notices.user_stacklevel(),
            )
            self._steps, self._snapshot = None, Snapshot(self._snapshot.generation + 1)
            return self._next_request(None)
        if isinstance(asked, list) and isinstance(asked[0], jobs.Job):
            return asked
        source, points = asked
        if isinstance(points, Tensor):
            return source, points.cpu().numpy()
        return source, np.array(points, float)

    def _resume(self, done: jobs.Done | None) -> Any:
        """Answer what the method last asked for, and get its next request."""
        answer: Any = None
        if self._steps is None:
            self._steps = self._begin()
        elif done is not None:
            answer = done.results
        else:
            self._look()
            model, rows = self._answer
            if model == _FINE:
                self._unseen |= self._archive.pending.intersection(rows)
            answer = self._as_tensor(rows)
        edits = self._archive.x._version
        asked = self._steps.send(answer)
        if self._archive.x._version != edits:  # a method has moved a point in place
            self._archive.forget(0)
        return asked

    def _begin(self) -> Step[None]:
        snapshot = self.snapshot
        self._unseen, self._replay = set(snapshot.unseen), list(snapshot.views)
        if self._replay:
            first = self._replay[0]
            self._visible = [first.rows, first.coarse_rows][: len(self._ledgers)]
        else:
            self._visible[_FINE] = len(self._ledger)
        self._snapshot = snapshot._replace(views=())
        self._look()
        return self._generations(self._restored())

    def _restored(self) -> Any:
        saved = self.snapshot.state
        return None if saved is None else self._algorithm.restored(saved, self._archive)

    def _generations(self, state: Any) -> Step[None]:
        algorithm, archive, idle = self._algorithm, self._archive, 0
        while True:
            generation, before = self._snapshot.generation, sum(self._visible)
            rng = Random([self._seed, generation], archive.device)
            if state is not None:
                state = yield from algorithm.step(self._adopt(state), archive, rng)
                idle = 0 if sum(self._visible) > before else idle + 1
                is_stuck = idle >= algorithm.idle_steps
            elif filling.can_start(algorithm, archive):
                self._unseen = set(archive.pending)
                state = algorithm.start(archive, rng)
                is_stuck = state is None
            else:
                yield "design", filling.more_design(algorithm, archive, rng)
                is_stuck = sum(self._visible) == before
            if is_stuck:
                if not (yield from filling.any_new_point(archive, rng)):
                    return
                self._unseen.update(self._answer[1])
            unseen = tuple(sorted(self._unseen))
            self._snapshot = Snapshot(generation + 1, unseen, None, self._snapshot.views[-1:])
            self._unflattened = state
            self._has_stepped = True

    def _adopt(self, state: Any) -> Any:
        """Show the method the results that came too late for their generation."""
        late = sorted(self._unseen - self._archive.pending)
        self._unseen.difference_update(late)
        if late := [row for row in late if self._archive.usable[row]]:
            return self._algorithm.adopt(state, self._as_tensor(late), self._archive)
        return state

    def _look(self) -> None:
        """Bring the archives up to the present, or to the next moment of a replay."""
        view = self._replay.pop(0) if self._replay else self._present()
        self._snapshot = self._snapshot._replace(views=(*self._snapshot.views, view))
        self._reveal(_FINE, view.rows)
        self._archive.look(self._visible[_FINE], view.pending, view.wanted)
        if len(self._archives) > 1:
            self._reveal(_COARSE, view.coarse_rows)
            self._archives[_COARSE].look(self._visible[_COARSE], view.coarse_pending, view.wanted)

    def _present(self) -> Moment:
        moment = Moment(len(self._ledger), tuple(self._ledger.unfinished), self._wanted)
        if len(self._ledgers) == 1:
            return moment
        coarse = self._ledgers[_COARSE]
        return moment._replace(coarse_rows=len(coarse), coarse_pending=tuple(coarse.unfinished))

    def _reveal(self, model: int, rows: int) -> None:
        if model == _FINE:
            self._unseen.update(range(self._visible[model], rows))
        self._visible[model] = max(self._visible[model], rows)

    def _as_tensor(self, rows: list[int]) -> Tensor:
        """New points get rows that follow each other, and those need no upload."""
        first, device = rows[0] if rows else 0, self._archive.device
        if rows == list(range(first, first + len(rows))):
            return torch.arange(first, first + len(rows), device=device, dtype=torch.int64)
        return self._archive.indices(rows)

    # From its points to rows

    def _enter(self, source: str, points: np.ndarray) -> tuple[int, list[int]]:
        """The model, and the row of each point. A point that is already there costs nothing."""
        model = _COARSE if isinstance(source, ForCoarse) else _FINE
        ledger, visible = self._ledgers[model], self._visible
        if isinstance(source, Exact):
            points = np.array([self._round_to_template(x) for x in points])
        else:
            points = self._from_the_cube(source, points, model)
        pending = sorted(self._archives[model].pending)
        known = duplicates.Duplicates(ledger, source, points, visible[model], pending)
        rows = []
        for k, x in enumerate(points):
            row = known.row_of(k, visible[model])
            if row is None or row > visible[model]:  # any replay has ended
                self._replay.clear()
                self._reveal(_FINE, len(self._ledger))
                visible[model] = len(ledger)
            if row is None:
                is_allowed = source != SAMPLE or self._formulation.allows(x)
                row = ledger.add(Entry(x, str(source), allowed=is_allowed))
            visible[model] = max(visible[model], row + 1)
            rows.append(row)
        return model, rows

    def _from_the_cube(self, source: str, unit: np.ndarray, model: int) -> np.ndarray:
        """Rounded and repaired points (n, D)."""
        if unit.ndim != 2 or unit.shape[1] != self._archive.dim or np.isnan(unit).any():
            raise ValueError(
                f"A method must propose numbers of shape (n, {self._archive.dim}), but the "
                f"{source!r} step gave shape {unit.shape} with {np.isnan(unit).sum()} NaNs."
            )
        known = self._ledgers[model].unit[: self._visible[model]]
        points = self.allowed_near(duplicates.merge_close(unit, known))
        if len(self._ledgers) > 1:  # both models get the very same numbers
            other = self._ledgers[1 - model]
            for x in points:
                if (row := other.find(x)) is not None:
                    x[:] = other.entries[row].x
        return points

    def _round_to_template(self, x: np.ndarray) -> np.ndarray:
        """As a program's files round the point (D,). An allowed one stays allowed."""
        formulation = self._formulation
        if formulation.round_to_template is None:
            return x
        if not formulation.allows(x):
            return formulation.round_to_template(x)
        return repair.round_inside(
            x, formulation, self._known_points() if self._region else x[None]
        )

    def _known_points(self) -> np.ndarray:
        """Some (n, D) that meet the cheap constraints."""
        rows = np.flatnonzero(self._ledger.allowed[: self._visible[_FINE] or None])
        return self._ledger.x(rows) if len(rows) else self._anchors
