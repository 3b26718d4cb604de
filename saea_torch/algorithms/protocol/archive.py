"""What an algorithm knows: the points so far and their values, on its device."""

import bisect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from saea_torch._device import as_float64, moved_together
from saea_torch._imports import import_dependency
from saea_torch.algorithms.protocol import periodic
from saea_torch.algorithms.protocol.imputation import impute_failures, impute_outputs
from saea_torch.algorithms.protocol.ranking import Ranking, penalised
from saea_torch.formulation.formulas.composite import Composite
from saea_torch.formulation.problem import Formulation
from saea_torch.formulation.variables.lattice import Lattice
from saea_torch.results.composite_outputs import CompositeOutputs
from saea_torch.results.ledger import Ledger
from saea_torch.results.noise import is_exact, smoothed_outputs
from saea_torch.storage.records import CHECK, GIVEN, X0

GLOBAL_POINTS = 1000  # a global model costs n³, so it takes only this many of the best points


OfRows = Callable[[np.ndarray], Tensor]  # rows (n,) -> their numbers (n, m)


class Data(NamedTuple):
    x: Tensor  # (n, d)
    y: Tensor  # (n,), or (n, k) for several objectives


class Archive:
    """All points in the unit cube, by row. The engine refreshes it after each `yield`.

    Every value in `y` is finite: a point that failed or is still being evaluated ranks last. With
    constraints, infeasible points rank after all feasible ones, by their violation. A point that
    the problem does not allow ranks last too, but models get its true place and value.
    """

    # `refresh` sets these. The arrays are on the host.
    y: Tensor  # (n,), or (n, k) for several objectives
    pending: set[int]  # the rows that are still being evaluated
    raw: np.ndarray  # (n, outputs): as measured, lower better, and NaN where missing
    ranks: np.ndarray  # (n, k): y
    violations: np.ndarray  # (n,): summed over the simulated constraints
    constraints = 0  # simulated ones
    units: np.ndarray  # (constraints,): the size of each, which `outputs` divides it by
    equalities: np.ndarray  # (constraints,): which must be 0
    tolerances: np.ndarray  # (constraints,): of those, in the units of `outputs`

    def __init__(
        self,
        formulation: Formulation,
        budget: int,
        device: torch.device,
        ledger: Ledger | None = None,
    ) -> None:
        """With a ledger, `look` brings it up to date. Without one, `refresh` is given the data."""
        space, goal = formulation.space, formulation.goal
        if goal.n_objectives > 1:
            import_dependency("moocore")  # the answer needs it, so say so before any evaluation
        self.formulation = formulation
        self.device = device
        self.dim = space.dim
        self.objectives = goal.n_objectives
        self.budget = budget  # the evaluations that the run may spend in all
        self.wanted = 1  # the points that the caller could start on right now
        self.noisy = goal.noisy
        self.cheap_constraints = formulation.region
        self.lattice = Lattice(space, device) if space.discrete[space.free].any() else None
        self.x = torch.empty(0, space.dim, device=device, dtype=torch.float64)
        # (d,): high / low - 1 for a positive variable of a wide range, and otherwise 0
        self.ratios = self.x.new_tensor(space.wide_ratios())
        self.has_wide_ranges = bool(space.wide_ratios().any())
        self.cache: dict[str, Any] = {}  # for what a method could work out again from the data
        self.given: Sequence[int] = ()  # the rows of x0
        self.free_rows = 0  # that came with their values, and cost no budget
        self.residuals: OfRows | None = None
        self.composite: Composite | None = (
            None  # how the outputs follow from those that are modelled
        )
        self.modelled_outputs: OfRows = self._modelled_outputs_at
        self.coarse: Archive | None = None  # of a coarse model that is in use
        self.coarse_cost = 0.0
        self._charged: Archive | None = None  # the same, also if it is no longer used
        self._sites = self.x  # as x, but not moved into the cube, and with spare rows
        self._uploaded = 0  # rows
        self._moves_seen = 0  # of the ledger's
        self._tolerance = goal.tolerance
        if ledger is not None:
            self._attach(ledger)

    def __len__(self) -> int:
        return self.x.shape[0]

    @property
    def finished(self) -> int:
        return len(self) - len(self.pending)

    @property
    def spent(self) -> float:
        """Of the budget, with the pending points."""
        coarse = 0 if self._charged is None else self._charged.spent * self.coarse_cost
        return len(self) - self.free_rows + coarse

    @property
    def affords_a_coarse_point(self) -> bool:
        """And then two fine ones, for what it finds."""
        return self.spent + self.coarse_cost + 2 <= self.budget

    # Keeping up with the run

    def pair_with(self, coarse: "Archive", cost: float, is_in_use: bool) -> None:
        """A coarse model that is no longer used still counts against the budget."""
        self._charged, self.coarse_cost = coarse, cost
        self.coarse = coarse if is_in_use else None

    def look(self, count: int, pending: Sequence[int], wanted: int) -> None:
        """Take in the ledger's first `count` rows, as if these were still pending."""
        ledger, goal, pending = self.ledger, self.ledger.goal, list(pending)
        self.wanted = wanted
        self.free_rows = bisect.bisect_left(self._free, count)
        if moved := ledger.moved[self._moves_seen :]:
            self.forget(min(moved))
            self._moves_seen = len(ledger.moved)
        y = smoothed_outputs(ledger)[0] if self._is_smoothed else ledger.y
        y = y[:count] * self._signs
        y[~ledger.informative[:count]] = np.nan
        if pending:
            y[pending] = np.nan
        if goal.noisy:  # until repeats show that it is not
            self.noisy = not is_exact(ledger, sorted(set(range(count)) - set(pending)))
        unit = ledger.unit[:count]
        if self._is_periodic:
            unit = periodic.unwrap_near_the_best(ledger.space, unit, y, goal)
            self.forget(0)
        tolerance = goal.with_tolerances_for(y).tolerance
        self.refresh(unit, y, pending, ledger.allowed[:count].copy(), tolerance)
        if self._modelled is not None:
            self._modelled.update(self.complete_rows())
            self.composite = self._modelled.composite

    def follow(self, other: "Archive", y: np.ndarray | None) -> None:
        """Become the other archive as it is now, with other outputs if they are given."""
        vars(self).update(vars(other))
        if y is not None:
            self.composite = None
            self.refresh(other._host_x, y, list(other.pending), other._ranking.allowed)

    def refresh(
        self,
        x: np.ndarray,
        y: np.ndarray,
        pending: list[int],
        allowed: np.ndarray | None = None,
        tolerance: Any = None,
    ) -> None:
        """Take in x (n, d), of which only the last rows are new, and y with its NaNs.

        Its columns are the objectives and then the constraints.
        """
        if tolerance is not None:
            self._tolerance = tolerance
        if allowed is None:
            allowed = np.ones(len(x), bool)
        equalities = self.formulation.goal.n_equalities
        ranking = Ranking(y, self.objectives, allowed, pending, equalities, self._tolerance)
        self._ranking, self._host_x = ranking, x
        self.raw = y
        self.pending = set(pending)
        self.ranks = ranking.ranks
        self.violations = ranking.violations
        self.constraints = y.shape[1] - self.objectives
        self.units = ranking.units
        self.equalities, self.tolerances = ranking.equalities, ranking.tolerances
        self._upload(x)
        self._order: Tensor | None = None
        self._training: Data | None = None
        self._imputed: tuple[np.ndarray, Data] | None = None

    def forget(self, row: int) -> None:
        """Have the next `refresh` read the points from this row on again."""
        self._uploaded = min(self._uploaded, row)

    # What methods read

    def training(self, limit: int | None = None) -> Data:
        """The data to fit models to: best first, or newest first for several objectives."""
        if self._training is None and self._has_only_usable_rows():
            if limit and limit < self.finished:
                return self._data_at(self._best(limit))
            self._training = self._data_at(self._best(self.finished))
        elif self._training is None:
            self._training = self._training_data(self._ranking.succeeded)
        return Data(self._training.x[:limit], self._training.y[:limit])

    def training_in_order(self, limit: int) -> Data:
        """The same points, oldest first, so that a model of them grows at its end."""
        if self._has_only_usable_rows():
            return self._data_at(self._best(min(limit, self.finished)).sort().values)
        return self._training_data(self._ranking.succeeded, limit)

    def training_without(self, rows: Tensor) -> Data:
        """Like `training`, but leaves out the successful points among these rows."""
        kept = self._ranking.succeeded.copy()
        kept[rows.cpu().numpy()] = False
        return self._training_data(kept)

    def outputs(self) -> Data:
        """The points that gave any output, with their objectives and then their constraints.

        An output that is missing is predicted from the points that have it.
        """
        return self.outputs_by_row()[1]

    def outputs_by_row(self) -> tuple[np.ndarray, Data]:
        """The same, with the rows that they come from."""
        if self._imputed is None:
            rows = np.flatnonzero(self._ranking.known.any(1))
            x, y = self._sites[self.indices(rows)], self._tensor(self._ranking.outputs[rows])
            self._imputed = rows, Data(x, impute_outputs(x, y, self._ranking.known[rows]))
        return self._imputed

    def outputs_at(self, rows: np.ndarray | list[int]) -> Tensor:
        """(rows, outputs), of some of those."""
        known, data = self.outputs_by_row()
        return data.y[self.indices(known.searchsorted(rows))]

    def complete_rows(self) -> np.ndarray:
        """The rows that have every output."""
        complete = self._ranking.complete
        return np.flatnonzero(complete & ~self.penalised if self.residuals else complete)

    def sites(self, rows: np.ndarray) -> Tensor:
        """Their points, also where those lie outside the cube."""
        return self._sites[self.indices(rows)]

    def indices(self, rows: np.ndarray | list[int]) -> Tensor:
        """Rows on the host, as a tensor on the device."""
        return self._tensor(np.asarray(rows), torch.int64)

    def has_failed(self, row: int) -> bool:
        return bool(self._ranking.failed[row])

    @property
    def has_choices(self) -> bool:
        return self.lattice is not None and bool(self.lattice.categorical.any())

    @property
    def usable(self) -> np.ndarray:
        """(n,), on the host: which points are allowed and have a rank of their own."""
        return self._ranking.succeeded & self._ranking.allowed

    @property
    def failed(self) -> np.ndarray:
        """(n,), on the host."""
        return self._ranking.failed

    @property
    def modelled(self) -> np.ndarray:
        """(n,), on the host: which points teach the models anything, if only a failure."""
        return self._ranking.known.any(1) | self._ranking.failed

    @property
    def penalised(self) -> np.ndarray:
        """(n,), on the host: which points of a fit got a huge penalty in place of residuals."""
        return penalised(self.raw[:, 0].clip(max=1e150))

    @property
    def feasible(self) -> np.ndarray:
        """(n,), on the host."""
        return self._ranking.complete & self._ranking.allowed & (self.violations == 0)

    def best(self, count: int = 1, among: Tensor | None = None) -> Tensor:
        """The rows with the lowest values, best first."""
        if among is None:
            return self._best(count).clone()
        return among[self.y[among].argsort(stable=True)[:count]]

    def _attach(self, ledger: Ledger) -> None:
        goal, sources = ledger.goal, [entry.source for entry in ledger.entries]
        self.ledger = ledger  # whose first rows these are, in the user's units
        self.given = [
            row
            for row, source in enumerate(sources)
            if source in (X0, GIVEN, CHECK) and ledger.informative[row]
        ]
        self.residuals = self._residuals_at if goal.n_residuals else None
        self._free = [row for row, source in enumerate(sources) if source == GIVEN]
        self._is_smoothed = goal.noisy and goal.n_objectives > 1
        self._modelled = CompositeOutputs(ledger) if goal.listed or goal.n_residuals else None
        self._is_periodic = bool(ledger.space.periodic.any())
        self._signs = goal.signs

    def _modelled_outputs_at(self, rows: np.ndarray) -> Tensor:
        assert self._modelled is not None
        return as_float64(self._modelled.values(rows), self.device)

    def _residuals_at(self, rows: np.ndarray) -> Tensor:
        return as_float64(self.ledger.residuals(rows), self.device)

    def _best(self, count: int) -> Tensor:
        """It may be a view of an order that is kept until the next refresh."""
        if self._order is None and self.objectives == 1 and len(self) > max(count, GLOBAL_POINTS):
            values = self.ranks[:, 0]  # sorting them all would cost more than most steps
            lowest = np.flatnonzero(values <= np.partition(values, count)[count])
            return self.best(count, self.indices(lowest))
        if self._order is None and self.device.type == "cpu":
            self._order = torch.from_numpy(self.y.numpy().argsort(kind="stable"))
        elif self._order is None:
            self._order = self.y.argsort(stable=True)
        return self._order[:count]

    def _upload(self, x: np.ndarray) -> None:
        """Only the new points, and with them all the ranks, which any result can change."""
        old, count = min(self._uploaded, len(x)), len(x)
        if count >= self._sites.shape[0]:
            self._sites = torch.cat([self._sites[:old], self.x.new_empty(count, self.dim)])
        ranks = self.ranks[:, 0] if self.objectives == 1 else self.ranks
        if self.device.type == "cpu":  # a small operation costs a third as much in NumPy
            self._sites.numpy()[old:count] = x[old:]
            self.y = torch.from_numpy(ranks.copy())
        else:
            copies = (torch.from_numpy(array.copy()) for array in (x[old:], ranks))
            self._sites[old:count], self.y = moved_together(self.device, *copies)
        self._uploaded = count
        self.x = self._sites[:count]
        if not (self._ranking.is_flawless or self._ranking.allowed.all()):
            self.x = self.x.clamp(0, 1)

    def _has_only_usable_rows(self) -> bool:
        """Whether the training data are just the best rows by `y`, which the device can sort."""
        if self.objectives > 1:
            return False
        return self._ranking.is_flawless or self.usable.sum() == self.finished

    def _data_at(self, rows: Tensor) -> Data:
        return Data(self._sites.index_select(0, rows), self.y.index_select(0, rows))

    def _training_data(self, kept: np.ndarray, in_order: int | None = None) -> Data:
        good, failed = np.flatnonzero(kept), np.flatnonzero(self._ranking.failed)
        key = self._ranking.values[good, 0] if self.objectives == 1 else -good
        good = good[np.lexsort([key, ~self._ranking.allowed[good]])]
        good = np.sort(good[:in_order]) if in_order else good
        x = self._sites.index_select(0, self.indices(good))
        y = self._tensor(self._ranking.values[good]).squeeze(1)
        if len(failed) == 0 or len(good) == 0:
            return Data(x, y)
        bad_x, bad_y = impute_failures(x, y, self.x[self.indices(failed)])
        if len(bad_x) == 0:
            return Data(x, y)
        x, y = torch.cat([x, bad_x]), torch.cat([y, bad_y])
        if in_order:
            return Data(x[:in_order], y[:in_order])
        if self.objectives > 1 or not self._ranking.allowed.all():
            return Data(x, y)
        y, rows = y.sort(stable=True)
        return Data(x[rows], y)

    def _tensor(self, array: np.ndarray, dtype: torch.dtype = torch.float64) -> Tensor:
        return torch.as_tensor(array.copy(), device=self.device, dtype=dtype)
