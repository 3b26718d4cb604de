"""Ask and tell."""

import os
from typing import Any, Self

import numpy as np
import torch

from saea_torch import _checks
from saea_torch.algorithms import Algorithm
from saea_torch.driver.run import Run
from saea_torch.results.result import Result, Stop
from saea_torch.runtime.objective import read_values
from saea_torch.runtime.records import Outcome
from saea_torch.statement.problem import state_problem


class Optimizer:
    """Hands out points, and takes their values back in any order and at any time.

    The arguments are those of `minimize`. With a `checkpoint`, another process can carry on: it
    takes results for the points that were out, and hands out again those that it is not told.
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
        constraints: Any = None,
        integrality: Any = None,
        log_scale: Any = None,
        maximize: Any = False,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> None:
        self._run = Run(
            state_problem(
                bounds, n_objectives, n_constraints, constraints, integrality, log_scale, maximize
            ),
            method=method,
            max_evals=max_evals,
            seed=seed,
            device=device,
            x0=x0,
            y0=y0,
            checkpoint=checkpoint,
        )
        self._came_up_empty = False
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
    def pending(self) -> np.ndarray:
        """The points (n, d) that were asked for and not yet told."""
        return self._run.ledger.x(self._run.pending)

    def ask(self, n: int | None = None) -> np.ndarray:
        """New points (n, d): the method's own batch, or exactly `n` while the budget lasts."""
        if self._run.unclaimed:
            self._run.reopen()
        rows = self._run.take() if n is None else self._run.take_exactly(_checks.count("n", n, 0))
        if n is None and self._came_up_empty:
            self._give_up_on_pending()
        self._came_up_empty = not self._run.unclaimed and not rows
        self._release_when_finished()
        return self._run.ledger.x(rows)

    def tell(self, x: Any, y: Any) -> None:
        """Report the values y of the points x, (n, d) or (d,). NaN or None marks a failure.

        Points that were rounded on the way are matched to those that were asked for. Points that
        were never asked for are welcome, and count against the budget. With `n_constraints`, y is a
        list of (value, g), or a tuple of all the values and all the g.
        """
        run, ledger = self._run, self._run.ledger
        x = ledger.space.inside(ledger.space.points(x, "x"), "x")
        outcomes = [Outcome.of(row) for row in read_values(y, len(x), ledger.goal, "y")]
        if len(x) == 0 and self._came_up_empty:
            self._give_up_on_pending()
        self._came_up_empty = False
        run.reopen()
        open_rows, matches = list(ledger.unfinished), []
        for point in x:
            matches.append(row := ledger.match(point, open_rows))
            if row is not None:
                open_rows.remove(row)
            elif run.region is not None:
                run.region.require([point], "x")
        pairs = zip(x, matches, strict=True)
        rows = [ledger.add(point, "told") if row is None else row for point, row in pairs]
        run.finish(rows, outcomes)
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

    def _give_up_on_pending(self) -> None:
        if not self.done:
            lost = len(self._run.pending)
            self._run.stop = Stop(True, f"The budget is handed out, but {lost} were never told.")

    def _release_when_finished(self) -> None:
        if self.done and not self._run.pending:
            self.close()
