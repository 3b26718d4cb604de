"""A driver for OpenMDAO."""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from openmdao.api import AnalysisError
from openmdao.core.driver import Driver, RecordingDebugging

from saea_torch import _checks
from saea_torch.engine.minimize import minimize
from saea_torch.engine.options import DEFAULTS
from saea_torch.formulation.outputs.scoring import Returned
from saea_torch.formulation.outputs.specs import Limit
from saea_torch.formulation.variables.kinds import Integer, Real, Variable
from saea_torch.formulation.variables.space import Space
from saea_torch.results.result import Result
from saea_torch.storage.records import reading_of

_OPTIONS = (
    *("method", "max_evals", "seed", "device", "noisy", "checkpoint", "callback", "max_time"),
    *("on_error", "on_change", "retries", "progress"),
)
_SCALING = "total_scaler", "total_adder"
_UNBOUNDED = 1e29  # OpenMDAO's infinity may be 1e30


class OpenMDAODriver(Driver):
    """Takes the design variables, the objectives and the constraints from an OpenMDAO model.

    It starts from the model's values, and needs no derivatives. An `AnalysisError` is a failed
    evaluation. The last of the `max_evals` runs leaves the model at the best design, or at the
    middle of a front. `outcome` then holds the `Result`, whose objectives are the scaled ones.

    It takes arrays, units, scaling and integers from the model, and feeds the recorders. Every
    variable needs both bounds, and MPI is refused.

    Args:
        log_scale: The names of design variables to search on a logarithmic scale, which suits
            positive ones whose bounds span decades.
        options: Those of `minimize` that make sense here: method, max_evals, seed, device, noisy,
            checkpoint, callback, max_time, on_error, on_change, retries and progress. They are in
            `options`. A checkpoint notices a change of units or scaling.
    """

    outcome: Result | None = None
    _sound_outputs: np.ndarray | None = None  # of the model, if its last run has spoilt them

    def __init__(self, **options: Any) -> None:
        super().__init__()
        _checks.known_options(options, list(self.options))
        self.options.update(options)
        for kind in ("inequality", "equality", "two_sided", "linear"):
            self.supports[f"{kind}_constraints"] = True
        for feature in ("optimization", "multiple_objectives", "integer_design_vars"):
            self.supports[feature] = True
        for feature in ("gradients", "distributed_design_vars"):
            self.supports[feature] = False
        self.supports._read_only = True

    def _declare_options(self) -> None:
        for name in _OPTIONS:
            self.options.declare(name, DEFAULTS[name], recordable=name != "callback")
        self.options.declare("log_scale", (), types=(list, tuple))

    def _get_name(self) -> str:
        return "saea_torch"

    def run(self) -> bool:
        """Says whether it failed, as OpenMDAO expects."""
        self.result.reset()
        self._check_for_missing_objective()
        self._check_for_invalid_desvar_values()
        if self._problem().comm.size > 1:
            raise ValueError("OpenMDAODriver runs in one process, and does not support MPI.")
        bounds = dict(self._variables())
        options = {name: self.options[name] for name in _OPTIONS}
        options["max_evals"] = _checks.count("max_evals", options["max_evals"], 2) - 1
        values = self.get_design_var_values(driver_scaling=False)
        start = np.hstack([np.ravel(values[name]) for name in self._designvars])
        start = Space(bounds).nearest(start[None])
        self._shapes = {name: np.shape(value) for name, value in values.items()}
        self._sound_outputs = None
        outputs = dict.fromkeys(self._names(self._objs, "objective"), "minimize") | self._limits()
        function: Any = partial(self._evaluate)
        function._fingerprint = self._fingerprint
        self.outcome = found = minimize(function, bounds, outputs=outputs, x0=start, **options)
        best = found.x[len(found.x) // 2] if found.x.ndim == 2 and len(found.x) else found.x
        if best.size and np.isfinite(best).all():
            self._evaluate(best)
        return not found.success

    def get_exit_status(self) -> str:
        return "SUCCESS" if self.outcome and self.outcome.success else "FAIL"

    def _fingerprint(self) -> dict[str, str]:
        """Constraints and variables are read unscaled, so only their units count."""
        parts = {
            f"the units of {name}": repr((meta.get("units"), _indices(meta)))
            for name, meta in self._designvars.items()
        }
        for role, responses in (("objective", self._objs), ("constraint", self._cons)):
            for name, meta in responses.items():
                keys = ["units", *_SCALING] if role == "objective" else ["units"]
                text = repr([np.ravel(meta.get(key)).tolist() for key in keys] + [_indices(meta)])
                parts |= dict.fromkeys(map(reading_of, self._names({name: meta}, role)), text)
        return parts

    def _variables(self) -> Iterator[tuple[str, Variable]]:
        logarithmic = self.options["log_scale"]
        if unknown := [name for name in logarithmic if name not in self._designvars]:
            raise ValueError(_checks.unknown("design variable", unknown[0], self._designvars))
        for name, meta in self._designvars.items():
            meta = self._sized(name, meta)
            lows, highs = (_bound(meta, key) for key in ("lower", "upper"))
            if np.isnan(lows + highs).any():
                raise ValueError(f"The design variable {name} needs a lower and an upper bound.")
            for label, low, high in zip(_labels(name, meta), lows, highs, strict=True):
                is_discrete = name in self._designvars_discrete
                yield label, (Integer if is_discrete else Real)(low, high, log=name in logarithmic)

    def _sized(self, name: str, meta: Mapping[str, Any]) -> Mapping[str, Any]:
        """OpenMDAO gives a discrete variable no size."""
        if name not in self._designvars_discrete:
            return meta
        return {**meta, "size": np.size(self._problem().get_val(name))}

    def _names(self, responses: Mapping[str, Any], role: str) -> list[str]:
        """A response that is also a design variable gets its role added to its name."""
        return [
            label
            for name, meta in responses.items()
            for label in _labels(f"{name} ({role})" if name in self._designvars else name, meta)
        ]

    def _limits(self) -> dict[str, Any]:
        keys = {"min": "lower", "max": "upper", "equals": "equals"}
        rows = [
            {key: end for key, end in zip(keys, ends, strict=True) if not np.isnan(end)}
            for meta in self._cons.values()
            for ends in zip(*(_bound(meta, key) for key in keys.values()), strict=True)
        ]
        return dict(zip(self._names(self._cons, "constraint"), map(_limit, rows), strict=True))

    def _evaluate(self, x: np.ndarray) -> Returned:
        model = self._problem().model
        found = Returned()
        if self._sound_outputs is not None:  # or its solvers would start from what diverged
            model._outputs.set_val(self._sound_outputs)
        ends = np.cumsum([math.prod(self._shapes[name]) for name in self._designvars])
        for name, values in zip(self._designvars, np.split(x, ends[:-1]), strict=True):
            if name not in self._designvars_discrete:
                self._set_design_var(name, values)
            else:
                whole = values.astype(int).reshape(self._shapes[name])
                self._problem().set_val(name, whole if whole.ndim else int(whole))
        before = model._outputs.asarray(copy=True)
        with RecordingDebugging(self._get_name(), self.iter_count, self):
            self.iter_count += 1
            try:
                self._run_solve_nonlinear()
            except AnalysisError as error:
                model._clear_iprint()
                found.error = f"AnalysisError: {error}"
        is_spoilt = found.error or not np.isfinite(model._outputs.asarray()).all()
        self._sound_outputs = before if is_spoilt else None
        objectives = self.get_objective_values()
        constraints = self.get_constraint_values(driver_scaling=False)
        names = self._names(self._objs, "objective") + self._names(self._cons, "constraint")
        parts = [objectives[name] for name in self._objs]
        parts += [constraints[name] for name in self._cons]
        found.update(zip(names, np.hstack(list(map(np.ravel, parts))).tolist(), strict=True))
        return found


def _limit(ends: dict[str, Any]) -> Limit | str:
    if "min" in ends and ends["min"] == ends.get("max"):
        return Limit(equals=ends["min"])
    return Limit(**ends) if ends else "track"


def _indices(meta: Mapping[str, Any]) -> str:
    return str(meta.get("indices"))


def _labels(name: str, meta: Mapping[str, Any]) -> list[str]:
    size = meta["size"] or 1
    return [name] if size == 1 else [f"{name}[{k}]" for k in range(size)]


def _bound(meta: Mapping[str, Any], key: str) -> np.ndarray:
    """One for each element, in the driver's units but unscaled. NaN where there is none."""
    values = np.ravel(np.nan if meta.get(key) is None else meta[key]).astype(float)
    return np.broadcast_to(np.where(np.abs(values) < _UNBOUNDED, values, np.nan), meta["size"] or 1)
