"""A generator for Xopt, libEnsemble and optimas."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
from gest_api import Generator
from gest_api import vocs as gest

from saea_torch import _checks, _notices
from saea_torch.engine.intake.matching import finished_rows
from saea_torch.engine.optimizer import Optimizer
from saea_torch.formulation.outputs.scoring import Returned, outcomes_of
from saea_torch.formulation.outputs.specs import Limit
from saea_torch.formulation.variables.kinds import Choice, Integer, Real, Values, Variable
from saea_torch.formulation.variables.points import read_points
from saea_torch.results.result import Result
from saea_torch.storage.records import GIVEN

_OPTIONS = "method", "max_evals", "seed", "device", "noisy", "constraints", "x0", "checkpoint"


class GestGenerator(Generator):
    """A generator of the `gest-api` standard, for Xopt, libEnsemble and optimas.

    It takes continuous and discrete variables, objectives, constraints, constants and observables.
    It refuses contextual variables, arrays and the objective "EXPLORE". Let the host stop at
    `max_evals`: the last batches may go beyond it, and after them `suggest` raises a ValueError.

    To resume, give it a `checkpoint`, since it cannot be stored in Xopt's YAML files.

    Args:
        options: Those of `Optimizer` that the VOCS does not state: method, max_evals, seed, device,
            noisy, constraints, x0 and checkpoint.
    """

    def __init__(self, vocs: gest.VOCS, **options: Any) -> None:
        _checks.known_options(options, _OPTIONS)
        super().__init__(vocs)
        self.vocs = vocs
        self._options: dict[str, Any] = options | {"named": True, "outputs": _outputs(vocs)}
        self._bounds = {name: _variable(field) for name, field in vocs.variables.items()}
        unsaved = {key: value for key, value in self._options.items() if key != "checkpoint"}
        self._max_evals = Optimizer(self._bounds, **unsaved)._run.settings.budget  # it checks them
        self._opened: Optimizer | None = None  # later, since hosts copy their generator

    def _validate_vocs(self, vocs: gest.VOCS) -> None:
        for name, field in {**vocs.variables, **vocs.objectives, **vocs.constraints}.items():
            is_array = isinstance(field.dtype, tuple)
            if is_array or type(field).__name__ in ("ContextualVariable", "ExploreObjective"):
                kind = "an array" if is_array else f"a {type(field).__name__}"
                raise ValueError(f"GestGenerator does not support {name}, which is {kind}.")

    def suggest(self, num_points: int | None = None) -> list[dict[str, Any]]:
        """Exactly that many points, or the method's own batch."""
        run = self._optimizer._run
        if num_points is not None and _checks.count("num_points", num_points, 0) > run.unclaimed:
            if run.stop or run.ledger.spent >= self._max_evals or num_points > self._max_evals:
                text = f"{num_points} more points would exceed max_evals={self._max_evals}."
                raise ValueError(text)
            if run.settings.budget == self._max_evals:
                text = f"The host asks for more than max_evals={self._max_evals} to fill a batch."
                _notices.warn(text)
            run.settings = run.settings._replace(budget=run.ledger.claimed + num_points)
        points = self._optimizer.ask(num_points)
        if num_points is not None and len(points) < num_points:
            run.ledger.release(list(run.ledger.pending))  # so they can be suggested again
            text = f"There are only {len(points)} new points within the variables' values."
            raise ValueError(text)
        return [point | {k: c.value for k, c in self.vocs.constants.items()} for point in points]

    def ingest(self, results: list[dict[str, Any]]) -> None:
        """Results in any order, also of points that it never suggested. NaN marks a failure."""
        for name in self._bounds:
            if any(name not in row for row in results):
                raise ValueError(f"A result lacks the variable {name}. Nothing was recorded.")
        for name, constant in self.vocs.constants.items():
            for value in (row[name] for row in results if _is_set(row.get(name))):
                if not _are_equal(value, constant.value):
                    raise ValueError(
                        f"A result has {name} = {value!r}, but the constant is {constant.value!r}. "
                        "Nothing was recorded."
                    )
        if any("_id" in row for row in results):
            raise ValueError("GestGenerator gives out no _id, and so knows none.")
        if results:
            points = [{name: row[name] for name in self._bounds} for row in results]
            self._optimizer.tell(points, list(map(self._measured, results)))

    def add_data(self, data: Any) -> None:
        """What Xopt calls with a table of earlier results."""
        self.ingest([] if data is None else data.to_dict("records"))

    @property
    def data(self) -> Any:
        """Xopt sets this to the rows that it keeps. The results of the others are withdrawn."""
        return vars(self).get("_data")

    @data.setter
    def data(self, table: Any) -> None:
        self._data = table
        if self._opened is None or table is None:
            return
        ledger = self._optimizer._run.ledger
        kept: set[int] = set()
        for row in table.to_dict("records"):
            x = read_points({name: row[name] for name in self._bounds}, ledger.space, "data")[0]
            y = outcomes_of(self._measured(row), 1, ledger.goal, "data")[0].y
            rows = [r for r in finished_rows(x, ledger) if r not in kept]
            kept.update(sorted(rows, key=lambda r: not np.array_equal(ledger.y[r], y, True))[:1])
        told = (r for r, e in enumerate(ledger.entries) if e.outcome and e.source != GIVEN)
        self._optimizer.amend(None, None, ids=[row for row in told if row not in kept])

    def finalize(self) -> None:
        """Let go of the run file."""
        self._optimizer.close()

    def result(self) -> Result:
        """The result so far."""
        return self._optimizer.result()

    @property
    def _optimizer(self) -> Optimizer:
        if self._opened is None:
            self._opened = Optimizer(self._bounds, **self._options)
        return self._opened

    def _measured(self, row: Mapping[str, Any]) -> dict[str, Any] | None:
        if _is_set(row.get("xopt_error")) and row["xopt_error"]:
            lines = str(row.get("xopt_error_str") or "").strip().splitlines()
            return Returned(error=lines[-1] if lines else "Xopt reported an error.")
        names = [*self.vocs.objectives, *self.vocs.constraints]
        known = {*self._bounds, *self.vocs.constants, *self.vocs.observables}
        others = self.vocs.observables if row.keys() >= set(names) else row.keys() - known
        observed = {
            n: row[n]
            for n in {*self.vocs.observables, *others}
            if isinstance(row.get(n), numbers.Real)
        }
        outputs = {name: row[name] for name in names if name in row}
        outputs |= sorted(observed.items())
        both = self.vocs.objectives.keys() & self.vocs.constraints.keys() & row.keys()
        return outputs | {_as_a_limit(name, self.vocs): row[name] for name in both}


def _variable(field: Any) -> Variable:
    if isinstance(field, gest.DiscreteVariable):
        values = list(field.values)
        if all(isinstance(v, numbers.Real) and not isinstance(v, bool) for v in values):
            return Values(sorted(values))
        return Choice(sorted(values, key=repr))
    if field.dtype is not None and np.dtype(field.dtype).kind in "iu":
        return Integer(int(np.ceil(field.domain[0])), int(np.floor(field.domain[1])))
    return Real(*field.domain)


def _outputs(vocs: gest.VOCS) -> dict[str, Any]:
    senses = {
        name: "maximize" if isinstance(field, gest.MaximizeObjective) else "minimize"
        for name, field in vocs.objectives.items()
    }
    return senses | {
        _as_a_limit(name, vocs): _limit(field) for name, field in vocs.constraints.items()
    }


def _as_a_limit(name: str, vocs: gest.VOCS) -> str:
    return f"{name} (constraint)" if name in vocs.objectives else name


def _limit(field: Any) -> Limit:
    if isinstance(field, gest.BoundsConstraint):
        return Limit(min=field.range[0], max=field.range[1])
    is_upper = isinstance(field, gest.LessThanConstraint)
    within = math.nextafter(field.value, -math.inf if is_upper else math.inf)  # both are strict
    return Limit(max=within) if is_upper else Limit(min=within)


def _is_set(cell: Any) -> bool:
    """A table has None, NaN or pandas's NA in its gaps."""
    return cell is not None and str(cell) not in ("nan", "<NA>")


def _are_equal(a: Any, b: Any) -> bool:
    if isinstance(a, numbers.Real) and isinstance(b, numbers.Real):
        return math.isclose(a, b, rel_tol=1e-6)
    return bool(np.array_equal(a, b))
