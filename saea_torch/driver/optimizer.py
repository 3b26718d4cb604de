"""Ask and tell."""

import os
import warnings
from collections.abc import Mapping
from typing import Any, Self

import cloudpickle
import numpy as np
import torch

from saea_torch import _checks, _notices
from saea_torch._arrays import brief
from saea_torch.algorithms import Algorithm
from saea_torch.driver.coarse import with_a_coarse_model
from saea_torch.driver.copies import unpickled
from saea_torch.driver.matching import finished_points, finished_rows, matched_rows
from saea_torch.driver.run import Run
from saea_torch.driver.warm_start import refuse_a_variable_as_values
from saea_torch.results.ledger import Ledger
from saea_torch.results.result import Result, Stop, named_points
from saea_torch.runtime.records import WITHDRAWN, Outcome, Standing, outcomes_of
from saea_torch.runtime.run_file import RunFileError
from saea_torch.statement.points import read_points, warn_of_strays
from saea_torch.statement.problem import state_problem


class Optimizer:
    """Hands out points, and takes their values back in any order and at any time.

    The arguments are those of `minimize`. With a `checkpoint`, another process can carry on: it
    takes results for the points that were out, and hands out again those that it is not told.

    With `coarse_cost`, some points are for a coarse model, and `is_coarse` says which.

    It can be pickled and copied. A copy takes over the run file if that is free and unchanged, and
    otherwise warns and carries on without it.
    """

    @_checks.suggests_options
    def __init__(
        self,
        bounds: Any,
        method: str | Algorithm = "auto",
        *,
        max_evals: int = 1000,
        seed: int | None = None,
        device: str | torch.device = "auto",
        x0: Any = None,
        y0: Any = None,
        outputs: Mapping[str, Any] | None = None,
        n_objectives: int = 1,
        n_constraints: int = 0,
        n_equalities: int = 0,
        equality_tolerance: float | None = None,
        n_residuals: int | None = None,
        noisy: bool = False,
        constraints: Any = None,
        integrality: Any = None,
        log_scale: Any = None,
        maximize: Any = False,
        coarse_cost: float | None = None,
        named: bool = False,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> None:
        self._named = _checks.flag("named", named)
        statement = state_problem(
            *(bounds, integrality, log_scale, constraints, named),
            outputs=outputs,
            n_objectives=n_objectives,
            n_constraints=n_constraints,
            n_equalities=n_equalities,
            equality_tolerance=equality_tolerance,
            n_residuals=n_residuals,
            maximize=maximize,
            noisy=noisy,
        )
        self._run = Run(
            statement,
            method=method,
            max_evals=max_evals,
            seed=seed,
            device=device,
            x0=x0,
            y0=y0,
            checkpoint=checkpoint,
            coarse_cost=coarse_cost,
        )
        with_a_coarse_model(self._run, coarse_cost is not None)
        self._came_up_empty = self._is_copy = False
        self._release_when_finished()

    @property
    def done(self) -> bool:
        """Whether the run is over.

        Points that are still out keep it open. They count as lost once the caller has nothing
        to evaluate and nothing to tell: an empty `ask` is followed by an empty `tell` or `ask()`.
        """
        return self._run.is_spent or self._run.stop is not None

    @property
    def pending(self) -> Any:
        """The points (n, d) that were asked for and not yet told, also by an earlier process."""
        return self._points([(run, row) for run in self._run.models for row in run.ledger.out()])

    @property
    def pending_ids(self) -> list[int]:
        """Their ids. A point keeps its id for good, and has it in its model's `history.id`."""
        return [row for run in self._run.models for row in run.ledger.out()]

    def ask(self, n: int | None = None) -> Any:
        """New points (n, d): the method's own batch, or exactly `n` while the budget lasts.

        With `named`, they are a list of dicts.
        """
        if self._run.unclaimed:
            self._reopen()
        if n is None:
            owner, taken = self._run.take_next()
            rows = [(owner, row) for row in taken]
        else:
            rows = self._run.take_exactly(_checks.count("n", n, 0))
        if n is None and self._came_up_empty:
            self._give_up_on_pending()
        self._came_up_empty = not self._run.unclaimed and not rows
        self._release_when_finished()
        return self._points(rows)

    def is_coarse(self, x: Any) -> np.ndarray:
        """(n,): which of these pending points (n, d) are for the coarse model."""
        x, coarse = read_points(x, self._run.ledger.space, "x"), self._run.coarse
        if not coarse:
            return np.zeros(len(x), bool)
        ours, theirs = (_misses(x, run.ledger) for run in self._run.models)
        return theirs < ours

    def tell(self, x: Any, y: Any, *, instead_of: Any = None) -> None:
        """Report the values y of the points x, (n, d) or (d,). NaN or None marks a failure.

        Points that were rounded on the way are matched to those that were asked for, and the
        history keeps them as told. Points that were never asked for are welcome wherever they lie,
        and count against the budget. With `n_constraints`, y is a list of (value, g), or a tuple
        of all the values and all the g. With `outputs`, it is a dict or a list of them.

        A point that already has a result gives a warning. With the same value it is ignored, unless
        the run is noisy. Otherwise it is a new evaluation: to correct the old one, use `amend`.

        Args:
            instead_of: The points that were asked for, if x was used in their place.
        """
        space = self._run.ledger.space
        x = read_points(x, space, "x")
        refuse_a_variable_as_values(x, y, space, "y")
        outcomes = self._outcomes(y, len(x))
        warn_of_strays(x, space, "x")
        asked = x if instead_of is None else read_points(instead_of, space, "instead_of")
        if len(asked) != len(x):
            raise ValueError(f"instead_of has {len(asked)} points, but x has {len(x)}.")
        is_coarse, news = self.is_coarse(asked) if self._run.coarse else np.zeros(len(x), bool), []
        for run, own in zip(self._run.models, (~is_coarse, is_coarse), strict=False):
            points, told = x[own], [outcomes[i] for i in np.flatnonzero(own)]
            matches = matched_rows(asked[own], run.ledger, run.ledger.out(), instead_of is None)
            if instead_of is not None and None in matches:
                raise ValueError(
                    f"Point {np.flatnonzero(own)[matches.index(None)]} of instead_of was not asked "
                    "for, or is already told. Nothing was recorded: tell it again, with one of "
                    "`pending` or without instead_of."
                )
            kept = self._without_echoes(points, told, matches)
            news.append((run, [(points[i], matches[i]) for i in kept], [told[i] for i in kept]))
        if len(x) == 0 and self._came_up_empty:
            self._give_up_on_pending()
        self._came_up_empty = False
        self._reopen()
        for run, used, told in news:
            run.finish([run.row_for(*pair) for pair in used], told)
        self._release_when_finished()

    def amend(self, x: Any, y: Any, *, ids: Any = None) -> None:
        """Correct the results of points that were told, or withdraw them with `y=None`.

        It costs no budget. The models forget the old values, and `history.earlier` keeps them.

        Args:
            x: One point (d,) or several (n, d), as they were told. None if `ids` is given.
            y: As in `tell`. NaN marks a failure, which the search moves away from, while a
                withdrawn point teaches it nothing.
            ids: The points' ids, in place of x. A point that was evaluated twice needs its id.
        """
        rows = self._told_rows(x, ids)
        width = self._run.ledger.goal.outputs
        withdrawn = Outcome.failure(width, WITHDRAWN)._replace(standing=Standing.WITHDRAWN)
        each = y if isinstance(y, list) and len(y) == len(rows) else [y] * len(rows)
        outcomes = [withdrawn] * len(rows) if y is None else self._outcomes(y, len(rows))
        self._reopen()
        self._run.amend(
            rows, [withdrawn if v is None else o for v, o in zip(each, outcomes, strict=True)]
        )
        self._release_when_finished()

    def result(self) -> Result:
        """The result so far."""
        return self._run.result()

    def close(self) -> None:
        """Let go of the run file, so that another run can use it. A finished run has done so."""
        self._run.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(vars(self) | {"_is_copy": True})  # a constraint may be a lambda

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(unpickled(state))

    def _reopen(self) -> None:
        try:
            self._run.reopen()
        except RunFileError as error:
            if not self._is_copy:
                raise
            warnings.warn(f"This copy carries on without its run file: {error}", stacklevel=3)
            self._run.path = None
        self._is_copy = False

    def _outcomes(self, y: Any, count: int) -> list[Outcome]:
        return outcomes_of(y, count, self._run.statement.goal, "y")

    def _without_echoes(
        self, x: np.ndarray, outcomes: list[Outcome], matches: list[int | None]
    ) -> list[int]:
        """Which of the told points to record. It warns of those that have a result already."""
        ledger, strangers = self._run.ledger, [i for i, row in enumerate(matches) if row is None]
        if strangers and self._run.coarse:
            self._refuse_coarse_echoes(x[strangers])
        finished = finished_points(ledger) if strangers else x
        repeats = {i: rows for i in strangers if (rows := finished_rows(x[i], ledger, finished))}
        echoes = {
            i
            for i, rows in repeats.items()
            if not ledger.goal.noisy
            and np.isclose(ledger.y[rows], outcomes[i].y, 1e-12, 0, equal_nan=True).all(1).any()
        }
        if echoes:
            _notices.warn(
                f"{len(echoes)} of these results were told before, and are ignored.", stacklevel=3
            )
        if others := [rows[0] for i, rows in repeats.items() if i not in echoes]:
            _notices.warn(
                f"The points with ids {brief(others)} already have a result. Each now has another, "
                "which counts against the budget. To correct or withdraw a result, use amend.",
                stacklevel=3,
            )
        return [i for i in range(len(x)) if i not in echoes]

    def _refuse_coarse_echoes(self, x: np.ndarray) -> None:
        """A coarse result that is told twice must not pass for a fine one."""
        coarse = self._run.coarse.ledger
        finished = finished_points(coarse)
        if any(finished_rows(point, coarse, finished) for point in x):
            raise ValueError(
                "A point that is not pending has a result of the coarse model, so it is not clear "
                "which model this one is from. Nothing was recorded: tell the others again."
            )

    def _told_rows(self, x: Any, ids: Any) -> list[int]:
        ledger = self._run.ledger
        if (x is None) == (ids is None):
            raise ValueError("amend needs either the points x or their ids, with x=None.")
        if ids is not None:
            rows = [_checks.count("An id", row, 0) for row in np.ravel(ids).tolist()]
            for row in rows:
                if row >= len(ledger) or row in ledger.unfinished:
                    raise ValueError(f"No point with id {row} has a result. Nothing was changed.")
            return rows
        finished = finished_points(ledger)
        found = [finished_rows(p, ledger, finished) for p in read_points(x, ledger.space, "x")]
        for k, rows in enumerate(found):
            if len(rows) != 1:
                fault = (
                    f"has several results, with ids {rows}. Pass ids"
                    if rows
                    else "has no result. Use tell"
                )
                raise ValueError(f"Point {k} of x {fault} instead. Nothing was changed.")
        return [row for (row,) in found]

    def _points(self, rows: list[tuple[Run, int]]) -> Any:
        space = self._run.ledger.space
        x = np.reshape([run.ledger.entries[row].x for run, row in rows], (-1, len(space.names)))
        return named_points(space, x) if self._named else space.shown(x)

    def _give_up_on_pending(self) -> None:
        if not self.done:
            lost = len(self._run.pending)
            self._run.stop = Stop(True, f"The budget is handed out, but {lost} were never told.")

    def _release_when_finished(self) -> None:
        if self.done and not any(run.pending for run in self._run.models):
            self.close()


def _misses(x: np.ndarray, ledger: Ledger) -> np.ndarray:
    """(n,): how far each point is from the pending one that it may stand for, if there is one."""
    rows = [matched_rows(point[None], ledger, ledger.out(), warn=False)[0] for point in x]
    gaps = (
        np.abs(ledger.entries[row].x - point).sum()
        if row is not None and row in ledger.out()
        else np.inf
        for row, point in zip(rows, x, strict=True)
    )
    return np.fromiter(gaps, float, len(x))
