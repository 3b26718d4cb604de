"""Ask and tell."""

import os
import warnings
from typing import Any, Self

import cloudpickle
import torch

from saea_torch import _checks
from saea_torch.algorithms import Algorithm
from saea_torch.driver.matching import matched_rows
from saea_torch.driver.run import Run
from saea_torch.driver.warm_start import warn_of_unknown_labels
from saea_torch.results.result import Result, Stop, named_points
from saea_torch.runtime.records import Outcome
from saea_torch.runtime.run_file import RunFileError
from saea_torch.statement.outputs import read_values
from saea_torch.statement.points import read_points
from saea_torch.statement.problem import state_problem


class Optimizer:
    """Hands out points, and takes their values back in any order and at any time.

    The arguments are those of `minimize`. With a `checkpoint`, another process can carry on: it
    takes results for the points that were out, and hands out again those that it is not told.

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
        named: bool = False,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> None:
        self._named = _checks.flag("named", named)
        statement = state_problem(
            *(bounds, integrality, log_scale, constraints, named),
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
        )
        self._came_up_empty = self._is_copy = False
        self._release_when_finished()

    @property
    def done(self) -> bool:
        """Whether the run is over.

        Points that are still out keep it open. They count as lost once the caller has nothing
        to evaluate and nothing to tell: an empty `ask` is followed by an empty `tell` or `ask()`.
        """
        run = self._run
        return run.ledger.spent >= run.settings.budget or run.stop is not None

    @property
    def pending(self) -> Any:
        """The points (n, d) that were asked for and not yet told."""
        return self._points(list(self._run.pending))

    def ask(self, n: int | None = None) -> Any:
        """New points (n, d): the method's own batch, or exactly `n` while the budget lasts.

        With `named`, they are a list of dicts.
        """
        if self._run.unclaimed:
            self._reopen()
        rows = self._run.take() if n is None else self._run.take_exactly(_checks.count("n", n, 0))
        if n is None and self._came_up_empty:
            self._give_up_on_pending()
        self._came_up_empty = not self._run.unclaimed and not rows
        self._release_when_finished()
        return self._points(rows)

    def tell(self, x: Any, y: Any, *, instead_of: Any = None) -> None:
        """Report the values y of the points x, (n, d) or (d,). NaN or None marks a failure.

        Points that were rounded on the way are matched to those that were asked for, and the
        history keeps them as told. Points that were never asked for are welcome wherever they lie,
        and count against the budget. With `n_constraints`, y is a list of (value, g), or a tuple
        of all the values and all the g.

        Args:
            instead_of: The points that were asked for, if x was used in their place.
        """
        run, ledger = self._run, self._run.ledger
        x = read_points(x, ledger.space, "x")
        outcomes = [
            Outcome.of(row, ledger.goal) for row in read_values(y, len(x), ledger.goal, "y")
        ]
        warn_of_unknown_labels(x, ledger.space, "x")
        if instead_of is None:
            matches = matched_rows(x, ledger, list(run.pending))
        else:
            matches = self._rows_asked_at(instead_of, len(x))
        if len(x) == 0 and self._came_up_empty:
            self._give_up_on_pending()
        self._came_up_empty = False
        self._reopen()
        run.finish(list(map(run.row_for, x, matches)), outcomes)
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
        vars(self).update(cloudpickle.loads(state))

    def _reopen(self) -> None:
        try:
            self._run.reopen()
        except RunFileError as error:
            if not self._is_copy:
                raise
            warnings.warn(f"This copy carries on without its run file: {error}", stacklevel=3)
            self._run.path = None
        self._is_copy = False

    def _points(self, rows: list[int]) -> Any:
        x = self._run.ledger.x(rows)
        return named_points(self._run.ledger.space, x) if self._named else x

    def _rows_asked_at(self, instead_of: Any, count: int) -> list[int | None]:
        ledger = self._run.ledger
        asked = read_points(instead_of, ledger.space, "instead_of")
        if len(asked) != count:
            raise ValueError(f"instead_of has {len(asked)} points, but x has {count}.")
        rows = matched_rows(asked, ledger, list(self._run.pending), warn=False)
        if None in rows:
            raise ValueError(
                f"Point {rows.index(None)} of instead_of was not asked for, or is already told. "
                "Nothing was recorded: tell it again, with one of `pending` or without instead_of."
            )
        return rows

    def _give_up_on_pending(self) -> None:
        if not self.done:
            lost = len(self._run.pending)
            self._run.stop = Stop(True, f"The budget is handed out, but {lost} were never told.")

    def _release_when_finished(self) -> None:
        if self.done and not self._run.pending:
            self.close()
