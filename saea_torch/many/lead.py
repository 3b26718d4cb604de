"""The default's first evaluations of many fits or formulas, with their models in one batch.

A single run gives these to its search through formulas too. Afterwards each run goes on with the
whole default, from all that it has.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from saea_torch import _device
from saea_torch._random import Random
from saea_torch.algorithms.portfolio.opening import Opening
from saea_torch.algorithms.portfolio.searches.formulas import Formulas
from saea_torch.algorithms.portfolio.searches.formulas_in_a_batch import Walks
from saea_torch.driver.figures import Figures
from saea_torch.driver.run import FIGURES_FOR_A_GPU, Run
from saea_torch.protocol.composite import RESIDUALS, Block
from saea_torch.statement.figures import FIT

_SEARCH = Formulas(horizon=20)  # it is fitted afresh at each step, so far points blur it less
_RADIUS = Opening.radius
_BYTES, _COPIES = 2**30, 12  # for a batch, and of a run's figures that a step holds

Taken = dict[int, list[int]]  # by run, the rows that are handed out


def rounds(runs: dict[int, Run], device: Any) -> Iterator[Taken]:
    """The rows that it yields must be finished before it goes on. Cheap rules must be formulas."""
    runs = {number: run for number, run in runs.items() if _suits(run)}
    if len(runs) < 2:
        return
    for run in runs.values():
        _open(run)
    if taken := _taken(runs):
        yield taken
    groups = _groups(runs, device)
    for _ in range(max(map(_left, runs.values()))):
        active = [group for group in groups if any(map(_left, group.runs))]
        for group in active:
            group.propose()
        if taken := _taken(runs):
            yield taken
        for group in active:
            group.take_in()
    for run in runs.values():
        run.restart()


def _suits(run: Run) -> bool:
    space, goal, _ = run.statement
    return (
        run.settings.method == "triad"
        and bool(goal.residuals or goal.formulas.each)
        and not (goal.noisy or (space.discrete | space.periodic).any() or space.conditions)
        and space.dim > 0
        and _left(run) > 0
    )


def _left(run: Run) -> int:
    lead = _SEARCH.leads_for + 2 * run.statement.space.dim - len(run.ledger.candidates())
    return max(0, min(lead, run.unclaimed))


def _open(run: Run) -> None:
    """A few points around the best one or x0, or else near the middle."""
    ledger, dim = run.ledger, run.statement.space.dim
    draw = np.random.default_rng([run.settings.seed, len(ledger)])
    given = ledger.candidates()[_ranks(run, ledger.candidates()).T[1].argsort()].tolist()
    if not (given := given or run.fine.waiting()):
        run.offer(1 / 2 + _RADIUS * draw.uniform(-1, 1, (1, dim)), "design")
    count = max(0, _SEARCH.first_points - len(ledger.candidates()) - len(run.fine.waiting()))
    centre = ledger.unit[given[0] if given else -1]
    run.offer((centre + _RADIUS * draw.uniform(-1, 1, (count, dim))).clip(0, 1), "design")


def _taken(runs: dict[int, Run]) -> Taken:
    taken = {number: run.take()[1] for number, run in runs.items() if run.fine.waiting()}
    return {number: rows for number, rows in taken.items() if rows}


def _ranks(run: Run, rows: np.ndarray) -> np.ndarray:
    """(n, 2): the violation and the value."""
    goal = run.ledger.goal
    y = run.ledger.y[rows] * goal.signs
    return np.column_stack([goal.violations(y[:, 1:]).sum(1), y[:, 0]])


def _groups(runs: dict[int, Run], device: Any) -> list["_Group"]:
    """Runs go together if they differ only in the data of their fits."""
    alike: dict[Any, list[tuple[Run, Figures]]] = {}
    for run in runs.values():
        (figures := Figures(run.ledger)).look(run.ledger.candidates())
        if len(run.ledger.candidates()) and figures.composite is not None:
            goal, _, blocks = figures.composite
            asked = tuple(figure for figure in goal.figures if figure.role != FIT)
            forms = () if set(blocks) == {RESIDUALS} else tuple(blocks.items())
            alike.setdefault((asked, goal.formulas.each, forms), []).append((run, figures))
    groups = []
    for members in alike.values():
        (run, figures), dim = members[0], members[0][0].statement.space.dim
        points = len(run.ledger) + _left(run)
        each = (
            8 * _COPIES * points * (figures.values(run.ledger.candidates()).shape[1] + points + dim)
        )
        size = max(1, _BYTES // each)
        groups += [_Group(members[k : k + size], device) for k in range(0, len(members), size)]
    return groups


class _Group:
    def __init__(self, members: list[tuple[Run, Figures]], device: Any) -> None:
        self.runs, self._figures = [run for run, _ in members], [own for _, own in members]
        self._composites: list[Any] = [figures.composite for figures in self._figures]
        composite, first = self._composites[0], self.runs[0]
        self._width = max(block.end for own in self._composites for block in own.blocks.values())
        if set(composite.blocks) == {RESIDUALS}:  # shorter series are padded with zeros
            composite = composite._replace(blocks={RESIDUALS: Block(0, (self._width,))})
        work = len(members) * (self._width + composite.space.dim)
        self._device = _device.resolve(device, work >= FIGURES_FOR_A_GPU)
        rng = Random([first.settings.seed, len(first.ledger)], self._device)
        with _device.plain_torch(self._device):
            self._walks = Walks(_SEARCH, composite, len(members), _RADIUS, rng)
            self._walks.add(*self._data([0] * len(members)))

    def propose(self) -> None:
        self._known = [len(run.ledger) for run in self.runs]
        with _device.plain_torch(self._device):
            trials = np.nan_to_num(self._walks.trials(), nan=1 / 2)
        for run, figures, composite, unit in zip(
            self.runs, self._figures, self._composites, trials, strict=True
        ):
            if _left(run) and figures.composite is composite:
                run.offer(unit[None], _SEARCH.name)

    def take_in(self) -> None:
        with _device.plain_torch(self._device):
            self._walks.add_trials(*self._data(self._known))

    def _data(self, starts: list[int]) -> tuple[np.ndarray, ...]:
        """The points, figures and ranks of each run's rows from there on, padded to one length."""
        found = [run.ledger.candidates() for run in self.runs]
        found = [rows[rows >= start] for rows, start in zip(found, starts, strict=True)]
        shape, dim = (len(found), max(1, *map(len, found))), self.runs[0].statement.space.dim
        x, y = np.zeros((*shape, dim)), np.zeros((*shape, self._width))
        ranks = np.full((*shape, 2), np.inf)
        for k, (run, figures, rows) in enumerate(zip(self.runs, self._figures, found, strict=True)):
            figures.look(rows)
            if figures.composite is self._composites[k]:  # or else a figure has changed its shape
                values, own = figures.values(rows), slice(len(rows))
                x[k, own], ranks[k, own] = run.ledger.unit[rows], _ranks(run, rows)
                y[k, own, : values.shape[1]] = values
        return x, y, ranks
