"""Ask and tell."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

import cloudpickle
import numpy as np

from saea_torch import _blank, _checks, _notices
from saea_torch._arrays import brief
from saea_torch.engine.intake.matching import finished_rows
from saea_torch.engine.intake.reports import Change, Report, Verdict, distances_to_pending
from saea_torch.engine.intake.warm_start import refuse_a_variable_as_values
from saea_torch.engine.opening import open_run, reopen, run_data, run_from
from saea_torch.engine.options import RunOptions
from saea_torch.engine.run import Place
from saea_torch.formulation.outputs.outcome import WARNINGS, Outcome
from saea_torch.formulation.outputs.scoring import outcomes_of
from saea_torch.formulation.problem import ProblemOptions
from saea_torch.formulation.variables.points import is_a_batch, read_points, warn_if_out_of_range
from saea_torch.results.result import Result, Stop, named_points
from saea_torch.storage import codec
from saea_torch.storage.run_file import RunFileError

if TYPE_CHECKING:
    import torch

    from saea_torch.algorithms import Algorithm

_OWN = "_run", "_named", "_constraints", "_came_up_empty", "_is_copy"  # attributes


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
        formulas: Mapping[str, Any] | None = None,
        cases: Mapping[str, Any] | None = None,
        scatter: Mapping[str, Any] | None = None,
        min_yield: float | None = None,
        n_objectives: int = 1,
        n_constraints: int = 0,
        n_equalities: int = 0,
        equality_tolerance: float | None = None,
        n_residuals: int | None = None,
        noisy: bool | None = None,
        constraints: Any = None,
        integrality: Any = None,
        log_scale: Any = None,
        maximize: Any = False,
        coarse_cost: float | None = None,
        named: bool = False,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> None:
        problem = ProblemOptions(
            bounds=bounds,
            integrality=integrality,
            log_scale=log_scale,
            constraints=constraints,
            named=named,
            outputs=outputs,
            formulas=formulas,
            cases=cases,
            scatter=scatter,
            min_yield=min_yield,
            n_objectives=n_objectives,
            n_constraints=n_constraints,
            n_equalities=n_equalities,
            equality_tolerance=equality_tolerance,
            n_residuals=n_residuals,
            maximize=maximize,
            noisy=noisy,
        )
        options = RunOptions(
            method=method,
            max_evals=max_evals,
            seed=seed,
            device=device,
            x0=x0,
            y0=y0,
            coarse_cost=coarse_cost,
            checkpoint=checkpoint,
        )
        self._run = open_run(problem.formulate(), options)
        self._named, self._constraints = named, constraints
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
        return self._points(self._run.out())

    @property
    def pending_ids(self) -> list[int]:
        """Their ids. A point keeps its id for good, and has it in its model's `history.id`."""
        return [row for _, row in self._run.out()]

    def ask(self, n: int | None = None) -> Any:
        """New points (n, d): the method's own batch, or exactly `n` while the budget lasts.

        With `named`, they are a list of dicts.
        """
        if self._run.unclaimed:
            self._reopen()
        rows = self._run.take_places(None if n is None else _checks.count("n", n, 0))
        if n is None and self._came_up_empty:
            self._give_up_on_pending()
        self._came_up_empty = not self._run.unclaimed and not rows
        self._release_when_finished()
        return self._points(rows)

    def is_coarse(self, x: Any) -> np.ndarray:
        """(n,): which of these pending points (n, d) are for the coarse model."""
        x, coarse = self._read(x, "x"), self._run.coarse
        if coarse is None:
            return np.zeros(len(x), bool)
        ours, theirs = (distances_to_pending(x, ledger) for ledger in self._run.ledgers)
        return theirs < ours

    def tell(self, x: Any, y: Any, *, instead_of: Any = None, coarse: bool | None = None) -> None:
        """Report the values y of the points x, (n, d) or (d,). NaN or None marks a failure.

        Points that were rounded on the way are matched to those that were asked for, and the
        history keeps them as told. Points that were never asked for are welcome wherever they lie,
        and count against the budget. With `n_constraints`, y is a list of (value, g), or a tuple
        of all the values and all the g. With `outputs`, it is a dict or a list of them.

        A point that already has a result gives a warning. With the same value it is ignored, unless
        the run is noisy. Otherwise it is a new evaluation, and without noise it takes the old one's
        place. `amend` does that at no cost in budget.

        The rounding may be as coarse as a quarter of the range. An unclear match gives a warning,
        and `instead_of` settles it. A value far outside its bounds, as from a wrong unit, gives a
        warning too. A call with a wrong shape is refused whole.

        Args:
            instead_of: The points that were asked for, if x was used in their place.
            coarse: Which model they are from, if that is not the one that they were asked for.
        """
        space = self._run.ledger.space
        in_rows, x = is_a_batch(x), self._read(x, "x")
        refuse_a_variable_as_values(x, y, space, "y")
        outcomes = self._outcomes(y, x, in_rows)
        warn_if_out_of_range(x, space, "x")
        asked = x if instead_of is None else self._read(instead_of, "instead_of")
        if len(asked) != len(x):
            raise ValueError(f"instead_of has {len(asked)} points, but x has {len(x)}.")
        model = None if coarse is None else _checks.flag("coarse", coarse)
        reports = [
            Report(point, outcome, asked=None if instead_of is None else meant, is_coarse=model)
            for point, outcome, meant in zip(x, outcomes, asked, strict=True)
        ]
        changes = self._run.classify(reports)
        for k, change in enumerate(changes):
            if instead_of is not None and change.report.row is None:
                raise ValueError(
                    f"Point {k} of instead_of was not asked for, or is already told. Nothing was "
                    "recorded: tell it again, with one of `pending` or without instead_of."
                )
        _warn_of_repeats(changes, self._run.formulation.goal.noisy)
        if len(x) == 0 and self._came_up_empty:
            self._give_up_on_pending()
        self._came_up_empty = False
        self._record(changes)

    def amend(self, x: Any, y: Any, *, ids: Any = None, coarse: bool | None = None) -> None:
        """Correct the results of points that were told, or withdraw them with `y=None`.

        It costs no budget. The models forget the old values, and `history.earlier` keeps them.

        Args:
            x: One point (d,) or several (n, d), as they were told. None if `ids` is given.
            y: As in `tell`. NaN marks a failure, which the search moves away from, while a
                withdrawn point teaches it nothing. An output that a dict leaves out stays as it is.
            ids: The points' ids, in place of x. A point that was evaluated twice needs its id.
            coarse: Which model's result, if both have one there. Ids are the fine one's by default.
        """
        model = None if coarse is None else _checks.flag("coarse", coarse)
        if model and self._run.coarse is None:
            raise ValueError("coarse=True needs a run with a coarse_cost.")
        places = self._told_places(x, ids, model)
        withdrawn = Outcome.withdrawn(self._run.ledger.goal)
        each = y if isinstance(y, list) and len(y) == len(places) else [y] * len(places)
        designs = np.array([ledger.entries[row].x for ledger, row in places])
        in_rows = np.ndim(ids) > 0 if x is None else is_a_batch(x)
        outcomes = [withdrawn] * len(places) if y is None else self._outcomes(y, designs, in_rows)
        outcomes = [withdrawn if v is None else o for v, o in zip(each, outcomes, strict=True)]
        reports = [
            Report(ledger.entries[row].x, outcome, row, is_coarse=ledger.is_coarse)
            for (ledger, row), outcome in zip(places, outcomes, strict=True)
        ]
        self._record(self._run.classify(reports))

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

    def __reduce__(self) -> tuple[Any, ...]:
        kind = "Optimizer" if type(self) is Optimizer else type(self)
        data = {
            "version": codec.PICKLE_VERSION,
            "run": run_data(self._run),
            "named": self._named,
            "constraints": self._constraints,
            "came_up_empty": self._came_up_empty,
            "attributes": {name: v for name, v in vars(self).items() if name not in _OWN},
        }
        return _blank, (kind,), cloudpickle.dumps(data)  # a constraint may be a lambda

    def __setstate__(self, state: bytes) -> None:
        data = codec.of_a_known_version(cloudpickle.loads(state))
        vars(self).update(data["attributes"])
        self._named, self._constraints = data["named"], data["constraints"]
        self._run = run_from(data["run"], self._constraints, self._named)
        self._came_up_empty, self._is_copy = data["came_up_empty"], True

    def _reopen(self) -> None:
        try:
            reopen(self._run)
        except RunFileError as error:
            if not self._is_copy:
                raise
            warnings.warn(
                f"This copy carries on without its run file: {error}",
                stacklevel=_notices.user_stacklevel(),
            )
            self._run.path = None
        self._is_copy = False

    def _read(self, x: Any, what: str) -> np.ndarray:
        space, known = self._run.ledger.space, None
        if space.categorical.any() and isinstance(x, list | tuple):
            known = np.vstack([ledger.points for ledger in self._run.ledgers])
        return read_points(x, space, what, known=known)

    def _outcomes(self, y: Any, x: np.ndarray, in_rows: bool) -> list[Outcome]:
        outcomes = outcomes_of(y, len(x), self._run.formulation.goal, "y", x=x, is_a_batch=in_rows)
        for text in {text for outcome in outcomes for text in outcome.notes.get(WARNINGS, ())}:
            _notices.warn(text)
        return outcomes

    def _record(self, changes: list[Change]) -> None:
        self._reopen()
        self._run.record(changes)
        self._release_when_finished()

    def _told_places(self, x: Any, ids: Any, is_coarse: bool | None) -> list[Place]:
        if (x is None) == (ids is None):
            raise ValueError("amend needs either the points x or their ids, with x=None.")
        if ids is not None:
            ledger = self._run.ledgers[bool(is_coarse)]
            rows = [_checks.count("An id", row, 0) for row in np.ravel(ids).tolist()]
            for row in rows:
                if row >= len(ledger) or ledger.entries[row].outcome is None:
                    raise ValueError(f"No point with id {row} has a result. Nothing was changed.")
            return [(ledger, row) for row in rows]
        ledgers = self._run.ledgers if is_coarse is None else [self._run.ledgers[is_coarse]]
        found = [
            [(ledger, row) for ledger in ledgers for row in finished_rows(point, ledger)]
            for point in self._read(x, "x")
        ]
        for k, places in enumerate(found):
            if len(places) == 1:
                continue
            if not places:
                fault = "has no result. Use tell instead"
            elif len({ledger for ledger, _ in places}) > 1:
                fault = "has a result of each model. Pass coarse=True or False"
            else:
                rows = [row for _, row in places]
                fault = f"has several results, with ids {rows}. Pass ids instead"
            raise ValueError(f"Point {k} of x {fault}. Nothing was changed.")
        return [place for (place,) in found]

    def _points(self, rows: list[Place]) -> Any:
        space = self._run.ledger.space
        x = np.reshape([ledger.entries[row].x for ledger, row in rows], (-1, len(space.names)))
        return named_points(space, x) if self._named else space.mask_absent(x)

    def _give_up_on_pending(self) -> None:
        if not self.done:
            lost = len(self._run.ledger.pending)
            self._run.stop = Stop(True, f"The budget is handed out, but {lost} were never told.")

    def _release_when_finished(self) -> None:
        if self.done and not any(ledger.pending for ledger in self._run.ledgers):
            self.close()


def _warn_of_repeats(changes: list[Change], noisy: bool) -> None:
    if echoes := [change for change in changes if change.verdict is Verdict.ECHO]:
        text = f"{len(echoes)} of these results were told before, and are ignored."
        if any(change.twin is None for change in echoes):
            text += " If the fine model gave just what the coarse one did, pass coarse=False."
        _notices.warn(text)
    if repeats := [change.twin for change in changes if change.verdict is Verdict.REPEAT]:
        _notices.warn(
            f"The points with ids {brief(repeats)} already have a result. Each now has another, "
            f"which {'' if noisy else 'takes its place and '}counts against the budget. To correct "
            "or withdraw a result, use amend."
        )
